/* Putting an array together from the devices that were offered, in any order and of any age. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/log.h"
#include "common/size.h"
#include "redundancy/array-internal.h"

enum {
    MAX_OFFERS = MAX_OFFERED_SSDS + 1
};

struct offer {
    struct device *device;
    struct superblock superblock;
    struct superblock_copies copies;
    bool valid;
};

struct assembly {
    const struct array_setup *setup;
    struct array *array;
    struct array_past *past;
    struct error *error;
    struct offer offers[MAX_OFFERS];
    uint32_t count;
    const struct offer *newest;
    bool log_is_unknown; /* it may be the array's own, and must not be erased as a new one */
};

static bool same_array(const struct superblock *a, const struct superblock *b)
{
    return memcmp(&a->uuid, &b->uuid, sizeof(a->uuid)) == 0;
}

static int read_offer(struct assembly *assembly, struct offer *offer)
{
    int err = superblock_read(offer->device, assembly->array->shape.cipher, &offer->superblock,
                              &offer->copies, assembly->error);
    offer->valid = !err;
    if (offer->device == assembly->setup->log)
        assembly->log_is_unknown = superblock_is_unknown(err, &offer->copies);
    if (!err && (!assembly->newest ||
                 superblock_is_newer(&offer->superblock, &assembly->newest->superblock)))
        assembly->newest = offer;
    return err;
}

static int read_ssds(struct assembly *assembly)
{
    const struct array_setup *setup = assembly->setup;
    const struct offer *first = NULL;
    int err = 0;

    if (setup->ssd_count >= MAX_OFFERS)
        return error_set(assembly->error, EINVAL, "an array has at most %d SSDs", MAX_SSDS);
    for (uint32_t i = 0; i < setup->ssd_count; i++) {
        struct offer *offer = &assembly->offers[assembly->count++];
        offer->device = setup->ssds[i];
        err = read_offer(assembly, offer);
        if (err == -EPROTONOSUPPORT)
            return err;
        if (!err && first && !same_array(&first->superblock, &offer->superblock))
            return error_set(assembly->error, EXDEV,
                             "%s and %s belong to different arrays; list the SSDs of one",
                             first->device->path, offer->device->path);
        if (!err && !first)
            first = offer;
    }
    return first || setup->log ? 0 : err;
}

static int read_log(struct assembly *assembly)
{
    const struct offer *ssd = assembly->newest;
    struct offer *offer = &assembly->offers[assembly->count];

    if (!assembly->setup->log)
        return ssd ? 0 : error_set(assembly->error, EINVAL, "no SSD was given; add ssd=DEVICE");
    offer->device = assembly->setup->log;
    int err = read_offer(assembly, offer);
    if (err == -EPROTONOSUPPORT || (err && !ssd))
        return err;

    if (!err && (!ssd || same_array(&ssd->superblock, &offer->superblock)))
        assembly->count++;
    else
        assembly->newest = ssd;
    return 0;
}

static int unwrap_any(struct assembly *assembly, struct wrapped_key *opened)
{
    const struct array_setup *setup = assembly->setup;
    struct cipher **cipher = &assembly->array->shape.cipher;

    *opened = assembly->newest->superblock.wrapped_key;
    int err = cipher_unwrap(setup->runtime, opened, setup->key, cipher, assembly->error);
    /* The newest superblock may be a forgery, which only the key can show. */
    for (uint32_t i = 0; i < assembly->count && err; i++) {
        *opened = assembly->offers[i].superblock.wrapped_key;
        if (assembly->offers[i].valid && assembly->offers[i].superblock.encrypted)
            err = cipher_unwrap(setup->runtime, opened, setup->key, cipher, assembly->error);
    }
    return err;
}

