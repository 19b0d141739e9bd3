/* What lies beneath a simulated volume. Each kind of backend is one file that fills these calls. */
#pragma once

#include "common/units.h"
#include "recovery/engine.h"
#include "tests/sim/disk.h"
#include "tests/sim/model.h"
#include "tests/sim/shape.h"

struct backend;

struct backend_ops {
    /* In each new process: sets `backend` and `raid` in the set-up. */
    int (*open)(struct backend *backend, struct volume_setup *setup, struct error *error);
    /* The next three may be NULL. Background work, a clean stop, and freeing without I/O. */
    bool (*step)(struct backend *backend);
    int (*stop)(struct backend *backend);
    void (*close)(struct backend *backend);

    void (*cut_power)(struct backend *backend);
    /* What the bare backend would hold after a power cut now. Must not wait. */
    void (*copy_after_cut)(struct backend *backend, uint8_t *image);
    /* These count up: changes to its data, and faults that may make a client's request fail. */
    uint64_t (*changes)(struct backend *backend);
    uint64_t (*errors)(struct backend *backend);
    /* Starts a fault, and ends it a while later or when the process dies. */
    void (*harm)(struct backend *backend);
    void (*mend)(struct backend *backend);
    void (*destroy)(struct backend *backend);
};

/* An implementation embeds this as its first member. */
struct backend {
    const struct backend_ops *ops;
    struct model *model; /* the volume's, made with the backend's first contents */
    uint64_t size_bytes;
    struct disk *disk; /* NULL unless it is one plain disk */
    bool hides_data;   /* copy_after_cut() cannot tell just now */
};

/* `name` is the volume's, and must outlive the backend. */
struct backend *plain_backend_create(struct host *host, const char *name, const struct shape *shape,
                                     const struct volume_shape *volume);
struct backend *raid_backend_create(struct host *host, const char *name, const struct shape *shape,
                                    const struct volume_shape *volume);
