#include "cache-core/volume/tags.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/sort.h"

#define UNPAINTED UINT32_MAX
bool tag_is_valid(const struct tag *tag)
{
    return tag->offset <= INT64_MAX && tag->size_bytes <= INT64_MAX &&
           (tag->data_class < CLASS_COUNT || tag->data_class == TAG_UNSET) &&
           ((tag->mode <= MODE_PASSTHROUGH && tag->mode != MODE_ORDERED) ||
            tag->mode == TAG_UNSET) &&
           (tag->write_allocate <= 1 || tag->write_allocate == TAG_UNSET) &&
           tag->flags <= (TAG_PIN | TAG_PREFETCH | TAG_NEVER_CACHE) &&
           tag->source < TAG_SOURCE_COUNT;
}

static bool sets_nothing(const struct tag *tag)
{
    return tag->data_class == TAG_UNSET && tag->mode == TAG_UNSET &&
           tag->write_allocate == TAG_UNSET && !tag->flags;
}

static bool says_the_same(const struct tag *a, const struct tag *b)
{
    return a->data_class == b->data_class && a->mode == b->mode &&
           a->write_allocate == b->write_allocate && a->flags == b->flags && a->source == b->source;
}

/* The tags' ends cut the volume into pieces. The tags are painted from the top one down, and each
 * skips the pieces that are painted already. */
struct canvas {
    struct tag *layers;
    uint32_t layer_count;
    uint64_t *edges;
    uint32_t edge_count;
    uint32_t *painter; /* for each piece */
    uint32_t *skip;    /* towards the next piece that is unpainted */
};

static void add_layer(struct canvas *canvas, struct tag tag, uint64_t volume_bytes)
{
    uint64_t end = round_up(min_u64(tag.offset + tag.size_bytes, volume_bytes), BLOCK_BYTES);

    if (!tag.size_bytes || tag.offset >= volume_bytes)
        return;
    tag.offset = round_down(tag.offset, BLOCK_BYTES);
    tag.size_bytes = end - tag.offset;
    canvas->layers[canvas->layer_count++] = tag;
    canvas->edges[canvas->edge_count++] = tag.offset;
    canvas->edges[canvas->edge_count++] = end;
}

static uint32_t next_unpainted(struct canvas *canvas, uint32_t piece)
{
    while (canvas->skip[piece] != piece) {
        canvas->skip[piece] = canvas->skip[canvas->skip[piece]];
        piece = canvas->skip[piece];
    }
    return piece;
}

static void paint(struct canvas *canvas)
{
    uint32_t distinct = 0;

    qsort(canvas->edges, canvas->edge_count, sizeof(uint64_t), compare_leading_u64);
    for (uint32_t i = 0; i < canvas->edge_count; i++) {
        if (!distinct || canvas->edges[distinct - 1] != canvas->edges[i])
            canvas->edges[distinct++] = canvas->edges[i];
        canvas->painter[i] = UNPAINTED;
        canvas->skip[i] = i;
    }
    canvas->edge_count = distinct;

    for (uint32_t layer = canvas->layer_count; layer-- > 0;) {
        const struct tag *tag = &canvas->layers[layer];
        const uint64_t *start =
            bsearch(&tag->offset, canvas->edges, distinct, sizeof(uint64_t), compare_leading_u64);
        for (uint32_t piece = next_unpainted(canvas, (uint32_t)(start - canvas->edges));
             canvas->edges[piece] < tag->offset + tag->size_bytes;
             piece = next_unpainted(canvas, piece)) {
            canvas->painter[piece] = layer;
            canvas->skip[piece] = piece + 1;
        }
    }
}

static void read_off(const struct canvas *canvas, struct tag_list *list)
{
    for (uint32_t piece = 0; piece + 1 < canvas->edge_count; piece++) {
        if (canvas->painter[piece] == UNPAINTED ||
            sets_nothing(&canvas->layers[canvas->painter[piece]]))
            continue;
        struct tag tag = canvas->layers[canvas->painter[piece]];
        struct tag *last = list->count ? &list->items[list->count - 1] : NULL;

        tag.offset = canvas->edges[piece];
        tag.size_bytes = canvas->edges[piece + 1] - tag.offset;
        if (last && last->offset + last->size_bytes == tag.offset && says_the_same(last, &tag))
            last->size_bytes += tag.size_bytes;
        else
            list->items[list->count++] = tag;
    }
}

int tags_overlay(const struct tag_list *old, const struct tag *tags, size_t count,
                 uint32_t replace_sources, uint64_t volume_bytes, struct tag_list *result)
{
    size_t layers = old->count + count + 1;
    struct canvas canvas = {
        .layers = calloc(layers, sizeof(struct tag)),
        .edges = calloc(2 * layers, sizeof(uint64_t)),
        .painter = calloc(2 * layers, sizeof(uint32_t)),
        .skip = calloc(2 * layers, sizeof(uint32_t)),
    };
    bool allocated = canvas.layers && canvas.edges && canvas.painter && canvas.skip;

    *result = (struct tag_list){.items = allocated ? calloc(2 * layers, sizeof(struct tag)) : NULL};
    if (allocated && result->items) {
        for (uint32_t i = 0; i < old->count; i++) {
            if (!(replace_sources >> old->items[i].source & 1))
                add_layer(&canvas, old->items[i], volume_bytes);
        }
        for (size_t i = 0; i < count; i++)
            add_layer(&canvas, tags[i], volume_bytes);
        paint(&canvas);
        read_off(&canvas, result);
    }
    free(canvas.layers);
    free(canvas.edges);
    free(canvas.painter);
    free(canvas.skip);
    return result->items ? 0 : -ENOMEM;
}

const struct tag *tags_next(const struct volume *volume, uint64_t offset)
{
    const struct tag *items = volume->tags.items;
    uint32_t low = 0;
    uint32_t high = volume->tags.count;

    while (low < high) {
        uint32_t middle = low + (high - low) / 2;
        if (items[middle].offset + items[middle].size_bytes <= offset)
            low = middle + 1;
        else
            high = middle;
    }
    return low < volume->tags.count ? &items[low] : NULL;
}

const struct tag *tags_on(const struct cache *cache, block_key_t key)
{
    uint64_t offset = key_block(key) * BLOCK_BYTES;
    const struct tag *tag =
        key_space(key) == SPACE_DATA ? tags_next(cache->volumes[key_volume(key)], offset) : NULL;
    return tag && tag->offset <= offset ? tag : NULL;
}

uint8_t tags_class_of(const struct cache *cache, block_key_t key)
{
    const struct tag *tag = tags_on(cache, key);
    return tag ? tag->data_class : TAG_UNSET;
}
