/* `larder attach` as a whole. This file takes the place of kernel.c and export.c: its driver keeps
 * a /sys of its own in a temporary folder, and its server has every volume but "absent". */
#include <errno.h>
#include <ftw.h>
#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/attach/export.h"
#include "cli/commands.h"
#include "common/units.h"

/* Last, because its fail() macro would garble the declarations above. */
#include <cmocka.h>

enum {
    DEVICES = 2
};

static struct host {
    char root[256];
    /* Happens once the devices exist, and costs them their sockets. SIGTERM follows. */
    void (*event)(void);
    const char *serves_instead;
    uint32_t refills[DEVICES];
    uint32_t detaches[DEVICES];
} host;

static void write_attribute(uint32_t index, const char *name, const char *text)
{
    char path[PATH_MAX];
    snprintf(path, sizeof(path), "%s/sys/block/nbd%u/%s", host.root, index, name);
    FILE *file = fopen(path, "we");
    assert_non_null(file);
    fprintf(file, "%s\n", text);
    assert_int_equal(fclose(file), 0);
}

static void connect_device(uint32_t index, const char *identity)
{
    write_attribute(index, "pid", "1");
    write_attribute(index, "backend", identity);
}

int nbd_driver_open(struct nbd_driver *driver, struct error *error)
{
    (void)error;
    *driver = (struct nbd_driver){.event_fd = eventfd(1, EFD_CLOEXEC), .root = host.root};
    return 0;
}

void nbd_driver_close(struct nbd_driver *driver)
{
    close(driver->event_fd);
}

int nbd_driver_attach(struct nbd_driver *driver, uint32_t *index, const char *identity,
                      const struct nbd_sockets *sockets, uint64_t sector_bytes, uint64_t patience_s)
{
    (void)driver, (void)sockets, (void)sector_bytes, (void)patience_s;
    if (*index == ANY_NBD_INDEX)
        *index = 0;
    connect_device(*index, identity);
    return 0;
}

int nbd_driver_refill(struct nbd_driver *driver, uint32_t index, const char *identity,
                      const struct nbd_sockets *sockets)
{
    (void)driver, (void)identity, (void)sockets;
    host.refills[index]++;
    return 0;
}

int nbd_driver_detach(struct nbd_driver *driver, uint32_t index)
{
    (void)driver;
    host.detaches[index]++;
    return 0;
}

bool nbd_driver_next_loss(struct nbd_driver *driver, uint32_t *index)
{
    (void)driver;
    void (*event)(void) = host.event;
    host.event = NULL;
    if (!event) {
        raise(SIGTERM);
        return false;
    }
    event();
    *index = ANY_NBD_INDEX;
    return true;
}

int export_find(const struct server *server, const char *volume, struct served_export *served,
                struct error *error)
{
    (void)server;
    if (strcmp(volume, "absent") == 0)
        return error_set(error, ENOENT, "no such volume");
    snprintf(served->identity, sizeof(served->identity), "%s",
             host.serves_instead ? host.serves_instead : volume);
    return 0;
}

int export_connect(const struct served_export *served, uint32_t count, struct nbd_sockets *sockets,
                   struct error *error)
{
    (void)served, (void)count, (void)error;
    *sockets = (struct nbd_sockets){0};
    return 0;
}

void export_close_sockets(struct nbd_sockets *sockets)
{
    (void)sockets;
}

static int make_host(void **state)
{
    (void)state;
    static const char *const folders[] = {"sys", "sys/block", "sys/block/nbd0", "sys/block/nbd1"};
    host = (struct host){0};
    snprintf(host.root, sizeof(host.root), "%s/attach-XXXXXX",
             getenv("TMPDIR") ? getenv("TMPDIR") : "/tmp");
    assert_non_null(mkdtemp(host.root));
    for (size_t i = 0; i < COUNT_OF(folders); i++) {
        char path[PATH_MAX];
        snprintf(path, sizeof(path), "%s/%s", host.root, folders[i]);
        assert_int_equal(mkdir(path, 0700), 0);
    }
    return 0;
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk)
{
    (void)status, (void)kind, (void)walk;
    return remove(path);
}

