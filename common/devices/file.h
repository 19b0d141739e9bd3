/* A regular file or a block device.
 *
 * With DEVICE_DIRECT it bypasses the page cache, and honours timeout_ms where io_uring is allowed.
 * A trim always does. While the kernel holds a request that timed out, all others fail, so that
 * none is overtaken.
 */
#pragma once

#include "common/devices/align.h"
#include "common/devices/flush-watch.h"
#include "common/devices/local.h"
#include "common/devices/ring.h"

int file_device_open(const char *path, uint32_t flags, struct device **device, struct error *error);

/* How device_run() puts a request on a ring. */
struct file_job {
    struct ring_job job;
    struct device *device;
    union {
        struct claim claim;
        struct flush_ticket ticket;
    };
};

/* True for a valid request to a direct file that needs no more than one job. */
bool file_job_suits(const struct device_request *request);
struct ring_job *file_job_begin(struct file_job *job, const struct device_request *request);
/* Call once all the jobs that this thread began are done. */
int file_job_result(struct file_job *job);
