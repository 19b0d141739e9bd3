/* A simulated device with a volatile cache.
 *
 * `bytes` is what a read sees. Each unflushed write keeps what it replaced, so that a power cut can
 * leave every sector in any of its versions since the last flush.
 */
#pragma once

#include "common/device.h"
#include "tests/sim/host.h"

/* Chances are "one in", and 0 is never. */
struct disk_faults {
    bool down;  /* every request fails */
    bool hangs; /* ... after the device's time-out */
    bool full;  /* writes fail with -ENOSPC */
    uint32_t read_errors;
    uint32_t write_errors; /* a write that fails may land in part */
    uint32_t flush_errors; /* a flush that fails may drop what it covered */
    uint32_t lost_writes;
    uint32_t misdirected_writes;
    uint64_t bad_offset; /* reads that touch this range fail */
    uint64_t bad_bytes;
};

struct overwritten {
    uint64_t offset;
    uint64_t size_bytes;
    uint64_t number;
    uint8_t *old_bytes;
};

struct disk {
    struct device device;
    struct host *host;
    char name[24];
    uint8_t *bytes;
    uint64_t latency_ns;
    uint32_t stall_one_in;  /* how often a request takes far longer */
    uint64_t next_stall_ns; /* the next request alone takes this much longer */
    bool trim_zeroes;
    bool zeroes_fast;
    struct device_identity identity;
    struct disk_faults faults;

    void (*on_drop)(void *context); /* a failed flush has dropped writes */
    void *context;

    uint64_t reads;
    uint64_t changes; /* writes, zeroes and trims that have landed */
    uint64_t errors;  /* requests that a fault made fail */

    struct overwritten *unflushed;
    size_t unflushed_count;
    size_t unflushed_capacity;
    uint32_t writes_in_flight;
    uint64_t drops;
    bool owes_flush_error;
};

struct disk *disk_create(struct host *host, const char *name, uint64_t size_bytes);
void disk_destroy(struct disk *disk);

/* Keeps some of the unflushed sectors, which are durable from then on. */
void disk_cut_power(struct disk *disk);
/* The same while the process lives on, which learns of it from its next flush. */
void disk_reset(struct disk *disk);
/* Copies the contents as a power cut now might leave them. */
void disk_copy_after_cut(const struct disk *disk, uint8_t *image);
/* Changes a few bytes of each sector in the range, without any error. */
void disk_corrupt(struct disk *disk, uint64_t size_bytes, uint64_t offset);
