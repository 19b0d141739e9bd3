#include "service/commands/control-server.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/units.h"
#include "service/commands/call.h"
#include "service/control.h"
#include "service/json-io.h"

enum {
    MAX_CONNECTIONS = 64,
    ACCEPT_BACKOFF_MS = 100,
};

/* The order of what is polled. */
enum {
    WAKE,
    LISTENER,
    FIRST_CONNECTION,
};

struct connection {
    struct control_server *control; /* NULL for a free place */
    struct session session;
    int fd;
    pthread_t thread;
    _Atomic bool finished;
};

struct control_server {
    struct server *server;
    int listen_fd;
    int wake_fd;
    pthread_t thread;
    _Atomic bool stopping;
    struct connection connections[MAX_CONNECTIONS]; /* the accepting thread hands them out */
};

static int send_refusal(int fd, int code, const char *text)
{
    struct error error;
    JSON_SCOPE(reply) = refusal_reply(error_set(&error, code, "%s", text), &error);
    return line_write(fd, reply, CONTROL_REPLY_BYTES);
}

/* Returns nonzero when the connection is over. */
static int answer_next(struct connection *connection, struct line_reader *reader)
{
    JSON_SCOPE(request) = NULL;
    int err = line_read(reader, -1, &request);
    if (err == -EINPROGRESS)
        return 0;
    if (err == -EBADMSG)
        return send_refusal(connection->fd, EINVAL, "the request is not a JSON object on one line");
    if (err == -EMSGSIZE)
        (void)send_refusal(connection->fd, EMSGSIZE, "the request is too large");
    if (err)
        return err;

    JSON_SCOPE(reply) = session_answer(&connection->session, request);
    err = line_write(connection->fd, reply, CONTROL_REPLY_BYTES);
    if (err == -EMSGSIZE || err == -ENOMEM)
        return send_refusal(connection->fd, -err, "the reply is too large");
    return err;
}

static void *serve_connection(void *argument)
{
    struct connection *connection = argument;
    struct line_reader reader = {.fd = connection->fd, .limit_bytes = CONTROL_REQUEST_BYTES};

    while (answer_next(connection, &reader) == 0 && !connection->control->stopping)
        continue;
    session_release(&connection->session);
    line_reader_free(&reader);
    connection->finished = true;
    eventfd_write(connection->control->wake_fd, 1);
    return NULL;
}

static bool is_owner(int fd)
{
    struct ucred peer;
    socklen_t size_bytes = sizeof(peer);
    return getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size_bytes) == 0 &&
           (peer.uid == geteuid() || peer.uid == 0);
}

static bool start_connection(struct control_server *control, int fd)
{
    for (size_t i = 0; i < MAX_CONNECTIONS; i++) {
        struct connection *connection = &control->connections[i];
        if (connection->control)
            continue;
        *connection = (struct connection){control, {.server = control->server}, .fd = fd};
        if (pthread_create(&connection->thread, NULL, serve_connection, connection) == 0)
            return true;
        connection->control = NULL;
        break;
    }
    return false;
}

static void accept_connection(struct control_server *control)
{
    int fd = accept4(control->listen_fd, NULL, NULL, SOCK_CLOEXEC);
    if (fd < 0) {
        runtime_sleep(runtime_system(), ACCEPT_BACKOFF_MS * NS_PER_MS);
        return;
    }
    if (!is_owner(fd))
        (void)send_refusal(fd, EACCES, "only the user who runs the server may control it");
    else if (!start_connection(control, fd))
        (void)send_refusal(fd, EAGAIN,
                           "the server has too many control connections or threads; try again");
    else
        return;
    close(fd);
}

static void reap(struct connection *connection)
{
    pthread_join(connection->thread, NULL);
    close(connection->fd);
    connection->control = NULL;
}

static void watch_once(struct control_server *control)
{
    struct pollfd fds[FIRST_CONNECTION + MAX_CONNECTIONS] = {
        [WAKE] = {.fd = control->wake_fd, .events = POLLIN},
        [LISTENER] = {.fd = control->listen_fd, .events = POLLIN},
    };
    /* poll() refuses more entries than the limit on open files, even unused ones. */
    nfds_t count = FIRST_CONNECTION;

    /* With no events asked for, a client that only closes its sending side still gets a reply. */
    for (size_t i = 0; i < MAX_CONNECTIONS; i++) {
        const struct connection *connection = &control->connections[i];
        bool watched = connection->control && !connection->session.cancel.cancelled;
        fds[FIRST_CONNECTION + i].fd = watched ? connection->fd : -1;
        if (watched)
            count = FIRST_CONNECTION + i + 1;
    }
    if (poll(fds, count, -1) <= 0)
        return;

    eventfd_t wakes;
    if (fds[WAKE].revents)
        eventfd_read(control->wake_fd, &wakes);
    for (size_t i = 0; i < MAX_CONNECTIONS; i++) {
        struct connection *connection = &control->connections[i];
        if (fds[FIRST_CONNECTION + i].revents)
            connection->session.cancel.cancelled = true;
        if (connection->control && connection->finished)
            reap(connection);
    }
    if (fds[LISTENER].revents)
        accept_connection(control);
}

static void *watch(void *argument)
{
    struct control_server *control = argument;
    while (!control->stopping)
        watch_once(control);
    return NULL;
}

int control_server_start(struct server *server, struct control_server **control,
                         struct error *error)
{
    struct control_server *made = calloc(1, sizeof(*made));
    if (!made)
        return error_set(error, ENOMEM, "out of memory");
    made->server = server;
    made->wake_fd = eventfd(0, EFD_CLOEXEC);

    int err = made->wake_fd < 0
                  ? -errno
                  : run_dir_listen(&server->run_dir, RUN_DIR_CONTROL, &made->listen_fd);
    if (!err && (err = -pthread_create(&made->thread, NULL, watch, made)))
        close(made->listen_fd);
    if (!err) {
        *control = made;
        return 0;
    }
    if (made->wake_fd >= 0)
        close(made->wake_fd);
    free(made);
    return error_set(error, -err, "cannot listen on %s/" RUN_DIR_CONTROL ": %s",
                     server->run_dir.path, strerror(-err));
}

void control_server_stop(struct control_server *control)
{
    control->stopping = true;
    eventfd_write(control->wake_fd, 1);
    pthread_join(control->thread, NULL);
    close(control->listen_fd);

    for (size_t i = 0; i < MAX_CONNECTIONS; i++) {
        struct connection *connection = &control->connections[i];
        if (!connection->control)
            continue;
        connection->session.cancel.cancelled = true;
        shutdown(connection->fd, SHUT_RDWR);
    }
    for (size_t i = 0; i < MAX_CONNECTIONS; i++)
        if (control->connections[i].control)
            reap(&control->connections[i]);
    close(control->wake_fd);
    free(control);
}
