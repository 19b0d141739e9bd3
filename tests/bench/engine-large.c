/* Runs the engine on a simulated array that keeps metadata but no data, before a backend sixteen
 * times its size. Prints JSON. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/checksum.h"
#include "common/devices/memory.h"
#include "common/sparse.h"
#include "common/units.h"
#include "redundancy/superblock.h"
#include "tests/bench/rig/rig.h"

enum {
    BACKEND_FACTOR = 16,
    FILL_PERCENT = 92,
    PROBE_BYTES = 64,
    MEMORY_READS = 1000000,
};

/* Keeps only the blocks that do not begin with zeros. A dataless engine's data blocks do. */
struct thin_device {
    struct device device;
    struct device *kept;
    struct device *journal; /* the same on every SSD, so one keeps it for all */
    uint64_t head_bytes;    /* the superblock and the journal, kept whatever they hold */
};

static struct device *keeper_of(const struct thin_device *thin, uint64_t offset)
{
    return offset >= JOURNAL_OFFSET && offset < thin->head_bytes ? thin->journal : thin->kept;
}

static int thin_read(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    return device_read(keeper_of((struct thin_device *)device, offset), buffer, size_bytes, offset);
}

static int thin_write(struct device *device, const void *buffer, uint64_t size_bytes,
                      uint64_t offset)
{
    static const uint8_t zeros[PROBE_BYTES];
    struct thin_device *thin = (struct thin_device *)device;
    if (offset < thin->head_bytes)
        return device_write(keeper_of(thin, offset), buffer, size_bytes, offset);

    int err = 0;
    for (uint64_t at = 0; at < size_bytes && !err; at += BLOCK_BYTES) {
        const uint8_t *block = (const uint8_t *)buffer + at;
        if (memcmp(block, zeros, sizeof(zeros)) != 0)
            err = device_write(thin->kept, block, BLOCK_BYTES, offset + at);
    }
    return err;
}

static int read_nothing(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    (void)device;
    (void)buffer;
    (void)size_bytes;
    (void)offset;
    return 0;
}

static int write_nothing(struct device *device, const void *buffer, uint64_t size_bytes,
                         uint64_t offset)
{
    return read_nothing(device, (void *)buffer, size_bytes, offset);
}

static void close_nothing(struct device *device)
{
    (void)device;
}

static const struct device_ops thin_ops = {
    .read = thin_read, .write = thin_write, .close = close_nothing};
static const struct device_ops blank_ops = {
    .read = read_nothing, .write = write_nothing, .close = close_nothing};

static uint64_t resident_bytes(void)
{
    char line[128] = "";
    FILE *file = fopen("/proc/self/statm", "r");
    rig_require(file && fgets(line, sizeof(line), file) ? 0 : -EIO, "/proc/self/statm", NULL);
    (void)fclose(file);
    return strtoull(line + strcspn(line, " "), NULL, 10) * (uint64_t)sysconf(_SC_PAGESIZE);
}

/* Nanoseconds for a read at a random place in this much memory, when the next must wait for it. */
static double time_memory(uint64_t size_bytes)
{
    void *memory = sparse_alloc(size_bytes);
    const volatile uint64_t *words = memory;
    uint64_t word = 0;

    if (!memory) {
        perror("memory to time");
        exit(EXIT_FAILURE);
    }
    prefer_huge_pages(memory, size_bytes);
    memset(memory, 1, size_bytes);

    double began_s = rig_now_s();
    for (uint64_t i = 0; i < MEMORY_READS; i++)
        word = words[hash_u64(word + i) % (size_bytes / sizeof(word))];
    double elapsed_s = rig_now_s() - began_s;
    sparse_free(memory, size_bytes);
    return elapsed_s * (double)NS_PER_S / MEMORY_READS;
}

static void make_ssds(struct rig *rig, struct thin_device ssds[RIG_SSDS], uint64_t flash_bytes)
{
    uint64_t ssd_bytes = round_down(flash_bytes / RIG_SSDS, MIB);
    for (int i = 0; i < RIG_SSDS; i++) {
        ssds[i] = (struct thin_device){
            .device = {.ops = &thin_ops, .path = "ssd", .size_bytes = ssd_bytes, .immediate = true},
            .kept = memory_device_create("ssd", ssd_bytes)};
        rig_require(ssds[i].kept ? 0 : -ENOMEM, "SSD", NULL);
        rig->ssds[i] = &ssds[i].device;
    }

    struct format_request request = {.ssds = rig->ssds, .ssd_count = RIG_SSDS};
    struct array_plan plan;
    struct error error;
    rig_require(array_plan(&request, &plan, &error), "plan", &error);
    for (int i = 0; i < RIG_SSDS; i++) {
        ssds[i].journal = ssds[0].kept;
        ssds[i].head_bytes = JOURNAL_OFFSET + plan.journal_bytes;
    }
}

int main(int argc, char **argv)
{
    if (argc != 3) {
        (void)fprintf(stderr, "usage: engine-large SECONDS FLASH-GIB\n");
        return EXIT_FAILURE;
    }
    double seconds = rig_number(argv[1]);
    uint64_t flash_bytes = (uint64_t)rig_number(argv[2]) * GIB;
    struct device backend = {.ops = &blank_ops,
                             .path = "backend",
                             .size_bytes = BACKEND_FACTOR * flash_bytes,
                             .immediate = true};
    struct rig rig = {.backend = &backend,
                      .dataless = true,
                      .pieces = flash_bytes / MIB * FILL_PERCENT / 100,
                      .spacing_bytes = BACKEND_FACTOR * MIB};
    struct thin_device ssds[RIG_SSDS];
    make_ssds(&rig, ssds, flash_bytes);
    rig_format(&rig);
    rig_start(&rig);

    double began_s = rig_now_s();
    rig_fill(&rig);
    uint64_t cached_bytes = rig_cached_bytes(&rig);
    printf("{\"fill_s\": %f, \"cached_bytes\": %" PRIu64, rig_now_s() - began_s, cached_bytes);
    printf(", \"hit_ns\": %f", rig_time_hits(&rig, BLOCK_BYTES, seconds));
    printf(", \"write_ns\": %f", rig_time_writes(&rig, BLOCK_BYTES, seconds));

    /* What the process gives back is the engine's; the rest is the simulated SSDs. */
    uint64_t before_bytes = resident_bytes();
    uint64_t kept_bytes = rig_cached_bytes(&rig);
    rig_stop(&rig);
    uint64_t memory_bytes = minus_u64(before_bytes, resident_bytes());
    printf(", \"memory_bytes\": %" PRIu64, memory_bytes);
    printf(", \"memory_read_ns\": %f", time_memory(memory_bytes));

    began_s = rig_now_s();
    rig_start(&rig);
    printf(", \"start_s\": %f}\n", rig_now_s() - began_s);
    rig_require(rig_cached_bytes(&rig) < kept_bytes / 10 * 9 ? -ENODATA : 0,
                "the cache was cold after the restart", NULL);
    rig_stop(&rig);
    return EXIT_SUCCESS;
}
