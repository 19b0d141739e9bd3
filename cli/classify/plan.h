/* Decides which tags a volume should get. Nothing here speaks to the server.
 *
 * No two groups of a plan share a block. The operator's own tags come first, then metadata, then
 * the file rules in their order.
 */
#pragma once

#include "cli/classify/ranges.h"
#include "cli/classify/rules.h"
#include "common/device.h"

#define NO_BUDGET UINT64_MAX

struct plan_request {
    uint64_t volume_bytes; /* as the server has it; 0 without one */
    uint32_t partition;    /* 0: all of them */
    bool metadata;
    bool write_through;
    uint64_t budget_bytes; /* of metadata in class 0 */
    bool mounted;          /* the rules' paths are this host's */
    struct file_rules rules;
    struct ranges reserved; /* settled; has tags that must stay */
    struct ranges spent;    /* settled; metadata that earlier runs put in class 0 */
};

/* An isolated_work for a `struct plan_request`. docs/classify.md lists the fields that it adds to
 * `result`: `partitions`, `tags` and `notes`. */
int plan_make(struct device *device, const void *plan_request, json_t *result, struct error *error);
