/* An error for a person to read: one line that names the thing, the cause and the way out. */
#pragma once

#include <errno.h>

struct error {
    char text[1024];
};

int error_write(struct error *error, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Inline, so that compilers and analyzers see that a failure is never 0, even if errno was. */
static inline int error_failure(int err)
{
    return err < 0 ? err : -EIO;
}

/* Fills `error`, which may be NULL, and returns -code. */
#define error_set(error, code, ...) error_failure(error_write(error, code, __VA_ARGS__))
