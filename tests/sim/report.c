#include "tests/sim/report.h"

#include <malloc.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <unistd.h>

#include "common/log.h"
#include "common/units.h"
#include "tests/sim/fiber.h"
#include "tests/sim/scheduler.h"

#ifdef FIBER_UNDER_ASAN
#include <sanitizer/common_interface_defs.h>
#define WATCHDOG_CPU_S 120
#else
#define WATCHDOG_CPU_S 15
#endif

bool report_tracing;
static char replay[512];

static void print_replay(void)
{
    (void)!write(STDERR_FILENO, replay, strlen(replay));
}

static void on_fatal_signal(int number)
{
    static const char spinning[] = "FAILED: the run does not end\n";
    static const char crashed[] = "FAILED: the program crashed\n";

    if (number == SIGVTALRM)
        (void)!write(STDERR_FILENO, spinning, sizeof(spinning) - 1);
    else
        (void)!write(STDERR_FILENO, crashed, sizeof(crashed) - 1);
    print_replay();
    _exit(1);
}

static void catch_fatal_signals(void)
{
    struct sigaction action = {.sa_handler = on_fatal_signal, .sa_flags = SA_ONSTACK};

    sigaction(SIGVTALRM, &action, NULL);
    sigaction(SIGABRT, &action, NULL);
#ifdef FIBER_UNDER_ASAN
    __sanitizer_set_death_callback(print_replay);
#else
    static uint8_t stack[64 * KIB];
    sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof(stack)}, NULL);
    sigaction(SIGSEGV, &action, NULL);
    sigaction(SIGBUS, &action, NULL);
    sigaction(SIGFPE, &action, NULL);
#endif
}

uint64_t report_joins;
static event_watcher *watcher;
static void *watcher_context;

void report_watch_events(event_watcher *watch, void *context)
{
    watcher = watch;
    watcher_context = context;
}

static void trace_log_line(enum log_level level, const char *event, const char *line)
{
    (void)level;
    TRACE("log: %s%s%s", event ? event : "", event ? ": " : "", line);
    report_joins += event && strcmp(event, "device-online") == 0;
    if (event && watcher)
        watcher(watcher_context, event);
}

void report_start(bool tracing)
{
    report_tracing = tracing;
    (void)setvbuf(stdout, NULL, _IOLBF, 0);
    log_set_sink(trace_log_line);
    catch_fatal_signals();

    /* Giving memory back between runs would cost more in page faults than the runs do. */
    mallopt(M_MMAP_THRESHOLD, 32 * MIB);
    mallopt(M_TRIM_THRESHOLD, 512 * MIB);
}

void report_set_replay(const char *format, ...)
{
    char command[400];
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(command, sizeof(command), format, arguments);
    va_end(arguments);
    (void)snprintf(replay, sizeof(replay), "replay: %s\n", command);
    setitimer(ITIMER_VIRTUAL, &(struct itimerval){.it_value.tv_sec = WATCHDOG_CPU_S}, NULL);
}

__attribute__((format(printf, 2, 0))) static void print_line(FILE *stream, const char *format,
                                                             va_list arguments)
{
    (void)fprintf(stream, "%11.6f %-8s ", (double)scheduler_now_ns() / NS_PER_S,
                  scheduler_task_name());
    (void)vfprintf(stream, format, arguments);
    (void)fputc('\n', stream);
}

void report_trace(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_line(stdout, format, arguments);
    va_end(arguments);
}

void report_failure(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    (void)fputs("FAILED: ", stderr);
    print_line(stderr, format, arguments);
    va_end(arguments);
    /* With no command to name, a fuzzer is in charge, and saves the input on a signal. */
    if (!replay[0])
        abort();
    print_replay();
    _exit(1);
}

void *must_allocate(size_t size_bytes)
{
    void *memory = calloc(1, size_bytes);
    REQUIRE(memory, "out of memory");
    return memory;
}

void *must_resize(void *memory, size_t size_bytes)
{
    memory = realloc(memory, size_bytes);
    REQUIRE(memory, "out of memory");
    return memory;
}
