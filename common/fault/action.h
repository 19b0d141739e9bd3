/* The grammar of faults: one line of text becomes one action. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/error.h"
#include "common/fault/disk-model.h"

enum action_kind {
    ACTION_CLEAR,
    ACTION_ERROR,
    ACTION_CORRUPT,
    ACTION_ROT,
    ACTION_LOSE_WRITE,
    ACTION_MISDIRECT,
    ACTION_DELAY,
    ACTION_HANG,
    ACTION_HDD,
    ACTION_WRITE_CACHE,
    ACTION_POWER_CUT,
};

/* The kinds of request. A zero counts as a write. */
enum request_kind {
    ON_READ = 1,
    ON_WRITE = 2,
    ON_FLUSH = 4,
    ON_TRIM = 8,
    ON_EXTENTS = 16,
    ON_ANY = 31,
};

enum {
    ACTION_TEXT_BYTES = 256
};

struct action {
    enum action_kind kind;
    char text[ACTION_TEXT_BYTES];

    /* The requests that it applies to. */
    uint32_t requests; /* enum request_kind */
    uint64_t offset;
    uint64_t end; /* UINT64_MAX without a range */
    double rate;
    uint64_t at;    /* begins with the device's Nth request from now; 0: at once */
    uint64_t count; /* ends after affecting this many; 0: never */
    bool has_seed;
    uint64_t seed;

    int error; /* a positive errno */
    uint64_t delay_ns;
    uint64_t shift_bytes; /* of a misdirected write; 0: to anywhere */
    double keep_rate;     /* of unflushed writes, in a power cut */
    double tear_rate;
    struct disk_shape disk;
};

int action_parse(const char *text, struct action *action, struct error *error);
