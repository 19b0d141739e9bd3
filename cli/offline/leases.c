#include "cli/offline/leases.h"

#include <errno.h>
#include <stdlib.h>

#include "common/units.h"
#include "redundancy/superblock.h"

enum {
    WATCH_MS = 7000, /* two renewals */
    LOOK_MS = 100,
};

static bool read_lease(struct device *device, struct superblock *superblock)
{
    return device && device->remote && !superblock_read(device, NULL, superblock, NULL, NULL) &&
           superblock->owned;
}

static int look_again(struct device *const *devices, uint32_t count, const struct superblock *first,
                      struct error *error)
{
    struct superblock now;
    for (uint32_t i = 0; i < count; i++)
        if (read_lease(devices[i], &now) && superblock_is_newer(&now, &first[i]))
            return error_set(error, EBUSY,
                             "%s is in use by process %u on %s; stop that server first",
                             devices[i]->path, now.owner.pid, now.owner.host);
    return 0;
}

int leases_check(struct device *const *devices, uint32_t count, struct error *error)
{
    struct superblock *first = calloc(count + 1, sizeof(*first));
    if (!first)
        return error_set(error, ENOMEM, "out of memory");
    bool leased = false;
    for (uint32_t i = 0; i < count; i++)
        leased |= read_lease(devices[i], &first[i]);

    int err = 0;
    for (uint32_t waited_ms = 0; leased && !err && waited_ms < WATCH_MS; waited_ms += LOOK_MS) {
        runtime_sleep(runtime_system(), LOOK_MS * NS_PER_MS);
        err = look_again(devices, count, first, error);
    }
    free(first);
    return err;
}
