/* Little-endian encoding into, and decoding from, a bounded buffer.
 *
 * Going past the end touches nothing, reads as zero and sets `overrun`, so a parser checks once.
 */
#pragma once

#include <endian.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

struct encoder {
    uint8_t *at;
    uint8_t *end;
    bool overrun;
};

struct decoder {
    const uint8_t *at;
    const uint8_t *end;
    bool overrun;
};

static inline struct encoder encoder_over(void *buffer, size_t size_bytes)
{
    return (struct encoder){buffer, (uint8_t *)buffer + size_bytes, false};
}

static inline struct decoder decoder_over(const void *buffer, size_t size_bytes)
{
    return (struct decoder){buffer, (const uint8_t *)buffer + size_bytes, false};
}

static inline void put_bytes(struct encoder *out, const void *bytes, size_t size_bytes)
{
    if (size_bytes > (size_t)(out->end - out->at)) {
        out->overrun = true;
        return;
    }
    memcpy(out->at, bytes, size_bytes);
    out->at += size_bytes;
}

static inline void get_bytes(struct decoder *in, void *bytes, size_t size_bytes)
{
    if (size_bytes > (size_t)(in->end - in->at)) {
        in->overrun = true;
        memset(bytes, 0, size_bytes);
        return;
    }
    memcpy(bytes, in->at, size_bytes);
    in->at += size_bytes;
}

static inline void put_u8(struct encoder *out, uint8_t value)
{
    put_bytes(out, &value, sizeof(value));
}

static inline uint8_t get_u8(struct decoder *in)
{
    uint8_t value;
    get_bytes(in, &value, sizeof(value));
    return value;
}

#define DEFINE_INTEGER_CODEC(bits)                                                                 \
    static inline void put_u##bits(struct encoder *out, uint##bits##_t value)                      \
    {                                                                                              \
        value = htole##bits(value);                                                                \
        put_bytes(out, &value, sizeof(value));                                                     \
    }                                                                                              \
    static inline uint##bits##_t get_u##bits(struct decoder *in)                                   \
    {                                                                                              \
        uint##bits##_t value;                                                                      \
        get_bytes(in, &value, sizeof(value));                                                      \
        return le##bits##toh(value);                                                               \
    }
DEFINE_INTEGER_CODEC(16)
DEFINE_INTEGER_CODEC(32)
DEFINE_INTEGER_CODEC(64)

/* A length byte and up to 255 characters. */
static inline void put_text(struct encoder *out, const char *text)
{
    size_t length = strlen(text);
    length = length < UINT8_MAX ? length : UINT8_MAX;
    put_u8(out, (uint8_t)length);
    put_bytes(out, text, length);
}

static inline void get_text(struct decoder *in, char *text, size_t capacity_bytes)
{
    size_t length = get_u8(in);
    if (length >= capacity_bytes) {
        in->overrun = true;
        length = 0;
    }
    get_bytes(in, text, length);
    text[length] = '\0';
}
