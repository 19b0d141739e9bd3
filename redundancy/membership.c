/* Members that join, return and leave. */
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "common/log.h"
#include "common/size.h"
#include "redundancy/array-internal.h"

int array_recognise(struct array *array, struct device *device, struct error *error)
{
    struct superblock found;
    struct superblock_copies copies = {0};

    int err = superblock_read(device, array->shape.cipher, &found, &copies, NULL);
    if (superblock_is_unknown(err, &copies))
        return error_set(error, EIO, "%s cannot be read, so it may be a member; check the device",
                         device->path);
    if (err || memcmp(&found.uuid, &array->shape.uuid, sizeof(found.uuid)) != 0)
        return -ENOENT;

    LOCK_SCOPE(&array->mutex);
    const struct member_record *record = &array->superblock.members[found.self];
    if (record->state == MEMBER_UNUSED || record->state == MEMBER_RETIRED ||
        record->token != found.members[found.self].token)
        return -ENOENT;
    return (int)found.self;
}

static void wait_until_unused(struct array *array, uint32_t member)
{
    while (array->members[member].in_flight)
        runtime_sleep(array->runtime, NS_PER_MS);
}

/* With the mutex held. */
static void start_joining(struct array *array, uint32_t index, struct device *device)
{
    struct member *member = &array->members[index];

    device->timeout_ms = array->timeout_ms;
    member->device = device;
    member->remote = device->remote;
    member->strikes = 0;
    array->found_copies_flushed = false;
    if (device->remote && !array->leased) {
        array_begin_lease(array);
        array->leased = true;
    }
    array_set_state(array, index, MEMBER_JOINING);
}

/* With the mutex held. Epochs alone do not tell: ours rise unseen while we are cut off. */
static int check_not_taken(struct array *array, const struct superblock *found, const char *path,
                           struct error *error)
{
    uint64_t own_generation = array->members[found->self].own_generation;
    bool taken = own_generation && found->generation > own_generation;

    if (found->lease_id == array->superblock.lease_id ||
        (!taken && found->epoch < array->superblock.epoch))
        return 0;
    if (taken && !array->readable) {
        array->usurped = true;
        array_report_takeover(&found->owner);
    }
    return error_set(error, EBUSY,
                     "%s has been served apart from this array; stop that server, and use "
                     "`larder replace` to erase it",
                     path);
}

void array_doubt_since(struct array *array, const struct superblock *found)
{
    const struct member_record *then = &found->members[found->self];
    struct member_record *record = &array->superblock.members[found->self];
    uint64_t round = found->anchor.confirmed_round;

    if (then->doubt_until_round)
        round = min_u64(round, then->doubt_after_round);
    record->doubt_after_round = min_u64(record->doubt_after_round, round);
}

int array_readmit(struct array *array, uint32_t member, struct device *device, struct error *error)
{
    struct superblock found;
    struct superblock_copies copies;

    int err = superblock_read(device, array->shape.cipher, &found, &copies, error);
    if (err)
        return err;
    wait_until_unused(array, member);

    LOCK_SCOPE(&array->mutex);
    struct member_record *record = &array->superblock.members[member];
    if (record->state != MEMBER_OUT || found.self != member ||
        found.members[member].token != record->token)
        return error_set(error, EEXIST, "%s is not a member that is out; see `larder status`",
                         device->path);
    if (superblock_chunks_on(&found, device->size_bytes) < record->chunks)
        return error_set(error, ENOSPC, "%s has shrunk; use `larder replace`", device->path);
    err = check_not_taken(array, &found, device->path, error);
    if (err)
        return err;

    /* Another server may have written anywhere on it. */
    if (found.lease_id != array->superblock.lease_id && found.owned)
        record->doubt_after_round = 0;
    if (found.generation < array->members[member].own_generation ||
        !array->members[member].own_generation)
        array_doubt_since(array, &found);
    array->members[member].first_copy = (copies.newer + 1) % SUPERBLOCK_COPIES;
    start_joining(array, member, device);
    return 0;
}

