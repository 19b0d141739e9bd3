#include "common/devices/local.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/runtime.h"
#include "common/units.h"

enum {
    /* A process that was just killed keeps its devices until its last requests have landed. */
    BUSY_TRIES = 25,
    BUSY_PAUSE_MS = 20,
    /* qemu locks this byte of each image that it may write to. */
    QEMU_WRITER_BYTE = 101,
    ZFS_MAGIC = 0x2fc12fc1,
};

static int explain_open(const char *path, int code, struct error *error)
{
    const char *advice = "";
    if (code == ENOENT || code == ENOTDIR)
        advice = "; check the path";
    else if (code == EACCES || code == EPERM)
        advice = "; check its owner and permissions";
    else if (code == EROFS)
        advice = "; it can only be served read-only";
    else if (code == EMFILE)
        advice = "; raise the limit on open files (ulimit -n)";
    errno = code;
    return error_set(error, code, "cannot open %s: %m%s", path, advice);
}

static int try_open(const char *path, uint32_t flags, bool is_regular)
{
    bool read_only = flags & DEVICE_READ_ONLY;
    bool exclusive = flags & DEVICE_EXCLUSIVE;
    int fd = open(path, (read_only ? O_RDONLY : O_RDWR) | O_CLOEXEC | O_NOCTTY |
                            (exclusive && !is_regular ? O_EXCL : 0));
    if (fd < 0)
        return -errno;

    /* Where a file system has no locks at all, the array's lease is the guard that remains. */
    if (exclusive && is_regular && flock(fd, (read_only ? LOCK_SH : LOCK_EX) | LOCK_NB) &&
        errno == EWOULDBLOCK) {
        close(fd);
        return -EBUSY;
    }
    return fd;
}

static int open_when_free(const char *path, uint32_t flags, struct local_file *file,
                          struct error *error)
{
    file->fd = try_open(path, flags, file->is_regular);
    for (int tries = 1; file->fd == -EBUSY && tries < BUSY_TRIES; tries++) {
        runtime_sleep(runtime_system(), BUSY_PAUSE_MS * NS_PER_MS);
        file->fd = try_open(path, flags, file->is_regular);
    }
    if (file->fd != -EBUSY)
        return file->fd < 0 ? explain_open(path, -file->fd, error) : 0;
    if (file->is_regular)
        return error_set(error, EBUSY, "%s is in use by another process; stop that one first",
                         path);
    return error_set(
        error, EBUSY,
        "%s is in use: mounted, or held by another process or device; release it first", path);
}

/* These two users take no flock. */
static int check_other_writers(const char *path, int fd, struct error *error)
{
    struct flock lock = {
        .l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = QEMU_WRITER_BYTE, .l_len = 1};
    char loop[32];

    /* Over NFS our own flock is a lock on every byte, but it is not this short. */
    if (!fcntl(fd, F_OFD_GETLK, &lock) && lock.l_type == F_RDLCK && lock.l_len)
        return error_set(error, EBUSY, "%s is in use by qemu; stop that process first", path);
    if (local_find_loop(fd, loop, sizeof(loop)))
        return error_set(error, EBUSY, "%s is in use by /dev/%s; unmount and detach that first",
                         path, loop);
    return 0;
}

/* Returns 0 where the file system has no direct I/O. */
static uint32_t direct_alignment(const struct local_file *file)
{
    int sector_bytes;
    if (!file->is_regular)
        return ioctl(file->fd, BLKSSZGET, &sector_bytes) ? 0 : (uint32_t)sector_bytes;
#ifdef STATX_DIOALIGN
    struct statx status;
    if (!statx(file->fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) &&
        (status.stx_mask & STATX_DIOALIGN))
        return max_u32(status.stx_dio_offset_align, status.stx_dio_mem_align);
#endif
    return BLOCK_BYTES;
}

static void try_direct(struct local_file *file)
{
    uint32_t sector_bytes = direct_alignment(file);

    /* A direct write to a last, partial sector would make the file longer. */
    if (!sector_bytes || sector_bytes > BLOCK_BYTES || file->size_bytes % sector_bytes)
        return;
    if (fcntl(file->fd, F_SETFL, fcntl(file->fd, F_GETFL) | O_DIRECT))
        return;
    file->direct = true;
    file->sector_bytes = sector_bytes;
}

static int examine(const char *path, uint32_t flags, struct local_file *file, struct error *error)
{
    struct statfs system;
    int write_protected = 0;

    off_t size_bytes = lseek(file->fd, 0, SEEK_END);
    if (size_bytes < 0)
        return error_set(error, errno, "cannot find the size of %s: %m", path);
    file->size_bytes = (uint64_t)size_bytes;

    if (!file->is_regular && !(flags & DEVICE_READ_ONLY) &&
        !ioctl(file->fd, BLKROGET, &write_protected) && write_protected)
        return explain_open(path, EROFS, error);
    if (file->is_regular && !fstatfs(file->fd, &system)) {
        uint32_t type = (uint32_t)system.f_type;
        file->in_memory = type == TMPFS_MAGIC || type == RAMFS_MAGIC;
        file->copies_on_write = type == BTRFS_SUPER_MAGIC || type == ZFS_MAGIC;
    }
    if ((flags & DEVICE_DIRECT) && !file->in_memory)
        try_direct(file);
    if (file->is_regular && (flags & DEVICE_EXCLUSIVE) && !(flags & DEVICE_READ_ONLY))
        return check_other_writers(path, file->fd, error);
    return 0;
}

int local_open(const char *path, uint32_t flags, struct local_file *file, struct error *error)
{
    /* Opening a pipe or a tape to find out what it is could block, or rewind it. */
    struct stat status;
    if (stat(path, &status))
        return explain_open(path, errno, error);
    if (S_ISSOCK(status.st_mode))
        return error_set(error, ENOTBLK,
                         "%s is a socket; for an NBD server, write "
                         "nbd+unix:///?socket=%s",
                         path, path);
    if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
        return error_set(error, S_ISDIR(status.st_mode) ? EISDIR : ENOTBLK,
                         "%s is %s; name a file, a block device, an NBD URI or rbd:POOL/IMAGE",
                         path, S_ISDIR(status.st_mode) ? "a directory" : "not a disk");

    *file = (struct local_file){
        .sector_bytes = 1,
        .is_regular = S_ISREG(status.st_mode),
        .has_name = S_ISREG(status.st_mode) && status.st_nlink,
    };
    int err = open_when_free(path, flags, file, error);
    if (err)
        return err;
    err = examine(path, flags, file, error);
    if (err)
        close(file->fd);
    return err;
}
