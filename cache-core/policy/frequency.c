/* Eviction by frequency: a miss is admitted only if it has been read more often than the blocks
 * that are being evicted, and the victim is the container with the fewest recent reads.
 */
#include <stdlib.h>

#include "cache-core/policy/eviction.h"
#include "common/units.h"

enum {
    MAX_READS = 15,
    HALF_LIFE_CACHEFULS = 5,
    VICTIM_SAMPLES = 32,
    BAR_SCALE = 256,
    BAR_MEMORY = 16,
};

struct frequency {
    struct evictor evictor;
    _Atomic uint32_t bar; /* the recent victims' mean reads per slot, times BAR_SCALE */
};

static struct evictor *frequency_create(struct ledger *ledger)
{
    struct frequency *frequency = calloc(1, sizeof(*frequency));
    if (!frequency)
        return NULL;
    frequency->evictor.ledger = ledger;
    POKE(frequency->bar, BAR_SCALE);
    return &frequency->evictor;
}

static void frequency_free(struct evictor *evictor)
{
    free(evictor);
}

static void frequency_hit(struct evictor *evictor, struct record *record, slot_t slot,
                          block_key_t key)
{
    (void)record;
    (void)key;
    uint8_t mark = PEEK(evictor->ledger->marks[slot]);
    if (mark < MAX_READS)
        POKE(evictor->ledger->marks[slot], (uint8_t)(mark + 1));
}

static enum placement frequency_admit(struct evictor *evictor, block_key_t key,
                                      enum arrival arrival, slot_t old, uint32_t reads,
                                      bool welcome)
{
    (void)key;
    (void)old;
    uint32_t bar = min_u32(PEEK(((struct frequency *)evictor)->bar), GHOST_NOTE_MAX * BAR_SCALE);
    if (arrival == ARRIVAL_READ_MISS && !welcome && (reads == 0 || (reads + 1) * BAR_SCALE <= bar))
        return PLACE_NOWHERE;
    return PLACE_COLD;
}

static uint8_t frequency_mark(struct evictor *evictor, block_key_t key, enum arrival arrival,
                              uint32_t reads, uint8_t old_mark)
{
    (void)evictor;
    (void)key;
    (void)arrival;
    return (uint8_t)max_u32(max_u32(reads, old_mark), 1);
}

static uint32_t frequency_reads(struct evictor *evictor, uint8_t mark)
{
    (void)evictor;
    return mark;
}

static void frequency_enter(struct evictor *evictor, container_id_t container)
{
    evictor->ledger->records[container].aged_at = PEEK(evictor->ledger->traffic);
}

static void frequency_visit(struct evictor *evictor, container_id_t container)
{
    struct ledger *ledger = evictor->ledger;
    struct record *record = &ledger->records[container];
    uint64_t now = PEEK(ledger->traffic);
    if (now - record->aged_at < PEEK(ledger->flash_blocks) * HALF_LIFE_CACHEFULS)
        return;
    record->aged_at = now;
    for (uint32_t i = 0; i < record->slot_count; i++) {
        slot_t slot = record_slot(record, i);
        POKE(ledger->marks[slot], (uint8_t)(PEEK(ledger->marks[slot]) / 2));
    }
}

static container_id_t frequency_victim(struct evictor *evictor)
{
    struct frequency *frequency = (struct frequency *)evictor;
    struct ledger *ledger = evictor->ledger;
    container_id_t victim = NO_CONTAINER;
    uint32_t lowest = UINT32_MAX;
    for (uint32_t tries = 0, seen = 0; tries < VICTIM_TRIES && seen < VICTIM_SAMPLES; tries++) {
        container_id_t container = ledger_draw(ledger);
        if (!ledger_may_take(ledger, container))
            continue;
        seen++;
        const struct record *record = &ledger->records[container];
        uint32_t reads = 0;
        for (uint32_t i = 0; i < record->slot_count; i++)
            reads += PEEK(ledger->marks[record_slot(record, i)]);
        if (reads * BAR_SCALE / record->slot_count < lowest) {
            lowest = reads * BAR_SCALE / record->slot_count;
            victim = container;
        }
    }
    if (victim != NO_CONTAINER)
        POKE(frequency->bar, (PEEK(frequency->bar) * (BAR_MEMORY - 1) + lowest) / BAR_MEMORY);
    return victim;
}

static enum placement frequency_keep(struct evictor *evictor, uint8_t mark)
{
    uint32_t bar = max_u32(PEEK(((struct frequency *)evictor)->bar), BAR_SCALE);
    return (uint32_t)mark * BAR_SCALE > 2 * bar ? PLACE_HOT : PLACE_NOWHERE;
}

const struct eviction_ops frequency_eviction = {
    .create = frequency_create,
    .free = frequency_free,
    .hit = frequency_hit,
    .admit = frequency_admit,
    .mark = frequency_mark,
    .reads = frequency_reads,
    .enter = frequency_enter,
    .visit = frequency_visit,
    .victim = frequency_victim,
    .keep = frequency_keep,
};
