/* The process's log. Every message is one line: control characters in it are escaped. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum log_level {
    LOG_LEVEL_DEBUG,
    LOG_LEVEL_INFO,
    LOG_LEVEL_WARNING,
    LOG_LEVEL_ERROR,
};

/* `event` is NULL except for a change of state. A sink must not block or call the engine. */
typedef void log_sink(enum log_level level, const char *event, const char *line);

/* NULL restores the default, which prints all but debug lines on standard error. */
void log_set_sink(log_sink *sink);

void log_line(enum log_level level, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* A change of state that an operator may want to act on, such as "device-failed". */
void log_event(enum log_level level, const char *event, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Lets a message that can repeat through once in ten seconds. Starts as zero. */
struct log_limit {
    _Atomic uint64_t next_ns;
};
bool log_limit_allows(struct log_limit *limit, uint64_t now_ns);
