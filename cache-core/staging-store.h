/* Where staging lives: memory that outlives the process but not the machine. */
#pragma once

#include <stddef.h>

#include "common/error.h"

struct staging_store {
    /* Gives page-aligned memory that cannot fault, valid until the engine is freed. It holds what
     * the previous process left if that had the same size, and zeros otherwise. Called once. */
    int (*map)(struct staging_store *store, size_t size_bytes, void **memory, struct error *error);
};
