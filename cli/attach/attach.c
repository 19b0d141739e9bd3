/* `larder attach` makes volumes into block devices, and reconnects them when the server restarts.
 *
 * A device is only ever given sockets to an export with the identity that it was attached with.
 */
#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "cli/attach/devices.h"
#include "cli/attach/export.h"
#include "cli/commands.h"
#include "cli/notify.h"
#include "common/log.h"
#include "common/runtime.h"
#include "common/units.h"

enum {
    MAX_ATTACHMENTS = 256,
    MAX_NBD_INDEX = 32767,
    DEFAULT_PATIENCE_S = 600,
    RECONNECT_INTERVAL_MS = 100,
    WATCH_INTERVAL_MS = 2000,
    /* With several sockets the kernel drops one whose request is this slow, so it must be long. */
    RETRY_SEVERAL_SOCKETS_S = 30,
    RETRY_ONE_SOCKET_S = 5,
};

struct attachment {
    const char *volume; /* NULL: the only one */
    uint32_t index;
    char path[32];
    char identity[NBD_IDENTITY_BYTES];
    bool attached;
    bool taken_over; /* from an earlier run, so it may be in use */
    bool lost_socket;
    struct log_limit complaints;
};

struct attacher {
    struct server server;
    struct nbd_driver driver;
    uint64_t connections;
    uint64_t sector_bytes;
    uint64_t patience_s;
    struct attachment attachments[MAX_ATTACHMENTS];
    uint32_t count;
};

/* Takes VOLUME, DEVICE or VOLUME=DEVICE. A volume's name has neither '/' nor '='. */
static bool parse_operand(char *operand, struct attachment *attachment)
{
    char *device = strchr(operand, '=');
    if (device)
        *device++ = '\0';
    else if (strchr(operand, '/'))
        device = operand;
    *attachment =
        (struct attachment){.volume = device == operand ? NULL : operand, .index = ANY_NBD_INDEX};
    if (!device)
        return true;
    if (strncmp(device, NBD_DEVICE_PREFIX, strlen(NBD_DEVICE_PREFIX)) != 0)
        return false;

    const char *digits = device + strlen(NBD_DEVICE_PREFIX);
    unsigned long index = strtoul(digits, NULL, 10);
    attachment->index = (uint32_t)index;
    return *digits && !digits[strspn(digits, "0123456789")] && index <= MAX_NBD_INDEX;
}

static int parse_arguments(const struct invocation *call, struct attacher *attacher)
{
    attacher->connections = 1;
    attacher->sector_bytes = SECTOR_BYTES;
    attacher->patience_s = DEFAULT_PATIENCE_S;
    if (option_number(call, "connections", 1, MAX_NBD_SOCKETS, &attacher->connections) ||
        option_size(call, "sector-size", &attacher->sector_bytes) ||
        option_number(call, "reconnect-timeout", 1, 86400, &attacher->patience_s))
        return EXIT_USAGE;
    if (attacher->sector_bytes != SECTOR_BYTES && attacher->sector_bytes != BLOCK_BYTES)
        return fail_usage(call, "--sector-size must be 512 or 4096");

    attacher->count = call->operand_count ? call->operand_count : 1;
    attacher->attachments[0].index = ANY_NBD_INDEX;
    for (uint32_t i = 0; i < call->operand_count; i++) {
        if (!parse_operand(call->operands[i], &attacher->attachments[i]))
            return fail_usage(call, "a device must be /dev/nbd0, /dev/nbd1 and so on");
    }
    return EXIT_OK;
}

static int reconnect(struct attacher *attacher, struct attachment *attachment, struct error *error)
{
    struct served_export served;
    int err = export_find(&attacher->server, attachment->volume, &served, error);
    if (err)
        return err;
    if (strcmp(served.identity, attachment->identity) != 0)
        return error_set(error, ESTALE, "the server now has another disk; start the one it had");

    struct nbd_sockets sockets;
    err = export_connect(&served, (uint32_t)attacher->connections, &sockets, error);
    if (err)
        return err;
    err = nbd_driver_refill(&attacher->driver, attachment->index, attachment->identity, &sockets);
    export_close_sockets(&sockets);
    if (err)
        return error_set(error, -err,
                         "the kernel has given the device up (%s); unmount it and attach it again",
                         strerror(-err));
    return 0;
}

