/* Data that says which write it came from, and that is right only in its own place. */
#pragma once

#include <stdint.h>

/* What a piece of a volume holds: one of these, or the number of a write. */
typedef uint32_t content_t;
#define CONTENT_ZEROS UINT32_C(0)
#define CONTENT_ORIGINAL UINT32_C(1)
#define CONTENT_ANY (UINT32_MAX - 1) /* zeros, or any write to this place */
#define CONTENT_GARBAGE UINT32_MAX

enum {
    PATTERN_MIN_BYTES = 8, /* the least that can be recognised */
};

/* `salt` tells one volume's data from another's. */
void pattern_fill(uint64_t salt, content_t content, uint8_t *bytes, uint64_t size_bytes,
                  uint64_t offset);
content_t pattern_recognise(uint64_t salt, const uint8_t *bytes, uint64_t size_bytes,
                            uint64_t offset);
