#include "service/run-dir.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "service/host.h"
#include "service/json.h"
#include "service/run-base.h"
#include "service/state-dir.h"

#define LOCK_NAME "lock"

enum {
    LISTEN_BACKLOG = 64,
};

static bool find_array(const struct settings *settings, struct uuid_string *array)
{
    for (uint32_t i = 0; i < settings->ssds.count; i++) {
        struct uuid uuid;
        if (array_of_path(settings->ssds.items[i], &uuid) == 0) {
            *array = uuid_string(&uuid);
            return true;
        }
    }
    struct state_dir state;
    state_dir_init(&state, settings);
    JSON_SCOPE(notes) = state_find_notes(&state, settings);
    (void)snprintf(array->text, sizeof(array->text), "%s", json_text_at(notes, "array"));
    return notes != NULL;
}

int run_dir_choose(const struct settings *settings, char path[PATH_MAX], struct error *error)
{
    if (settings->run_dir) {
        if (snprintf(path, PATH_MAX, "%s", settings->run_dir) >= PATH_MAX - NAME_MAX)
            return error_set(error, ENAMETOOLONG, "run-dir= is too long");
        return 0;
    }
    struct uuid_string array;
    run_dir_default(settings, find_array(settings, &array) ? array.text : NULL, path);
    return 0;
}

/* Making and checking one */

static bool has_subdirectory(const char *path)
{
    DIR *directory = opendir(path);
    bool found = false;
    for (struct dirent *entry; directory && !found && (entry = readdir(directory));)
        found = entry->d_type == DT_DIR && strcmp(entry->d_name, ".") != 0 &&
                strcmp(entry->d_name, "..") != 0;
    if (directory)
        closedir(directory);
    return found;
}

static int make_private(const char *path, int fd, struct error *error)
{
    struct stat name;
    struct stat status;
    if (lstat(path, &name) || fstat(fd, &status))
        return error_set(error, errno, "run directory %s: %s", path, strerror(errno));

    uid_t owner = name.st_uid != geteuid() && name.st_uid != 0 ? name.st_uid : status.st_uid;
    if (owner != geteuid())
        return error_set(error, EPERM,
                         "run directory %s belongs to another user (uid %u); choose another with "
                         "run-dir=",
                         path, owner);
    if ((status.st_mode & 0777) == 0700)
        return 0;
    /* Closing /tmp or /run to everyone else would break the host. */
    if (status.st_mode & S_ISVTX || has_subdirectory(path))
        return error_set(error, EPERM,
                         "run directory %s has other uses and is open to other users; give "
                         "run-dir= a directory of its own",
                         path);
    if (fchmod(fd, 0700))
        return error_set(error, errno, "cannot make %s private: %s", path, strerror(errno));
    return 0;
}

static int open_private(const char *path, int *fd, struct error *error)
{
    int err = run_base_contains(path) ? run_base_make(error) : 0;
    if (err)
        return err;

    err = host_make_directories(path, 0700);
    if (!err && (*fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC)) < 0)
        err = -errno;
    if (err)
        return error_set(error, -err,
                         "cannot use run directory %s: %s; choose another with run-dir=", path,
                         strerror(-err));
    err = make_private(path, *fd, error);
    if (err)
        close(*fd);
    return err;
}

static int held_error(const char *path, struct error *error)
{
    return error_set(error, EBUSY,
                     "run directory %s is in use by a running server; stop that one first", path);
}

bool run_dir_is_held(const char *path)
{
    char name[PATH_MAX + sizeof(LOCK_NAME)];
    (void)snprintf(name, sizeof(name), "%s/" LOCK_NAME, path);
    int fd = open(name, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    if (fd < 0)
        return false;

    /* Unlike flock(), this asks without taking it, and so cannot make a starting server fail. */
    struct flock lock = {.l_type = F_WRLCK};
    bool held = fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
    close(fd);
    return held;
}

/* Sockets */

static struct sockaddr_un address_through(int directory_fd, const char *name)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    (void)snprintf(address.sun_path, sizeof(address.sun_path), "/proc/self/fd/%d/%s", directory_fd,
                   name);
    return address;
}

static int connect_in(int directory_fd, const char *name, int *fd)
{
    struct sockaddr_un address = address_through(directory_fd, name);
    *fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (*fd < 0)
        return -errno;
    if (connect(*fd, (struct sockaddr *)&address, sizeof(address)) == 0)
        return 0;
    int err = -errno;
    close(*fd);
    return err;
}

