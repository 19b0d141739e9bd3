/* A round that has been cut, and the I/O that makes it durable. */
#pragma once

#include "cache-core/flash/staged.h"
#include "cache-core/journal/journal.h"

struct round {
    uint64_t number;
    member_set members; /* that were readable at the cut */
    bool for_client;
    uint64_t start_page; /* of the journal, which it must not overrun */
    uint64_t first_page;
    const uint8_t *records;
    size_t record_bytes;
    struct round_data data;

    uint8_t *pages;
    uint8_t *parity;
    size_t parity_bytes;
    uint64_t prepared_page; /* the journal's space is allocated up to here */
};

int round_init(struct round *round, const struct cache *cache);
void round_destroy(struct round *round);

/* For the leader, without the lock. */
int round_write(struct round *round, struct cache *cache);
