/* Sizes as people write and read them. */
#pragma once

#include <stdint.h>

/* Takes K, M, G and T in either case, with or without "iB" or "B", always as powers of 1024, and
 * fractions such as "1.5G". Returns -EINVAL, or -ERANGE from 2^63 on. */
int size_parse(const char *text, uint64_t *size_bytes);

struct size_text {
    char text[24];
};

/* For example "512 B" or "3.2 GiB". */
struct size_text size_format(uint64_t size_bytes);
