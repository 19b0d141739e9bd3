#include "common/fault/disk-model.h"

#include <math.h>

#include "common/units.h"

enum {
    QUEUE_DEPTH = 32, /* the accesses that the drive can choose among, as with SATA */
    MAX_TIMES_PASSED_OVER = 128,
};

/* A random 4 KiB access takes 3.2 ms to seek and 3 ms to come round: 160 a second. */
const struct disk_shape default_disk_shape = {
    .rpm = 10000,
    .mean_seek_ns = 3220 * NS_PER_US,
    .bytes_per_s = 150 * MIB,
};

void disk_model_init(struct disk_model *model, uint64_t size_bytes)
{
    *model = (struct disk_model){.shape = default_disk_shape, .size_bytes = size_bytes};
    TAILQ_INIT(&model->queue);
}

static double rotation_ns(const struct disk_model *model)
{
    return 60.0 * NS_PER_S / (double)model->shape.rpm;
}

static double passing_ns(const struct disk_model *model, double size_bytes)
{
    return size_bytes * NS_PER_S / (double)model->shape.bytes_per_s;
}

/* The arm settles for a fixed time, and accelerates over the rest. Between two random places the
 * square root of the distance has a mean of 8/15. */
static double seek_ns(const struct disk_model *model, double distance_bytes)
{
    double mean_ns = (double)model->shape.mean_seek_ns;
    double settle_ns = mean_ns / 6;
    return settle_ns +
           (mean_ns - settle_ns) * 15 / 8 * sqrt(fabs(distance_bytes) / (double)model->size_bytes);
}

/* The data is one spiral, so a place comes under the head when the bytes before it would have
 * passed, give or take whole turns. */
static uint64_t positioning_ns(const struct disk_model *model, uint64_t offset, uint64_t start_ns)
{
    if (model->streaming && offset == model->head_offset)
        return 0;

    double turn_ns = rotation_ns(model);
    double distance_bytes = (double)offset - (double)model->head_offset;
    double ahead_ns = passing_ns(model, distance_bytes);
    double arm_ns = fabs(ahead_ns) < turn_ns ? 0 : seek_ns(model, distance_bytes);
    double wait_ns = fmod(ahead_ns - (double)(start_ns - model->free_ns) - arm_ns, turn_ns);
    return (uint64_t)(arm_ns + (wait_ns > 0 ? wait_ns : wait_ns + turn_ns));
}

static struct disk_access *choose(struct disk_model *model, uint64_t start_ns)
{
    struct disk_access *access = TAILQ_FIRST(&model->queue);
    struct disk_access *best = access;
    uint64_t best_ns = UINT64_MAX;

    if (access->times_passed_over >= MAX_TIMES_PASSED_OVER)
        return access;
    for (int seen = 0; access && access->arrived_ns <= start_ns && seen < QUEUE_DEPTH; seen++) {
        uint64_t cost_ns = positioning_ns(model, access->offset, start_ns);
        if (cost_ns < best_ns) {
            best = access;
            best_ns = cost_ns;
        }
        access->times_passed_over++;
        access = TAILQ_NEXT(access, link);
    }
    return best;
}

static struct disk_access *dispatch(struct disk_model *model)
{
    if (model->current || TAILQ_EMPTY(&model->queue))
        return NULL;

    uint64_t start_ns = max_u64(model->free_ns, TAILQ_FIRST(&model->queue)->arrived_ns);
    struct disk_access *access = choose(model, start_ns);
    TAILQ_REMOVE(&model->queue, access, link);
    access->due_ns = start_ns + positioning_ns(model, access->offset, start_ns) +
                     (uint64_t)passing_ns(model, (double)access->size_bytes) + 1;
    model->current = access;
    model->head_offset = access->offset + access->size_bytes;
    model->free_ns = access->due_ns;
    model->streaming = true;
    return access;
}

void disk_model_arrive(struct disk_model *model, struct disk_access *access, uint64_t now_ns)
{
    /* The client would have sent this sooner, had its last answer not been late. */
    access->arrived_ns = minus_u64(now_ns, model->late_ns);
    model->late_ns = 0;
    access->times_passed_over = 0;
    access->due_ns = 0;
    TAILQ_INSERT_TAIL(&model->queue, access, link);
    dispatch(model);
}

struct disk_access *disk_model_leave(struct disk_model *model, struct disk_access *access,
                                     uint64_t now_ns)
{
    if (access != model->current) {
        TAILQ_REMOVE(&model->queue, access, link);
        return NULL;
    }
    model->current = NULL;
    model->late_ns = min_u64(minus_u64(now_ns, access->due_ns), (uint64_t)rotation_ns(model));
    model->free_ns = min_u64(model->free_ns, now_ns);
    return dispatch(model);
}

void disk_model_flush(struct disk_model *model)
{
    model->streaming = false;
}
