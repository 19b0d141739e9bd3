/* larder-array lets the cache beneath it use several SSDs and spares. The engine finds each block's
 * class from its state and its tags, so no request has to stop here. */
#include "filters/filter.h"

const struct filter_kind this_filter = {
    .layer = LAYER_ARRAY,
    .name = "larder-array",
    .description = "Spreads larder-cache over an array of SSDs, with redundancy by class.",
};
