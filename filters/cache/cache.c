/* larder-cache serves the clients from the engine's volumes. It opens no connection beneath for
 * them: the engine reaches each backend through one context that all its threads share. */
#include "filters/filter.h"

const struct filter_kind this_filter = {
    .layer = LAYER_CACHE,
    .name = "larder-cache",
    .description = "Caches the disk beneath on SSDs, persistently.",
    .may_serve = true,
};
