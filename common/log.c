#include "common/log.h"

#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>

#include "common/units.h"

enum {
    LINE_BYTES = 1280
};

static log_sink *_Atomic current_sink;

void log_set_sink(log_sink *sink)
{
    current_sink = sink;
}

__attribute__((format(printf, 3, 0))) static void emit(enum log_level level, const char *event,
                                                       const char *format, va_list arguments)
{
    char raw[LINE_BYTES];
    char line[4 * LINE_BYTES];
    size_t used = 0;

    (void)vsnprintf(raw, sizeof(raw), format, arguments);
    for (const char *c = raw; *c; c++) {
        if ((unsigned char)*c < 0x20 || *c == 0x7f)
            used += (size_t)snprintf(line + used, 5, "\\x%02x", (unsigned char)*c);
        else
            line[used++] = *c;
    }
    line[used] = '\0';

    log_sink *sink = current_sink;
    if (sink)
        sink(level, event, line);
    else if (level != LOG_LEVEL_DEBUG)
        (void)fprintf(stderr, "larder: %s%s\n", level == LOG_LEVEL_WARNING ? "warning: " : "",
                      line);
}

void log_line(enum log_level level, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    emit(level, NULL, format, arguments);
    va_end(arguments);
}

void log_event(enum log_level level, const char *event, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    emit(level, event, format, arguments);
    va_end(arguments);
}

bool log_limit_allows(struct log_limit *limit, uint64_t now_ns)
{
    uint64_t next_ns = limit->next_ns;
    return now_ns >= next_ns &&
           atomic_compare_exchange_strong(&limit->next_ns, &next_ns, now_ns + 10 * NS_PER_S);
}
