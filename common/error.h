/* An error for a person to read: one line that names the thing, the cause and the way out. */
#pragma once

struct error {
    char text[1024];
};

/* Fills `error`, which may be NULL, and returns -code. */
int error_set(struct error *error, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