static int make_device(struct attacher *attacher, struct attachment *attachment,
                       const struct served_export *served, struct error *error)
{
    struct nbd_sockets sockets;
    int err = export_connect(served, (uint32_t)attacher->connections, &sockets, error);
    if (err)
        return err;
    err = nbd_driver_attach(&attacher->driver, &attachment->index, served->identity, &sockets,
                            attacher->sector_bytes, attacher->patience_s);
    export_close_sockets(&sockets);
    if (err == -EPERM)
        return error_set(error, EPERM, "only root can make a block device; use sudo");
    if (err == -EBUSY)
        return error_set(error, EBUSY,
                         NBD_DEVICE_PREFIX "%" PRIu32 " is in use; name another, or none",
                         attachment->index);
    if (err)
        return error_set(error, -err, "the kernel refused the device: %s; see dmesg",
                         strerror(-err));

    /* If this fails, the kernel's own interval holds, and a restart only takes longer. */
    nbd_device_set_retry(&attacher->driver, attachment->index,
                         attacher->connections > 1 ? RETRY_SEVERAL_SOCKETS_S : RETRY_ONE_SOCKET_S);
    return 0;
}

/* Takes over a device that an earlier run left: two devices for one volume would each have a page
 * cache of their own. */
static int attach(struct attacher *attacher, struct attachment *attachment, struct error *error)
{
    struct served_export served;
    int err = export_find(&attacher->server, attachment->volume, &served, error);
    if (err)
        return err;
    memcpy(attachment->identity, served.identity, sizeof(served.identity));

    uint32_t existing = nbd_device_find(&attacher->driver, served.identity);
    if (existing == ANY_NBD_INDEX) {
        err = make_device(attacher, attachment, &served, error);
    } else if (attachment->index == ANY_NBD_INDEX || attachment->index == existing) {
        attachment->index = existing;
        attachment->taken_over = true;
        err = reconnect(attacher, attachment, error);
    } else {
        err =
            error_set(error, EEXIST,
                      "the volume is already " NBD_DEVICE_PREFIX "%" PRIu32 "; use that", existing);
    }
    if (err)
        return err;

    snprintf(attachment->path, sizeof(attachment->path), NBD_DEVICE_PREFIX "%" PRIu32,
             attachment->index);
    attachment->attached = true;
    nbd_device_scan(&attacher->driver, attachment->index);
    return 0;
}

static int detach(struct attacher *attacher, const struct attachment *attachment)
{
    if (!nbd_device_attached(&attacher->driver, attachment->index, attachment->identity))
        return EXIT_OK;

    int fd = nbd_device_claim(&attacher->driver, attachment->index);
    if (fd == -EBUSY)
        return fail("%s is in use, so it stays attached, but nothing reconnects it now; run larder "
                    "attach again",
                    attachment->path);

    int status = EXIT_OK;
    if (fd >= 0 && !attachment->lost_socket && fsync(fd) != 0)
        status =
            fail("cannot flush %s: %s; see the server's log", attachment->path, strerror(errno));
    int err = nbd_driver_detach(&attacher->driver, attachment->index);
    if (fd >= 0)
        close(fd);
    return err ? fail("cannot detach %s: %s", attachment->path, strerror(-err)) : status;
}

static void note_losses(struct attacher *attacher)
{
    uint32_t index;
    while (nbd_driver_next_loss(&attacher->driver, &index)) {
        for (uint32_t i = 0; i < attacher->count; i++) {
            if (index == ANY_NBD_INDEX || index == attacher->attachments[i].index)
                attacher->attachments[i].lost_socket = true;
        }
    }
}

static void tend(struct attacher *attacher, struct attachment *attachment)
{
    if (attachment->attached &&
        !nbd_device_attached(&attacher->driver, attachment->index, attachment->identity)) {
        log_line(LOG_LEVEL_INFO, "%s was detached", attachment->path);
        attachment->attached = false;
    }
    if (!attachment->attached || !attachment->lost_socket)
        return;

    struct error error;
    if (reconnect(attacher, attachment, &error) == 0) {
        log_line(LOG_LEVEL_INFO, "%s is connected again", attachment->path);
        attachment->lost_socket = false;
    } else if (log_limit_allows(&attachment->complaints, runtime_now_ns(runtime_system()))) {
        log_line(LOG_LEVEL_WARNING, "%s waits: %s", attachment->path, error.text);
    }
}

