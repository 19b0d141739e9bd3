#include "common/devices/file.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/devices/errand.h"
#include "common/log.h"
#include "common/units.h"

enum {
    /* A healthy flush or trim may wait for what others wrote to the drive or file system. */
    SLOW_TIMEOUTS = 3
};

struct file_device {
    struct device device;
    struct local_file local;
    /* Set once the file was seen to be cut short. A write could extend it again, and what was cut
     * off would then read as zeros. */
    _Atomic bool shrunk;
    _Atomic uint32_t abandoned;
    _Alignas(64) struct aligner aligner;
    struct flush_watch flushes;
    char *path;
};

static const struct device_ops file_ops;

static struct file_device *file_of(struct device *device)
{
    return (struct file_device *)device;
}

static int check_usable(struct file_device *file)
{
    if (file->abandoned) {
        ring_collect();
        if (file->abandoned)
            return -ETIMEDOUT;
    }
    return file->shrunk ? -EIO : 0;
}

/* Not fstat: reading the times makes newer kernels update the inode on the next write. */
static int check_size(struct file_device *file)
{
    off_t size_bytes = lseek(file->local.fd, 0, SEEK_END);
    if (size_bytes < 0)
        return -errno;
    if ((uint64_t)size_bytes >= file->device.size_bytes)
        return 0;
    if (!atomic_exchange(&file->shrunk, true))
        log_line(LOG_LEVEL_ERROR, "%s has shrunk while in use, and is no longer trusted",
                 file->path);
    return -EIO;
}

static int check_writable(struct file_device *file)
{
    int err = check_usable(file);
    return err || !file->device.is_file ? err : check_size(file);
}

/* What a deleted file holds would not outlive this process. */
static int check_flushable(struct file_device *file)
{
    struct statx status;
    if (file->local.has_name && !statx(file->local.fd, "", AT_EMPTY_PATH, STATX_NLINK, &status) &&
        !status.stx_nlink)
        return -EIO;
    return check_writable(file);
}

/* A block device that has shrunk reports the space beyond its end as full. */
static int explain(struct file_device *file, int err)
{
    if (!err || err == -ETIMEDOUT)
        return err;
    return check_size(file) ? -EIO : device_foreign_error(err);
}

static uint32_t slow_timeout_ms(const struct file_device *file)
{
    return (uint32_t)min_u64((uint64_t)file->device.timeout_ms * SLOW_TIMEOUTS, UINT32_MAX);
}

static struct ring_job make_job(struct file_device *file, enum device_op op, void *buffer,
                                uint64_t size_bytes, uint64_t offset)
{
    uint32_t timeout_ms = op == DEVICE_OP_FLUSH ? slow_timeout_ms(file) : file->device.timeout_ms;

    return (struct ring_job){
        .fd = file->local.fd,
        .op = op,
        .buffer = buffer,
        .size_bytes = size_bytes,
        .offset = offset,
        .bounce = (uintptr_t)buffer % file->local.sector_bytes != 0,
        .timeout_ms = file->local.direct ? timeout_ms : 0,
        .abandoned = &file->abandoned,
    };
}

static void run_alone(struct ring_job *job)
{
    struct ring *ring = job->timeout_ms ? ring_take() : NULL;
    if (ring)
        ring_run(ring, &job, 1);
    else
        ring_run_without(job);
}

static int transfer(struct device *device, enum device_op op, void *buffer, uint64_t size_bytes,
                    uint64_t offset)
{
    struct file_device *file = file_of(device);
    int err = op == DEVICE_OP_READ ? check_usable(file) : check_writable(file);
    if (err)
        return err;
    if (!file->local.direct)
        return explain(file, descriptor_transfer(file->local.fd, op, buffer, size_bytes, offset));

    for (uint64_t done_bytes = 0; done_bytes < size_bytes; done_bytes += RING_JOB_BYTES) {
        struct ring_job job =
            make_job(file, op, (uint8_t *)buffer + done_bytes,
                     min_u64(size_bytes - done_bytes, RING_JOB_BYTES), offset + done_bytes);
        run_alone(&job);
        if (job.result)
            return explain(file, job.result);
    }
    return 0;
}

static int file_read(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    return aligner_read(&file_of(device)->aligner, buffer, size_bytes, offset);
}

static int file_write(struct device *device, const void *buffer, uint64_t size_bytes,
                      uint64_t offset)
{
    return aligner_write(&file_of(device)->aligner, buffer, size_bytes, offset);
}

static int file_flush(struct device *device)
{
    struct file_device *file = file_of(device);
    if (device->read_only)
        return 0;
    int err = check_flushable(file);
    if (err || file->local.in_memory)
        return err;

    struct file_job job;
    run_alone(
        file_job_begin(&job, &(struct device_request){.device = device, .op = DEVICE_OP_FLUSH}));
    return file_job_result(&job);
}

