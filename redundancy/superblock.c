#include "redundancy/superblock.h"

#include <errno.h>
#include <stdio.h>

#include "common/bytes.h"
#include "common/checksum.h"
#include "common/scratch.h"

#define FORMAT_VERSION 1U
#define FEATURE_ENCRYPTED UINT64_C(1)
#define CHECKSUM_OFFSET (BLOCK_BYTES - sizeof(uint32_t))
#define SEAL_OFFSET (CHECKSUM_OFFSET - sizeof(struct seal))

static const char magic[8] = "LARDSSD";

uint32_t superblock_chunks_on(const struct superblock *superblock, uint64_t size_bytes)
{
    uint64_t data_bytes = minus_u64(size_bytes, superblock_data_offset(superblock));
    return (uint32_t)min_u64(data_bytes / superblock->chunk_bytes, MAX_MEMBER_CHUNKS - 1);
}

void superblock_member_name(const struct member_record *member, char name[MEMBER_NAME_BYTES])
{
    if (member->is_log)
        (void)snprintf(name, MEMBER_NAME_BYTES, "log");
    else
        (void)snprintf(name, MEMBER_NAME_BYTES, "ssd%u", member->number);
}

bool superblock_member_is_complete(const struct member_record *member)
{
    return member->state == MEMBER_ONLINE || member->state == MEMBER_LEAVING;
}

bool superblock_is_newer(const struct superblock *a, const struct superblock *b)
{
    return a->epoch != b->epoch ? a->epoch > b->epoch : a->generation > b->generation;
}

static void put_member(struct encoder *out, const struct member_record *member)
{
    put_u8(out, (uint8_t)member->state);
    put_u8(out, member->is_log);
    put_u8(out, member->filling);
    put_u16(out, member->number);
    put_u32(out, member->chunks);
    put_u64(out, member->token);
    put_u64(out, member->joined_epoch);
    put_u64(out, member->doubt_after_round);
    put_u64(out, member->doubt_until_round);
    put_text(out, member->domain);
}

static void get_member(struct decoder *in, struct member_record *member)
{
    member->state = get_u8(in);
    member->is_log = get_u8(in);
    member->filling = get_u8(in);
    member->number = get_u16(in);
    member->chunks = get_u32(in);
    member->token = get_u64(in);
    member->joined_epoch = get_u64(in);
    member->doubt_after_round = get_u64(in);
    member->doubt_until_round = get_u64(in);
    get_text(in, member->domain, sizeof(member->domain));
}

void superblock_encode(const struct superblock *superblock, struct cipher *cipher, uint8_t *block)
{
    struct encoder out = encoder_over(block, SEAL_OFFSET);

    memset(block, 0, BLOCK_BYTES);
    put_bytes(&out, magic, sizeof(magic));
    put_u32(&out, FORMAT_VERSION);
    put_u64(&out, superblock->encrypted ? FEATURE_ENCRYPTED : 0);
    put_u64(&out, 0); /* features that a reader may ignore */
    put_bytes(&out, &superblock->uuid, sizeof(superblock->uuid));
    put_u32(&out, superblock->self);
    put_u64(&out, superblock->epoch);
    put_u64(&out, superblock->generation);
    put_u64(&out, superblock->chunk_bytes);
    put_u64(&out, superblock->journal_bytes);
    put_u64(&out, superblock->first_chunks);
    put_u64(&out, superblock->peak_chunks);
    put_u32(&out, superblock->ring_chunks);
    put_u32(&out, superblock->ring_points);
    put_u64(&out, superblock->anchor.log_id);
    put_u64(&out, superblock->anchor.start_page);
    put_u64(&out, superblock->anchor.confirmed_page);
    put_u64(&out, superblock->anchor.confirmed_round);
    put_u64(&out, superblock->scrubbed_s);
    put_u8(&out, superblock->owned);
    put_u64(&out, superblock->lease_id);
    put_bytes(&out, &superblock->owner.boot, sizeof(superblock->owner.boot));
    put_u32(&out, superblock->owner.pid);
    put_u64(&out, superblock->owner.start_ticks);
    put_text(&out, superblock->owner.host);
    put_bytes(&out, &superblock->wrapped_key, sizeof(superblock->wrapped_key));
    for (size_t i = 0; i < MAX_MEMBERS; i++)
        put_member(&out, &superblock->members[i]);

    if (cipher)
        cipher_seal(cipher, block, SEAL_OFFSET, block, block, 0,
                    (struct seal *)(block + SEAL_OFFSET));
    out = encoder_over(block + CHECKSUM_OFFSET, sizeof(uint32_t));
    put_u32(&out, checksum_bytes(UINT32_MAX, block, CHECKSUM_OFFSET));
}

