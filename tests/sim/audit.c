#include "tests/sim/audit.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "tests/sim/report.h"
#include "tests/sim/requests.h"

#define STRIDE_BYTES (128 * KIB)

void audit_recent_writes(struct world *world)
{
    EACH_VOLUME (volume, world) {
        for (size_t i = 0; i < RECENT_RANGES; i++)
            request_read(volume, volume->recent[i]);
    }
}

void audit_all_data(struct world *world)
{
    EACH_VOLUME (volume, world) {
        for (uint64_t offset = 0; offset < volume->backend->size_bytes; offset += STRIDE_BYTES)
            request_read(volume, (struct range){offset, STRIDE_BYTES});
    }
}

struct lost_list {
    struct range *ranges;
    size_t count;
};

static void note_lost(void *context, uint64_t offset, uint64_t size_bytes)
{
    struct lost_list *list = context;
    const struct range *last = list->count ? &list->ranges[list->count - 1] : NULL;

    TRACE("lost: %lu+%lu", offset, size_bytes);
    REQUIRE(size_bytes && (!last || offset >= last->offset + last->size_bytes),
            "the lost range %lu+%lu is empty or out of order", offset, size_bytes);
    list->ranges = must_resize(list->ranges, (list->count + 1) * sizeof(*list->ranges));
    list->ranges[list->count++] = (struct range){offset, size_bytes};
}

static struct lost_list list_lost(struct world_volume *volume)
{
    struct lost_list list = {0};

    scheduler_watch("lost");
    int err = engine_list_lost(volume->handle, note_lost, &list);
    scheduler_watch(NULL);
    REQUIRE(!err || world_dead(volume->world), "the lost ranges cannot be listed: error %d", err);
    return list;
}

static void find_failing_blocks(struct world_volume *volume, bool *fails)
{
    uint64_t size_bytes = volume->backend->size_bytes;

    for (uint64_t offset = 0; offset < size_bytes; offset += STRIDE_BYTES) {
        uint64_t limit = min_u64(offset + STRIDE_BYTES, size_bytes);

        if (request_read(volume, (struct range){offset, STRIDE_BYTES}) != -EIO)
            continue;
        for (uint64_t at = offset; at < limit; at += BLOCK_BYTES)
            fails[at / BLOCK_BYTES] = request_read(volume, (struct range){at, BLOCK_BYTES}) == -EIO;
    }
}

/* A remote SSD can rejoin meanwhile, and bring blocks back that have already failed. */
static struct lost_list find_and_list(struct world_volume *volume, bool *fails, uint64_t blocks)
{
    for (;;) {
        uint64_t joins = report_joins;
        memset(fails, 0, blocks);
        find_failing_blocks(volume, fails);
        struct lost_list list = list_lost(volume);
        if (report_joins == joins)
            return list;
        free(list.ranges);
    }
}

uint64_t audit_lost(struct world_volume *volume)
{
    uint64_t blocks = divide_up(volume->backend->size_bytes, BLOCK_BYTES);
    bool *fails = must_allocate(2 * blocks);
    bool *listed = fails + blocks;
    uint64_t count = 0;

    struct lost_list list = find_and_list(volume, fails, blocks);
    for (const struct range *lost = list.ranges; list.count--; lost++) {
        uint64_t limit = lost->offset + lost->size_bytes;
        REQUIRE(limit <= volume->backend->size_bytes, "a lost range ends at %lu", limit);
        for (uint64_t block = lost->offset / BLOCK_BYTES; block * BLOCK_BYTES < limit; block++)
            listed[block] = true;
    }
    for (uint64_t block = 0; block < blocks && !world_dead(volume->world); block++) {
        REQUIRE(fails[block] == listed[block], "block %lu of %s %s", block, volume->name,
                fails[block] ? "gives EIO, but is not listed as lost"
                             : "is listed as lost, but can be read");
        count += fails[block];
    }
    free(list.ranges);
    free(fails);
    return count;
}

bool audit_accept_lost(struct world_volume *volume)
{
    struct lost_list list = list_lost(volume);
    struct model_write *writes = must_allocate((list.count + 1) * sizeof(*writes));
    struct error error = {""};

    for (size_t i = 0; i < list.count && !world_dead(volume->world); i++) {
        struct range range = model_snap(volume->model, list.ranges[i]);
        writes[i] = model_begin_fill(volume->model, range, CONTENT_ANY);
    }
    scheduler_watch("accept lost");
    int err = engine_accept_lost(volume->handle, &error);
    bool accepted = world_command_done(volume->world, "accept lost", err, &error);

    for (size_t i = 0; i < list.count && !world_dead(volume->world); i++)
        model_end_write(volume->model, &writes[i], accepted);
    free(writes);
    free(list.ranges);
    return accepted;
}

static void audit_image(struct world_volume *volume, moment_t moment,
                        void (*check)(struct model *, const uint8_t *, moment_t))
{
    if (volume->world->past_tolerance || volume->backend->hides_data)
        return;

    uint8_t *image = must_resize(NULL, volume->backend->size_bytes);
    volume->backend->ops->copy_after_cut(volume->backend, image);
    check(volume->model, image, moment);
    free(image);
}

void audit_drained_backend(struct world_volume *volume, moment_t began)
{
    audit_image(volume, began, model_check_image);
}

void audit_past_state(struct world_volume *volume, moment_t since)
{
    audit_image(volume, since, model_check_past_state);
}
