/* Gives any offset and length to a device that takes only whole sectors.
 *
 * A write to part of a sector reads the sector and writes it back, and excludes every other change
 * to that sector meanwhile. Changes to whole sectors never wait for each other.
 */
#pragma once

#include <pthread.h>
#include <sys/queue.h>

#include "common/device.h"

/* Reads or writes whole sectors. The buffer has any alignment. */
typedef int sector_transfer(struct device *device, enum device_op op, void *buffer,
                            uint64_t size_bytes, uint64_t offset);
/* Zeroes or trims whole sectors. */
typedef int sector_erase(struct device *device, uint64_t size_bytes, uint64_t offset,
                         uint32_t flags);

struct claim {
    LIST_ENTRY(claim) link;
    uint64_t offset;
    uint64_t end;
    bool exclusive;
};

struct aligner {
    struct device *device;
    sector_transfer *transfer;
    uint64_t sector_bytes; /* a power of two, up to 64 KiB, that divides the device's size */
    pthread_mutex_t lock;
    pthread_cond_t released;
    LIST_HEAD(, claim) claims;
};

void aligner_init(struct aligner *aligner, struct device *device, sector_transfer *transfer,
                  uint64_t sector_bytes);
void aligner_destroy(struct aligner *aligner);

static inline bool aligner_fits(const struct aligner *aligner, uint64_t size_bytes, uint64_t offset)
{
    return !((size_bytes | offset) & (aligner->sector_bytes - 1));
}

int aligner_read(struct aligner *aligner, void *buffer, uint64_t size_bytes, uint64_t offset);
int aligner_write(struct aligner *aligner, const void *buffer, uint64_t size_bytes,
                  uint64_t offset);
/* Erases the whole sectors in the range, and leaves the rest. */
int aligner_trim(struct aligner *aligner, sector_erase *erase, uint64_t size_bytes,
                 uint64_t offset);
/* Erases the whole sectors, and only if that worked writes zeros over the rest. */
int aligner_zero(struct aligner *aligner, sector_erase *erase, uint64_t size_bytes, uint64_t offset,
                 uint32_t flags);

/* Brackets a write of whole sectors that the caller makes by other means. */
void aligner_claim(struct aligner *aligner, struct claim *claim, uint64_t size_bytes,
                   uint64_t offset);
void aligner_release(struct aligner *aligner, struct claim *claim);
