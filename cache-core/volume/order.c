#include "cache-core/volume/order.h"

#include <errno.h>
#include <stdlib.h>

#include "common/sparse.h"

struct item {
    slot_t slot;
    uint32_t epoch;
    uint32_t time_s;
};

struct order {
    uint32_t *places;
    struct item *ring;
    uint32_t capacity; /* a power of two */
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
    free(order->ring);
    free(order);
}

static struct item *item_at(const struct order *order, uint32_t place)
{
    return &order->ring[place & (order->capacity - 1)];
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
    uint32_t capacity = max_u32(2 * order->capacity, 64);
    struct item *ring = order->capacity >> 30 ? NULL : malloc(capacity * sizeof(*ring));
    if (!ring)
        return -ENOMEM;

    for (uint32_t place = order->head; place != order->tail; place++)
        ring[place & (capacity - 1)] = *item_at(order, place);
    free(order->ring);
    order->ring = ring;
    order->capacity = capacity;
    return 0;
}

int order_push(struct order *order, slot_t slot, uint64_t now_ns)
{
    if (order->tail - order->head == order->capacity && grow(order))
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