bool file_job_suits(const struct device_request *request)
{
    struct device *device = request->device;
    if (device->ops != &file_ops || !file_of(device)->local.direct)
        return false;

    struct file_device *file = file_of(device);
    if (request->op == DEVICE_OP_FLUSH)
        return !device->read_only && !check_flushable(file);
    if (!request->size_bytes || request->size_bytes > min_u64(RING_JOB_BYTES, device->size_bytes) ||
        request->offset > device->size_bytes - request->size_bytes ||
        !aligner_fits(&file->aligner, request->size_bytes, request->offset))
        return false;
    if (request->op == DEVICE_OP_READ)
        return !check_usable(file);
    return !device->read_only && !check_writable(file);
}

static void end_job(struct ring_job *ended)
{
    struct file_job *job = (struct file_job *)ended;
    struct file_device *file = file_of(job->device);

    if (ended->op == DEVICE_OP_WRITE)
        aligner_release(&file->aligner, &job->claim);
    else if (ended->op == DEVICE_OP_FLUSH)
        flush_watch_end(&file->flushes, &job->ticket, ended->result);
}

struct ring_job *file_job_begin(struct file_job *job, const struct device_request *request)
{
    struct file_device *file = file_of(request->device);

    job->device = request->device;
    job->job = make_job(file, request->op, request->buffer, request->size_bytes, request->offset);
    job->job.done = end_job;
    if (request->op == DEVICE_OP_WRITE)
        aligner_claim(&file->aligner, &job->claim, request->size_bytes, request->offset);
    else if (request->op == DEVICE_OP_FLUSH)
        flush_watch_begin(&file->flushes, &job->ticket);
    return &job->job;
}

int file_job_result(struct file_job *job)
{
    struct file_device *file = file_of(job->device);
    bool is_flush = job->job.op == DEVICE_OP_FLUSH;
    return explain(file,
                   is_flush ? flush_watch_verdict(&file->flushes, &job->ticket) : job->job.result);
}

/* File systems and drivers decline in several ways. */
static int explain_erase(struct file_device *file, int err)
{
    if (err == -EOPNOTSUPP || err == -ENOSYS || err == -EINVAL || err == -ENODEV || err == -ENOTTY)
        return -ENOTSUP;
    return explain(file, err);
}

static int change_allocation(int fd, int mode, uint64_t size_bytes, uint64_t offset)
{
    mode |= FALLOC_FL_KEEP_SIZE;
    return TEMP_FAILURE_RETRY(fallocate(fd, mode, (off_t)offset, (off_t)size_bytes)) ? -errno : 0;
}

static int allocate(struct file_device *file, int mode, uint64_t size_bytes, uint64_t offset)
{
    return explain_erase(file, change_allocation(file->local.fd, mode, size_bytes, offset));
}

static int punch_hole(int fd, uint64_t size_bytes, uint64_t offset)
{
    return change_allocation(fd, FALLOC_FL_PUNCH_HOLE, size_bytes, offset);
}

static int discard_blocks(int fd, uint64_t size_bytes, uint64_t offset)
{
    uint64_t first = round_up(offset, BLOCK_BYTES);
    uint64_t range[2] = {first, minus_u64(round_down(offset + size_bytes, BLOCK_BYTES), first)};
    return range[1] && ioctl(fd, BLKDISCARD, range) ? -errno : 0;
}

static int trim_sectors(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    struct file_device *file = file_of(device);
    const struct errand errand = {
        .call = device->is_file ? punch_hole : discard_blocks,
        .fd = file->local.fd,
        .size_bytes = size_bytes,
        .offset = offset,
        .timeout_ms = file->local.in_memory ? 0 : slow_timeout_ms(file),
        .abandoned = &file->abandoned,
    };

    (void)flags;
    return explain_erase(file, errand_run(&errand));
}

static int zero_in_file(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    struct file_device *file = file_of(device);
    bool may_trim = flags & ZERO_MAY_TRIM;

    int err = may_trim ? -ENOTSUP : allocate(file, FALLOC_FL_ZERO_RANGE, size_bytes, offset);
    if (err != -ENOTSUP)
        return err;
    err = allocate(file, FALLOC_FL_PUNCH_HOLE, size_bytes, offset);
    if (err || may_trim)
        return err;
    err = allocate(file, 0, size_bytes, offset);
    return err == -ENOTSUP && (flags & ZERO_FAST) ? 0 : err;
}

