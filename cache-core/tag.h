/* A tag gives a byte range of a volume its own class, mode or treatment. */
#pragma once

#include <stdint.h>

enum {
    TAG_UNSET = 0xff
};

enum tag_flags {
    TAG_PIN = 1,      /* fetched, and not evicted while pinned data is under half of the flash */
    TAG_PREFETCH = 2, /* fetched in the background, once */
    TAG_NEVER_CACHE = 4,
};

/* Who set a tag, so that `larder classify` can refresh its own and leave the others. */
enum tag_source {
    TAG_SOURCE_OPERATOR,
    TAG_SOURCE_METADATA,
    TAG_SOURCE_FILES,
    TAG_SOURCE_COUNT,
};

struct tag {
    uint64_t offset; /* the range is widened to whole blocks */
    uint64_t size_bytes;
    uint8_t data_class;     /* enum data_class, or TAG_UNSET; dirty data is never below class 1 */
    uint8_t mode;           /* enum write_mode other than ordered, or TAG_UNSET */
    uint8_t write_allocate; /* 0, 1 or TAG_UNSET */
    uint8_t flags;          /* enum tag_flags */
    uint8_t source;         /* enum tag_source */
};
