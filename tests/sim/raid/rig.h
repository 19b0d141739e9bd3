/* A RAID and its delta layer on simulated members, with a fake shelf in place of the engine.
 *
 * Every request goes past the model, which ends the program if it finds wrong data. Whether a
 * request may fail is for the caller to judge.
 */
#pragma once

#include "cache-core/delta/delta.h"
#include "redundancy/raid/raid.h"
#include "tests/sim/disk.h"
#include "tests/sim/model.h"
#include "tests/sim/raid/fake-shelf.h"

struct rig_shape {
    uint32_t level;
    uint32_t members;
    uint64_t chunk_bytes;
    uint64_t data_bytes;   /* on each member, roughly */
    uint64_t budget_pages; /* of the shelf; 0: no delta layer */
    bool delta_sync;
    uint32_t preempt_one_in;
};

struct rig {
    struct rig_shape shape;
    struct raid_shape raid_shape;
    struct host host;
    struct disk *disks[RAID_MAX_MEMBERS]; /* those that are `down` are left out at a start */
    struct disk *rival; /* one more to offer, after a replace that was cut short */
    struct fake_shelf shelf;
    struct volume_options options;
    struct model *model;
    uint64_t size_bytes;

    /* The old blocks that a write-through cache would hold. */
    uint8_t *bases;
    bool *has_base;

    bool read_only;
    bool in_order; /* the members are not shuffled, so the first wins a tie */
    struct raid *raid;
    struct delta *delta;
    struct device *device;
};

/* Formats the members, and fills the RAID. Leaves it stopped. */
struct rig *rig_create(const struct rig_shape *shape);
void rig_destroy(struct rig *rig);
struct disk *rig_new_disk(struct rig *rig);
int rig_format(struct rig *rig, struct error *error);

int rig_open(struct rig *rig, bool with_deltas, struct error *error);
/* Opens it as the shape says, and requires that to work. */
void rig_start(struct rig *rig);
/* Both free the process, and restart the host. A crash that has happened already keeps its kind. */
int rig_stop(struct rig *rig);
void rig_crash(struct rig *rig, enum crash_kind kind);

int rig_read(struct rig *rig, struct range range);
int rig_write(struct rig *rig, struct range range);
/* Changes part of one block as the cache does on a write hit. Nothing else may use the block. */
int rig_change(struct rig *rig, struct range range);
int rig_flush(struct rig *rig);

/* Reads block by block, and returns how many failed. Each must be listed as lost. */
uint64_t rig_read_all(struct rig *rig);
/* Writes every lost range anew, or has the RAID zero them. */
int rig_overwrite_lost(struct rig *rig, bool accept);

/* Puts a blank disk in the member's place. */
int rig_replace(struct rig *rig, uint32_t index, struct error *error);
/* Does background work until there has been none for some seconds. */
void rig_settle(struct rig *rig);
struct raid_status rig_status(struct rig *rig);
