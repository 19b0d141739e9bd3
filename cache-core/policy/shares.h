/* CircularCache's division of the cache among volumes.
 *
 * A volume's share follows its recent hits. It gives up blocks from when it passes the upper bound
 * of its share until it is down to the lower one, and is sheltered below that. The bounds add up to
 * less than the cache, so some volume always gives. The first group of calls is for any thread;
 * the others come one at a time.
 */
#pragma once

#include "common/options.h"

enum standing {
    STANDING_GIVING,     /* its blocks stay on their merits alone */
    STANDING_WITHIN,     /* between its bounds */
    STANDING_SHORT,      /* under its lower bound */
    STANDING_GUARANTEED, /* under its minimum */
    STANDING_EXCESS,     /* at its maximum, or nearly */
};

static inline bool is_sheltered(enum standing standing)
{
    return standing == STANDING_SHORT || standing == STANDING_GUARANTEED;
}

struct shares;

struct shares *shares_create(uint64_t flash_blocks);
void shares_free(struct shares *shares);
uint64_t shares_memory_bytes(void);

void shares_count_reads(struct shares *shares, uint32_t volume, uint32_t hits, uint32_t misses);
enum standing shares_standing(const struct shares *shares, uint32_t volume);
/* For such a volume, the cache is as good as full. */
bool shares_near_maximum(const struct shares *shares, uint32_t volume);
/* False at the volume's maximum. Counts the block as demand for trimming. */
bool shares_ask_room(struct shares *shares, uint32_t volume);
uint64_t shares_cutoff_bytes(const struct shares *shares, uint32_t volume);

/* NULL forgets the volume's settings and activity. */
void shares_set_volume(struct shares *shares, uint32_t volume,
                       const struct volume_options *options);
void shares_add_block(struct shares *shares, uint32_t volume);
void shares_remove_block(struct shares *shares, uint32_t volume);
/* `traffic_blocks` is a running count of the blocks read and written. */
void shares_update(struct shares *shares, uint64_t room_blocks, uint64_t traffic_blocks);
uint64_t shares_entitled_blocks(const struct shares *shares, uint32_t volume);
uint64_t shares_pressure(const struct shares *shares, uint32_t volume);
/* False while standings can make no difference: one volume has the cache, with no maximum. */
bool shares_contested(const struct shares *shares);
bool shares_any_excess(const struct shares *shares);
/* A running count of the blocks offered by volumes in excess. */
uint64_t shares_excess_demand(const struct shares *shares);
