/* Replay brings the cache back to where the journal, and staging if it is there, leave it. It
 * writes nothing, and runs before any other thread. */
#pragma once

#include "recovery/apply.h"

struct replay {
    struct applier applier;
    struct array_past past;
    /* Results */
    bool staged;      /* staging continued the journal, so nothing acknowledged is missing */
    bool damaged;     /* rounds are missing, and salvage was asked for */
    bool unconfirmed; /* the last records may not be on every member */
    uint64_t last_round;
    uint64_t bad_copies;
};

/* Not locked. Afterwards, the applier's fresh lists name what may not have reached all its members.
 */
int replay_journal(struct replay *replay, struct error *error);

/* Locked. Reads the summaries, and makes the index, the counts and the orders from what was
 * replayed. */
int replay_build_index(struct replay *replay, struct error *error);
