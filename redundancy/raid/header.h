/* A member's header: who it is, who the others are, and the write intents. docs/raid-format.md has
 * the format. Each member has two slots that are written in turn, so that one is always whole.
 */
#pragma once

#include "redundancy/raid/keeper.h"

enum seat_state {
    SEAT_ONLINE,
    SEAT_REBUILDING,
    SEAT_OUT,
};

/* A place in the RAID, and the disk that holds it. */
struct seat {
    uint64_t disk_id;
    enum seat_state state;
    uint64_t rebuilt_rows;
};

struct raid_header {
    struct uuid uuid;
    struct raid_layout layout;
    uint32_t index;
    uint64_t disk_id;
    uint64_t generation;
    uint64_t floor_generation; /* every member that is not out has reached this one */
    uint64_t stamp;            /* rises in each run that writes data */
    uint64_t salt;             /* of the pattern that marks lost sectors */
    uint64_t journal_epoch;    /* 0: the journal is empty */
    struct keeper_mark mark;
    struct seat seats[RAID_MAX_MEMBERS];
    uint8_t intents[MAX_REGIONS];
    bool damaged[MAX_REGIONS]; /* may hold lost sectors */
    bool outbids; /* no disk that it leaves out can have this generation, or a later one */
};

void raid_header_encode(const struct raid_header *header, void *block);
int raid_header_decode(const void *block, struct raid_header *header);

/* Gives the newer of a device's two headers, and the slot that it is in. Fails as
 * raid_read_label() does. */
int raid_header_read(struct device *device, struct raid_header *header, uint32_t *slot,
                     struct error *error);

/* Overwrites all that comes before the data, and flushes. */
int raid_header_install(struct device *device, const struct raid_header *header);

struct raid_shape raid_shape_of(const struct raid_layout *layout);
void raid_member_name(uint32_t index, char name[MEMBER_NAME_BYTES]);
