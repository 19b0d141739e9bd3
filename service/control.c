#include "service/control.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "service/json-io.h"
#include "service/run-dir.h"

enum {
    HIGHEST_ERRNO = 4095
};

struct control {
    struct line_reader reader;
};

static int connect_error(const char *run_dir, int err, struct error *error)
{
    if (err == -ENOENT || err == -ECONNREFUSED || err == -ENOTDIR)
        return error_set(error, ECONNREFUSED,
                         "no server is running in %s; start one with larder serve", run_dir);
    if (err == -EACCES)
        return error_set(error, EACCES, "%s belongs to another user; run the command as that user",
                         run_dir);
    return error_set(error, -err, "cannot reach the server in %s: %s", run_dir, strerror(-err));
}

int control_connect(const char *run_dir, struct control **control, struct error *error)
{
    int fd;
    int err = run_dir_connect(run_dir, RUN_DIR_CONTROL, &fd);
    if (err)
        return connect_error(run_dir, err, error);

    *control = calloc(1, sizeof(**control));
    if (!*control) {
        close(fd);
        return error_set(error, ENOMEM, "out of memory");
    }
    (*control)->reader = (struct line_reader){.fd = fd, .limit_bytes = CONTROL_REPLY_BYTES};
    return 0;
}

void control_close(struct control *control)
{
    if (!control)
        return;
    close(control->reader.fd);
    line_reader_free(&control->reader);
    free(control);
}

int control_send(struct control *control, const json_t *request, struct error *error)
{
    if (!request)
        return error_set(error, EINVAL, "an argument is not valid UTF-8");

    int err = line_write(control->reader.fd, request, CONTROL_REQUEST_BYTES);
    if (err == -EMSGSIZE)
        return error_set(error, EMSGSIZE, "the request is over %d MiB; send it in parts",
                         CONTROL_REQUEST_BYTES >> 20);
    /* A server that has hung up may have said why, which control_receive() will find. */
    if (!err || err == -EPIPE || err == -ECONNRESET)
        return 0;
    return error_set(error, -err, "cannot send to the server: %s", strerror(-err));
}

int control_receive(struct control *control, int timeout_ms, json_t **reply, struct error *error)
{
    JSON_SCOPE(message) = NULL;
    int err = line_read(&control->reader, timeout_ms, &message);
    if (err == -EINPROGRESS)
        return error_set(error, EINPROGRESS, "the server has not answered yet");
    if (err == -ECONNRESET)
        return error_set(error, ECONNRESET, "the server stopped before it answered; see its log");
    if (err)
        return error_set(error, -err, "cannot read the server's answer: %s", strerror(-err));

    if (!json_is_true(json_object_get(message, "ok"))) {
        uint64_t code = json_u64_at(message, "errno");
        bool usable = code && code <= HIGHEST_ERRNO && code != EINPROGRESS;
        return error_set(error, usable ? (int)code : EIO, "%s", json_text_at(message, "error"));
    }
    if (reply)
        *reply = json_incref(message);
    return 0;
}
