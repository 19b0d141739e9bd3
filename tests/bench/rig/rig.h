/* The engine with one volume and its own threads, for measurements without NBD.
 *
 * The cached data is `pieces` of 1 MiB, one every `spacing_bytes` of the volume. Whatever fails
 * ends the program with a message.
 */
#pragma once

#include "recovery/engine.h"

enum {
    RIG_SSDS = 3
};

struct rig {
    struct device *ssds[RIG_SSDS];
    struct device *backend;
    bool dataless;
    uint64_t pieces;
    uint64_t spacing_bytes;

    struct engine *engine;
    struct volume *volume;
};

/* `error` may be NULL. */
void rig_require(int err, const char *what, const struct error *error);
double rig_number(const char *text);
double rig_now_s(void);

void rig_format(struct rig *rig);
void rig_start(struct rig *rig);
void rig_stop(struct rig *rig);

/* Reads every piece, so that it is cached. */
void rig_fill(struct rig *rig);
uint64_t rig_cached_bytes(struct rig *rig);

/* These send requests to random places in the pieces, one at a time, and give the nanoseconds that
 * each took. The first checks that all were hits. */
double rig_time_hits(struct rig *rig, uint64_t size_bytes, double seconds);
double rig_time_writes(struct rig *rig, uint64_t size_bytes, double seconds);
/* The same reads, on the backend itself. */
double rig_time_backend(struct rig *rig, uint64_t size_bytes, double seconds);