void array_drop_device(struct array *array, uint32_t member, struct device *previous)
{
    array_take_out(array, member, "it could not join");
    wait_until_unused(array, member);

    LOCK_SCOPE(&array->mutex);
    array->members[member].device = previous;
}

/* With the mutex held. A retired member's place is free once nothing points at its chunks. */
static void free_places(struct array *array, member_set members)
{
    EACH_MEMBER (member, members & array_members_in(array, MEMBER_RETIRED)) {
        struct chunk_pool *pool = &array->members[member].pool;
        if (array->claims_finished && !array->members[member].device &&
            chunk_pool_count(pool) == array->superblock.members[member].chunks) {
            chunk_pool_free(pool);
            array->superblock.members[member] = (struct member_record){.state = MEMBER_UNUSED};
        }
    }
}

void array_forget_old_logs(struct array *array)
{
    LOCK_SCOPE(&array->mutex);
    member_set unused = array_members_in(array, MEMBER_UNUSED);

    free_places(array, array->log);
    if (unused == array_members_in(array, MEMBER_UNUSED))
        return;
    array->unpublished = true;
    array_touch(array);
}

/* With the mutex held. */
static int find_free_place(struct array *array)
{
    free_places(array, UINT32_MAX);
    member_set unused = array_members_in(array, MEMBER_UNUSED);
    return unused ? __builtin_ctz(unused) : -EBUSY;
}

static uint64_t count_flash_chunks(const struct superblock *superblock)
{
    uint64_t chunks = 0;
    for (size_t i = 0; i < MAX_MEMBERS; i++) {
        if (!superblock->members[i].is_log)
            chunks += superblock->members[i].chunks;
    }
    return chunks;
}

int array_add_record(struct array *array, struct device *device, const struct member_record *record,
                     struct error *error)
{
    LOCK_SCOPE(&array->mutex);
    struct superblock *superblock = &array->superblock;

    int place = find_free_place(array);
    if (place < 0)
        return error_set(error, EBUSY,
                         "earlier devices are still leaving the array; run `larder wait` first");
    uint64_t most_chunks = MAX_FLASH_BYTES / superblock->chunk_bytes;
    uint32_t chunks = superblock_chunks_on(superblock, device->size_bytes);
    if (record->is_log)
        chunks = (uint32_t)min_u64(chunks, superblock->peak_chunks);
    else if (count_flash_chunks(superblock) + chunks > most_chunks)
        return error_set(error, EFBIG, "an array holds at most %s; use a smaller device than %s",
                         size_format(MAX_FLASH_BYTES).text, device->path);

    struct member *member = &array->members[place];
    struct member_record *added = &superblock->members[place];
    *added = *record;
    added->state = MEMBER_JOINING;
    added->chunks = chunks;
    runtime_random(array->runtime, &added->token, sizeof(added->token));
    if (chunk_pool_create(&member->pool, chunks) || ring_build(&array->ring, superblock)) {
        chunk_pool_free(&member->pool);
        *added = (struct member_record){.state = MEMBER_UNUSED};
        return error_set(error, ENOMEM, "out of memory while adding %s", device->path);
    }
    superblock->peak_chunks = max_u64(superblock->peak_chunks, count_flash_chunks(superblock));
    member->own_generation = 0;
    member->reads = member->read_bytes = member->read_latency_ns = 0;
    member->writes = member->written_bytes = member->io_errors = member->checksum_errors = 0;
    start_joining(array, (uint32_t)place, device);
    return place;
}

static int draft_record(struct array *array, int heir_of, struct member_record *record,
                        struct error *error)
{
    LOCK_SCOPE(&array->mutex);
    const struct member_record *members = array->superblock.members;
    uint32_t ssds = 0;

    *record = (struct member_record){.filling = heir_of < 0};
    for (size_t i = 0; i < MAX_MEMBERS; i++) {
        if (members[i].state == MEMBER_UNUSED || members[i].is_log)
            continue;
        ssds += members[i].state != MEMBER_RETIRED;
        record->number = (uint16_t)max_u32(record->number, members[i].number + 1U);
    }
    if (heir_of >= 0) {
        record->is_log = members[heir_of].is_log;
        record->number = members[heir_of].number;
        memcpy(record->domain, members[heir_of].domain, sizeof(record->domain));
    } else if (ssds >= MAX_SSDS) {
        return error_set(error, ENOSPC, "the array has its %d SSDs; use `larder replace`",
                         MAX_SSDS);
    }
    return 0;
}

