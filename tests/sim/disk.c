#include "tests/sim/disk.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tests/sim/dice.h"
#include "tests/sim/report.h"
#include "tests/sim/scheduler.h"

static uint64_t sector_end(uint64_t offset, uint64_t limit)
{
    return min_u64(round_down(offset, SECTOR_BYTES) + SECTOR_BYTES, limit);
}

/* The volatile cache */

/* `bytes` is NULL for zeros. */
static void land(struct disk *disk, const uint8_t *bytes, uint64_t size_bytes, uint64_t offset)
{
    if (disk->unflushed_count == disk->unflushed_capacity) {
        disk->unflushed_capacity = 2 * disk->unflushed_capacity + 16;
        disk->unflushed =
            must_resize(disk->unflushed, disk->unflushed_capacity * sizeof(*disk->unflushed));
    }
    uint8_t *old_bytes = memcpy(must_resize(NULL, size_bytes), disk->bytes + offset, size_bytes);
    disk->unflushed[disk->unflushed_count++] =
        (struct overwritten){offset, size_bytes, ++disk->changes, old_bytes};
    if (bytes)
        memcpy(disk->bytes + offset, bytes, size_bytes);
    else
        memset(disk->bytes + offset, 0, size_bytes);
    disk->identity.stamp += disk->identity.kind == IDENTITY_FILE;
}

static void land_in_part(struct disk *disk, const uint8_t *bytes, uint64_t size_bytes,
                         uint64_t offset)
{
    uint32_t percent = DICE_PICK(0, 50, 90, 100);

    for (uint64_t at = offset, end; at < offset + size_bytes; at = end) {
        end = sector_end(at, offset + size_bytes);
        if (dice_percent(percent))
            land(disk, bytes ? bytes + (at - offset) : NULL, end - at, at);
    }
}

static void make_durable(struct disk *disk, uint64_t last_number)
{
    size_t count = 0;

    while (count < disk->unflushed_count && disk->unflushed[count].number <= last_number)
        free(disk->unflushed[count++].old_bytes);
    if (!count)
        return;
    disk->unflushed_count -= count;
    memmove(disk->unflushed, disk->unflushed + count,
            disk->unflushed_count * sizeof(*disk->unflushed));
}

/* Undoes writes from the newest back, until each sector reaches the version that it keeps. */
static void undo_some_writes(const struct disk *disk, uint8_t *image)
{
    if (!disk->unflushed_count)
        return;

    bool *kept = must_allocate(divide_up(disk->device.size_bytes, SECTOR_BYTES));
    uint32_t write_percent = DICE_PICK(0, 50, 50, 90, 100, 100);
    uint32_t sector_percent = DICE_PICK(50, 95, 100, 100);

    for (size_t i = disk->unflushed_count; i-- > 0;) {
        const struct overwritten *write = &disk->unflushed[i];
        uint64_t limit = write->offset + write->size_bytes;
        uint32_t percent = dice_percent(write_percent) ? sector_percent : 0;

        if (image == disk->bytes)
            TRACE("  %s keeps %u%% of %lu+%lu", disk->name, percent, write->offset,
                  write->size_bytes);
        for (uint64_t at = write->offset, end; at < limit; at = end) {
            end = sector_end(at, limit);
            if (kept[at / SECTOR_BYTES] || dice_percent(percent))
                kept[at / SECTOR_BYTES] = true;
            else
                memcpy(image + at, write->old_bytes + (at - write->offset), end - at);
        }
    }
    free(kept);
}

void disk_cut_power(struct disk *disk)
{
    undo_some_writes(disk, disk->bytes);
    make_durable(disk, UINT64_MAX);
    disk->owes_flush_error = false;
}

void disk_reset(struct disk *disk)
{
    bool may_lose = disk->unflushed_count > 0 || disk->owes_flush_error;

    disk_cut_power(disk);
    disk->drops += may_lose;
    disk->owes_flush_error = may_lose;
}

void disk_copy_after_cut(const struct disk *disk, uint8_t *image)
{
    memcpy(image, disk->bytes, disk->device.size_bytes);
    undo_some_writes(disk, image);
}

