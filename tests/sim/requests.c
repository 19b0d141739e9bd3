#include "tests/sim/requests.h"

#include <errno.h>
#include <string.h>

#include "common/scratch.h"
#include "tests/sim/dice.h"
#include "tests/sim/report.h"

enum {
    MAX_EXTENTS = 64,
    UNREAD_BYTE = 0xa5,
};

static bool begin(struct world_volume *volume, const char *verb, struct range *range)
{
    if (world_dead(volume->world) || !volume->handle)
        return false;
    if (range) {
        *range = model_snap(volume->model, *range);
        TRACE("%s %s %lu+%lu (blocks %lu-%lu)", volume->name, verb, range->offset,
              range->size_bytes, range->offset / BLOCK_BYTES,
              (range->offset + range->size_bytes - 1) / BLOCK_BYTES);
    } else {
        TRACE("%s %s", volume->name, verb);
    }
    volume->requests++;
    scheduler_watch(verb);
    return true;
}

/* Returns false if the answer never reached the client. */
static bool end(struct world_volume *volume, const char *verb, int err)
{
    scheduler_watch(NULL);
    if (--volume->requests == 0)
        scheduler_wake(&volume->requests);
    if (world_dead(volume->world))
        return false;
    TRACE("%s %s: %s", volume->name, verb, err ? strerror(-err) : "done");
    REQUIRE(!err || world_excuses_request(volume), "%s of %s failed: %s", verb, volume->name,
            strerror(-err));
    return true;
}

static struct device *device_of(const struct world_volume *volume)
{
    return engine_volume_device(volume->handle);
}

static uint8_t *maybe_misaligned(const struct scratch *scratch)
{
    REQUIRE(scratch->bytes, "out of memory");
    return scratch->bytes + (dice_one_in(4) ? dice_below(SECTOR_BYTES) : 0);
}

int request_read(struct world_volume *volume, struct range range)
{
    if (!begin(volume, "read", &range))
        return -ESHUTDOWN;

    SCRATCH_SCOPE(scratch, range.size_bytes + SECTOR_BYTES);
    uint8_t *bytes = memset(maybe_misaligned(&scratch), UNREAD_BYTE, range.size_bytes);
    moment_t began = model_now(volume->model);
    int err = device_read(device_of(volume), bytes, range.size_bytes, range.offset);

    if (!end(volume, "read", err))
        return -ESHUTDOWN;
    if (!err)
        model_check_read(volume->model, range, bytes, began);
    return err;
}

static int end_change(struct world_volume *volume, const char *verb,
                      const struct model_write *write, int err)
{
    volume->recent[dice_below(RECENT_RANGES)] = write->range;
    if (!end(volume, verb, err))
        return -ESHUTDOWN;
    model_end_write(volume->model, write, !err);
    return err;
}

int request_write(struct world_volume *volume, struct range range)
{
    if (!begin(volume, "write", &range))
        return -ESHUTDOWN;

    SCRATCH_SCOPE(scratch, range.size_bytes + SECTOR_BYTES);
    uint8_t *bytes = maybe_misaligned(&scratch);
    struct model_write write = model_begin_write(volume->model, range, bytes);

    TRACE("%s: this is write %u, at moment %u", volume->name, write.content, write.began);
    int err = device_write(device_of(volume), bytes, range.size_bytes, range.offset);
    return end_change(volume, "write", &write, err);
}

int request_flush(struct world_volume *volume)
{
    if (!begin(volume, "flush", NULL))
        return -ESHUTDOWN;

    moment_t began = model_now(volume->model);
    int err = device_flush(device_of(volume));
    bool was_owed = err == -EIO && volume->may_owe_error;

    if (!end(volume, was_owed ? "flush with an earlier process's error" : "flush",
             was_owed ? 0 : err))
        return -ESHUTDOWN;
    volume->flushed = true;
    model_end_flush(volume->model, began, !err);
    return err;
}

static struct range whole_blocks(const struct world_volume *volume, struct range range)
{
    uint64_t offset = round_up(range.offset, BLOCK_BYTES);
    uint64_t limit = range.offset + range.size_bytes;

    if (limit < volume->backend->size_bytes)
        limit = round_down(limit, BLOCK_BYTES);
    return limit > offset ? (struct range){offset, limit - offset} : (struct range){0, 0};
}

int request_trim(struct world_volume *volume, struct range range)
{
    if (!begin(volume, "trim", &range))
        return -ESHUTDOWN;

    struct model_write write =
        model_begin_fill(volume->model, whole_blocks(volume, range), CONTENT_ANY);
    int err = device_trim(device_of(volume), range.size_bytes, range.offset);
    return end_change(volume, "trim", &write, err);
}