static void get_fields(struct decoder *in, struct superblock *superblock)
{
    get_bytes(in, &superblock->uuid, sizeof(superblock->uuid));
    superblock->self = get_u32(in);
    superblock->epoch = get_u64(in);
    superblock->generation = get_u64(in);
    superblock->chunk_bytes = get_u64(in);
    superblock->journal_bytes = get_u64(in);
    superblock->first_chunks = get_u64(in);
    superblock->peak_chunks = get_u64(in);
    superblock->ring_chunks = get_u32(in);
    superblock->ring_points = get_u32(in);
    superblock->anchor.log_id = get_u64(in);
    superblock->anchor.start_page = get_u64(in);
    superblock->anchor.confirmed_page = get_u64(in);
    superblock->anchor.confirmed_round = get_u64(in);
    superblock->scrubbed_s = get_u64(in);
    superblock->owned = get_u8(in);
    superblock->lease_id = get_u64(in);
    get_bytes(in, &superblock->owner.boot, sizeof(superblock->owner.boot));
    superblock->owner.pid = get_u32(in);
    superblock->owner.start_ticks = get_u64(in);
    get_text(in, superblock->owner.host, sizeof(superblock->owner.host));
    get_bytes(in, &superblock->wrapped_key, sizeof(superblock->wrapped_key));
    for (size_t i = 0; i < MAX_MEMBERS; i++)
        get_member(in, &superblock->members[i]);
}

static bool members_are_sane(const struct superblock *superblock)
{
    uint64_t flash_chunks = 0;
    for (size_t i = 0; i < MAX_MEMBERS; i++) {
        const struct member_record *member = &superblock->members[i];
        if (member->state > MEMBER_RETIRED || member->chunks >= MAX_MEMBER_CHUNKS ||
            member->chunks > MAX_FLASH_BYTES / superblock->chunk_bytes)
            return false;
        if (member->state != MEMBER_UNUSED && member->chunks == 0)
            return false;
        if (member->state != MEMBER_UNUSED && !member->is_log)
            flash_chunks += member->chunks;
    }
    return flash_chunks <= superblock->peak_chunks && superblock->self < MAX_MEMBERS &&
           superblock->members[superblock->self].state != MEMBER_UNUSED;
}

static bool is_sane(const struct superblock *superblock)
{
    const uint64_t counter_limit = UINT64_C(1) << 62;
    const struct journal_anchor *anchor = &superblock->anchor;
    uint64_t chunk_bytes = superblock->chunk_bytes;
    uint64_t journal_bytes = superblock->journal_bytes;

    return chunk_bytes >= MIN_CHUNK_BYTES && chunk_bytes <= MAX_CHUNK_BYTES &&
           (chunk_bytes & (chunk_bytes - 1)) == 0 && journal_bytes >= MIN_JOURNAL_BYTES &&
           journal_bytes <= MAX_JOURNAL_BYTES && journal_bytes % BLOCK_BYTES == 0 &&
           superblock->peak_chunks <= MAX_FLASH_BYTES / chunk_bytes &&
           superblock->ring_chunks > 0 && superblock->epoch > 0 &&
           superblock->epoch < counter_limit && anchor->confirmed_round < counter_limit &&
           anchor->confirmed_page < counter_limit &&
           anchor->confirmed_page - anchor->start_page <= journal_bytes / BLOCK_BYTES &&
           members_are_sane(superblock);
}

int superblock_decode(const uint8_t *block, const struct cipher *cipher,
                      struct superblock *superblock)
{
    struct decoder in = decoder_over(block + sizeof(magic), SEAL_OFFSET - sizeof(magic));
    struct decoder trailer = decoder_over(block + CHECKSUM_OFFSET, sizeof(uint32_t));

    if (memcmp(block, magic, sizeof(magic)) != 0)
        return -ENODATA;
    if (get_u32(&trailer) != checksum_bytes(UINT32_MAX, block, CHECKSUM_OFFSET))
        return -EBADMSG;

