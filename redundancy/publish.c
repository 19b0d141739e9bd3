/* Writing the superblock to the members. */
#include <errno.h>

#include "common/log.h"
#include "redundancy/array-internal.h"

bool array_needs_publish(struct array *array)
{
    LOCK_SCOPE(&array->mutex);
    return array->unpublished && array->readable;
}

static void take_next_superblock(struct array *array, struct superblock *next)
{
    pthread_mutex_lock(&array->mutex);
    if (array->members_changed) {
        uint64_t epoch = array->superblock.epoch;
        pthread_mutex_unlock(&array->mutex);
        epoch = array_reserve_epoch(array, epoch);
        pthread_mutex_lock(&array->mutex);
        array->superblock.epoch = epoch;
        array->members_changed = false;
    }
    array->superblock.generation++;
    array->unpublished = false;
    *next = array->superblock;
    pthread_mutex_unlock(&array->mutex);
}

/* One copy is durable before the other is touched, so a cut leaves at least one whole. */
static void write_copies(struct array *array, member_set members, struct superblock *superblock,
                         uint8_t *blocks)
{
    EACH_MEMBER (member, members) {
        superblock->self = member;
        superblock_encode(superblock, array->shape.cipher, blocks + member * BLOCK_BYTES);
    }
    for (uint32_t step = 0; step < SUPERBLOCK_COPIES; step++) {
        struct array_io ios[MAX_MEMBERS];
        size_t count = 0;
        EACH_MEMBER (member, members) {
            uint32_t copy = (array->members[member].first_copy + step) % SUPERBLOCK_COPIES;
            ios[count++] = (struct array_io){member,
                                             DEVICE_OP_WRITE,
                                             blocks + member * BLOCK_BYTES,
                                             BLOCK_BYTES,
                                             copy * SUPERBLOCK_SPACING_BYTES,
                                             0};
        }
        array_write_and_flush(array, ios, count);
    }
    EACH_MEMBER (member, members & array->readable)
        array->members[member].own_generation = superblock->generation;
}

/* The others may be served without a joining member and stay in their epoch, so it must never have
 * a later one than they do. */
static void write_superblock(struct array *array, struct superblock *superblock, uint8_t *blocks)
{
    /* The copy that was read as the newer one may still be only in the device's cache. */
    if (!array->found_copies_flushed)
        array_write_and_flush(array, NULL, 0);
    array->found_copies_flushed = true;

    member_set complete = array_complete_members_of(superblock);
    write_copies(array, complete & array->readable, superblock, blocks);

    member_set readable = array->readable;
    if (!(complete & ~readable) && (readable & ~complete))
        write_copies(array, readable & ~complete, superblock, blocks);
}

static bool has_whole_journal(struct array *array)
{
    LOCK_SCOPE(&array->mutex);
    return array_complete_members(array) != 0;
}

/* Members that are still joining cannot carry the array alone, nor outvote those that could. */
static int give_up(struct array *array)
{
    EACH_MEMBER (member, array->readable)
        array_take_out(array, member, "the other devices failed before it had joined them");
    return -ENODEV;
}

int array_publish(struct array *array)
{
    array_find_rollbacks(array, array->publish_blocks);
    do {
        struct superblock next;
        take_next_superblock(array, &next);
        if (!has_whole_journal(array))
            return give_up(array);
        write_superblock(array, &next, array->publish_blocks);
    } while (array_needs_publish(array));

    if (!array->readable)
        return -ENODEV;
    array_note_published(array);
    return 0;
}

/* Of two members with one name, one is leaving: the one that a newcomer replaces, or the one that
 * was replaced while it was away. */
static void bring_online(struct array *array, uint32_t member)
{
    struct member_record *record = &array->superblock.members[member];
    enum member_state state = MEMBER_ONLINE;

    EACH_MEMBER (other, array_members_in(array, MEMBER_ONLINE)) {
        const struct member_record *namesake = &array->superblock.members[other];
        if (namesake->is_log != record->is_log || namesake->number != record->number)
            continue;
        if (record->joined_epoch)
            state = MEMBER_LEAVING;
        else
            array_set_state(array, other, MEMBER_LEAVING);
    }
    record->joined_epoch = array->superblock.epoch + 1;
    array_set_state(array, member, state);
}

int array_move_anchor(struct array *array, const struct journal_anchor *anchor, member_set joined)
{
    pthread_mutex_lock(&array->mutex);
    array->superblock.anchor = *anchor;
    EACH_MEMBER (member, joined & array_members_in(array, MEMBER_JOINING)) {
        struct member_record *record = &array->superblock.members[member];
        char name[MEMBER_NAME_BYTES];

        /* The round that is open now may seal containers that it has missed a part of. */
        if (record->doubt_until_round)
            record->doubt_until_round = anchor->confirmed_round + 1;
        bring_online(array, member);
        superblock_member_name(record, name);
        log_event(LOG_LEVEL_INFO, "device-online", "%s (%s) is online", name,
                  array->members[member].device->path);
    }
    pthread_mutex_unlock(&array->mutex);
    return array_publish(array);
}

int array_release(struct array *array, const struct journal_anchor *anchor)
{
    pthread_mutex_lock(&array->mutex);
    array->superblock.owned = false;
    pthread_mutex_unlock(&array->mutex);
    return array_move_anchor(array, anchor, 0);
}

void array_note_scrubbed(struct array *array, uint64_t wall_s)
{
    LOCK_SCOPE(&array->mutex);
    array->superblock.scrubbed_s = wall_s;
    array->unpublished = true;
}

int array_change_key(struct array *array, const struct user_key *key, struct error *error)
{
    struct wrapped_key wrapped;

    if (!array->shape.cipher)
        return error_set(error, EINVAL,
                         "the array is not encrypted; drain it, and format it with --key-file");
    cipher_wrap(array->shape.cipher, key, &wrapped);

    pthread_mutex_lock(&array->mutex);
    array->superblock.wrapped_key = wrapped;
    pthread_mutex_unlock(&array->mutex);
    if (array_publish(array))
        return error_set(error, EIO, "no SSD took the new key; keep both keys, and mend the SSDs");
    return 0;
}