static int remove_host(void **state)
{
    (void)state;
    /* Ignoring a signal drops it if it is pending. */
    signal(SIGTERM, SIG_IGN);
    signal(SIGTERM, SIG_DFL);
    return nftw(host.root, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

static int attach(const char *first, const char *second)
{
    char words[2][32];
    snprintf(words[0], sizeof(words[0]), "%s", first);
    snprintf(words[1], sizeof(words[1]), "%s", second ? second : "");
    char *argv[] = {"attach", "--run-dir", host.root, words[0], second ? words[1] : NULL, NULL};
    return command_run(&attach_command, second ? 5 : 4, argv);
}

static void server_restarts(void)
{
}

static void a_lost_socket_is_replaced_and_a_stop_detaches(void **state)
{
    (void)state;
    host.event = server_restarts;
    assert_int_equal(attach("db", NULL), EXIT_OK);
    assert_int_equal(host.refills[0], 1);
    assert_int_equal(host.detaches[0], 1);
}

static void server_returns_with_another_disk(void)
{
    host.serves_instead = "another";
}

static void a_device_gets_no_socket_to_another_disk(void **state)
{
    (void)state;
    host.event = server_returns_with_another_disk;
    assert_int_equal(attach("db", NULL), EXIT_OK);
    assert_int_equal(host.refills[0], 0);
}

static void someone_else_connects_nbd0(void)
{
    connect_device(0, "theirs");
}

static void a_device_that_someone_else_has_connected_is_left_alone(void **state)
{
    (void)state;
    host.event = someone_else_connects_nbd0;
    assert_int_equal(attach("db=/dev/nbd0", "logs=/dev/nbd1"), EXIT_OK);
    assert_int_equal(host.refills[0] + host.detaches[0], 0);
    assert_int_equal(host.refills[1], 1);
    assert_int_equal(host.detaches[1], 1);
}

static void a_device_that_changes_hands_during_the_stop_is_not_detached(void **state)
{
    (void)state;
    host.event = someone_else_connects_nbd0;
    sigset_t stop;
    sigemptyset(&stop);
    sigaddset(&stop, SIGTERM);
    sigprocmask(SIG_BLOCK, &stop, NULL);
    raise(SIGTERM);
    assert_int_equal(attach("db", NULL), EXIT_OK);
    assert_null(host.event);
    assert_int_equal(host.detaches[0], 0);
}

static void a_second_run_takes_the_device_over(void **state)
{
    (void)state;
    connect_device(1, "db");
    assert_int_equal(attach("db=/dev/nbd0", NULL), EXIT_FAILED);
    assert_int_equal(attach("db", NULL), EXIT_OK);
    assert_int_equal(host.refills[1], 1);
    assert_int_equal(host.detaches[1], 1);
}

static void a_run_that_fails_detaches_what_it_made(void **state)
{
    (void)state;
    assert_int_equal(attach("db", "absent"), EXIT_FAILED);
    assert_int_equal(host.detaches[0], 1);
}

static void a_run_that_fails_leaves_the_device_of_an_earlier_run(void **state)
{
    (void)state;
    connect_device(0, "db");
    assert_int_equal(attach("db", "absent"), EXIT_FAILED);
    assert_int_equal(host.detaches[0], 0);
}

#define ON_A_HOST(test) cmocka_unit_test_setup_teardown(test, make_host, remove_host)

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON_A_HOST(a_lost_socket_is_replaced_and_a_stop_detaches),
        ON_A_HOST(a_device_gets_no_socket_to_another_disk),
        ON_A_HOST(a_device_that_someone_else_has_connected_is_left_alone),
        ON_A_HOST(a_device_that_changes_hands_during_the_stop_is_not_detached),
        ON_A_HOST(a_second_run_takes_the_device_over),
        ON_A_HOST(a_run_that_fails_detaches_what_it_made),
        ON_A_HOST(a_run_that_fails_leaves_the_device_of_an_earlier_run),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
