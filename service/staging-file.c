#include "service/staging-file.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/log.h"
#include "common/size.h"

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

static bool is_usable(const struct staging_file *file, int fd, size_t file_bytes)
{
    struct staging_header wanted = header_of(file);
    struct staging_header found;
    struct stat status;

    if (fstat(fd, &status) || !S_ISREG(status.st_mode) || status.st_uid != geteuid() ||
        pread(fd, &found, sizeof(found), 0) != sizeof(found) ||
        memcmp(&found, &wanted, offsetof(struct staging_header, array)) != 0)
        return false;
    if (memcmp(&found, &wanted, sizeof(found)) == 0 && (size_t)status.st_size == file_bytes)
        return fchmod(fd, 0600) == 0;

    log_line(LOG_LEVEL_WARNING,
             "%s/" STAGING_NAME " does not fit this array; the unflushed writes in it are dropped",
             file->run_dir->path);
    return false;
}

static int open_usable_or_new(const struct staging_file *file, size_t file_bytes, bool *is_new)
{
    int directory_fd = file->run_dir->fd;
    int fd = openat(directory_fd, STAGING_NAME, O_RDWR | O_CLOEXEC | O_NOFOLLOW);
    if (fd < 0 && errno != ENOENT && errno != ELOOP)
        return -errno;

    *is_new = fd < 0 || !is_usable(file, fd, file_bytes);
    if (!*is_new)
        return fd;
    if (fd >= 0)
        close(fd);
    unlinkat(directory_fd, STAGING_NAME, 0);
    fd = openat(directory_fd, STAGING_NAME, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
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
    bool is_new = false;

    int fd = open_usable_or_new(file, header_bytes + size_bytes, &is_new);
    int err = fd < 0 ? fd : allocate_and_map(file, fd, header_bytes + size_bytes);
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

void staging_file_close(struct staging_file *file, bool remove)
{
    if (!file->mapping)
        return;
    munmap(file->mapping, file->mapping_bytes);
    file->mapping = NULL;
    if (remove)
        unlinkat(file->run_dir->fd, STAGING_NAME, 0);
}
