#include "cache-core/policy/segments.h"

#include <stdlib.h>

int segments_init(struct segments *segments, struct ledger *ledger, uint32_t promotion_percent)
{
    segments->evictor.ledger = ledger;
    segments->promotion_percent = promotion_percent;
    int err = queue_init(&segments->cold, ledger->container_limit);
    return err ? err : queue_init(&segments->hot, ledger->container_limit);
}

struct evictor *segments_create(struct ledger *ledger, uint32_t promotion_percent)
{
    struct segments *segments = calloc(1, sizeof(*segments));
    if (!segments)
        return NULL;
    if (segments_init(segments, ledger, promotion_percent)) {
        segments_free(&segments->evictor);
        return NULL;
    }
    return &segments->evictor;
}

void segments_free(struct evictor *evictor)
{
    struct segments *segments = (struct segments *)evictor;
    queue_destroy(&segments->hot);
    queue_destroy(&segments->cold);
    free(segments);
}

static struct record *record_of(const struct segments *segments, container_id_t container)
{
    return &segments->evictor.ledger->records[container];
}

/* Moves a container to where its last hit would have put it. False if it was there. */
static bool catch_up(struct segments *segments, struct queue *queue, container_id_t container)
{
    uint64_t used_at = PEEK(record_of(segments, container)->used_at);
    if (used_at <= queue_time(queue, container))
        return false;
    queue_put(queue, container, used_at);
    return true;
}

void segments_enter(struct evictor *evictor, container_id_t container)
{
    struct segments *segments = (struct segments *)evictor;
    struct record *record = record_of(segments, container);
    record->hits_when_queued = PEEK(record->hits);
    queue_put(&segments->cold, container, PEEK(evictor->ledger->insertions));
}

static void demote_oldest(struct segments *segments)
{
    for (uint32_t tries = 0; tries < VICTIM_TRIES; tries++) {
        if (!catch_up(segments, &segments->hot, queue_first(&segments->hot)))
            break;
    }
    container_id_t oldest = queue_first(&segments->hot);
    queue_remove(&segments->hot, oldest);
    segments_enter(&segments->evictor, oldest);
}

void segments_enter_hot(struct segments *segments, container_id_t container)
{
    queue_remove(&segments->cold, container);
    queue_put(&segments->hot, container, PEEK(record_of(segments, container)->used_at));
    if (segments->hot.length > segments->cold.length)
        demote_oldest(segments);
}

void segments_leave(struct evictor *evictor, container_id_t container)
{
    struct segments *segments = (struct segments *)evictor;
    queue_remove(&segments->cold, container);
    queue_remove(&segments->hot, container);
}

/* False if the container's hits change nothing. */
static bool review_cold(struct segments *segments, container_id_t container)
{
    const struct record *record = record_of(segments, container);
    uint64_t hits = PEEK(record->hits) - record->hits_when_queued;
    if (segments->promotion_percent == NEVER_PROMOTE)
        return catch_up(segments, &segments->cold, container);
    if (hits * 100 <= (uint64_t)record->slot_count * segments->promotion_percent)
        return false;
    segments_enter_hot(segments, container);
    return true;
}

void segments_visit(struct evictor *evictor, container_id_t container)
{
    struct segments *segments = (struct segments *)evictor;
    if (queue_holds(&segments->hot, container))
        catch_up(segments, &segments->hot, container);
    else
        review_cold(segments, container);
}

container_id_t segments_victim(struct evictor *evictor)
{
    struct segments *segments = (struct segments *)evictor;
    for (uint32_t tries = 0; tries < 2 * VICTIM_TRIES; tries++) {
        if (segments->hot.length > segments->cold.length)
            demote_oldest(segments);
        container_id_t oldest = queue_first(&segments->cold);
        if (oldest == NO_CONTAINER)
            break;
        if (tries < VICTIM_TRIES && review_cold(segments, oldest))
            continue;
        if (ledger_may_take(evictor->ledger, oldest))
            return oldest;
        queue_put(&segments->cold, oldest, PEEK(evictor->ledger->insertions) + tries + 1);
    }
    return NO_CONTAINER;
}
