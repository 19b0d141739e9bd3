/* `larder serve` keeps one nbdkit running until it is asked to stop. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cli/commands.h"
#include "cli/fields.h"
#include "cli/notify.h"
#include "cli/output.h"
#include "cli/serve/child.h"
#include "cli/serve/nbdkit.h"
#include "cli/server.h"
#include "common/log.h"
#include "common/runtime.h"
#include "common/units.h"
#include "service/run-dir.h"

enum {
    /* A server that was killed a moment ago may still hold its locks. */
    LOCK_PATIENCE_MS = 500,
    FIRST_PAUSE_MS = 25,
    LONGEST_PAUSE_MS = 400,
    STEADY_AFTER_MS = 1000, /* a server that lived this long is restarted without a pause */
    MAX_FAILED_STARTS = 6,  /* in a row */
    STOP_UNREADY_MS = 3000,
    STOP_READY_MS = 60000,
    MAX_URIS_SHOWN = 16,
    KEEP_SERVING = -1,
};

struct supervisor {
    struct stack stack;
    struct server server;
    struct signals signals;
    bool has_served;
    bool stopping; /* the server died as it was to stop; its successor only saves its writes */
    uint32_t failed_starts;
    uint32_t pause_ms;
};

static uint64_t now_ns(void)
{
    return runtime_now_ns(runtime_system());
}

static void print_uris(const struct supervisor *supervisor)
{
    json_t *status;
    struct error error;
    if (server_status(&supervisor->server, false, &status, &error)) {
        log_line(LOG_LEVEL_WARNING, "%s", error.text);
        return;
    }

    size_t index;
    json_t *volume;
    json_t *volumes = json_object_get(status, "volumes");
    json_array_foreach (volumes, index, volume) {
        if (index == MAX_URIS_SHOWN) {
            say("and %zu more; see larder volume list", json_array_size(volumes) - index);
            break;
        }
        if (json_flag_at(volume, "attached") && *json_text_at(volume, "uri"))
            say("serving %s", json_text_at(volume, "uri"));
    }
    (void)fflush(stdout);
    clearerr(stdout);
    json_decref(status);
}

static void announce(struct supervisor *supervisor)
{
    if (supervisor->has_served)
        log_line(LOG_LEVEL_INFO, "nbdkit is serving again");
    else
        print_uris(supervisor);
    notify_systemd("READY=1\nSTATUS=serving");
    supervisor->has_served = true;
}

/* nbdkit cannot listen where a dead server has left its socket. */
static int claim_socket(const char *path, struct sockaddr_un *address, struct error *error)
{
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    if (strlen(path) >= sizeof(address->sun_path))
        return error_set(error, ENAMETOOLONG, "socket=%s is longer than %zu bytes; shorten it",
                         path, sizeof(address->sun_path) - 1);
    memcpy(address->sun_path, path, strlen(path));

    struct stat status;
    if (lstat(path, &status) != 0)
        return 0;
    if (!S_ISSOCK(status.st_mode))
        return error_set(error, EEXIST, "socket=%s exists and is no socket; choose another path",
                         path);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    bool dead = connect(fd, (struct sockaddr *)address, sizeof(*address)) && errno == ECONNREFUSED;
    close(fd);
    if (!dead)
        return error_set(error, EADDRINUSE,
                         "socket=%s is in use; stop its server, or choose another path", path);
    (void)unlink(path);
    return 0;
}

static int prepare_run_dir(const char *path, struct error *error)
{
    uint64_t deadline_ns = now_ns() + LOCK_PATIENCE_MS * NS_PER_MS;
    int err;
    while ((err = run_dir_prepare(path, error)) == -EBUSY && now_ns() < deadline_ns)
        runtime_sleep(runtime_system(), 10 * NS_PER_MS);
    return err;
}

static int start(struct supervisor *supervisor, struct child *child, struct error *error)
{
    const struct settings *settings = &supervisor->stack.settings;
    struct sockaddr_un address = {0};
    int err = prepare_run_dir(settings->run_dir, error);
    if (!err && settings->socket)
        err = claim_socket(settings->socket, &address, error);
    else if (!err && !settings->listen)
        err = run_dir_socket_address(settings->run_dir, RUN_DIR_NBD, &address, error);
    if (err)
        return err;

    struct string_list line = {0};
    err = stack_command_line(&supervisor->stack, address.sun_path, supervisor->has_served, &line,
                             error);
    if (!err)
        err = child_start(child, &line, &supervisor->signals, error);
    string_list_free(&line);
    return err;
}

static struct short_text describe_end(int wait_status)
{
    struct short_text out;
    if (WIFSIGNALED(wait_status))
        (void)snprintf(out.text, sizeof(out.text), "died of signal %d (%.16s)",
                       WTERMSIG(wait_status), strsignal(WTERMSIG(wait_status)));
    else
        (void)snprintf(out.text, sizeof(out.text), "exited with status %d",
                       WEXITSTATUS(wait_status));
    return out;
}

/* A restart is allowed to finish first, since only a live server can make the dead one's writes
 * durable. One that is doing so gets far longer than it should need. */
