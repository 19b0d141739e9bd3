/* The owner's lease, which keeps a second server off members that no local lock guards.
 *
 * The owner rewrites the superblock every few seconds. Another server watches it for longer than
 * that before it takes over, and an owner that has been silent looks before it writes again.
 */
#include <errno.h>
#include <string.h>

#include "common/log.h"
#include "redundancy/array-internal.h"

#define RENEW_NS (3 * NS_PER_S)
#define OVERDUE_NS (9 * NS_PER_S)
#define TAKEOVER_NS (15 * NS_PER_S)
#define WATCH_STEP_NS (500 * NS_PER_MS)

void array_begin_lease(struct array *array)
{
    array->lease_renewed_ns = runtime_now_ns(array->runtime);
    array->lease_renewed_wall_s = runtime_wall_s(array->runtime);
}

/* Finds a member whose superblock is newer than `known`, or as new and under another lease. */
static bool find_rival(struct array *array, const struct superblock *known, struct owner *rival)
{
    EACH_MEMBER (member, array->readable) {
        struct superblock found;
        struct device *device = array_hold(array, member, DEVICE_OP_READ);
        if (!device)
            continue;
        int err = superblock_read(device, array->shape.cipher, &found, NULL, NULL);
        if (err == -ETIMEDOUT)
            array_take_out(array, member, "a request timed out");
        array_let_go(array, member);

        if (!err && memcmp(&found.uuid, &known->uuid, sizeof(found.uuid)) == 0 &&
            (superblock_is_newer(&found, known) ||
             (!superblock_is_newer(known, &found) && found.lease_id != known->lease_id))) {
            *rival = found.owner;
            return true;
        }
    }
    return false;
}

static int refuse(const struct owner *owner, struct error *error)
{
    return error_set(error, EBUSY,
                     "the array is in use by process %u on %s; stop that server first", owner->pid,
                     owner->host);
}

/* What looks like a rival's work may have been there all along, behind a read error. */
static int refuse_newer(const struct array *array, const struct owner *rival, struct error *error)
{
    int err = refuse(rival, error);
    return array->copy_was_hidden ? -ERESTART : err;
}

int array_check_lease(struct array *array, const struct array_setup *setup, struct error *error)
{
    const struct superblock *superblock = &array->superblock;
    struct owner rival;

    if (!array->leased || !superblock->owned)
        return 0;
    if (memcmp(&superblock->owner.boot, &setup->owner.boot, sizeof(struct uuid)) == 0) {
        bool lives = setup->owner_lives && setup->owner_lives(&superblock->owner);
        return lives ? refuse(&superblock->owner, error) : 0;
    }

    log_line(LOG_LEVEL_INFO, "waiting %u s to see whether %s still serves the array",
             (unsigned)(TAKEOVER_NS / NS_PER_S), superblock->owner.host);
    for (uint64_t waited_ns = 0; waited_ns < TAKEOVER_NS; waited_ns += WATCH_STEP_NS) {
        runtime_sleep(array->runtime, WATCH_STEP_NS);
        if (find_rival(array, superblock, &rival))
            return refuse_newer(array, &rival, error);
    }
    return 0;
}

static bool lost_to_rival(struct array *array, struct owner *rival)
{
    pthread_mutex_lock(&array->mutex);
    struct superblock known = array->superblock;
    pthread_mutex_unlock(&array->mutex);

    if (!find_rival(array, &known, rival))
        return false;

    array->usurped = true;
    LOCK_SCOPE(&array->mutex);
    array->read_only = 0;
    EACH_MEMBER (member, array->readable)
        array_set_state(array, member, MEMBER_OUT);
    return true;
}

int array_take_ownership(struct array *array, struct error *error)
{
    struct owner rival;

    if (array->leased && lost_to_rival(array, &rival))
        return refuse_newer(array, &rival, error);
    EACH_MEMBER (member, array->readable) {
        if (array->members[member].needs_erase && superblock_erase(array->members[member].device))
            array_take_out(array, member, "it cannot be written");
    }

    array->superblock.owned = true;
    array->superblock.owner = array->owner;
    runtime_random(array->runtime, &array->superblock.lease_id, sizeof(uint64_t));
    array_begin_lease(array);
    if (array_publish(array))
        return error_set(error, EIO, "no SSD of the array can be written; check the devices");
    return array->leased && lost_to_rival(array, &rival) ? refuse(&rival, error) : 0;
}

bool array_lease_due(struct array *array, bool urgent)
{
    if (!array->leased || !array->readable)
        return false;
    uint64_t renewed_ns = array->lease_renewed_ns;
    uint64_t renewed_wall_s = array->lease_renewed_wall_s;
    /* Only the wall clock shows that the host has slept. If it was set, one renewal comes early. */
    return runtime_now_ns(array->runtime) - renewed_ns > (urgent ? OVERDUE_NS : RENEW_NS) ||
           runtime_wall_s(array->runtime) - renewed_wall_s > OVERDUE_NS / NS_PER_S;
}

void array_report_takeover(const struct owner *rival)
{
    log_event(LOG_LEVEL_ERROR, "array-taken",
              "process %u on %s has taken the array over, so every request fails here; stop this "
              "server",
              rival->pid, rival->host);
}

int array_renew_lease(struct array *array)
{
    struct owner rival;

    if (lost_to_rival(array, &rival)) {
        array_report_takeover(&rival);
        return -ENODEV;
    }
    uint64_t start_ns = runtime_now_ns(array->runtime);
    uint64_t start_wall_s = runtime_wall_s(array->runtime);
    int err = array_publish(array);
    if (err)
        return err;
    array->lease_renewed_ns = start_ns;
    array->lease_renewed_wall_s = start_wall_s;
    return 0;
}

bool array_usurped(const struct array *array)
{
    return array->usurped;
}
