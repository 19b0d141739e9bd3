/* Sizes as people write and read them. */
#pragma once

#include <stdint.h>

/* Takes K, M, G and T in either case, with or without "iB". Returns -EINVAL or -ERANGE. */
int size_parse(const char *text, uint64_t *size_bytes);

struct size_text {
    char text[24];
};

/* For example "512 B" or "3.2 GiB". */
struct size_text size_format(uint64_t size_bytes);
