#include "cli/server.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "cli/progress.h"
#include "common/runtime.h"
#include "common/units.h"
#include "service/control.h"
#include "service/run-dir.h"

enum {
    POLL_MS = 250,
    STATUS_TIMEOUT_MS = 20000,
};

int server_find(const struct invocation *call, struct server *server, struct error *error)
{
    const char *path = option_text(call, run_dir_option.name);
    if (path && !*path)
        return error_set(error, EINVAL, "--run-dir is empty; give the server's run directory");
    if (!path)
        path = getenv("LARDER_RUN_DIR");
    if (!path || !*path)
        return run_dir_find(server->run_dir, error);
    if (snprintf(server->run_dir, sizeof(server->run_dir), "%s", path) >= PATH_MAX)
        return error_set(error, ENAMETOOLONG, "the run directory's path is too long");
    return 0;
}

static int send_request(struct control *control, json_t *request, struct error *error)
{
    if (!request)
        return error_set(error, EILSEQ, "an argument is not UTF-8; give the name in UTF-8");
    int err = control_send(control, request, error);
    json_decref(request);
    return err;
}

static int give_up(const struct server *server, struct error *error)
{
    return error_set(error, ETIMEDOUT,
                     "timed out waiting for the server in %s; see larder status and its log",
                     server->run_dir);
}

int server_status(const struct server *server, bool histograms, json_t **status,
                  struct error *error)
{
    struct control *control;
    int err = control_connect(server->run_dir, &control, error);
    if (err)
        return err;

    json_t *reply = NULL;
    err = send_request(control, json_pack("{ss sb}", "command", "status", "histograms", histograms),
                       error);
    if (!err)
        err = control_receive(control, STATUS_TIMEOUT_MS, &reply, error);
    control_close(control);
    if (err == -EINPROGRESS)
        return error_set(error, ETIMEDOUT, "the server in %s does not answer; see its log",
                         server->run_dir);
    if (err)
        return err;

    *status = json_incref(json_object_get(reply, "status"));
    json_decref(reply);
    return *status ? 0 : error_set(error, EPROTO, "the server's reply holds no status");
}

static void show_progress(const struct server *server, const struct watch *watch,
                          struct progress *progress, uint64_t *most_left_bytes)
{
    json_t *status = NULL;
    if (!progress->enabled || !watch->measure || server_status(server, false, &status, NULL))
        return;
    uint64_t left_bytes = 0;
    uint64_t total_bytes = 0;
    watch->measure(status, watch->volume, &left_bytes, &total_bytes);
    json_decref(status);

    *most_left_bytes = max_u64(*most_left_bytes, left_bytes);
    if (!total_bytes)
        total_bytes = *most_left_bytes;
    progress_update(progress, minus_u64(total_bytes, left_bytes), total_bytes);
}

int server_call_on(const struct server *server, struct control *control, json_t *request,
                   const struct watch *watch, json_t **result, struct error *error)
{
    static const struct watch unwatched = {0};
    if (!watch)
        watch = &unwatched;
    int err = send_request(control, request, error);
    if (err)
        return err;

    struct progress progress;
    uint64_t most_left_bytes = 0;
    json_t *reply = NULL;
    progress_start(&progress, watch->label);
    do {
        show_progress(server, watch, &progress, &most_left_bytes);
        err = control_receive(control, POLL_MS, &reply, error);
        uint64_t waited_ms = (runtime_now_ns(runtime_system()) - progress.started_ns) / NS_PER_MS;
        if (err == -EINPROGRESS && watch->timeout_ms && waited_ms >= watch->timeout_ms)
            err = give_up(server, error);
    } while (err == -EINPROGRESS);
    progress_finish(&progress);

    if (!err && result)
        *result = reply;
    else if (!err)
        json_decref(reply);
    return err;
}

static int connect_and_call(const struct server *server, json_t *request, const struct watch *watch,
                            json_t **result, struct error *error)
{
    struct control *control;
    int err = control_connect(server->run_dir, &control, error);
    if (err) {
        json_decref(request);
        return err;
    }
    err = server_call_on(server, control, request, watch, result, error);
    control_close(control);
    return err;
}

int server_call(const struct server *server, json_t *request, json_t **result, struct error *error)
{
    return connect_and_call(server, request, NULL, result, error);
}

int server_run(const struct invocation *call, json_t *request, const struct watch *watch,
               json_t **result)
{
    struct server server;
    struct error error;
    if (server_find(call, &server, &error)) {
        json_decref(request);
        return fail_with(&error);
    }
    return connect_and_call(&server, request, watch, result, &error) ? fail_with(&error) : EXIT_OK;
}

int server_run_status(const struct invocation *call, bool histograms, json_t **status)
{
    struct server server;
    struct error error;
    if (server_find(call, &server, &error) || server_status(&server, histograms, status, &error))
        return fail_with(&error);
    return EXIT_OK;
}

const char *volume_argument(const struct invocation *call)
{
    const char *name = option_text(call, "volume");
    return name ? name : call->operands[0];
}