int array_check_device(struct array *array, const struct device *device, struct error *error)
{
    LOCK_SCOPE(&array->mutex);
    return array_check_size(&array->superblock, device, error);
}

int array_erase(struct array *array, struct device *device, struct error *error)
{
    int err = array_check_device(array, device, error);
    if (err)
        return err;
    device->timeout_ms = array->timeout_ms;
    err = superblock_erase(device);
    return err ? error_set(error, -err, "cannot write to %s: %s; use another device", device->path,
                           strerror(-err))
               : 0;
}

int array_enrol(struct array *array, struct device *device, const char *domain, int heir_of,
                struct error *error)
{
    struct member_record record;

    int err = draft_record(array, heir_of, &record, error);
    if (err)
        return err;
    if (domain && domain[0])
        (void)snprintf(record.domain, sizeof(record.domain), "%s", domain);
    return array_add_record(array, device, &record, error);
}

void array_set_leaving(struct array *array, uint32_t member, bool leaving)
{
    LOCK_SCOPE(&array->mutex);
    if (array->superblock.members[member].state == (leaving ? MEMBER_ONLINE : MEMBER_LEAVING))
        array_set_state(array, member, leaving ? MEMBER_LEAVING : MEMBER_ONLINE);
}

int array_retire(struct array *array, uint32_t member)
{
    pthread_mutex_lock(&array->mutex);
    bool is_last = array_complete_members(array) == member_bit(member);
    if (!is_last)
        array_set_state(array, member, MEMBER_RETIRED);
    pthread_mutex_unlock(&array->mutex);

    if (is_last)
        return -EBUSY;
    return array->readable ? array_publish(array) : 0;
}

void array_free_device(struct array *array, uint32_t member, bool erase)
{
    char name[MEMBER_NAME_BYTES];

    wait_until_unused(array, member);
    pthread_mutex_lock(&array->mutex);
    superblock_member_name(&array->superblock.members[member], name);
    struct device *device = array->members[member].device;
    array->members[member].device = NULL;
    pthread_mutex_unlock(&array->mutex);

    /* It could otherwise be served alone, with old data. The facts guard it if this fails. */
    if (erase)
        (void)superblock_erase(device);
    log_event(LOG_LEVEL_INFO, "device-removed", "%s (%s) has left the array", name,
              device ? device->path : "missing");
}

void array_doubt(struct array *array, uint32_t member, uint64_t round)
{
    LOCK_SCOPE(&array->mutex);
    struct member_record *record = &array->superblock.members[member];
    uint64_t known_round = array->members[member].known_round;
    char name[MEMBER_NAME_BYTES];

    record->doubt_after_round =
        record->doubt_until_round ? min_u64(record->doubt_after_round, known_round) : known_round;
    record->doubt_until_round = max_u64(record->doubt_until_round, round);
    array_touch(array);
    superblock_member_name(record, name);
    log_event(LOG_LEVEL_WARNING, "device-stale",
              "%s (%s) has missed writes, and is not trusted until it has caught up", name,
              array->members[member].device->path);
}

void array_clear_doubts(struct array *array, uint64_t version)
{
    LOCK_SCOPE(&array->mutex);
    if (version != array->version)
        return;
    EACH_MEMBER (member, array_members_in(array, MEMBER_ONLINE)) {
        struct member_record *record = &array->superblock.members[member];
        if (record->doubt_until_round) {
            record->doubt_after_round = record->doubt_until_round = 0;
            array->unpublished = true;
            array_touch(array);
        }
    }
}

void array_clear_filling(struct array *array, member_set members)
{
    LOCK_SCOPE(&array->mutex);
    EACH_MEMBER (member, members)
        array->superblock.members[member].filling = false;
    array->unpublished = true;
    array_touch(array);
}
