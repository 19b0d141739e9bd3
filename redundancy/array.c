/* The members' states, and the views of them that other modules get. */
#include <stdlib.h>
#include <string.h>

#include "common/log.h"
#include "redundancy/array-internal.h"

const struct array_shape *array_shape(const struct array *array)
{
    return &array->shape;
}

uint64_t array_version(const struct array *array)
{
    return array->version;
}

member_set array_readable(const struct array *array)
{
    return array->readable;
}

member_set array_sources(const struct array *array)
{
    member_set readable = array->readable;
    return readable ? readable : array->read_only;
}

void array_note_durable(struct array *array, uint64_t round)
{
    array->durable_round = round;
}

void array_set_timeout(struct array *array, uint32_t timeout_ms)
{
    LOCK_SCOPE(&array->mutex);
    array->timeout_ms = timeout_ms;
    for (size_t i = 0; i < MAX_MEMBERS; i++) {
        struct device *device = array->members[i].device;
        if (device)
            device->timeout_ms = timeout_ms;
    }
}

member_set array_members_in(const struct array *array, enum member_state state)
{
    member_set members = 0;
    for (uint32_t i = 0; i < MAX_MEMBERS; i++) {
        if (array->superblock.members[i].state == state)
            members |= member_bit(i);
    }
    return members;
}

member_set array_complete_members_of(const struct superblock *superblock)
{
    member_set members = 0;
    for (uint32_t i = 0; i < MAX_MEMBERS; i++) {
        if (superblock_member_is_complete(&superblock->members[i]))
            members |= member_bit(i);
    }
    return members;
}

member_set array_complete_members(const struct array *array)
{
    return array_complete_members_of(&array->superblock);
}

void array_touch(struct array *array)
{
    member_set log = 0;
    for (uint32_t i = 0; i < MAX_MEMBERS; i++) {
        if (array->superblock.members[i].is_log)
            log |= member_bit(i);
    }
    array->log = log;
    array->readable = array_members_in(array, MEMBER_JOINING) | array_complete_members(array);
    array->version++;
}

void array_set_state(struct array *array, uint32_t member, enum member_state state)
{
    struct member_record *record = &array->superblock.members[member];

    if (state == MEMBER_OUT) {
        /* An earlier doubt that is still open reaches further back. */
        if (record->doubt_until_round == 0)
            record->doubt_after_round = array->durable_round;
        record->doubt_until_round = UINT64_MAX;
        array->members[member].out_since_ns = runtime_now_ns(array->runtime);
    }
    if (state != MEMBER_OUT)
        array->read_only &= ~member_bit(member);
    record->state = state;
    array->members_changed = true;
    array->unpublished = true;
    array_touch(array);
}

void array_set_out(struct array *array, uint32_t member, const char *reason)
{
    char name[MEMBER_NAME_BYTES];

    if (!(array->readable & member_bit(member)))
        return;
    superblock_member_name(&array->superblock.members[member], name);
    array_set_state(array, member, MEMBER_OUT);
    log_event(LOG_LEVEL_ERROR, "device-failed",
              "%s (%s) is out: %s; mend it and `larder add` it, or `larder replace %s DEVICE`",
              name, array->members[member].device->path, reason, name);
}

void array_take_out(struct array *array, uint32_t member, const char *reason)
{
    LOCK_SCOPE(&array->mutex);
    if (array->read_only & member_bit(member)) {
        array->read_only &= ~member_bit(member);
        array_touch(array);
    }
    array_set_out(array, member, reason);
}

static member_set domain_of(const struct superblock *superblock, uint32_t member)
{
    const char *label = superblock->members[member].domain;
    member_set domain = member_bit(member);

    for (uint32_t i = 0; i < MAX_MEMBERS && label[0]; i++) {
        if (strcmp(superblock->members[i].domain, label) == 0)
            domain |= member_bit(i);
    }
    return domain;
}

void array_topology(struct array *array, struct topology *topology)
{
    LOCK_SCOPE(&array->mutex);
    *topology = (struct topology){
        .version = array->version,
        .readable = array->readable,
        .sources = array_sources(array),
        .joining = array_members_in(array, MEMBER_JOINING),
        .placeable = array_members_in(array, MEMBER_ONLINE),
        .leaving = array_members_in(array, MEMBER_LEAVING),
        .out = array_members_in(array, MEMBER_OUT),
        .log = array->log,
    };
    for (uint32_t i = 0; i < MAX_MEMBERS; i++) {
        const struct member_record *record = &array->superblock.members[i];
        topology->domain[i] = domain_of(&array->superblock, i);
        topology->chunks[i] = record->chunks;
        topology->doubt_after_round[i] = record->doubt_after_round;
        topology->doubt_until_round[i] = record->doubt_until_round;
        if (record->filling && record->state == MEMBER_ONLINE)
            topology->filling |= member_bit(i);
        if (record->state == MEMBER_OUT && array->members[i].remote)
            topology->awaited |= member_bit(i);
    }
}

void array_member_info(struct array *array, uint32_t index, struct member_info *info)
{
    LOCK_SCOPE(&array->mutex);
    const struct member *member = &array->members[index];
    const struct member_record *record = &array->superblock.members[index];

    *info = (struct member_info){
        .record = *record,
        .device = member->device,
        .out_since_ns = member->out_since_ns,
        .free_chunks = chunk_pool_count(&member->pool),
        .used_chunks = record->chunks - chunk_pool_count(&member->pool),
        .read_bytes = member->read_bytes,
        .written_bytes = member->written_bytes,
        .reads = member->reads,
        .writes = member->writes,
        .io_errors = member->io_errors,
        .checksum_errors = member->checksum_errors,
        .read_latency_ns = member->read_latency_ns,
    };
    superblock_member_name(record, info->name);
}

void array_free(struct array *array)
{
    if (!array)
        return;
    for (size_t i = 0; i < MAX_MEMBERS; i++)
        chunk_pool_free(&array->members[i].pool);
    ring_free(&array->ring);
    if (array->shape.cipher)
        cipher_free(array->shape.cipher);
    free(array->publish_blocks);
    free(array);
}
