#include "common/devices/align.h"

#include <errno.h>
#include <string.h>

#include "common/runtime.h"
#include "common/scratch.h"
#include "common/units.h"

#define BOUNCE_BYTES MIB

void aligner_init(struct aligner *aligner, struct device *device, sector_transfer *transfer,
                  uint64_t sector_bytes)
{
    aligner->device = device;
    aligner->transfer = transfer;
    aligner->sector_bytes = sector_bytes;
    pthread_mutex_init(&aligner->lock, NULL);
    pthread_cond_init(&aligner->released, NULL);
    LIST_INIT(&aligner->claims);
}

void aligner_destroy(struct aligner *aligner)
{
    pthread_mutex_destroy(&aligner->lock);
    pthread_cond_destroy(&aligner->released);
}

static bool is_blocked(const struct aligner *aligner, const struct claim *claim)
{
    for (const struct claim *held = LIST_FIRST(&aligner->claims); held;
         held = LIST_NEXT(held, link)) {
        if ((held->exclusive || claim->exclusive) && held->offset < claim->end &&
            claim->offset < held->end)
            return true;
    }
    return false;
}

/* Waiters hold no place in a queue, so a thread may take several shared claims without deadlock. */
static void take_claim(struct aligner *aligner, struct claim *claim)
{
    if (aligner->sector_bytes == 1)
        return;
    LOCK_SCOPE(&aligner->lock);
    while (is_blocked(aligner, claim))
        pthread_cond_wait(&aligner->released, &aligner->lock);
    LIST_INSERT_HEAD(&aligner->claims, claim, link);
}

void aligner_claim(struct aligner *aligner, struct claim *claim, uint64_t size_bytes,
                   uint64_t offset)
{
    *claim = (struct claim){.offset = offset, .end = offset + size_bytes};
    take_claim(aligner, claim);
}

void aligner_release(struct aligner *aligner, struct claim *claim)
{
    if (aligner->sector_bytes == 1)
        return;
    LOCK_SCOPE(&aligner->lock);
    LIST_REMOVE(claim, link);
    pthread_cond_broadcast(&aligner->released);
}

/* As much of the start of a request as one bounce buffer takes, widened to whole sectors. */
struct window {
    uint64_t offset;
    uint64_t size_bytes;
    uint64_t lead_bytes; /* before the request's own bytes */
    uint64_t own_bytes;
};

static struct window window_at(const struct aligner *aligner, uint64_t size_bytes, uint64_t offset)
{
    uint64_t lead_bytes = offset % aligner->sector_bytes;
    uint64_t own_bytes = min_u64(size_bytes, BOUNCE_BYTES - lead_bytes);
    return (struct window){offset - lead_bytes,
                           round_up(lead_bytes + own_bytes, aligner->sector_bytes), lead_bytes,
                           own_bytes};
}

static int read_window(struct aligner *aligner, const struct window *window, uint8_t *to)
{
    SCRATCH_SCOPE(bounce, window->size_bytes);
    if (!bounce.bytes)
        return -ENOMEM;
    int err = aligner->transfer(aligner->device, DEVICE_OP_READ, bounce.bytes, window->size_bytes,
                                window->offset);
    if (!err)
        memcpy(to, bounce.bytes + window->lead_bytes, window->own_bytes);
    return err;
}

static int read_edges(struct aligner *aligner, const struct window *window, uint8_t *bounce)
{
    uint64_t last = window->size_bytes - aligner->sector_bytes;
    bool has_tail = window->lead_bytes + window->own_bytes < window->size_bytes;

    if (window->lead_bytes) {
        int err = aligner->transfer(aligner->device, DEVICE_OP_READ, bounce, aligner->sector_bytes,
                                    window->offset);
        if (err || !last)
            return err;
    }
    if (!has_tail)
        return 0;
    return aligner->transfer(aligner->device, DEVICE_OP_READ, bounce + last, aligner->sector_bytes,
                             window->offset + last);
}

static int write_window(struct aligner *aligner, const struct window *window, const uint8_t *from)
{
    SCRATCH_SCOPE(bounce, window->size_bytes);
    if (!bounce.bytes)
        return -ENOMEM;

    struct claim claim = {
        .offset = window->offset, .end = window->offset + window->size_bytes, .exclusive = true};
    take_claim(aligner, &claim);
    int err = read_edges(aligner, window, bounce.bytes);
    if (!err) {
        memcpy(bounce.bytes + window->lead_bytes, from, window->own_bytes);
        err = aligner->transfer(aligner->device, DEVICE_OP_WRITE, bounce.bytes, window->size_bytes,
                                window->offset);
    }
    aligner_release(aligner, &claim);
    return err;
}

static int transfer_windows(struct aligner *aligner, enum device_op op, uint8_t *buffer,
                            uint64_t size_bytes, uint64_t offset)
{
    for (uint64_t done_bytes = 0; done_bytes < size_bytes;) {
        struct window window = window_at(aligner, size_bytes - done_bytes, offset + done_bytes);
        int err = op == DEVICE_OP_READ ? read_window(aligner, &window, buffer + done_bytes)
                                       : write_window(aligner, &window, buffer + done_bytes);
        if (err)
            return err;
        done_bytes += window.own_bytes;
    }
    return 0;
}

int aligner_read(struct aligner *aligner, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    if (!aligner_fits(aligner, size_bytes, offset))
        return transfer_windows(aligner, DEVICE_OP_READ, buffer, size_bytes, offset);
    return aligner->transfer(aligner->device, DEVICE_OP_READ, buffer, size_bytes, offset);
}

int aligner_write(struct aligner *aligner, const void *buffer, uint64_t size_bytes, uint64_t offset)
{
    if (!aligner_fits(aligner, size_bytes, offset))
        return transfer_windows(aligner, DEVICE_OP_WRITE, (void *)buffer, size_bytes, offset);

    struct claim claim;
    aligner_claim(aligner, &claim, size_bytes, offset);
    int err =
        aligner->transfer(aligner->device, DEVICE_OP_WRITE, (void *)buffer, size_bytes, offset);
    aligner_release(aligner, &claim);
    return err;
}

static int erase_sectors(struct aligner *aligner, sector_erase *erase, uint64_t offset,
                         uint64_t end, uint32_t flags)
{
    struct claim claim;
    aligner_claim(aligner, &claim, end - offset, offset);
    int err = erase(aligner->device, end - offset, offset, flags);
    aligner_release(aligner, &claim);
    return err;
}

int aligner_trim(struct aligner *aligner, sector_erase *erase, uint64_t size_bytes, uint64_t offset)
{
    uint64_t first = round_up(offset, aligner->sector_bytes);
    uint64_t end = round_down(offset + size_bytes, aligner->sector_bytes);
    return first < end ? erase_sectors(aligner, erase, first, end, ZERO_MAY_TRIM) : 0;
}

int aligner_zero(struct aligner *aligner, sector_erase *erase, uint64_t size_bytes, uint64_t offset,
                 uint32_t flags)
{
    uint64_t first = round_up(offset, aligner->sector_bytes);
    uint64_t end = round_down(offset + size_bytes, aligner->sector_bytes);
    if (first >= end)
        return -ENOTSUP;

    int err = erase_sectors(aligner, erase, first, end, flags);
    if (!err)
        err = device_write_zeros(aligner->device, first - offset, offset);
    if (!err)
        err = device_write_zeros(aligner->device, offset + size_bytes - end, end);
    return err;
}