static int unlock(struct assembly *assembly)
{
    const char *path = assembly->newest->device->path;
    struct wrapped_key opened;

    if (!assembly->setup->key && !assembly->newest->superblock.encrypted)
        return 0;
    if (!assembly->setup->key)
        return error_set(assembly->error, EACCES, "%s is encrypted; pass key-file=", path);

    bool encrypted = false;
    for (uint32_t i = 0; i < assembly->count; i++)
        encrypted |= assembly->offers[i].valid && assembly->offers[i].superblock.encrypted;
    if (!encrypted)
        return error_set(assembly->error, EINVAL,
                         "%s is not encrypted; leave key-file= out, or format with --key-file",
                         path);
    int err = unwrap_any(assembly, &opened);
    if (err)
        return err;

    assembly->newest = NULL;
    for (uint32_t i = 0; i < assembly->count; i++)
        err = read_offer(assembly, &assembly->offers[i]);
    if (!assembly->newest)
        return err;
    if (memcmp(&opened, &assembly->newest->superblock.wrapped_key, sizeof(opened)) != 0)
        return error_set(assembly->error, EACCES,
                         "the array's key has been changed; pass the new one in key-file=");
    return 0;
}

static int adopt_newest(struct assembly *assembly)
{
    struct array *array = assembly->array;
    const struct superblock *superblock = &assembly->newest->superblock;

    array->superblock = *superblock;
    array->shape.uuid = superblock->uuid;
    array->shape.chunk_bytes = superblock->chunk_bytes;
    array->shape.journal_bytes = superblock->journal_bytes;
    array->shape.first_chunks = superblock->first_chunks;
    array->shape.peak_chunks = superblock->peak_chunks;
    array->durable_round = superblock->anchor.confirmed_round;
    assembly->past->anchor = superblock->anchor;
    assembly->past->scrubbed_s = superblock->scrubbed_s;
    assembly->past->stopped_cleanly = !superblock->owned;

    int err = ring_build(&array->ring, superblock);
    for (size_t i = 0; i < MAX_MEMBERS && !err; i++) {
        if (superblock->members[i].state != MEMBER_UNUSED)
            err = chunk_pool_create(&array->members[i].pool, superblock->members[i].chunks);
    }
    if (err)
        return error_set(assembly->error, -err, "out of memory while opening the array");

    struct facts_store *store = array->facts_store;
    err = store ? store->load(store, &superblock->uuid, &array->facts) : 0;
    if (err)
        return error_set(assembly->error, -err,
                         "cannot read what the state folder knows of the array: %s; check "
                         "state-dir=",
                         strerror(-err));
    assembly->past->all_void = array->facts.abandoned_epoch >= superblock->epoch;
    assembly->past->clean_void = array->facts.clean_void_epoch >= superblock->epoch;
    array->holds_void = assembly->past->all_void || assembly->past->clean_void;
    return 0;
}

/* True if this device went on without a member of the newest superblock, which then went on without
 * it. */
static bool went_on_without(const struct offer *offer, const struct superblock *newest,
                            uint32_t member)
{
    const struct member_record *mine = &newest->members[member];
    const struct member_record *theirs = &offer->superblock.members[member];

    if (theirs->token != mine->token ||
        (theirs->state != MEMBER_OUT && theirs->state != MEMBER_RETIRED))
        return false;
    return offer->superblock.epoch >= mine->joined_epoch && superblock_member_is_complete(mine);
}

/* Any device of the newest epoch may be the witness: the others may have joined it later. */
static bool was_served_apart(const struct assembly *assembly, const struct offer *offer)
{
    const struct superblock *newest = &assembly->newest->superblock;

    for (const struct offer *other = assembly->offers; other < assembly->offers + assembly->count;
         other++) {
        if (other->valid && other->superblock.epoch == newest->epoch &&
            went_on_without(offer, newest, other->superblock.self))
            return true;
    }
    return false;
}

