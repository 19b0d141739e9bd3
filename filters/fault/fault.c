/* larder-fault makes the service wrap each of its devices in one that fails on request. Alone over
 * a stock plugin, it serves the clients itself, from that plugin as the device named backend. */
#include "filters/filter.h"

const struct filter_kind this_filter = {
    .layer = LAYER_FAULT,
    .name = "larder-fault",
    .description = "Fails, corrupts, slows or cuts the power of any named device.",
    .may_serve = true,
};
