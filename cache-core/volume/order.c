#include "cache-core/volume/order.h"

#include <errno.h>
#include <stdlib.h>

#include "common/sparse.h"

enum {
    SEGMENT_ITEMS = 256,
    MAX_SEGMENTS = (1 << 30) / SEGMENT_ITEMS,
};

struct item {
    slot_t slot;
    uint32_t epoch;
    uint32_t time_s;
};

struct order {
    uint32_t *places;
    struct item **segments; /* a ring, so that a long queue grows without being copied */
    uint32_t capacity;      /* of segments; a power of two */
    uint32_t head;
    uint32_t tail;
    uint32_t epoch;
    uint32_t open_place;
};

static size_t places_bytes(const struct cache *cache)
{
    return (size_t)cache->geometry.strip_limit * cache->geometry.rows * sizeof(uint32_t);
}

uint32_t *order_places(struct cache *cache)
{
    if (!cache->order_places)
        cache->order_places = sparse_alloc(places_bytes(cache));
    return cache->order_places;
}

void order_free_places(struct cache *cache)
{
    sparse_free(cache->order_places, places_bytes(cache));
}

struct order *order_create(struct cache *cache)
{
    struct order *order = order_places(cache) ? calloc(1, sizeof(*order)) : NULL;
    if (!order)
        return NULL;
    *order = (struct order){.places = cache->order_places};
    return order;
}

void order_free(struct order *order)
{
    if (!order)
        return;
    for (uint32_t i = 0; i < order->capacity; i++)
        free(order->segments[i]);
    free(order->segments);
    free(order);
}

static struct item **segment_at(const struct order *order, uint32_t place)
{
    return &order->segments[place / SEGMENT_ITEMS & (order->capacity - 1)];
}

static struct item *item_at(const struct order *order, uint32_t place)
{
    return &(*segment_at(order, place))[place % SEGMENT_ITEMS];
}

static bool is_queued(const struct order *order, uint32_t place)
{
    return place - order->head < order->tail - order->head;
}

static struct item *find(const struct order *order, slot_t slot)
{
    if (!order || !is_queued(order, order->places[slot]))
        return NULL;
    struct item *item = item_at(order, order->places[slot]);
    return item->slot == slot ? item : NULL;
}

static int grow(struct order *order)
{
    struct order old = *order;
    uint32_t capacity = max_u32(2 * old.capacity, 2);
    struct item **segments = capacity > MAX_SEGMENTS ? NULL : calloc(capacity, sizeof(*segments));
    if (!segments)
        return -ENOMEM;

    order->segments = segments;
    order->capacity = capacity;
    for (uint32_t i = 0; i < old.capacity; i++) {
        uint32_t place = old.head + i * SEGMENT_ITEMS;
        *segment_at(order, place) = *segment_at(&old, place);
    }
    free(old.segments);
    return 0;
}

static int add_segment(struct order *order)
{
    if ((!order->capacity || *segment_at(order, order->tail)) && grow(order))
        return -ENOMEM;
    struct item **segment = segment_at(order, order->tail);
    *segment = malloc(SEGMENT_ITEMS * sizeof(struct item));
    return *segment ? 0 : -ENOMEM;
}

int order_push(struct order *order, slot_t slot, uint64_t now_ns)
{
    if (order->tail % SEGMENT_ITEMS == 0 && add_segment(order))
        return -ENOMEM;
    *item_at(order, order->tail) = (struct item){slot, order->epoch, (uint32_t)(now_ns / NS_PER_S)};
    order->places[slot] = order->tail++;
    return 0;
}

void order_hand_over(struct order *order, slot_t from, slot_t to)
{
    struct item *item = find(order, from);
    if (item) {
        item->slot = to;
        order->places[to] = order->places[from];
    }
}

void order_remove(struct order *order, slot_t slot)
{
    struct item *item = find(order, slot);
    if (!item)
        return;
    item->slot = NO_SLOT;
    for (; order->head != order->tail && item_at(order, order->head)->slot == NO_SLOT;
         order->head++) {
        if (order->open_place == order->head)
            order->open_place++;
        if (order->head % SEGMENT_ITEMS == SEGMENT_ITEMS - 1) {
            free(*segment_at(order, order->head));
            *segment_at(order, order->head) = NULL;
        }
    }
}

bool order_find_epoch(const struct order *order, slot_t slot, uint32_t *epoch)
{
    const struct item *item = find(order, slot);
    if (item)
        *epoch = item->epoch;
    return item != NULL;
}

bool order_is_before_flush(const struct order *order, slot_t slot)
{
    const struct item *item = find(order, slot);
    return item && item->epoch != order->epoch;
}

void order_set_epoch(struct order *order, uint32_t epoch)
{
    if (epoch != order->epoch)
        order->open_place = order->tail;
    order->epoch = epoch;
}

void order_close_epoch(struct order *order)
{
    if (order->open_place != order->tail)
        order_set_epoch(order, order->epoch + 1);
}

uint32_t order_head(const struct order *order)
{
    return order->head;
}

uint32_t order_tail(const struct order *order)
{
    return order->tail;
}

uint32_t order_open_place(const struct order *order)
{
    return order->open_place;
}

uint32_t order_oldest_end(const struct order *order, uint32_t most)
{
    uint32_t end = order->head;
    while (end != order->tail && end - order->head < most &&
           item_at(order, end)->epoch == item_at(order, order->head)->epoch)
        end++;
    return end;
}

slot_t order_slot_at(const struct order *order, uint32_t place)
{
    return is_queued(order, place) ? item_at(order, place)->slot : NO_SLOT;
}

bool order_has_before(const struct order *order, uint32_t place)
{
    return (int32_t)(place - order->head) > 0;
}

uint64_t order_lag_s(const struct order *order, uint64_t now_ns)
{
    if (order->head == order->tail)
        return 0;
    return (uint32_t)(now_ns / NS_PER_S) - item_at(order, order->head)->time_s;
}
