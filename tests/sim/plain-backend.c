/* A backend that is one disk. */
#include <stdio.h>
#include <stdlib.h>

#include "tests/sim/backend.h"
#include "tests/sim/dice.h"
#include "tests/sim/report.h"

static int plain_open(struct backend *backend, struct volume_setup *setup, struct error *error)
{
    (void)error;
    setup->backend = &backend->disk->device;
    return 0;
}

static void plain_cut_power(struct backend *backend)
{
    disk_cut_power(backend->disk);
}

static void plain_copy_after_cut(struct backend *backend, uint8_t *image)
{
    disk_copy_after_cut(backend->disk, image);
}

static uint64_t plain_changes(struct backend *backend)
{
    return backend->disk->changes;
}

static uint64_t plain_errors(struct backend *backend)
{
    return backend->disk->errors;
}

static void plain_harm(struct backend *backend)
{
    const struct disk_faults choices[] = {
        {.down = true},
        {.full = true},
        {.read_errors = 3},
        {.write_errors = 3},
        {.flush_errors = 1},
        {.flush_errors = 3},
        {.bad_offset = dice_below(backend->size_bytes), .bad_bytes = 4 * SECTOR_BYTES},
    };
    uint32_t choice = dice_below(COUNT_OF(choices));

    TRACE("fault %u on %s", choice, backend->disk->name);
    backend->disk->faults = choices[choice];
}

static void plain_mend(struct backend *backend)
{
    TRACE("%s works again", backend->disk->name);
    backend->disk->faults = (struct disk_faults){0};
}

static void plain_destroy(struct backend *backend)
{
    model_destroy(backend->model);
    disk_destroy(backend->disk);
    free(backend);
}

static void note_drop(void *model)
{
    model_drop_unflushed(model);
}

struct backend *plain_backend_create(struct host *host, const char *name, const struct shape *shape,
                                     const struct volume_shape *volume)
{
    static const struct backend_ops ops = {
        .open = plain_open,
        .cut_power = plain_cut_power,
        .copy_after_cut = plain_copy_after_cut,
        .changes = plain_changes,
        .errors = plain_errors,
        .harm = plain_harm,
        .mend = plain_mend,
        .destroy = plain_destroy,
    };
    struct backend *backend = must_allocate(sizeof(*backend));
    struct disk *disk = disk_create(host, "", volume->size_bytes);

    (void)snprintf(disk->name, sizeof(disk->name), "backend-%s", name);
    *backend = (struct backend){&ops, model_create(name, disk->bytes, volume->size_bytes),
                                volume->size_bytes, disk, false};
    disk->device.read_only = volume->read_only;
    disk->latency_ns = DICE_PICK(50, 1000, 1000, 15000) * NS_PER_US;
    disk->stall_one_in = shape->stall_one_in;
    disk->trim_zeroes = dice_one_in(2);
    disk->zeroes_fast = dice_one_in(2);
    disk->identity.kind = DICE_PICK(IDENTITY_NONE, IDENTITY_FILE, IDENTITY_SERIAL);
    disk->identity.stamp = disk->identity.kind == IDENTITY_FILE;
    disk->on_drop = note_drop;
    disk->context = backend->model;
    return backend;
}
