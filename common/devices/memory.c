#include "common/devices/memory.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/runtime.h"
#include "common/units.h"

enum {
    LEAF_BLOCKS = 4096
};
#define LEAF_BYTES (LEAF_BLOCKS * BLOCK_BYTES)

struct leaf {
    uint8_t *blocks[LEAF_BLOCKS];
};

struct memory_device {
    struct device device;
    pthread_mutex_t lock;
    uint64_t kept_bytes;
    struct leaf **leaves;
    char name[];
};

static struct memory_device *memory_of(struct device *device)
{
    return (struct memory_device *)device;
}

/* Returns NULL where no leaf exists yet. */
static uint8_t **find_slot(const struct memory_device *memory, uint64_t offset)
{
    struct leaf *leaf = memory->leaves[offset / LEAF_BYTES];
    return leaf ? &leaf->blocks[offset / BLOCK_BYTES % LEAF_BLOCKS] : NULL;
}

static uint8_t *find_block(const struct memory_device *memory, uint64_t offset)
{
    uint8_t **slot = find_slot(memory, offset);
    return slot ? *slot : NULL;
}

static uint8_t *make_block(struct memory_device *memory, uint64_t offset)
{
    struct leaf **leaf = &memory->leaves[offset / LEAF_BYTES];
    if (!*leaf)
        *leaf = calloc(1, sizeof(**leaf));

    uint8_t **slot = find_slot(memory, offset);
    if (slot && !*slot)
        *slot = calloc(1, BLOCK_BYTES);
    return slot ? *slot : NULL;
}

static uint64_t kept_end(const struct memory_device *memory, uint64_t size_bytes, uint64_t offset)
{
    return max_u64(offset, min_u64(offset + size_bytes, memory->kept_bytes));
}

/* The bytes from `offset` to `end` or to the next multiple of `unit_bytes`, whichever is first. */
static uint64_t piece_of(uint64_t unit_bytes, uint64_t offset, uint64_t end)
{
    return min_u64(end - offset, unit_bytes - offset % unit_bytes);
}

static int memory_read(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    struct memory_device *memory = memory_of(device);
    uint64_t end = kept_end(memory, size_bytes, offset);
    uint8_t *to = buffer;

    memset(to + (end - offset), 0, size_bytes - (end - offset));
    LOCK_SCOPE(&memory->lock);
    while (offset < end) {
        uint64_t piece_bytes = piece_of(BLOCK_BYTES, offset, end);
        const uint8_t *block = find_block(memory, offset);
        if (block)
            memcpy(to, block + offset % BLOCK_BYTES, piece_bytes);
        else
            memset(to, 0, piece_bytes);
        to += piece_bytes;
        offset += piece_bytes;
    }
    return 0;
}

static int memory_write(struct device *device, const void *buffer, uint64_t size_bytes,
                        uint64_t offset)
{
    struct memory_device *memory = memory_of(device);
    uint64_t end = kept_end(memory, size_bytes, offset);
    const uint8_t *from = buffer;

    LOCK_SCOPE(&memory->lock);
    while (offset < end) {
        uint64_t piece_bytes = piece_of(BLOCK_BYTES, offset, end);
        uint8_t *block = make_block(memory, offset);
        if (!block)
            return -ENOMEM;
        memcpy(block + offset % BLOCK_BYTES, from, piece_bytes);
        from += piece_bytes;
        offset += piece_bytes;
    }
    return 0;
}

static int memory_trim(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    struct memory_device *memory = memory_of(device);
    uint64_t end = kept_end(memory, size_bytes, offset);

    LOCK_SCOPE(&memory->lock);
    while (offset < end) {
        uint8_t **slot = find_slot(memory, offset);
        uint64_t piece_bytes = piece_of(slot ? BLOCK_BYTES : LEAF_BYTES, offset, end);
        if (slot && piece_bytes == BLOCK_BYTES) {
            free(*slot);
            *slot = NULL;
        } else if (slot && *slot) {
            memset(*slot + offset % BLOCK_BYTES, 0, piece_bytes);
        }
        offset += piece_bytes;
    }
    return 0;
}

static int memory_zero(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    (void)flags;
    return memory_trim(device, size_bytes, offset);
}

/* Returns the end of the run of written or of unwritten blocks that starts at `offset`. */
static uint64_t find_run(struct memory_device *memory, uint64_t offset, uint64_t end, bool *written)
{
    LOCK_SCOPE(&memory->lock);
    *written = find_block(memory, offset);
    while (offset < end && (find_block(memory, offset) != NULL) == *written)
        offset += piece_of(find_slot(memory, offset) ? BLOCK_BYTES : LEAF_BYTES, offset, end);
    return offset;
}

static int memory_extents(struct device *device, uint64_t size_bytes, uint64_t offset,
                          extent_visitor *visit, void *context)
{
    uint64_t end = kept_end(memory_of(device), size_bytes, offset);
    if (offset == end)
        return -ENOTSUP;

    while (offset < end) {
        bool written;
        uint64_t run_end = find_run(memory_of(device), offset, end, &written);
        if (!visit(context, offset, run_end - offset, written ? 0 : EXTENT_HOLE | EXTENT_ZERO))
            break;
        offset = run_end;
    }
    return 0;
}

static void memory_close(struct device *device)
{
    struct memory_device *memory = memory_of(device);
    for (uint64_t i = 0; i < divide_up(memory->kept_bytes, LEAF_BYTES); i++) {
        for (size_t block = 0; memory->leaves[i] && block < LEAF_BLOCKS; block++)
            free(memory->leaves[i]->blocks[block]);
        free(memory->leaves[i]);
    }
    pthread_mutex_destroy(&memory->lock);
    free(memory->leaves);
    free(memory);
}

static const struct device_ops memory_ops = {
    .read = memory_read,
    .write = memory_write,
    .trim = memory_trim,
    .zero = memory_zero,
    .extents = memory_extents,
    .close = memory_close,
};

struct device *memory_device_create_partial(const char *name, uint64_t size_bytes,
                                            uint64_t kept_bytes)
{
    size_t name_bytes = strlen(name) + 1;
    struct memory_device *memory = calloc(1, sizeof(*memory) + name_bytes);
    if (!memory)
        return NULL;

    memory->kept_bytes = min_u64(kept_bytes, size_bytes);
    memory->leaves = calloc(memory->kept_bytes / LEAF_BYTES + 1, sizeof(struct leaf *));
    if (!memory->leaves) {
        free(memory);
        return NULL;
    }
    memcpy(memory->name, name, name_bytes);
    pthread_mutex_init(&memory->lock, NULL);
    memory->device.ops = &memory_ops;
    memory->device.path = memory->name;
    memory->device.size_bytes = size_bytes;
    memory->device.immediate = true;
    return &memory->device;
}

struct device *memory_device_create(const char *name, uint64_t size_bytes)
{
    return memory_device_create_partial(name, size_bytes, size_bytes);
}