/* Returns at a signal, or when others have detached every device. */
static void watch(struct attacher *attacher, int signal_fd)
{
    for (;;) {
        bool any_attached = false, any_waiting = false;
        for (uint32_t i = 0; i < attacher->count; i++) {
            struct attachment *attachment = &attacher->attachments[i];
            tend(attacher, attachment);
            any_attached |= attachment->attached;
            any_waiting |= attachment->attached && attachment->lost_socket;
        }
        if (!any_attached)
            return;

        struct pollfd fds[] = {{signal_fd, POLLIN, 0}, {attacher->driver.event_fd, POLLIN, 0}};
        poll(fds, 2, any_waiting ? RECONNECT_INTERVAL_MS : WATCH_INTERVAL_MS);
        note_losses(attacher);
        if (fds[0].revents)
            return;
    }
}

static int attach_and_watch(struct attacher *attacher)
{
    sigset_t stops;
    sigemptyset(&stops);
    sigaddset(&stops, SIGINT);
    sigaddset(&stops, SIGTERM);
    int signal_fd = signalfd(-1, &stops, SFD_CLOEXEC);
    if (signal_fd < 0)
        return fail("cannot wait for signals: %s", strerror(errno));
    sigprocmask(SIG_BLOCK, &stops, NULL);
    signal(SIGHUP, SIG_IGN);
    signal(SIGPIPE, SIG_IGN);

    int status = EXIT_OK;
    for (uint32_t i = 0; i < attacher->count && status == EXIT_OK; i++) {
        struct error error;
        if (attach(attacher, &attacher->attachments[i], &error))
            status = fail_with(&error);
        else
            printf("%s\n", attacher->attachments[i].path);
    }
    if (status == EXIT_OK) {
        fflush(stdout);
        /* Memory may run short just when the devices wait for this process. */
        mlockall(MCL_CURRENT | MCL_ONFAULT);
        notify_systemd("READY=1");
        watch(attacher, signal_fd);
    }

    bool started = status == EXIT_OK;
    for (uint32_t i = 0; i < attacher->count; i++) {
        const struct attachment *attachment = &attacher->attachments[i];
        if (attachment->attached && (started || !attachment->taken_over) &&
            detach(attacher, attachment))
            status = EXIT_FAILED;
    }
    close(signal_fd);
    return status;
}

static int run_attach(const struct invocation *call)
{
    struct attacher attacher = {0};
    int status = parse_arguments(call, &attacher);
    if (status != EXIT_OK)
        return status;

    struct error error;
    if (server_find(call, &attacher.server, &error) || nbd_driver_open(&attacher.driver, &error))
        return fail_with(&error);
    status = attach_and_watch(&attacher);
    nbd_driver_close(&attacher.driver);
    return status;
}

const struct command attach_command = {
    .name = "attach",
    .usage = "[OPTION...] [DEVICE | VOLUME[=DEVICE]...]",
    .summary = "make volumes into block devices that outlive a restart of the server",
    .description =
        "Hands each volume to the kernel's NBD driver, prints its device, and stays in the "
        "foreground. While the server is away requests wait, and they go on when it is back, so a "
        "mounted file system sees no error. It needs root.\n"
        "SIGTERM or Ctrl-C detaches. A device that is still mounted stays attached, and the next "
        "run takes it over.",
    .example = "larder attach /dev/nbd0\n"
               "larder attach db=/dev/nbd0 logs=/dev/nbd1",
    .options =
        (const struct command_option[]){
            {"connections", "N", "sockets for each device (default 1)", 'C'},
            {"sector-size", "BYTES", "512 (the default), or 4096 for a 4Kn backend", 0},
            {"reconnect-timeout", "SECONDS",
             "how long requests wait for the server before they fail (default 600)", 0},
            {0},
        },
    .max_operands = MAX_ATTACHMENTS,
    .uses_server = true,
    .run = run_attach,
};
