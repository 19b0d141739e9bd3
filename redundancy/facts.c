/* What the state folder must know, because the SSDs that need to hear it are out. */
#include <errno.h>
#include <string.h>

#include "common/log.h"
#include "redundancy/array-internal.h"

static struct array_facts begin_edit(struct array *array)
{
    LOCK_SCOPE(&array->mutex);
    while (array->facts_busy)
        runtime_wait(array->runtime, &array->facts_idle, &array->mutex, WAIT_FOREVER);
    array->facts_busy = true;
    return array->facts;
}

static bool same_facts(const struct array_facts *a, const struct array_facts *b)
{
    return a->highest_epoch == b->highest_epoch && a->written_epoch == b->written_epoch &&
           a->written_members == b->written_members && a->abandoned_epoch == b->abandoned_epoch &&
           a->clean_void_epoch == b->clean_void_epoch &&
           memcmp(a->written_tokens, b->written_tokens, sizeof(a->written_tokens)) == 0;
}

static int end_edit(struct array *array, const struct array_facts *facts)
{
    struct facts_store *store = array->facts_store;
    int err = 0;

    if (!same_facts(facts, &array->facts))
        err = store ? store->save(store, &array->shape.uuid, facts) : -ENOTSUP;

    LOCK_SCOPE(&array->mutex);
    if (!err)
        array->facts = *facts;
    array->facts_busy = false;
    runtime_wake(array->runtime, &array->facts_idle);
    return err;
}

uint64_t array_reserve_epoch(struct array *array, uint64_t current)
{
    struct array_facts facts = begin_edit(array);
    facts.highest_epoch = max_u64(facts.highest_epoch, current) + 1;
    /* A later epoch would end the void, so the void goes along until the journal is rid of it. */
    if (array->holds_void && facts.abandoned_epoch >= current)
        facts.abandoned_epoch = max_u64(facts.abandoned_epoch, facts.highest_epoch);
    if (array->holds_void)
        facts.clean_void_epoch = max_u64(facts.clean_void_epoch, facts.highest_epoch);

    /* Without the record, SSDs that were served apart are refused together instead of sorted. */
    int err = end_edit(array, &facts);
    return err && array->holds_void ? current : facts.highest_epoch;
}

static void record_written_members(struct array *array)
{
    struct array_facts facts = begin_edit(array);

    pthread_mutex_lock(&array->mutex);
    uint64_t version = array->version;
    member_set members = array_complete_members(array);
    /* In the first epoch no member has ever been out. */
    if (!array->members_changed && members && array->superblock.epoch > 1) {
        facts.written_epoch = array->superblock.epoch;
        facts.written_members = members;
        for (size_t i = 0; i < MAX_MEMBERS; i++)
            facts.written_tokens[i] = array->superblock.members[i].token;
    }
    pthread_mutex_unlock(&array->mutex);

    int err = end_edit(array, &facts);
    if (err && array->facts_store)
        log_line(LOG_LEVEL_WARNING,
                 "cannot write to the state folder (%s), so a stale SSD would not be recognised if "
                 "it were served alone; check state-dir=",
                 strerror(-err));
    array->noted_version = version;
}

void array_note_change(struct array *array)
{
    if (array->noted_version == array->version)
        return;
    array->changed = true;
    record_written_members(array);
}

void array_note_published(struct array *array)
{
    if (array->changed)
        record_written_members(array);
}

int array_abandon(struct array *array, bool everything)
{
    struct array_facts facts = begin_edit(array);

    pthread_mutex_lock(&array->mutex);
    facts.highest_epoch = max_u64(facts.highest_epoch, array->superblock.epoch);
    pthread_mutex_unlock(&array->mutex);
    facts.clean_void_epoch = facts.highest_epoch;
    if (everything)
        facts.abandoned_epoch = facts.highest_epoch;
    return end_edit(array, &facts);
}

int array_clear_void(struct array *array, struct error *error)
{
    struct array_facts facts = begin_edit(array);

    pthread_mutex_lock(&array->mutex);
    uint64_t epoch = array->superblock.epoch;
    bool applies = facts.abandoned_epoch >= epoch || facts.clean_void_epoch >= epoch;
    array->members_changed |= applies;
    array->holds_void = false;
    pthread_mutex_unlock(&array->mutex);

    /* The void ends with the epochs used so far, and the array moves on to a later one. */
    facts.highest_epoch = max_u64(facts.highest_epoch, epoch);
    if (applies) {
        if (facts.abandoned_epoch >= epoch)
            facts.abandoned_epoch = facts.highest_epoch;
        facts.clean_void_epoch = facts.highest_epoch;
    }
    int err = end_edit(array, &facts);
    if (err && applies)
        return error_set(error, -err,
                         "cannot write to the state folder: %s; check state-dir=", strerror(-err));
    if (applies && array_publish(array))
        return error_set(error, EIO, "no SSD of the array can be written; check the devices");
    return 0;
}