int run_dir_connect(const char *path, const char *name, int *fd)
{
    int directory_fd = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (directory_fd < 0)
        return -errno;
    int err = connect_in(directory_fd, name, fd);
    close(directory_fd);
    return err;
}

int run_dir_listen(const struct run_dir *run_dir, const char *name, int *fd)
{
    struct sockaddr_un address = address_through(run_dir->fd, name);
    unlinkat(run_dir->fd, name, 0);
    *fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (*fd < 0)
        return -errno;
    if (bind(*fd, (struct sockaddr *)&address, sizeof(address)) == 0 &&
        fchmodat(run_dir->fd, name, 0600, 0) == 0 && listen(*fd, LISTEN_BACKLOG) == 0)
        return 0;
    int err = -errno;
    close(*fd);
    return err;
}

/* Returns false if something still listens on it. */
static bool remove_dead_socket(int directory_fd, const char *name)
{
    int fd;
    int err = connect_in(directory_fd, name, &fd);
    if (!err)
        close(fd);
    else if (err == -ECONNREFUSED)
        unlinkat(directory_fd, name, 0);
    return err != 0;
}

static bool fill_address(struct sockaddr_un *address, const char *directory, const char *name)
{
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    return snprintf(address->sun_path, sizeof(address->sun_path), "%s/%s", directory, name) <
           (int)sizeof(address->sun_path);
}

int run_dir_socket_address(const char *path, const char *name, struct sockaddr_un *address,
                           struct error *error)
{
    if (fill_address(address, path, name))
        return 0;
    char link[PATH_MAX];
    int err = run_base_link(path, link, error);
    if (!err && !fill_address(address, link, name))
        return error_set(error, ENAMETOOLONG,
                         "%s/%s is too long for a socket; choose a shorter run-dir=", path, name);
    return err;
}

/* Holding one */

int run_dir_prepare(const char *path, struct error *error)
{
    int fd = -1;
    int err = open_private(path, &fd, error);
    if (err)
        return err;
    if (run_dir_is_held(path) || !remove_dead_socket(fd, RUN_DIR_CONTROL) ||
        !remove_dead_socket(fd, RUN_DIR_NBD))
        err = held_error(path, error);
    close(fd);
    return err;
}

static int take_lock(struct run_dir *run_dir)
{
    for (;;) {
        int fd = openat(run_dir->fd, LOCK_NAME, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);
        if (fd < 0)
            return -errno;

        struct flock lock = {.l_type = F_WRLCK};
        struct stat status = {0};
        int err = fcntl(fd, F_OFD_SETLK, &lock) || fstat(fd, &status) ? -errno : 0;
        /* A server that was leaving may have removed the file in between. */
        if (!err && status.st_nlink > 0) {
            run_dir->lock_fd = fd;
            return 0;
        }
        close(fd);
        if (err)
            return err;
    }
}

int run_dir_take(struct run_dir *run_dir, struct error *error)
{
    int err = open_private(run_dir->path, &run_dir->fd, error);
    if (err)
        return err;
    err = take_lock(run_dir);
    if (err) {
        close(run_dir->fd);
        if (err == -EAGAIN)
            return held_error(run_dir->path, error);
        return error_set(error, -err,
                         "cannot lock run directory %s: %s; choose another with run-dir=",
                         run_dir->path, strerror(-err));
    }

    char link[PATH_MAX];
    /* Without the link, commands merely need --run-dir. */
    if (!run_base_contains(run_dir->path))
        (void)run_base_link(run_dir->path, link, NULL);
    return 0;
}

int run_dir_hand_over(const struct run_dir *run_dir, const char *name, const char *owner,
                      const char *heir)
{
    char aside[NAME_MAX];

    if (strcmp(owner, heir) == 0)
        return 0;
    (void)snprintf(aside, sizeof(aside), "%s.%.36s", name, owner);
    if (*owner && renameat(run_dir->fd, name, run_dir->fd, aside))
        return -errno;
    (void)snprintf(aside, sizeof(aside), "%s.%.36s", name, heir);
    if (*heir && renameat(run_dir->fd, aside, run_dir->fd, name) && errno != ENOENT)
        return -errno;
    return 0;
}

void run_dir_leave(struct run_dir *run_dir)
{
    run_base_unlink(run_dir->path);
    unlinkat(run_dir->fd, RUN_DIR_CONTROL, 0);
    unlinkat(run_dir->fd, RUN_DIR_NBD, 0);
    unlinkat(run_dir->fd, LOCK_NAME, 0);
    close(run_dir->lock_fd);
    close(run_dir->fd);
    if (run_base_contains(run_dir->path))
        rmdir(run_dir->path);
}
