/* device_run() sends each request the cheapest way that keeps it parallel to the others. */

#include "common/device.h"

#include "common/devices/file.h"
#include "common/devices/pool.h"
#include "common/units.h"

/* Enough to keep any array busy. Writes on a ring are copied, so this bounds their memory. */
#define WAVE_WRITE_BYTES (16 * MIB)

/* A wrapper with nothing to do must not keep its file off the ring. */
static struct device_request unwrapped(const struct device_request *request)
{
    struct device_request inner = *request;
    const struct device_ops *ops = request->device->ops;
    struct device *stand_in = ops->stand_in ? ops->stand_in(request->device) : NULL;

    if (stand_in)
        inner.device = stand_in;
    return inner;
}

struct ringed {
    struct device_request unwrapped;
    int *result;
};

static void run_on_ring(struct ring *ring, const struct ringed *requests, size_t count)
{
    struct file_job file_jobs[RING_JOBS];
    struct ring_job *jobs[RING_JOBS];

    for (size_t i = 0; i < count; i++)
        jobs[i] = file_job_begin(&file_jobs[i], &requests[i].unwrapped);
    ring_run(ring, jobs, count);
    for (size_t i = 0; i < count; i++)
        *requests[i].result = file_job_result(&file_jobs[i]);
}

static bool is_immediate(const struct device_request *request)
{
    return request->device->immediate ||
           (request->op == DEVICE_OP_READ && request->device->immediate_reads);
}

static void run_together(struct device_request *requests, size_t count)
{
    struct ringed ringed[RING_JOBS];
    struct device_request *pooled[RING_JOBS];
    struct pool_batch batch = {.requests = pooled};
    struct ring *ring = NULL;
    size_t ringed_count = 0;

    for (struct device_request *request = requests; request < requests + count; request++) {
        struct device_request inner = unwrapped(request);
        if (is_immediate(request))
            request_run(request);
        else if (file_job_suits(&inner) && (ring || (ring = ring_take())))
            ringed[ringed_count++] = (struct ringed){inner, &request->result};
        else
            pooled[batch.count++] = request;
    }

    /* A pooled request may wait for a job on the ring, so the caller attends to the ring first. */
    if (batch.count)
        pool_start(&batch, !ring);
    if (ring)
        run_on_ring(ring, ringed, ringed_count);
    if (batch.count)
        pool_finish(&batch);
}

static size_t wave_length(const struct device_request *requests, size_t count)
{
    uint64_t written_bytes = 0;
    size_t length = 0;

    for (; length < min_u64(count, RING_JOBS) && written_bytes < WAVE_WRITE_BYTES; length++) {
        if (requests[length].op == DEVICE_OP_WRITE)
            written_bytes += requests[length].size_bytes;
    }
    return length;
}

void device_run(struct device_request *requests, size_t count)
{
    if (count == 1) {
        request_run(requests);
        return;
    }
    for (size_t done = 0, length; done < count; done += length) {
        length = wave_length(requests + done, count - done);
        run_together(requests + done, length);
    }
}
