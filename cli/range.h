/* A byte range of a volume, as a command line names it. */
#pragma once

#include "cli/command.h"

/* clang-format off */
#define RANGE_OPTIONS                                                                              \
    {"range", "OFFSET+SIZE", "the range; OFFSET:SIZE and START-END work too", 0},                  \
    {"offset", "OFFSET", "where the range begins", 0},                                             \
    {"size", "SIZE", "how long the range is; by default to the volume's end", 0},                  \
    {"length", "SIZE", "the same as --size", 0},                                                   \
    {"volume", "NAME", "the same as VOLUME", 0}
/* clang-format on */

struct range_argument {
    const char *volume; /* NULL if none is named */
    bool given;
    uint64_t offset;
    uint64_t size_bytes; /* 0: to the end */
};

/* Reads RANGE_OPTIONS, and `words` of the form [VOLUME] [OFFSET SIZE | OFFSET+SIZE]. Returns an
 * exit status, having said what is wrong. */
int range_argument_read(const struct invocation *call, char *const *words, uint32_t count,
                        struct range_argument *range);
