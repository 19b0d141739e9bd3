/* Applying the journal's records to the slots, containers and volumes. Nothing is linked or
 * counted until all have been applied, because replay starts in the middle of things. */
#pragma once

#include "cache-core/flash/container.h"
#include "cache-core/volume/volume.h"
#include "recovery/number-list.h"

struct applier {
    struct cache *cache;
    /* What the rounds since applier_begin_round() have written besides the journal. */
    struct number_list fresh_slots;
    struct number_list fresh_containers;
    struct wear_account wear;
    struct tag_list *pending_tags; /* for each volume, the list that is arriving */
};

void applier_free(struct applier *applier);
/* Back to an empty cache. */
void applier_reset(struct applier *applier);
void applier_begin_round(struct applier *applier);
/* Returns -EBADMSG for a record that is malformed. */
int applier_apply(struct applier *applier, struct decoder records);