static int stop(struct supervisor *supervisor, struct child *child)
{
    notify_systemd("STOPPING=1");
    if (child->ready || !supervisor->has_served)
        kill(child->pid, SIGTERM);

    uint64_t asked_ns = now_ns();
    bool killed = false;
    enum child_event event;
    do {
        uint64_t patience_ns = (child->ready ? STOP_READY_MS : STOP_UNREADY_MS) * NS_PER_MS;
        event =
            child_wait(child, &supervisor->signals, killed ? WAIT_FOREVER : asked_ns + patience_ns);
        if (event == CHILD_READY)
            kill(child->pid, SIGTERM);
        if (event == CHILD_TIMED_OUT)
            killed = kill(child->pid, SIGKILL) == 0;
    } while (event != CHILD_ENDED);

    if (child->wait_status == 0 || (!child->ready && !supervisor->has_served))
        return EXIT_OK;
    if (WIFSIGNALED(child->wait_status) && !killed && !supervisor->stopping) {
        supervisor->stopping = true;
        return KEEP_SERVING;
    }
    return fail("nbdkit %s before it had made everything durable; acknowledged writes are kept in "
                "%s, so serve again before a reboot",
                describe_end(child->wait_status).text, supervisor->stack.settings.run_dir);
}

/* Returns an exit status or KEEP_SERVING. */
static int after_end(struct supervisor *supervisor, const struct child *child, uint64_t lived_ns)
{
    bool exited = WIFEXITED(child->wait_status);
    if (child->wait_status == 0 && !child->refused)
        return EXIT_OK;
    if (supervisor->stack.runs_command && child->ready)
        return exited ? WEXITSTATUS(child->wait_status) : EXIT_FAILED;
    /* It has said why. Once it has served, the same settings may only need another moment. */
    if (!supervisor->has_served && !child->ready && (child->refused || exited))
        return EXIT_FAILED;

    supervisor->failed_starts = child->ready ? 0 : supervisor->failed_starts + 1;
    if (supervisor->failed_starts == MAX_FAILED_STARTS)
        return fail("nbdkit %s, and has now failed to start %d times; giving up",
                    describe_end(child->wait_status).text, MAX_FAILED_STARTS);
    log_line(LOG_LEVEL_WARNING, "nbdkit %s; restarting it", describe_end(child->wait_status).text);
    notify_systemd("STATUS=restarting nbdkit");

    if (child->ready && lived_ns >= STEADY_AFTER_MS * NS_PER_MS)
        supervisor->pause_ms = 0;
    uint32_t pause_ms = supervisor->pause_ms;
    supervisor->pause_ms = min_u32(max_u32(2 * pause_ms, FIRST_PAUSE_MS), LONGEST_PAUSE_MS);
    runtime_sleep(runtime_system(), pause_ms * NS_PER_MS);
    return KEEP_SERVING;
}

static int run_once(struct supervisor *supervisor)
{
    struct child child;
    struct error error;
    if (start(supervisor, &child, &error))
        return fail_with(&error);

    if (supervisor->stopping)
        return stop(supervisor, &child);

    uint64_t started_ns = now_ns();
    enum child_event event;
    while ((event = child_wait(&child, &supervisor->signals, WAIT_FOREVER)) == CHILD_READY)
        announce(supervisor);
    if (event == CHILD_STOP_ASKED)
        return stop(supervisor, &child);
    return after_end(supervisor, &child, now_ns() - started_ns);
}

static int supervise(struct supervisor *supervisor)
{
    struct settings *settings = &supervisor->stack.settings;
    struct error error;
    if (stack_plan(&supervisor->stack, &error) || nbdkit_check(supervisor->stack.layers, &error) ||
        run_dir_choose(settings, supervisor->server.run_dir, &error) ||
        settings_set(settings, "run-dir", supervisor->server.run_dir, &error) ||
        signals_catch(&supervisor->signals, &error))
        return fail_with(&error);

    int status;
    do
        status = run_once(supervisor);
    while (status == KEEP_SERVING);
    return status;
}

static int run_serve(const struct invocation *call)
{
    if (call->operand_count == 0)
        return fail_usage(call, "give a configuration file, or keys such as backend= and ssd=");

    struct supervisor supervisor = {0};
    int status = stack_load(call, &supervisor.stack);
    if (status == EXIT_OK)
        status = supervise(&supervisor);
    stack_free(&supervisor.stack);
    return status;
}

static void list_keys(term_visitor *visit, void *context)
{
    char keys[2048] = "";
    for (size_t i = 0; i < setting_count; i++) {
        size_t used = strlen(keys);
        (void)snprintf(keys + used, sizeof(keys) - used, "%s%s", i ? ", " : "",
                       setting_table[i].key);
    }
    visit(context, "KEY", keys);
}

const struct command serve_command = {
    .name = "serve",
    .usage = "[FILE...] [KEY=VALUE...] [-- NBDKIT-OPTION...]",
    .summary = "serve a disk through the cache",
    .description =
        "Builds the stack of filters, runs nbdkit in the foreground, and prints each volume's URI "
        "once it can be used. Keys override the configuration file, and repeated keys add to it. "
        "larder help keys explains them all. Without ssd= the backend is served uncached.\n"
        "Clients connect to a private Unix socket unless listen=HOST:PORT is given. Beyond "
        "loopback that needs TLS (tls-psk= or tls-certificates=), or allow-plaintext=true.\n"
        "If nbdkit dies it is restarted, and no acknowledged write is lost. SIGTERM or Ctrl-C "
        "makes everything durable on the SSDs and exits, without draining.\n"
        "What follows -- goes to nbdkit. Filters named there lie outside Larder's.",
    .example = "larder serve backend=/dev/sdb ssd=/dev/nvme0n1 ssd=/dev/nvme1n1\n"
               "larder serve /etc/larder/vms.conf -- --filter=stats statsfile=/tmp/stats",
    .options =
        (const struct command_option[]){{"run-dir", "DIR", "the same as run-dir=DIR", 0}, {0}},
    .max_operands = ANY_NUMBER,
    .takes_rest = true,
    .run = run_serve,
    .list_terms = list_keys,
};