static int check_lineage(struct assembly *assembly, const struct offer *offer)
{
    struct array *array = assembly->array;
    uint64_t epoch = assembly->newest->superblock.epoch;
    struct member_record *record = &array->superblock.members[offer->superblock.self];

    if (!was_served_apart(assembly, offer))
        return 0;
    if (epoch == offer->superblock.epoch || array->facts.highest_epoch < epoch)
        return error_set(assembly->error, EXDEV,
                         "%s and %s were each served without the other; start with the one that "
                         "holds the data you want, then `larder replace` the other",
                         assembly->newest->device->path, offer->device->path);
    if (record->state != MEMBER_OUT)
        array_set_state(array, offer->superblock.self, MEMBER_OUT);
    record->doubt_after_round = 0;
    return 0;
}

static int seat_offer(struct assembly *assembly, const struct offer *offer)
{
    struct array *array = assembly->array;
    uint32_t index = offer->superblock.self;
    struct member *member = &array->members[index];
    const struct member_record *record = &array->superblock.members[index];
    const char *path = offer->device->path;

    if (record->state == MEMBER_UNUSED || record->state == MEMBER_RETIRED ||
        record->token != offer->superblock.members[index].token) {
        if (offer->device != assembly->setup->log)
            log_line(LOG_LEVEL_WARNING, "%s is no longer part of the array, and is ignored", path);
        return 0;
    }
    if (member->device)
        return error_set(assembly->error, EEXIST,
                         "%s and %s are copies of the same SSD; list only one of them",
                         member->device->path, path);
    if (offer->device == assembly->setup->log && !record->is_log)
        return error_set(assembly->error, EINVAL,
                         "%s is an SSD of the array; pass it as ssd=", path);
    if (superblock_chunks_on(&array->superblock, offer->device->size_bytes) < record->chunks) {
        log_line(LOG_LEVEL_WARNING, "%s has shrunk to %s, and is left out", path,
                 size_format(offer->device->size_bytes).text);
        return 0;
    }
    member->device = offer->device;
    member->remote = offer->device->remote;
    member->known_round = offer->superblock.anchor.confirmed_round;
    member->first_copy = (offer->copies.newer + 1) % SUPERBLOCK_COPIES;
    array->copy_was_hidden |= offer->copies.hidden;
    if (record->state == MEMBER_OUT)
        array_doubt_since(array, &offer->superblock);
    array->leased = array->leased || (member->remote && !array->shape.read_only);
    return check_lineage(assembly, offer);
}

static int seat_members(struct assembly *assembly)
{
    struct array *array = assembly->array;

    for (uint32_t i = 0; i < assembly->count; i++) {
        int err = assembly->offers[i].valid ? seat_offer(assembly, &assembly->offers[i]) : 0;
        if (err)
            return err;
    }
    for (uint32_t i = 0; i < MAX_MEMBERS; i++) {
        const struct member_record *record = &array->superblock.members[i];
        char name[MEMBER_NAME_BYTES];

        if (record->state == MEMBER_UNUSED || record->state == MEMBER_RETIRED)
            continue;
        if (array->members[i].device) {
            if (record->state == MEMBER_OUT)
                array_set_state(array, i, MEMBER_JOINING);
            continue;
        }
        /* It was being added when the server died, and holds nothing. */
        if (!record->joined_epoch) {
            array_set_state(array, i, MEMBER_RETIRED);
            continue;
        }
        if (record->state != MEMBER_OUT)
            array_set_state(array, i, MEMBER_OUT);
        superblock_member_name(record, name);
        log_event(LOG_LEVEL_WARNING, "device-missing",
                  "%s is missing; bring it back, or `larder replace %s DEVICE`", name, name);
    }
    array_touch(array);
    return 0;
}

static bool has_written_member(const struct array *array, member_set members)
{
    EACH_MEMBER (member, members & array->facts.written_members) {
        uint64_t token = array->facts.written_tokens[member];
        if (!token || token == array->superblock.members[member].token)
            return true;
    }
    return false;
}

