/* Which field of the status becomes which metric. */
#pragma once

#include <stddef.h>

enum metric_scope {
    SCOPE_SERVER,
    SCOPE_CLASS,
    SCOPE_DEVICE,
    SCOPE_VOLUME,
    SCOPE_REQUEST, /* each kind of request of each volume */
};

/* A name that ends in _total is a counter. A field that the status lacks gives no sample. */
struct metric {
    enum metric_scope scope;
    const char *field; /* with dots between nested objects; one that ends in _ns becomes seconds */
    const char *name;  /* without larder_ */
    const char *help;
};

extern const struct metric metrics[];
extern const size_t metric_count;
