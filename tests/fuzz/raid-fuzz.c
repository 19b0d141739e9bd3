/* Fuzzes what the RAID and its delta layer read at start-up: the members' headers and journal, and
 * the shelf's pages.
 *
 * The first byte chooses how a real RAID is left in mid-work, and the rest is a list of patches. It
 * is then opened, used and stopped. Any result is allowed but a crash, a hang, a leak or a huge
 * allocation. The linker makes every checksum the same number, so patches reach the code behind.
 */
#include "common/bytes.h"
#include "common/log.h"
#include "tests/sim/dice.h"
#include "tests/sim/raid/rig.h"

enum {
    MEMBERS = 4,
    HEADER_FIELD_BYTES = 448, /* up to the first intents */
};

uint32_t same_checksum(void) __asm__("__wrap_checksum_bytes");
uint32_t same_block_checksum(void) __asm__("__wrap_checksum_block");
int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size_bytes);

uint32_t same_checksum(void)
{
    return 1;
}

uint32_t same_block_checksum(void)
{
    return 1;
}

static void ignore_log(enum log_level level, const char *event, const char *line)
{
    (void)level;
    (void)event;
    (void)line;
}

static struct rig *leave_in_mid_work(uint8_t choice)
{
    struct rig_shape shape = {5 + (choice & 1U), MEMBERS, 8 * KIB, 32 * KIB, 64, choice & 2, 0};
    struct rig *rig = rig_create(&shape);

    rig->disks[0]->faults.down = (choice & 12) == 12;
    rig_open(rig, !rig->disks[0]->faults.down, NULL);
    for (uint64_t block = 0; block < 6; block++) {
        struct range range = {block % 4 * BLOCK_BYTES, BLOCK_BYTES};
        if (block % 3 && rig->delta)
            rig_change(rig, range);
        else
            rig_write(rig, range);
    }
    rig_crash(rig, CRASH_KILL);
    rig->disks[1]->faults.down = choice & 16;
    return rig;
}

static void patch(struct rig *rig, struct decoder *in)
{
    uint8_t target = get_u8(in);
    uint16_t place = get_u16(in);
    uint8_t value = get_u8(in);

    if (target & 0x80 && rig->shelf.page_count) {
        rig->shelf.pages[target % rig->shelf.page_count].bytes[place % BLOCK_BYTES] = value;
        return;
    }
    for (uint32_t i = 0; i < MEMBERS; i++) {
        uint8_t *bytes = rig->disks[i]->bytes;
        if (target >> i & 1)
            continue;
        if (target & 0x40)
            bytes[64 * KIB + (place >> 13) * BLOCK_BYTES + place % 64] = value;
        else
            bytes[place % HEADER_FIELD_BYTES] = bytes[32 * KIB + place % HEADER_FIELD_BYTES] =
                value;
    }
}

/* Goes round the model, since patches may well have changed the data. */
static void use(struct rig *rig)
{
    static uint8_t blocks[2][BLOCK_BYTES];
    struct raid_scrub_status scrub;

    for (uint64_t offset = 0; offset < 8 * BLOCK_BYTES; offset += BLOCK_BYTES) {
        device_read(rig->device, blocks[0], BLOCK_BYTES, offset);
        delta_patch(rig->delta, offset / BLOCK_BYTES,
                    memcpy(blocks[1], rig->bases + offset, BLOCK_BYTES));
        delta_write(rig->delta, offset / BLOCK_BYTES, blocks[0], blocks[1]);
    }
    rig_status(rig);
    rig_settle(rig);
    delta_drain(rig->delta);
    raid_scrub(rig->raid, NULL, &scrub, NULL);
    rig_stop(rig);
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size_bytes)
{
    struct decoder in = decoder_over(input, size_bytes);

    log_set_sink(ignore_log);
    dice_seed(1);
    struct rig *rig = leave_in_mid_work(get_u8(&in));
    while (in.at + 4 <= in.end)
        patch(rig, &in);
    if (!rig_open(rig, true, NULL))
        use(rig);
    rig_destroy(rig);
    return 0;
}
