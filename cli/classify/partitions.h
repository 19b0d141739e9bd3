/* Finds the partitions of a device, and what each one holds. */
#pragma once

#include "cli/classify/ranges.h"
#include "common/device.h"

enum {
    MAX_PARTITIONS = 256
};

struct partition {
    uint32_t number;         /* as Linux counts; 0 for a device with no partition table */
    struct byte_range range; /* within the device, whatever the table says */
    char type[32];           /* as libblkid names it; "" if unknown */
    char name[32];           /* for messages: "partition 2", or "the volume" */
    bool unreadable;         /* its type is unknown because reads failed */
};

struct partition_map {
    struct partition partitions[MAX_PARTITIONS];
    uint32_t count;
    struct ranges table; /* the sectors of the partition table itself */
};

/* A device with no MBR or GPT is one partition. Free the map whether this succeeds or not. */
int partition_map_read(struct device *device, struct partition_map *map, struct error *error);
void partition_map_free(struct partition_map *map);

bool partition_is_ext(const struct partition *partition);
/* Says what a partition holds in place of an ext file system. */
void partition_explain(const struct partition *partition, struct error *reason);
