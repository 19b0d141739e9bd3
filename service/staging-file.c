#include "service/staging-file.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/log.h"
#include "common/size.h"
#include "service/json.h"

#define STAGING_NAME "staging"

struct staging_header {
    char magic[16];
    struct uuid boot;
    struct uuid array;
};

static struct staging_header header_of(const struct staging_file *file)
{
    return (struct staging_header){"larder staging", file->boot, file->array};
}

/* Returns -ENOENT unless there is a file that this user's server wrote since the last reboot. */
static int open_existing(const struct staging_file *file, struct uuid *array, size_t *file_bytes)
{
    struct staging_header wanted = header_of(file);
    struct staging_header found = {0};
    struct stat status;

    int fd = openat(file->run_dir->fd, STAGING_NAME, O_RDWR | O_CLOEXEC | O_NOFOLLOW);
    if (fd < 0)
        return errno == ELOOP ? -ENOENT : -errno;
    int err = fstat(fd, &status) ? -errno : 0;
    if (!err && S_ISREG(status.st_mode) && status.st_uid == geteuid() &&
        (pread(fd, &found, sizeof(found), 0) < 0 || fchmod(fd, 0600)))
        err = -errno;
    if (!err && memcmp(&found, &wanted, offsetof(struct staging_header, array)) != 0)
        err = -ENOENT;
    if (err) {
        close(fd);
        return err;
    }
    *array = found.array;
    *file_bytes = (size_t)status.st_size;
    return fd;
}

/* Opens this array's file, after moving another array's out of its way. */
static int open_own(const struct staging_file *file, size_t *file_bytes)
{
    struct uuid array;
    struct uuid_string owner = {""};

    int fd = open_existing(file, &array, file_bytes);
    if (fd >= 0 ? memcmp(&array, &file->array, sizeof(array)) == 0 : fd != -ENOENT)
        return fd;
    if (fd >= 0) {
        close(fd);
        owner = uuid_string(&array);
    }
    int err =
        run_dir_hand_over(file->run_dir, STAGING_NAME, owner.text, uuid_string(&file->array).text);
    if (err)
        return err;
    if (*owner.text)
        log_line(LOG_LEVEL_WARNING,
                 "another array left unflushed writes in %s/" STAGING_NAME ".%s; serve it with "
                 "this run-dir= before a reboot, or remove the file if that array is gone",
                 file->run_dir->path, owner.text);
    return open_existing(file, &array, file_bytes);
}

static int create(const struct staging_file *file)
{
    unlinkat(file->run_dir->fd, STAGING_NAME, 0);
    int fd = openat(file->run_dir->fd, STAGING_NAME, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    return fd < 0 ? -errno : fd;
}

/* With every page allocated, a full file system cannot turn a store into SIGBUS. */
static int allocate_and_map(struct staging_file *file, int fd, size_t file_bytes)
{
    int err;
    do
        err = -posix_fallocate(fd, 0, (off_t)file_bytes);
    while (err == -EINTR);
    if (err)
        return err;

    void *mapping = mmap(NULL, file_bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (mapping == MAP_FAILED)
        return -errno;
    /* It holds users' data in the clear. */
    (void)madvise(mapping, file_bytes, MADV_DONTDUMP);
    file->mapping = mapping;
    file->mapping_bytes = file_bytes;
    return 0;
}

static int map_staging(struct staging_store *store, size_t size_bytes, void **memory,
                       struct error *error)
{
    struct staging_file *file = (struct staging_file *)store;
    size_t header_bytes = (size_t)sysconf(_SC_PAGESIZE);
    size_t file_bytes = header_bytes + size_bytes;
    size_t found_bytes = 0;

    int fd = open_own(file, &found_bytes);
    if (fd >= 0 && found_bytes != file_bytes) {
        close(fd);
        return error_set(error, EPROTONOSUPPORT,
                         "%s/" STAGING_NAME " is damaged, or from another version of Larder; serve "
                         "and stop with that version, or remove it to give up the unflushed writes",
                         file->run_dir->path);
    }
    bool is_new = fd == -ENOENT;
    if (is_new)
        fd = create(file);
    int err = fd < 0 ? fd : allocate_and_map(file, fd, file_bytes);
    if (fd >= 0)
        close(fd);
    if (err) {
        if (is_new)
            unlinkat(file->run_dir->fd, STAGING_NAME, 0);
        return error_set(error, -err,
                         "cannot keep %s of staging in %s: %s; make room there, or choose another "
                         "run-dir=",
                         size_format(size_bytes).text, file->run_dir->path, strerror(-err));
    }

    *(struct staging_header *)file->mapping = header_of(file);
    *memory = (uint8_t *)file->mapping + header_bytes;
    return 0;
}

void staging_file_init(struct staging_file *file, const struct run_dir *run_dir,
                       const struct uuid *boot, const struct uuid *array)
{
    *file = (struct staging_file){
        .store = {map_staging}, .run_dir = run_dir, .boot = *boot, .array = *array};
}

bool staging_file_is_gone(const struct staging_file *file)
{
    struct stat status;
    return file->mapping && fstatat(file->run_dir->fd, STAGING_NAME, &status, 0) && errno == ENOENT;
}

void staging_file_close(struct staging_file *file, bool remove)
{
    if (!file->mapping)
        return;
    munmap(file->mapping, file->mapping_bytes);
    file->mapping = NULL;
    if (remove)
        unlinkat(file->run_dir->fd, STAGING_NAME, 0);
}
