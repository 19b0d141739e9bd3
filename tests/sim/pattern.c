#include "tests/sim/pattern.h"

#include <string.h>

#include "common/checksum.h"
#include "common/units.h"

#define WORD_BYTES sizeof(uint64_t)
#define STRIDE UINT64_C(0x9e3779b97f4a7c15)

/* Each word is the write's stamp, XORed with a value that depends on its place. */
static uint64_t stamp_of(content_t content)
{
    return hash_u64(content) << 32 | content;
}

static uint64_t place_of(uint64_t salt, uint64_t offset)
{
    return salt + offset / WORD_BYTES * STRIDE;
}

static uint8_t byte_at(uint64_t salt, uint64_t stamp, uint64_t offset)
{
    uint64_t word = stamp ^ place_of(salt, offset);
    return ((const uint8_t *)&word)[offset % WORD_BYTES];
}

static void fill_sector(uint64_t place, uint64_t stamp, uint8_t *bytes)
{
    for (size_t at = 0; at < SECTOR_BYTES; at += WORD_BYTES, place += STRIDE) {
        uint64_t word = stamp ^ place;
        memcpy(bytes + at, &word, WORD_BYTES);
    }
}

void pattern_fill(uint64_t salt, content_t content, uint8_t *bytes, uint64_t size_bytes,
                  uint64_t offset)
{
    uint64_t stamp = stamp_of(content);

    if (content == CONTENT_ZEROS) {
        memset(bytes, 0, size_bytes);
        return;
    }
    for (uint64_t done = 0, count; done < size_bytes; done += count) {
        uint64_t skip = (offset + done) % SECTOR_BYTES;
        uint8_t sector[SECTOR_BYTES];

        count = min_u64(SECTOR_BYTES - skip, size_bytes - done);
        fill_sector(place_of(salt, offset + done - skip), stamp,
                    count == SECTOR_BYTES ? bytes + done : sector);
        if (count < SECTOR_BYTES)
            memcpy(bytes + done, sector + skip, count);
    }
}

static uint64_t read_stamp(uint64_t salt, const uint8_t *bytes, uint64_t offset)
{
    uint64_t stamp;

    if (offset % WORD_BYTES == 0) {
        memcpy(&stamp, bytes, WORD_BYTES);
        return stamp ^ place_of(salt, offset);
    }
    for (uint64_t i = 0; i < WORD_BYTES; i++)
        ((uint8_t *)&stamp)[(offset + i) % WORD_BYTES] = bytes[i] ^ byte_at(salt, 0, offset + i);
    return stamp;
}

content_t pattern_recognise(uint64_t salt, const uint8_t *bytes, uint64_t size_bytes,
                            uint64_t offset)
{
    uint64_t stamp = read_stamp(salt, bytes, offset);
    content_t content = stamp == stamp_of((content_t)stamp) ? (content_t)stamp : CONTENT_ZEROS;
    uint8_t expected[SECTOR_BYTES];

    for (uint64_t done = 0; done < size_bytes; done += SECTOR_BYTES) {
        uint64_t count = min_u64(SECTOR_BYTES, size_bytes - done);
        pattern_fill(salt, content, expected, count, offset + done);
        if (memcmp(expected, bytes + done, count) != 0)
            return CONTENT_GARBAGE;
    }
    return content;
}
