/* larder-delta makes the cache defer the parity of the plugin's RAIDs. nbdkit has no request for
 * "write without parity", so the engine calls the RAID itself, and nothing foreign may lie between.
 */
#include "filters/filter.h"

const struct filter_kind this_filter = {
    .layer = LAYER_DELTA,
    .name = "larder-delta",
    .description = "Turns small RAID writes beneath larder-cache into a data write and a delta.",
};