void disk_corrupt(struct disk *disk, uint64_t size_bytes, uint64_t offset)
{
    TRACE("  %s is corrupted at %lu+%lu", disk->name, offset, size_bytes);
    for (uint64_t at = offset, end; at < offset + size_bytes; at = end) {
        end = sector_end(at, offset + size_bytes);
        disk->bytes[at + dice_below(end - at)] ^= (uint8_t)dice_between(1, UINT8_MAX);
    }
}

/* Requests */

static void take_time(struct disk *disk)
{
    uint64_t limit_ns = dice_one_in(disk->stall_one_in) ? 500 * NS_PER_MS : disk->latency_ns;
    uint64_t stall_ns = disk->next_stall_ns;

    disk->next_stall_ns = 0;
    scheduler_sleep(stall_ns + dice_below(limit_ns));
}

static int inject(struct disk *disk, int code)
{
    disk->errors++;
    return -code;
}

/* The request's way to the device. */
static int arrive(struct disk *disk, bool is_write, uint64_t size_bytes, uint64_t offset)
{
    REQUIRE(offset <= disk->device.size_bytes && size_bytes <= disk->device.size_bytes - offset,
            "%s: a request for %lu+%lu is out of range", disk->name, offset, size_bytes);
    host_step(disk->host, is_write);
    take_time(disk);
    if (disk->faults.down && disk->faults.hangs)
        scheduler_sleep(disk->device.timeout_ms * NS_PER_MS);
    return disk->faults.down ? inject(disk, disk->faults.hangs ? ETIMEDOUT : EIO) : 0;
}

/* The answer's way back. */
static int answer(struct disk *disk, const char *verb, uint64_t size_bytes, uint64_t offset,
                  int err)
{
    if (!disk->host->dead) {
        TRACE("  %s %s %lu+%lu%s%s", disk->name, verb, offset, size_bytes, err ? ": " : "",
              err ? strerror(-err) : "");
        if (dice_one_in(2))
            take_time(disk);
    }
    return disk->host->dead ? -EIO : err;
}

static int disk_read(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    struct disk *disk = (struct disk *)device;
    const struct disk_faults *faults = &disk->faults;

    if (disk->host->dead)
        return -EIO;
    int err = arrive(disk, false, size_bytes, offset);
    bool is_bad = faults->bad_bytes && offset < faults->bad_offset + faults->bad_bytes &&
                  faults->bad_offset < offset + size_bytes;
    if (!err && (is_bad || dice_one_in(faults->read_errors)))
        err = inject(disk, EIO);
    if (!err)
        memcpy(buffer, disk->bytes + offset, size_bytes);
    disk->reads++;
    return answer(disk, "read", size_bytes, offset, err);
}

static int store(struct disk *disk, const uint8_t *bytes, uint64_t size_bytes, uint64_t offset)
{
    const struct disk_faults *faults = &disk->faults;

    if (disk->host->dead || faults->full || dice_one_in(faults->write_errors)) {
        land_in_part(disk, bytes, size_bytes, offset);
        return inject(disk, faults->full ? ENOSPC : EIO);
    }
    if (dice_one_in(faults->lost_writes)) {
        TRACE("  %s loses the next write", disk->name);
        return 0;
    }
    if (dice_one_in(faults->misdirected_writes)) {
        offset = dice_below((disk->device.size_bytes - size_bytes) / BLOCK_BYTES + 1) * BLOCK_BYTES;
        TRACE("  %s sends the next write to %lu", disk->name, offset);
    }
    land(disk, bytes, size_bytes, offset);
    return 0;
}

static int change(struct disk *disk, const char *verb, const uint8_t *bytes, uint64_t size_bytes,
                  uint64_t offset)
{
    REQUIRE(!disk->device.read_only, "%s is read-only, but got a %s", disk->name, verb);
    if (disk->host->dead)
        return -EIO;

    disk->writes_in_flight++;
    int err = arrive(disk, true, size_bytes, offset);
    if (!err && size_bytes)
        err = store(disk, bytes, size_bytes, offset);
    err = answer(disk, verb, size_bytes, offset, err);
    disk->writes_in_flight--;
    return err;
}

