/* The run directory holds a server's lock, its sockets, its staging and its run-time changes.
 *
 * Only its owner may enter it, and one server at a time holds it.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <sys/un.h>

#include "common/settings.h"

#define RUN_DIR_CONTROL "control"
#define RUN_DIR_NBD "nbd"

/* If this variable names a descriptor, the server writes one of these lines to it and closes it. */
#define READY_FD_VARIABLE "LARDER_READY_FD"
#define READY_LINE "ready\n"
#define REFUSED_LINE "refused\n"

/* run-dir= if it is given, or else the default. It may read the labels of the SSDs. */
int run_dir_choose(const struct settings *settings, char path[PATH_MAX], struct error *error);

/* Makes the directory if need be, with mode 0700. Refuses one that someone else owns (-EPERM) or
 * that a live server holds (-EBUSY). Removes the sockets that a dead server left. */
int run_dir_prepare(const char *path, struct error *error);

/* Whether a live server holds the directory. */
bool run_dir_is_held(const char *path);

/* The run directory of the only live server. Otherwise the error says what there is. */
int run_dir_find(char path[PATH_MAX], struct error *error);

/* A path to the socket `name` that fits a socket address and works in any process of this user.
 * Where the plain one is too long, it goes through a link in the default folder. */
int run_dir_socket_address(const char *path, const char *name, struct sockaddr_un *address,
                           struct error *error);

/* Gives a connected stream socket, which is closed on exec. */
int run_dir_connect(const char *path, const char *name, int *fd);

/* For the server */

/* The default for the array with this UUID or, if it is NULL, for the backends. */
void run_dir_default(const struct settings *settings, const char *array, char path[PATH_MAX]);

struct run_dir {
    char path[PATH_MAX];
    int fd;
    int lock_fd;
};

/* Takes the directory at `run_dir->path`, and makes it known to run_dir_find(). It is held until
 * run_dir_leave() or the end of the process. */
int run_dir_take(struct run_dir *run_dir, struct error *error);
/* Makes the file `name` that of the array `heir`. The present one belongs to the array `owner`, and
 * waits as NAME.OWNER until that is the heir. Both are UUIDs, or "" for no array. */
int run_dir_hand_over(const struct run_dir *run_dir, const char *name, const char *owner,
                      const char *heir);
/* Gives a listening socket that only the owner can reach. */
int run_dir_listen(const struct run_dir *run_dir, const char *name, int *fd);
/* Removes the lock and the sockets, and a default directory that this leaves empty. */
void run_dir_leave(struct run_dir *run_dir);
