#include "redundancy/raid/header.h"

#include <errno.h>
#include <stdio.h>

#include "common/bytes.h"
#include "common/checksum.h"
#include "common/scratch.h"

static const char MAGIC[8] = {'L', 'A', 'R', 'D', 'R', 'A', 'I', 'D'};

enum {
    VERSION = 1,
    KNOWN_FEATURES = 0,
    CHECKSUM_AT = BLOCK_BYTES - sizeof(uint32_t),
    INTENT_BITS = 0x03,
    DAMAGED_BIT = 0x04,
    MAX_CHUNK_ROWS = MIB / BLOCK_BYTES,
};

#define MAX_ROWS (UINT64_C(1) << 44)
#define MAX_DATA_OFFSET (16 * MIB)

static void encode_layout(struct encoder *out, const struct raid_layout *layout)
{
    put_u32(out, layout->members);
    put_u32(out, layout->parities);
    put_u32(out, layout->chunk_rows);
    put_u64(out, layout->rows);
    put_u64(out, layout->region_rows);
    put_u64(out, layout->data_offset);
}

void raid_header_encode(const struct raid_header *header, void *block)
{
    struct encoder out = encoder_over(block, BLOCK_BYTES);

    memset(block, 0, BLOCK_BYTES);
    put_bytes(&out, MAGIC, sizeof(MAGIC));
    put_u32(&out, VERSION);
    put_u32(&out, KNOWN_FEATURES);
    put_bytes(&out, header->uuid.bytes, sizeof(header->uuid.bytes));
    encode_layout(&out, &header->layout);
    put_u32(&out, header->index);
    put_u64(&out, header->disk_id);
    put_u64(&out, header->generation);
    put_u64(&out, header->floor_generation);
    put_u64(&out, header->stamp);
    put_u64(&out, header->salt);
    put_u64(&out, header->journal_epoch);
    put_u64(&out, header->mark.token);
    put_u64(&out, header->mark.epoch);
    for (uint32_t i = 0; i < RAID_MAX_MEMBERS; i++) {
        put_u64(&out, header->seats[i].disk_id);
        put_u64(&out, header->seats[i].rebuilt_rows);
        put_u8(&out, (uint8_t)header->seats[i].state);
    }
    for (uint32_t i = 0; i < MAX_REGIONS; i++)
        put_u8(&out, (uint8_t)(header->intents[i] | (header->damaged[i] ? DAMAGED_BIT : 0)));
    put_u8(&out, header->outbids);

    out.at = (uint8_t *)block + CHECKSUM_AT;
    put_u32(&out, checksum_bytes(UINT32_MAX, block, CHECKSUM_AT));
}

static bool decode_layout(struct decoder *in, struct raid_layout *layout)
{
    layout->members = get_u32(in);
    layout->parities = get_u32(in);
    layout->chunk_rows = get_u32(in);
    layout->rows = get_u64(in);
    layout->region_rows = get_u64(in);
    layout->data_offset = get_u64(in);

    if (layout->parities < 1 || layout->parities > RAID_MAX_PARITY ||
        layout->members < RAID_MIN_MEMBERS || layout->members > RAID_MAX_MEMBERS)
        return false;
    if (mask_count(layout->chunk_rows) != 1 || layout->chunk_rows > MAX_CHUNK_ROWS)
        return false;
    if (!layout->rows || layout->rows > MAX_ROWS || layout->rows % layout->chunk_rows)
        return false;
    if (!layout->region_rows || layout->region_rows > MAX_ROWS ||
        layout->region_rows % layout->chunk_rows ||
        divide_up(layout->rows, layout->region_rows) > MAX_REGIONS)
        return false;
    return layout->data_offset >= layout_least_data_offset(layout) &&
           layout->data_offset <= MAX_DATA_OFFSET && layout->data_offset % BLOCK_BYTES == 0;
}

static bool decode_seat(struct decoder *in, const struct raid_layout *layout, struct seat *seat)
{
    seat->disk_id = get_u64(in);
    seat->rebuilt_rows = get_u64(in);
    uint8_t state = get_u8(in);
    seat->state = (enum seat_state)state;
    return state <= SEAT_OUT && seat->rebuilt_rows <= layout->rows &&
           seat->rebuilt_rows % layout_band_rows(layout) == 0;
}

static bool decode_body(struct decoder *in, struct raid_header *header)
{
    get_bytes(in, header->uuid.bytes, sizeof(header->uuid.bytes));
    if (!decode_layout(in, &header->layout))
        return false;
    header->index = get_u32(in);
    header->disk_id = get_u64(in);
    header->generation = get_u64(in);
    header->floor_generation = get_u64(in);
    header->stamp = get_u64(in);
    header->salt = get_u64(in);
    header->journal_epoch = get_u64(in);
    header->mark.token = get_u64(in);
    header->mark.epoch = get_u64(in);
    for (uint32_t i = 0; i < RAID_MAX_MEMBERS; i++) {
        if (!decode_seat(in, &header->layout, &header->seats[i]))
            return false;
    }
    for (uint32_t i = 0; i < MAX_REGIONS; i++) {
        uint8_t bits = get_u8(in);
        header->intents[i] = bits & INTENT_BITS;
        header->damaged[i] = bits & DAMAGED_BIT;
    }
    header->outbids = get_u8(in);
    return header->index < header->layout.members;
}