    uint8_t nothing = 0;
    if (cipher && !cipher_open(cipher, block, SEAL_OFFSET, &nothing, &nothing, 0,
                               (const struct seal *)(block + SEAL_OFFSET)))
        return -EBADMSG;

    uint32_t version = get_u32(&in);
    uint64_t features = get_u64(&in);
    if (version != FORMAT_VERSION || (features & ~FEATURE_ENCRYPTED))
        return -EPROTONOSUPPORT;
    get_u64(&in);

    memset(superblock, 0, sizeof(*superblock));
    superblock->encrypted = features & FEATURE_ENCRYPTED;
    get_fields(&in, superblock);
    return !in.overrun && is_sane(superblock) ? 0 : -EBADMSG;
}

static int explain(const struct device *device, int err, struct error *error)
{
    switch (-err) {
    case ENODATA:
        return error_set(error, ENODATA, "%s is not part of a Larder array; run `larder format`",
                         device->path);
    case EBADMSG:
        return error_set(error, EBADMSG,
                         "%s has no intact superblock; start without it, then `larder replace` it",
                         device->path);
    case EPROTONOSUPPORT:
        return error_set(error, EPROTONOSUPPORT,
                         "%s has a newer format than this Larder knows; upgrade Larder",
                         device->path);
    default:
        return error_set(error, -err, "cannot read the superblock of %s: %s; check the device",
                         device->path, strerror(-err));
    }
}

/* The copy that a passing error hides may be the newer one. */
static int read_copy(struct device *device, uint32_t copy, uint8_t *block)
{
    int err = device_read(device, block, BLOCK_BYTES, copy * SUPERBLOCK_SPACING_BYTES);
    if (err == -EIO)
        err = device_read(device, block, BLOCK_BYTES, copy * SUPERBLOCK_SPACING_BYTES);
    return err;
}

int superblock_read(struct device *device, const struct cipher *cipher,
                    struct superblock *superblock, struct superblock_copies *copies,
                    struct error *error)
{
    SCRATCH_SCOPE(block, BLOCK_BYTES);
    struct superblock_copies found = {0};
    uint32_t unread = SUPERBLOCK_COPIES;
    int result = -ENODATA;

    if (!block.bytes)
        return explain(device, -ENOMEM, error);
    for (uint32_t i = 0; i < SUPERBLOCK_COPIES && device->size_bytes >= JOURNAL_OFFSET; i++) {
        struct superblock candidate;
        int err = read_copy(device, i, block.bytes);
        unread -= !err;
        if (!err)
            err = superblock_decode(block.bytes, cipher, &candidate);
        if (err == -EPROTONOSUPPORT)
            return explain(device, err, error);

        if (!err && (result || superblock_is_newer(&candidate, superblock))) {
            *superblock = candidate;
            found.newer = i;
            result = 0;
        } else if (result == -ENODATA) {
            result = err;
        }
        if (err == -ETIMEDOUT)
            break;
    }
    found.hidden = unread > 0;
    if (copies)
        *copies = found;
    return result ? explain(device, result, error) : 0;
}

int superblock_erase(struct device *device)
{
    const uint64_t edge_bytes = 128 * KIB;
    SCRATCH_SCOPE(zeros, edge_bytes);
    if (!zeros.bytes)
        return -ENOMEM;
    memset(zeros.bytes, 0, edge_bytes);

    /* The start goes first: the rest may hold data of an array that would still open. */
    int err = device_write(device, zeros.bytes, JOURNAL_OFFSET, 0);
    if (!err)
        err = device_flush(device);
    if (!err)
        err = device_write(device, zeros.bytes, edge_bytes, JOURNAL_OFFSET);
    if (!err)
        err = device_write(device, zeros.bytes, edge_bytes,
                           round_down(device->size_bytes, BLOCK_BYTES) - edge_bytes);
    return err ? err : device_flush(device);
}

int array_read_label(struct device *device, struct member_label *label, struct error *error)
{
    struct superblock superblock;
    int err = superblock_read(device, NULL, &superblock, NULL, error);
    if (err)
        return err;

    label->array = superblock.uuid;
    label->encrypted = superblock.encrypted;
    superblock_member_name(&superblock.members[superblock.self], label->name);
    return 0;
}

bool superblock_is_unknown(int err, const struct superblock_copies *copies)
{
    return err && err != -ENODATA && err != -EPROTONOSUPPORT && (err != -EBADMSG || copies->hidden);
}
