/* Every device that the server has open, with its role and its name.
 *
 * Changing it takes the server's admin lock. Reading it takes that or the server's lock, and a
 * device stays open for as long as either is held.
 */
#pragma once

#include "common/fault/fault.h"

enum role {
    ROLE_SSD,
    ROLE_LOG,
    ROLE_SPARE,
    ROLE_MEMBER,
    ROLE_BACKEND,
};

struct server;
struct served_volume;

struct held_device {
    struct held_device *next;
    struct device *device; /* inside a fault wrapper once it is named, if faults are stacked */
    enum role role;
    struct served_volume *volume; /* of a member or a backend */
    char name[FAULT_NAME_BYTES];
    char path[];
};

const char *role_name(enum role role);

/* A device that writing to `path` could change, or NULL. The newest of several. */
struct held_device *inventory_find(const struct server *server, const char *path);
struct held_device *inventory_of(const struct server *server, const struct device *device);

/* Says that the path cannot have the role, as it is already `other`. Returns -EEXIST. */
int inventory_clash(const char *path, enum role role, const struct held_device *other,
                    struct error *error);

/* Opens a device as its role requires. Returns -EEXIST if it already has one. */
int inventory_open(struct server *server, const char *path, enum role role, bool read_only,
                   struct held_device **held, struct error *error);
/* The same, for the path of a device that has dropped out but is still held. */
int inventory_reopen(struct server *server, const char *path, enum role role, bool read_only,
                     struct held_device **held, struct error *error);

/* The first call may change `held->device`, so it must come before anyone is given that. */
int inventory_name(struct server *server, struct held_device *held, const char *name);

void inventory_close(struct server *server, struct held_device *held);
/* Closes the volume's devices or, given NULL, the array's. */
void inventory_close_all(struct server *server, const struct served_volume *volume);

/* Of the device's start, where any new use of it would leave a mark. */
int inventory_checksum(const struct held_device *held, uint32_t *checksum, struct error *error);
/* Refuses a device that holds anything recognisable, and ends the message with `way_out`. */
int inventory_check_blank(const struct held_device *held, const char *way_out, struct error *error);

/* Whether a device's trouble is a mistake in the configuration, rather than a failure. */
bool inventory_is_mistake(int err);
