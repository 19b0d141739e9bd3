#include "cache-core/flash/class.h"

#include "cache-core/flash/block.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"

enum data_class container_class(const struct container *container)
{
    uint8_t tagged = stream_kinds[container->stream].tagged_class;

    if (tagged <= CLASS_DIRTY)
        return tagged;
    if (container->dirty)
        return CLASS_DIRTY;
    return tagged == CLASS_HOT || container->hot ? CLASS_HOT : CLASS_COLD;
}

struct protection class_protection(const struct cache *cache, enum data_class data_class,
                                   uint32_t strips)
{
    const struct topology *topology = &cache->topology;
    struct protection given =
        topology_protection(topology, cache->options.classes[data_class], data_class);
    uint32_t room =
        (uint32_t)minus_u64(topology_count_domains(topology, topology_ssds(topology)), strips);

    /* The parity of a single strip takes the space of copies, and cannot serve reads. A container
     * from when the array was larger may leave no domain for parity, and dirty data cannot do
     * without. */
    if (given.parity && (strips == 1 || (given.parity > room && data_class <= CLASS_DIRTY)))
        return (struct protection){(uint8_t)(given.parity + 1), 0};
    given.parity = (uint8_t)min_u32(given.parity, room);
    return given;
}

struct placer class_placer(struct cache *cache, uint64_t serial, enum data_class data_class)
{
    return (struct placer){
        .array = cache->array,
        .topology = &cache->topology,
        .serial = serial,
        .comfort = cache->limits.low_chunks,
        .reserve = cache->limits.reserve_chunks,
        .use_log = data_class <= CLASS_DIRTY,
    };
}

enum data_class container_protected_as(const struct cache *cache, const struct container *container)
{
    const struct protection *classes = cache->options.classes;
    enum data_class data_class = container_class(container);
    bool dirty = container->dirty || (container->state == CONTAINER_OPEN &&
                                      stream_kinds[container->stream].takes_dirty);

    if (dirty && (data_class > CLASS_DIRTY || protection_tolerance(classes[CLASS_DIRTY]) >
                                                  protection_tolerance(classes[CLASS_METADATA])))
        return CLASS_DIRTY;
    return data_class;
}

bool container_is_giving_up_dirty_copy(const struct cache *cache, const struct container *container)
{
    return container->dirty && (layout_members(container->layout) & cache->topology.leaving);
}

bool container_is_in_doubt(const struct cache *cache, const struct container *container)
{
    const struct layout *layout = container->layout;
    return container->suspect ||
           (layout_members(layout) & topology_doubted(&cache->topology, layout->round));
}

int container_strip_tolerance(const struct cache *cache, const struct container *container,
                              uint32_t position)
{
    const struct topology *topology = &cache->topology;
    const struct layout *layout = container->layout;
    member_set trusted = topology->readable & ~topology_doubted(topology, layout->round);

    return container->suspect ? 0 : layout_strip_tolerance(layout, position, trusted);
}

enum shortfall container_shortfall(struct cache *cache, const struct container *container,
                                   union layout_draft *draft)
{
    const struct layout *old = container->layout;
    enum data_class data_class = container_protected_as(cache, container);
    struct placer placer = class_placer(cache, container->serial, data_class);
    struct layout *layout = layout_draft(draft, old);
    chunk_ref chunks[MAX_LAYOUT_CHUNKS];

    placer.dry_run = true;
    placer.lost_strips = container_lost_strips(cache, container);
    if (placement_reshape(&placer, layout, class_protection(cache, data_class, old->strips),
                          container_live_strips(cache, container)))
        return SHORTFALL_NONE;

    size_t count = layout_list_chunks(layout, chunks);
    for (size_t i = 0; i < count; i++) {
        if (!layout_has_chunk(old, chunks[i]))
            return SHORTFALL_CHUNKS;
    }
    if (count >= layout_list_chunks(old, chunks))
        return SHORTFALL_NONE;
    return container_is_giving_up_dirty_copy(cache, container) ? SHORTFALL_CHUNKS
                                                               : SHORTFALL_SURPLUS;
}

static void settle(struct cache *cache, struct container *container)
{
    union layout_draft draft;

    if (!container->occupied) {
        (void)container_retire(cache, container);
        return;
    }
    enum shortfall shortfall = container_shortfall(cache, container, &draft);
    if (shortfall == SHORTFALL_CHUNKS || container_is_in_doubt(cache, container))
        cache->survey_wanted = true;
    else if (shortfall == SHORTFALL_SURPLUS &&
             !container_set_layout(cache, container, &draft.layout))
        record_place(cache, container, false);
}

void containers_settle(struct cache *cache)
{
    for (;;) {
        commit_make_room(cache);
        struct container *container = containers_take_changed(cache);
        if (!container)
            return;
        /* An open container is noted again when it is sealed, and a busy one when it is let go. */
        if (container_is_available(cache, container))
            settle(cache, container);
    }
}

uint32_t container_unreadable_strips(const struct cache *cache, const struct container *container)
{
    uint32_t unreadable = 0;
    for (uint32_t i = 0; i < container->layout->strips; i++) {
        if (layout_strip_tolerance(container->layout, i, cache->topology.sources) < 0 &&
            strip_at(cache, container->strips[i])->buffer == NO_BUFFER)
            unreadable |= 1U << i;
    }
    return unreadable;
}

uint32_t container_lost_strips(const struct cache *cache, const struct container *container)
{
    uint32_t strips = 0;

    if (!container->lost || container->stream == STREAM_SHELF)
        return 0;
    for (uint32_t number = 0; number < container_slots(cache, container); number++) {
        if (index_get(cache->index, container_slot(cache, container, number)).flags & ENTRY_LOST)
            strips |= 1U << number / cache->geometry.data_rows;
    }
    return strips;
}

static void container_mark_lost(struct cache *cache, const struct container *container)
{
    uint32_t strips =
        container->dirty > container->lost ? container_unreadable_strips(cache, container) : 0;

    for (uint32_t number = 0; strips && number < container_slots(cache, container); number++) {
        struct entry entry = index_get(cache->index, container_slot(cache, container, number));
        if ((strips >> number / cache->geometry.data_rows & 1) && (entry.flags & ENTRY_DIRTY)) {
            entry.flags |= ENTRY_LOST;
            block_set(cache, &entry);
        }
    }
}

void containers_mark_lost(struct cache *cache)
{
    if (cache->marked_version == cache->topology.version)
        return;
    cache->marked_version = cache->topology.version;
    LIST_EACH (link, containers_dirty(cache))
        container_mark_lost(cache, CONTAINER_OF(link, struct container, dirty_link));
}
