/* Filling a new SSD with its share of the data, and no more.
 *
 * The first pass moves the chunks that the ring now gives to it. The ring places only a strip's
 * first copy, so a second pass takes any from members that are still fuller.
 */
#include "cache-core/flash/class.h"
#include "recovery/rebuild.h"
#include "recovery/restore.h"
#include "redundancy/chunks.h"

enum {
    PASSES = 2,
    CONTAINERS_PER_STEP = 256,
};

static bool find_move(struct engine *engine, const struct container *container,
                      struct restore_request *request)
{
    const struct cache *cache = engine->cache;
    const struct layout *layout = container->layout;
    member_set domain = cache->topology.domain[request->move_to];

    if (!container_is_available(cache, container) || container->lost ||
        (layout_members(layout) & ~cache->topology.placeable))
        return false;
    for (uint32_t strip = 0; strip < layout->strips; strip++) {
        member_set held = layout_strip_members(layout, strip);
        /* A container with one copy of each strip may get parity, so its strips stay apart too. */
        member_set apart = layout->copies[strip] > 1 ? held : layout_members(layout);

        EACH_MEMBER (from, held & ~cache->topology.filling) {
            request->move_strip = strip;
            request->move_from = from;
            if (!(apart & ~member_bit(from) & domain) &&
                chunks_should_move(cache->array, placement_key(container->serial, strip), from,
                                   request->move_to, engine->rebuild.balance_pass == 0))
                return true;
        }
    }
    return false;
}

bool rebalance_step(struct engine *engine)
{
    struct cache *cache = engine->cache;
    struct rebuild *rebuild = &engine->rebuild;
    if (!cache->topology.filling)
        return false;

    struct restore_request request = {.move_to = (uint32_t)__builtin_ctz(cache->topology.filling)};
    for (uint32_t i = 0; i < CONTAINERS_PER_STEP && rebuild->balance_pass < PASSES &&
                         policy_may_wear(cache->policy);
         i++) {
        if (rebuild->balance_cursor >= containers_end(cache)) {
            rebuild->balance_cursor = 0;
            rebuild->balance_pass++;
            continue;
        }
        struct container *container = container_at(cache, rebuild->balance_cursor++);
        if (container_in_use(container) && container->occupied &&
            find_move(engine, container, &request)) {
            /* A container that cannot move now simply stays. */
            (void)restore_container(cache, container, &request);
            return true;
        }
    }
    if (rebuild->balance_pass == PASSES || !policy_may_wear(cache->policy)) {
        rebuild->balance_pass = rebuild->balance_cursor = 0;
        array_clear_filling(cache->array, member_bit(request.move_to));
    }
    return true;
}