static int zero_on_drive(struct device *device, uint64_t size_bytes, uint64_t offset,
                         uint32_t flags)
{
    struct file_device *file = file_of(device);

    /* The kernel drops cached writes before it finds out that the drive cannot zero. */
    if ((flags & ZERO_FAST) && !file->local.direct)
        return -ENOTSUP;
    int err = -ENOTSUP;
    if (flags & ZERO_MAY_TRIM)
        err = allocate(file, FALLOC_FL_PUNCH_HOLE, size_bytes, offset);
    if (err == -ENOTSUP && !(flags & ZERO_FAST))
        err = allocate(file, FALLOC_FL_ZERO_RANGE, size_bytes, offset);
    return err;
}

static int file_trim(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    struct file_device *file = file_of(device);
    int err = check_writable(file);
    return err ? err : aligner_trim(&file->aligner, trim_sectors, size_bytes, offset);
}

static int file_zero(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    struct file_device *file = file_of(device);
    int err = check_writable(file);
    if (err)
        return err;
    return aligner_zero(&file->aligner, device->is_file ? zero_in_file : zero_on_drive, size_bytes,
                        offset, flags);
}

/* Returns the end of the hole or of the data at `offset`. What is in doubt counts as data. */
static uint64_t find_run(struct file_device *file, uint64_t offset, uint64_t end, bool *is_hole)
{
    off_t next = lseek(file->local.fd, (off_t)offset, SEEK_DATA);
    *is_hole = next < 0 ? errno == ENXIO : (uint64_t)next > offset;
    if (!*is_hole)
        next = lseek(file->local.fd, (off_t)offset, SEEK_HOLE);
    return next > (off_t)offset ? min_u64((uint64_t)next, end) : end;
}

static int file_extents(struct device *device, uint64_t size_bytes, uint64_t offset,
                        extent_visitor *visit, void *context)
{
    struct file_device *file = file_of(device);
    if (!device->is_file)
        return -ENOTSUP;
    int err = check_writable(file);
    if (err)
        return err;

    for (uint64_t end = offset + size_bytes; offset < end;) {
        bool is_hole;
        uint64_t run_end = find_run(file, offset, end, &is_hole);
        if (!visit(context, offset, run_end - offset, is_hole ? EXTENT_HOLE | EXTENT_ZERO : 0))
            break;
        offset = run_end;
    }
    return 0;
}

/* The first write to a hole changes the file system's metadata, and a flush must then commit that
 * too. One large write now spares each small one that cost. Unwritten extents count as holes. */
static void file_prepare(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    struct file_device *file = file_of(device);
    if (!device->is_file || file->local.in_memory || file->local.copies_on_write)
        return;

    for (uint64_t end = offset + size_bytes; offset < end;) {
        bool is_hole;
        uint64_t run_end = find_run(file, offset, end, &is_hole);
        if (is_hole && device_write_zeros(device, run_end - offset, offset))
            return;
        offset = run_end;
    }
}

static void file_identify(struct device *device, struct device_identity *identity)
{
    *identity = local_identify(file_of(device)->local.fd, "");
}

static void file_close(struct device *device)
{
    struct file_device *file = file_of(device);
    if (file->abandoned) {
        ring_forget(&file->abandoned);
        errand_forget(&file->abandoned);
    }
    close(file->local.fd);
    aligner_destroy(&file->aligner);
    flush_watch_destroy(&file->flushes);
    free(file->path);
    free(file);
}

static const struct device_ops file_ops = {
    .read = file_read,
    .write = file_write,
    .flush = file_flush,
    .trim = file_trim,
    .zero = file_zero,
    .extents = file_extents,
    .prepare = file_prepare,
    .identify = file_identify,
    .close = file_close,
};

int file_device_open(const char *path, uint32_t flags, struct device **device, struct error *error)
{
    struct local_file local;
    int err = local_open(path, flags, &local, error);
    if (err)
        return err;

    struct file_device *file = aligned_alloc(_Alignof(struct file_device), sizeof(*file));
    char *path_copy = strdup(path);
    if (!file || !path_copy) {
        free(file);
        free(path_copy);
        close(local.fd);
        return error_set(error, ENOMEM, "there is no memory left to open %s", path);
    }
    *file = (struct file_device){
        .device = {.ops = &file_ops,
                   .path = path_copy,
                   .size_bytes = local.size_bytes,
                   .read_only = flags & DEVICE_READ_ONLY,
                   .is_file = local.is_regular,
                   .immediate = local.in_memory},
        .local = local,
        .path = path_copy,
    };
    aligner_init(&file->aligner, &file->device, transfer, local.sector_bytes);
    flush_watch_init(&file->flushes);
    *device = &file->device;
    return 0;
}
