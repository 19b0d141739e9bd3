/* Traces and failures. Every failure, even a crash or an endless loop, prints its replay command.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

extern bool report_tracing;

/* Takes over the library's log and the fatal signals. */
void report_start(bool tracing);

/* How often an SSD has come online so far. */
extern uint64_t report_joins;

/* One watcher at a time hears the names of the engine's events. NULL ends that. */
typedef void event_watcher(void *context, const char *event);
void report_watch_events(event_watcher *watch, void *context);
/* Names the command that repeats what runs from now on, and restarts the watchdog. */
void report_set_replay(const char *format, ...) __attribute__((format(printf, 1, 2)));
void report_trace(const char *format, ...) __attribute__((format(printf, 1, 2)));
_Noreturn void report_failure(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Zeroed memory; running out is a failure. */
void *must_allocate(size_t size_bytes);
void *must_resize(void *memory, size_t size_bytes);

#define TRACE(...) (report_tracing ? report_trace(__VA_ARGS__) : (void)0)
#define REQUIRE(condition, ...) ((condition) ? (void)0 : report_failure(__VA_ARGS__))
