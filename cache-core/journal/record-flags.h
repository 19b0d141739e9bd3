/* The flag bytes of the journal's records. */
#pragma once

#include "cache-core/flash/index.h"

enum {
    RECORDED_ENTRY_FLAGS = ENTRY_LIVE | ENTRY_DIRTY | ENTRY_LOST | ENTRY_FRAGILE,
    RECORD_FRESH = 16,
    RECORD_SUPERSEDES = 32,
    RECORD_KEEPS_OLD = 64,
    RECORD_HAS_EPOCH = 128,

    PLACE_SEALED = 1,
    PLACE_IS_HOT = 2,
    PLACE_FRESH = 4,
    PLACE_SUSPECT = 8,

    VOLUME_ORDERED = 1,
    VOLUME_HAS_INTENTS = 2,
    VOLUME_OWES_AN_ERROR = 4,
};
