#include "tests/fuzz/image.h"

#include <stdlib.h>
#include <string.h>

#include "common/bytes.h"
#include "common/log.h"
#include "redundancy/superblock.h"
#include "tests/sim/dice.h"
#include "tests/sim/report.h"
#include "tests/sim/world.h"

enum {
    SSDS = 4,
    LINE_BYTES = 16,
    MAX_LINES = 1 << 16,
    MAX_PATCH_BYTES = 8,
    DATA_BYTE = 0x5a,
    STEP_ROUNDS = 8,
    PATCH_EVERY_SSD = 0x80,
    PATCH_ADDS = 0x40,
};

#define VOLUME_BYTES (256 * KIB)
#define PIECE_BYTES (32 * KIB)

/* A place where the array has metadata. */
struct line {
    uint32_t ssd;
    uint32_t offset;
};

static struct world *world;
static uint8_t *saved_ssds[SSDS];
static uint8_t *saved_staging;
static size_t saved_staging_bytes;
static struct saved_facts saved_facts[HOST_MAX_ARRAYS];
static struct owner saved_owner;
static struct line lines[MAX_LINES];
static uint32_t line_count;
static uint8_t buffer[PIECE_BYTES];

uint32_t constant_checksum(void) __asm__("__wrap_checksum_bytes");
uint32_t constant_block_checksum(void) __asm__("__wrap_checksum_block");

uint32_t constant_checksum(void)
{
    return UINT32_C(0x600dc0de);
}

uint32_t constant_block_checksum(void)
{
    return constant_checksum();
}

static void ignore_log_line(enum log_level level, const char *event, const char *line)
{
    (void)level;
    (void)event;
    (void)line;
}

static void step_jobs(void)
{
    for (uint32_t step = 0; step < STEP_ROUNDS * JOB_COUNT; step++) {
        engine_step(world->engine, step % JOB_COUNT);
        scheduler_sleep(100 * NS_PER_MS);
    }
}

/* Leaves every kind of record behind: whole and partial blocks, trims, zeros, tags, clean marks. */
static void work(struct world_volume *volume, uint64_t shift_bytes)
{
    struct device *device = engine_volume_device(volume->handle);
    const struct tag tag = {shift_bytes, 64 * KIB, CLASS_HOT, TAG_UNSET, TAG_UNSET, 0, 0};

    memset(buffer, DATA_BYTE, sizeof(buffer));
    engine_tag(volume->handle, &tag, 1, 0, NULL);
    device_write(device, buffer, PIECE_BYTES, 128 * KIB + shift_bytes);
    device_write(device, buffer, 3 * SECTOR_BYTES, 200 * KIB + shift_bytes + SECTOR_BYTES);
    device_flush(device);
    device_trim(device, 2 * BLOCK_BYTES, 128 * KIB + shift_bytes);
    device_zero(device, 2 * BLOCK_BYTES, 100 * KIB + shift_bytes, 0);
    device_read(device, buffer, PIECE_BYTES, shift_bytes);
    memset(buffer, DATA_BYTE, sizeof(buffer));
    device_write(device, buffer, BLOCK_BYTES, 220 * KIB + shift_bytes);
}

static bool is_filled_with(const uint8_t *line, uint8_t byte)
{
    return line[0] == byte && memcmp(line, line + 1, LINE_BYTES - 1) == 0;
}

static void find_lines(uint32_t ssd, const uint8_t *bytes, uint64_t start, uint64_t limit)
{
    for (uint64_t at = start; at + LINE_BYTES <= limit && line_count < MAX_LINES;
         at += LINE_BYTES) {
        bool follows_metadata = at > start && !is_filled_with(bytes + at - LINE_BYTES, 0);

        if (!is_filled_with(bytes + at, DATA_BYTE) &&
            (follows_metadata || !is_filled_with(bytes + at, 0)))
            lines[line_count++] = (struct line){ssd, (uint32_t)at};
    }
}

static void *copy_of(const void *bytes, size_t size_bytes)
{
    return memcpy(must_allocate(size_bytes), bytes, size_bytes);
}

static void save_image(void)
{
    uint64_t chunks_offset = JOURNAL_OFFSET + world->shape.journal_bytes;

    for (uint32_t i = 0; i < SSDS; i++) {
        const struct disk *disk = world->slots[i].disk;

        saved_ssds[i] = copy_of(disk->bytes, disk->device.size_bytes);
        if (fuzzed_area == AREA_CHUNKS)
            find_lines(i, disk->bytes, chunks_offset, disk->device.size_bytes);
    }
    saved_staging_bytes = world->host.staging_bytes;
    saved_staging = copy_of(world->host.staging, saved_staging_bytes);
    saved_owner = world->host.owner;
    memcpy(saved_facts, world->host.facts, sizeof(saved_facts));

    if (fuzzed_area == AREA_SUPERBLOCKS)
        find_lines(0, saved_ssds[0], 0, BLOCK_BYTES);
    if (fuzzed_area == AREA_JOURNAL)
        find_lines(0, saved_ssds[0], JOURNAL_OFFSET, chunks_offset);
    if (fuzzed_area == AREA_STAGING)
        find_lines(0, saved_staging, 0, saved_staging_bytes);
    REQUIRE(line_count, "the area holds nothing to fuzz");
}