static int refuse_stale(struct assembly *assembly)
{
    struct array *array = assembly->array;
    const struct array_facts *facts = &array->facts;
    member_set current = array_complete_members(array);

    /* If one of the members that took the later writes is here, someone restored it on purpose. */
    bool superseded = facts->written_epoch > array->superblock.epoch &&
                      facts->written_epoch > facts->abandoned_epoch &&
                      !has_written_member(array, current);
    if (current && !superseded)
        return 0;
    return error_set(assembly->error, ESTALE,
                     "%s is stale or incomplete, and the SSDs that hold the later writes are "
                     "absent; list them too, or run `larder abandon` if they are gone for good",
                     assembly->newest->device->path);
}

/* What this host once declared void may since have been filled by a server that took over. */
static int refuse_void_of_another(struct assembly *assembly)
{
    const struct owner *last = &assembly->array->superblock.owner;

    if ((!assembly->past->all_void && !assembly->past->clean_void) || !last->host[0] ||
        strcmp(last->host, assembly->setup->owner.host) == 0)
        return 0;
    return error_set(assembly->error, ESTALE,
                     "this host went on without the array, but %s served it last; use another "
                     "state-dir= to keep what that cached, or `larder format --force` to drop it",
                     last->host);
}

/* A log that the array does not know takes the place of the one that it had. */
static int seat_new_log(struct assembly *assembly)
{
    struct array *array = assembly->array;
    struct device *log = assembly->setup->log;

    if (!log || array->shape.read_only)
        return 0;
    if (assembly->log_is_unknown) {
        log_line(LOG_LEVEL_WARNING, "the log %s cannot be read, and is left out", log->path);
        return 0;
    }
    for (uint32_t i = 0; i < MAX_MEMBERS; i++) {
        if (array->members[i].device == log)
            return 0;
    }
    int err = array_check_size(&array->superblock, log, assembly->error);
    if (err)
        return err;

    int member =
        array_add_record(array, log, &(struct member_record){.is_log = true}, assembly->error);
    if (member == -EBUSY) {
        log_line(LOG_LEVEL_WARNING,
                 "the log %s is left out, as earlier devices are still leaving the array; run "
                 "`larder wait`, and then `larder replace log` with it",
                 log->path);
        return 0;
    }
    if (member < 0)
        return member;
    EACH_MEMBER (old, array->log & array_members_in(array, MEMBER_OUT))
        array_set_state(array, old, MEMBER_RETIRED);
    array->members[member].needs_erase = true;
    return 0;
}

static int check_lease(struct assembly *assembly)
{
    return array_check_lease(assembly->array, assembly->setup, assembly->error);
}

int array_open(const struct array_setup *setup, struct array **opened, struct array_past *past,
               struct error *error)
{
    static int (*const steps[])(struct assembly *) = {
        read_ssds,
        read_log,
        unlock,
        adopt_newest,
        seat_members,
        refuse_stale,
        refuse_void_of_another,
        check_lease,
        seat_new_log,
    };
    struct assembly *assembly = calloc(1, sizeof(*assembly));
    struct array *array = calloc(1, sizeof(*array));
    if (array)
        array->publish_blocks = aligned_alloc(BLOCK_BYTES, MAX_MEMBERS * BLOCK_BYTES);
    bool allocated = assembly && array && array->publish_blocks;
    int err = allocated ? 0 : error_set(error, ENOMEM, "out of memory");

    if (allocated) {
        array->runtime = setup->runtime;
        array->facts_store = setup->facts;
        array->owner = setup->owner;
        array->shape.read_only = setup->read_only;
        pthread_mutex_init(&array->mutex, NULL);
        pthread_cond_init(&array->facts_idle, NULL);
        *assembly = (struct assembly){.setup = setup, .array = array, .past = past, .error = error};
        for (size_t i = 0; i < COUNT_OF(steps) && !err; i++)
            err = steps[i](assembly);
    }
    free(assembly);
    if (err)
        array_free(array);
    else
        *opened = array;
    return err;
}
