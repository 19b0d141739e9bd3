/* The names of things in the cache: blocks by key, and their places on flash by slot. */
#pragma once

#include <stdint.h>

/* A volume's number, a key space and a block number, in that order of significance. */
typedef uint64_t block_key_t;

/* A block's place in a container. The slots of one chunk are consecutive. */
typedef uint32_t slot_t;
#define NO_SLOT UINT32_MAX

typedef uint32_t container_id_t;
#define NO_CONTAINER UINT32_MAX

enum key_space {
    SPACE_DATA,
    SPACE_BASE,  /* the backend's version of a dirty block, kept to make a delta from */
    SPACE_SHELF, /* pages of the delta layer */
};

enum {
    KEY_BLOCK_BITS = 51,
    KEY_SPACE_BITS = 2,
};

static inline block_key_t make_key(uint32_t volume, enum key_space space, uint64_t block)
{
    return ((uint64_t)volume << KEY_SPACE_BITS | space) << KEY_BLOCK_BITS | block;
}

static inline uint32_t key_volume(block_key_t key)
{
    return (uint32_t)(key >> (KEY_BLOCK_BITS + KEY_SPACE_BITS));
}

static inline enum key_space key_space(block_key_t key)
{
    return (enum key_space)(key >> KEY_BLOCK_BITS & ((1U << KEY_SPACE_BITS) - 1));
}

static inline uint64_t key_block(block_key_t key)
{
    return key & ((UINT64_C(1) << KEY_BLOCK_BITS) - 1);
}