int request_zero(struct world_volume *volume, struct range range, uint32_t flags)
{
    const char *verb = flags & ZERO_FAST ? "fast zero" : "zero";

    if (!begin(volume, verb, &range))
        return -ESHUTDOWN;

    struct model_write write = model_begin_fill(volume->model, range, CONTENT_ZEROS);
    int err = device_zero(device_of(volume), range.size_bytes, range.offset, flags);

    if (err != -ENOTSUP || !(flags & ZERO_FAST))
        return end_change(volume, verb, &write, err);
    if (end(volume, "refused fast zero", 0))
        model_cancel_write(volume->model, &write);
    return err;
}

int request_prefetch(struct world_volume *volume, struct range range)
{
    if (!begin(volume, "prefetch", &range))
        return -ESHUTDOWN;

    int err = engine_prefetch(volume->handle, range.size_bytes, range.offset);
    return end(volume, "prefetch", err) ? err : -ESHUTDOWN;
}

struct extent_list {
    uint64_t next_offset;
    struct range zeros[MAX_EXTENTS];
    uint32_t zero_count;
};

static bool note_extent(void *context, uint64_t offset, uint64_t size_bytes, uint32_t flags)
{
    struct extent_list *list = context;

    REQUIRE(offset == list->next_offset && size_bytes, "extent %lu+%lu does not continue at %lu",
            offset, size_bytes, list->next_offset);
    REQUIRE(list->zero_count < MAX_EXTENTS, "an extent came after the last one wanted");
    list->next_offset += size_bytes;
    if (flags & EXTENT_ZERO)
        list->zeros[list->zero_count++] = (struct range){offset, size_bytes};
    return list->zero_count < MAX_EXTENTS;
}

int request_extents(struct world_volume *volume, struct range range)
{
    if (!begin(volume, "extents", &range))
        return -ESHUTDOWN;

    struct extent_list list = {.next_offset = range.offset};
    moment_t began = model_now(volume->model);
    int err = device_extents(device_of(volume), range.size_bytes, range.offset, note_extent, &list);

    if (!end(volume, "extents", err))
        return -ESHUTDOWN;
    if (err)
        return err;
    REQUIRE(list.next_offset > range.offset && list.next_offset <= volume->backend->size_bytes,
            "the extents end at %lu", list.next_offset);
    for (uint32_t i = 0; i < list.zero_count; i++)
        model_check_zeros(volume->model, list.zeros[i], began);
    return 0;
}

/* The random mix */

static uint64_t random_offset(struct world_volume *volume, uint64_t size_bytes)
{
    uint64_t volume_bytes = volume->backend->size_bytes;
    uint32_t choice = dice_below(100);

    if (choice < 30) {
        struct range recent = volume->recent[dice_below(RECENT_RANGES)];
        return minus_u64(recent.offset + dice_below(recent.size_bytes), dice_below(size_bytes));
    }
    if (choice < 45)
        return dice_below(min_u64(volume_bytes, 128 * KIB));
    if (choice < 47)
        return minus_u64(volume_bytes, dice_below(2 * size_bytes) + 1);
    return dice_below(volume_bytes);
}

struct range request_random_range(struct world_volume *volume)
{
    uint64_t max_bytes = volume->world->shape.max_request_bytes;
    uint64_t unit = DICE_PICK(BLOCK_BYTES, BLOCK_BYTES, BLOCK_BYTES, SECTOR_BYTES, 64);
    struct range range = {.size_bytes = unit * dice_scale(max_bytes / unit)};

    if (dice_one_in(6)) {
        range.offset = volume->stream_offset % volume->backend->size_bytes;
        volume->stream_offset = range.offset + range.size_bytes;
    } else {
        range.offset = round_down(random_offset(volume, range.size_bytes), unit);
    }
    return range;
}

static void request_random_change(struct world_volume *volume, struct range range)
{
    uint32_t choice = shape_has(&volume->world->shape, FEATURE_TRIM) ? dice_below(20) : UINT32_MAX;

    if (choice == 0)
        request_trim(volume, range);
    else if (choice <= 2)
        request_zero(volume, range, DICE_PICK(0, ZERO_MAY_TRIM, ZERO_MAY_TRIM | ZERO_FAST));
    else
        request_write(volume, range);
}

void request_random(struct world *world)
{
    const struct shape *shape = &world->shape;
    struct world_volume *volume = &world->volumes[dice_below(shape->volume_count)];
    struct range range = request_random_range(volume);

    if (dice_one_in(shape->flush_one_in))
        request_flush(volume);
    else if (!volume->read_only && dice_percent(shape->write_percent))
        request_random_change(volume, range);
    else if (shape_has(shape, FEATURE_TRIM) && dice_one_in(8))
        (dice_one_in(2) ? request_prefetch : request_extents)(volume, range);
    else
        request_read(volume, range);
}
