#include "cache-core/policy/ledger.h"

#include <errno.h>

#include "cache-core/policy/scatter.h"
#include "common/sparse.h"

int ledger_init(struct ledger *ledger, const struct policy_setup *setup)
{
    ledger->host = setup->host;
    ledger->slot_limit = setup->slot_limit;
    ledger->container_limit = setup->container_limit;
    POKE(ledger->flash_blocks, setup->flash_blocks);
    POKE(ledger->room_blocks, setup->flash_blocks);
    ledger->marks = sparse_alloc(ledger->slot_limit);
    ledger->records = sparse_alloc(ledger->container_limit * sizeof(struct record));
    ledger->shares = shares_create(setup->flash_blocks);
    if (!ledger->marks || !ledger->records || !ledger->shares)
        return -ENOMEM;
    return ghost_init(&ledger->ghost, setup->flash_blocks);
}

void ledger_destroy(struct ledger *ledger)
{
    ghost_destroy(&ledger->ghost);
    shares_free(ledger->shares);
    sparse_free(ledger->records, ledger->container_limit * sizeof(struct record));
    sparse_free((void *)ledger->marks, ledger->slot_limit);
}

container_id_t ledger_draw(struct ledger *ledger)
{
    return scatter_place(hash_u64(++ledger->draws), ledger->container_end);
}

bool ledger_evictable(struct ledger *ledger, container_id_t container)
{
    return record_sealed(&ledger->records[container]) &&
           ledger->host->evictable(ledger->host, container);
}

struct census ledger_census(struct ledger *ledger, container_id_t container)
{
    struct census census = {0};
    if (!shares_contested(ledger->shares))
        return census;

    const struct record *record = &ledger->records[container];
    for (uint32_t i = 0; i < record->slot_count; i++) {
        block_key_t key;
        if (!ledger->host->slot_key(ledger->host, record_slot(record, i), &key))
            continue;
        enum standing standing = shares_standing(ledger->shares, key_volume(key));
        census.sheltered_blocks += is_sheltered(standing);
        census.excess_blocks += standing == STANDING_EXCESS;
    }
    return census;
}

bool ledger_may_take(struct ledger *ledger, container_id_t container)
{
    return ledger_evictable(ledger, container) &&
           ledger_census(ledger, container).sheltered_blocks <=
               ledger->records[container].slot_count / 2;
}