int raid_header_decode(const void *block, struct raid_header *header)
{
    if (memcmp(block, MAGIC, sizeof(MAGIC)) != 0)
        return -ENODATA;

    struct decoder in = decoder_over((const uint8_t *)block + CHECKSUM_AT, sizeof(uint32_t));
    if (get_u32(&in) != checksum_bytes(UINT32_MAX, block, CHECKSUM_AT))
        return -EBADMSG;

    in = decoder_over((const uint8_t *)block + sizeof(MAGIC), CHECKSUM_AT - sizeof(MAGIC));
    uint32_t version = get_u32(&in);
    uint32_t features = get_u32(&in);
    if (version > VERSION || features & ~(uint32_t)KNOWN_FEATURES)
        return -EPROTONOSUPPORT;
    return decode_body(&in, header) ? 0 : -EBADMSG;
}

static int read_slot(struct device *device, uint32_t slot, struct raid_header *header)
{
    SCRATCH_SCOPE(block, BLOCK_BYTES);
    if (!block.bytes)
        return -ENOMEM;
    if (device->size_bytes < MEMBER_JOURNAL_OFFSET)
        return -ENODATA;
    int err = device_read(device, block.bytes, BLOCK_BYTES, slot * HEADER_SLOT_SPACING_BYTES);
    return err ? -EIO : raid_header_decode(block.bytes, header);
}

static int explain(const struct device *device, int err, struct error *error)
{
    switch (err) {
    case -ENODATA:
        return error_set(error, ENODATA, "%s is no member of a RAID; see larder format-raid",
                         device->path);
    case -EBADMSG:
        return error_set(error, EBADMSG,
                         "both RAID headers of %s are damaged; start without it, then give it to "
                         "larder replace",
                         device->path);
    case -EPROTONOSUPPORT:
        return error_set(error, EPROTONOSUPPORT,
                         "%s is a RAID member in a newer format; upgrade Larder", device->path);
    default:
        return error_set(error, -err, "cannot read the RAID header of %s: %s", device->path,
                         strerror(-err));
    }
}

int raid_header_read(struct device *device, struct raid_header *header, uint32_t *slot,
                     struct error *error)
{
    struct raid_header second;
    int first_err = read_slot(device, 0, header);
    int second_err = read_slot(device, 1, &second);

    if (first_err == -EPROTONOSUPPORT || second_err == -EPROTONOSUPPORT)
        return explain(device, -EPROTONOSUPPORT, error);
    if (first_err && second_err)
        return explain(device, first_err == -ENODATA ? second_err : first_err, error);

    *slot = first_err || (!second_err && second.generation > header->generation);
    if (*slot)
        *header = second;
    return 0;
}

int raid_header_install(struct device *device, const struct raid_header *header)
{
    SCRATCH_SCOPE(slots, MEMBER_JOURNAL_OFFSET);
    if (!slots.bytes)
        return -ENOMEM;

    memset(slots.bytes, 0, MEMBER_JOURNAL_OFFSET);
    for (uint32_t slot = 0; slot < HEADER_SLOTS; slot++)
        raid_header_encode(header, slots.bytes + slot * HEADER_SLOT_SPACING_BYTES);

    /* Plain writes, so that a full file system cannot refuse the journal later. */
    int err = device_write_zeros(device, header->layout.data_offset - MEMBER_JOURNAL_OFFSET,
                                 MEMBER_JOURNAL_OFFSET);
    if (!err)
        err = device_write(device, slots.bytes, MEMBER_JOURNAL_OFFSET, 0);
    return err ? err : device_flush(device);
}

struct raid_shape raid_shape_of(const struct raid_layout *layout)
{
    return (struct raid_shape){
        .level = 4 + layout->parities,
        .member_count = layout->members,
        .chunk_bytes = layout->chunk_rows * BLOCK_BYTES,
        .member_bytes = layout_member_offset(layout, layout->rows),
        .size_bytes = layout->rows * layout_data_count(layout) * BLOCK_BYTES,
    };
}

void raid_member_name(uint32_t index, char name[MEMBER_NAME_BYTES])
{
    snprintf(name, MEMBER_NAME_BYTES, "member%u", index % RAID_MAX_MEMBERS);
}

int raid_read_label(struct device *device, struct raid_label *label, struct error *error)
{
    struct raid_header header;
    uint32_t slot;
    int err = raid_header_read(device, &header, &slot, error);
    if (err)
        return err;

    *label = (struct raid_label){.raid = header.uuid,
                                 .shape = raid_shape_of(&header.layout),
                                 .generation = header.generation};
    raid_member_name(header.index, label->name);
    return 0;
}