static void reset_backends(void)
{
    EACH_VOLUME (volume, world) {
        struct disk *disk = volume->backend->disk;

        disk_cut_power(disk);
        disk->identity = (struct device_identity){0};
        memset(disk->bytes, DATA_BYTE, VOLUME_BYTES);
    }
}

static void make_image(void)
{
    struct shape shape = shape_plain(SSDS);

    for (uint32_t i = 0; i < SSDS; i++)
        shape.ssd_bytes[i] = JOURNAL_OFFSET + shape.journal_bytes + 64 * shape.chunk_bytes;
    shape.volume_count = 2;
    shape.volumes[1].options.mode = MODE_ORDERED;
    for (uint32_t i = 0; i < shape.volume_count; i++) {
        shape.volumes[i].size_bytes = VOLUME_BYTES;
        shape.volumes[i].options.backend_changed = BACKEND_CHANGED_KEEP;
    }

    log_set_sink(ignore_log_line);
    dice_seed(1);
    world = world_create(&shape);
    reset_backends();
    for (uint64_t life = 0; life < 2; life++) {
        world_start(world);
        for (uint64_t round = 0; round < 4; round++) {
            work(&world->volumes[round % 2], (4 * life + round) * BLOCK_BYTES);
            if (round == 1) {
                engine_drain(world->volumes[0].handle, NULL, NULL);
                step_jobs();
            }
        }
        world_crash(world, fuzzed_area == AREA_STAGING ? CRASH_KILL : CRASH_POWER_CUT);
        world_bury(world);
    }
    world->offers_every_disk = true;
    save_image();
}

static void restore_image(void)
{
    struct host *host = &world->host;
    void *staging;

    for (uint32_t i = 0; i < SSDS; i++) {
        struct disk *disk = world->slots[i].disk;
        memcpy(disk->bytes, saved_ssds[i], disk->device.size_bytes);
    }
    reset_backends();
    host->staging_store.map(&host->staging_store, saved_staging_bytes, &staging, NULL);
    memcpy(staging, saved_staging, saved_staging_bytes);
    memcpy(host->facts, saved_facts, sizeof(saved_facts));
    host->owner = saved_owner;
    dice_seed(2);
}

static void patch(uint8_t *target, const uint8_t *bytes, size_t count, bool adds)
{
    for (size_t i = 0; i < count; i++)
        target[i] = adds ? (uint8_t)(target[i] + bytes[i]) : bytes[i];
}

/* A patch is a line's number, a place in the line, flags with a length, and the bytes. */
static void apply_patch(struct decoder *in)
{
    const struct line *line = &lines[get_u16(in) % line_count];
    uint32_t skip = get_u8(in) % LINE_BYTES;
    uint8_t flags = get_u8(in);
    size_t count = min_u32(flags % MAX_PATCH_BYTES + 1U, LINE_BYTES - skip);
    uint8_t bytes[MAX_PATCH_BYTES];

    get_bytes(in, bytes, count);
    if (fuzzed_area == AREA_STAGING) {
        patch(world->host.staging + line->offset + skip, bytes, count, flags & PATCH_ADDS);
        return;
    }
    for (uint32_t i = 0; i < SSDS; i++) {
        uint8_t *target = world->slots[i].disk->bytes + line->offset + skip;

        if (i != line->ssd && !(flags & PATCH_EVERY_SSD))
            continue;
        patch(target, bytes, count, flags & PATCH_ADDS);
        if (fuzzed_area == AREA_SUPERBLOCKS)
            patch(target + SUPERBLOCK_SPACING_BYTES, bytes, count, flags & PATCH_ADDS);
    }
}

static void use_array(void)
{
    struct engine_status status;
    struct scrub_status scrub;
    struct error error;

    EACH_VOLUME (volume, world) {
        if (world_attach(volume, &error) != 0)
            continue;
        scheduler_watch("using the damaged array");
        for (uint64_t offset = 0; offset < VOLUME_BYTES; offset += PIECE_BYTES)
            device_read(engine_volume_device(volume->handle), buffer, PIECE_BYTES, offset);
        work(volume, 0);
        engine_drain(volume->handle, NULL, &error);
    }
    scheduler_watch("stopping the damaged array");
    step_jobs();
    engine_scrub(world->engine, NULL, &scrub, &error);
    engine_status(world->engine, &status);
    engine_stop(world->engine);
    scheduler_watch(NULL);
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size_bytes)
{
    struct decoder in = decoder_over(input, size_bytes);
    struct error error;

    if (!world)
        make_image();
    restore_image();
    world->options.salvage = size_bytes % 2;
    while (in.at != in.end && !in.overrun)
        apply_patch(&in);

    int err = world_open(world, &error);
    REQUIRE(!err || size_bytes, "the array does not open even undamaged: %s", error.text);
    if (!err)
        use_array();
    world_crash(world, CRASH_POWER_CUT);
    world_bury(world);
    return 0;
}