static int disk_write(struct device *device, const void *buffer, uint64_t size_bytes,
                      uint64_t offset)
{
    return change((struct disk *)device, "write", buffer, size_bytes, offset);
}

static int disk_trim(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    struct disk *disk = (struct disk *)device;
    return change(disk, "trim", NULL, disk->trim_zeroes ? size_bytes : 0, offset);
}

static int disk_zero(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    struct disk *disk = (struct disk *)device;

    if ((flags & ZERO_FAST) && !disk->zeroes_fast)
        return -ENOTSUP;
    return change(disk, "zero", NULL, size_bytes, offset);
}

static int fail_flush(struct disk *disk, bool covers_all)
{
    /* Writes that the flush did not cover must stay: nobody would hear of their loss. */
    if (covers_all && disk->unflushed_count && dice_one_in(2)) {
        disk_cut_power(disk);
        disk->drops++;
        if (disk->on_drop)
            disk->on_drop(disk->context);
    }
    return inject(disk, EIO);
}

static int disk_flush(struct device *device)
{
    struct disk *disk = (struct disk *)device;
    uint64_t last_number = disk->changes;
    uint64_t drops = disk->drops;
    bool was_quiet = !disk->writes_in_flight;

    if (disk->host->dead)
        return -EIO;
    int err = arrive(disk, true, 0, 0);
    if (err || disk->host->dead)
        return answer(disk, "flush", 0, 0, err);

    if (disk->owes_flush_error || drops != disk->drops)
        err = inject(disk, EIO);
    else if (dice_one_in(disk->faults.flush_errors))
        err = fail_flush(disk, was_quiet && last_number == disk->changes);
    else
        make_durable(disk, last_number);
    disk->owes_flush_error = false;
    return answer(disk, "flush", 0, 0, err);
}

static int disk_extents(struct device *device, uint64_t size_bytes, uint64_t offset,
                        extent_visitor *visit, void *context)
{
    static const uint8_t zeros[SECTOR_BYTES];
    struct disk *disk = (struct disk *)device;

    if (disk->host->dead)
        return -EIO;
    int err = arrive(disk, false, size_bytes, offset);
    for (uint64_t at = offset, end; !err && at < offset + size_bytes; at = end) {
        end = sector_end(at, offset + size_bytes);
        bool is_zero = memcmp(disk->bytes + at, zeros, end - at) == 0;
        if (!visit(context, at, end - at, is_zero ? EXTENT_HOLE | EXTENT_ZERO : 0))
            break;
    }
    return answer(disk, "extents", size_bytes, offset, err);
}

static void disk_identify(struct device *device, struct device_identity *identity)
{
    *identity = ((struct disk *)device)->identity;
}

static void disk_close(struct device *device)
{
    report_failure("%s was closed by someone who does not own it", device->path);
}

struct disk *disk_create(struct host *host, const char *name, uint64_t size_bytes)
{
    static const struct device_ops ops = {
        .read = disk_read,
        .write = disk_write,
        .flush = disk_flush,
        .trim = disk_trim,
        .zero = disk_zero,
        .extents = disk_extents,
        .identify = disk_identify,
        .close = disk_close,
    };
    struct disk *disk = must_allocate(sizeof(*disk));

    (void)snprintf(disk->name, sizeof(disk->name), "%s", name);
    disk->device.ops = &ops;
    disk->device.path = disk->name;
    disk->device.size_bytes = size_bytes;
    disk->device.immediate = true;
    disk->host = host;
    disk->bytes = must_allocate(size_bytes);
    disk->latency_ns = 100 * NS_PER_US;
    disk->trim_zeroes = true;
    disk->identity = (struct device_identity){IDENTITY_SERIAL, dice_u64(), 0};
    return disk;
}

void disk_destroy(struct disk *disk)
{
    if (!disk)
        return;
    make_durable(disk, UINT64_MAX);
    free(disk->unflushed);
    free(disk->bytes);
    free(disk);
}
