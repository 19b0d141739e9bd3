/* The timing of a hard disk with one head and no write cache. docs/faults.md gives the formulas.
 *
 * The model keeps its own time: an access starts when the last one was due to end, not when that
 * one's thread woke, so late wake-ups do not add up. It neither waits nor locks; the caller does.
 */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/queue.h>

struct disk_shape {
    uint64_t rpm;
    uint64_t mean_seek_ns;
    uint64_t bytes_per_s;
};

extern const struct disk_shape default_disk_shape;

struct disk_access {
    uint64_t offset;
    uint64_t size_bytes;
    pthread_cond_t turn; /* for the caller to wait on */

    TAILQ_ENTRY(disk_access) link;
    uint64_t arrived_ns;
    uint32_t times_passed_over;
    uint64_t due_ns; /* 0 until it has the head */
};

struct disk_model {
    struct disk_shape shape;
    uint64_t size_bytes;
    TAILQ_HEAD(, disk_access) queue; /* oldest first */
    struct disk_access *current;
    uint64_t head_offset; /* what passed under the head at free_ns */
    uint64_t free_ns;
    uint64_t late_ns; /* how long after its time the last access really ended */
    bool streaming;
};

/* The shape may be changed at any time. */
void disk_model_init(struct disk_model *model, uint64_t size_bytes);

/* Queues an access, which gets the head at once if that is free. */
void disk_model_arrive(struct disk_model *model, struct disk_access *access, uint64_t now_ns);
/* Ends an access, whether due or not. Returns one that has just got the head, or NULL. */
struct disk_access *disk_model_leave(struct disk_model *model, struct disk_access *access,
                                     uint64_t now_ns);
/* A flush takes no time, but what follows it must wait for its sector to come round. */
void disk_model_flush(struct disk_model *model);
