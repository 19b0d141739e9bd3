/* The served volume that is being classified: what its server knows of it, and its tags. */
#pragma once

#include "cli/classify/ranges.h"
#include "cli/server.h"

struct target {
    struct server server;
    json_t *status;
    json_t *tags;
    const char *name; /* these two point into `status` */
    const char *uri;  /* NULL if the server does not listen */
    uint64_t size_bytes;
    uint64_t flash_bytes;
    uint32_t metadata_copies;
};

/* Which of the earlier tags a run takes the place of. */
struct refresh {
    bool metadata;
    bool files;
    struct byte_range scope; /* those outside it stay */
};

/* Close the target whether this succeeds or not. */
int target_open(const struct invocation *call, struct target *target, struct error *error);
void target_close(struct target *target);

/* Adds the ranges that have a tag from this source, and if `with_class`, only those that give a
 * class. */
void target_tagged(const struct target *target, const char *source, bool with_class,
                   struct ranges *ranges);
/* Swaps the earlier tags for the groups of a plan, in one step. */
int target_apply(const struct target *target, const struct refresh *refresh, const json_t *groups,
                 struct error *error);
