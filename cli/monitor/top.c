/* `larder top`. */
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <unistd.h>

#include "cli/commands.h"
#include "cli/fields.h"
#include "cli/monitor/frame.h"
#include "cli/output.h"
#include "cli/server.h"
#include "common/runtime.h"
#include "common/setting-types.h"
#include "common/units.h"

#define CLEAR_SCREEN "\033[H\033[J"

struct top {
    struct server server;
    uint32_t interval_ms;
    uint64_t frames; /* 0: no end */
    bool redraws;    /* on a terminal; otherwise each frame follows the last */
    bool reads_keys;
    json_t *before;
    uint64_t before_ns;
};

static volatile sig_atomic_t interrupted;

static void on_interrupt(int signal_number)
{
    (void)signal_number;
    interrupted = 1;
}

static uint32_t terminal_lines(void)
{
    struct winsize size = {0};
    (void)ioctl(STDOUT_FILENO, TIOCGWINSZ, &size);
    return size.ws_row;
}

/* Takes over `now`. */
static void show(struct top *top, json_t *now)
{
    uint64_t now_ns = runtime_now_ns(runtime_system());
    struct frame frame = {
        .now = now,
        .elapsed_s = (double)max_u64(json_u64_at(now, "uptime_s"), 1),
        .max_lines = top->redraws ? terminal_lines() : 0,
    };
    /* The counters of a restarted server begin again at zero. */
    if (top->before && json_u64_at(top->before, "pid") == json_u64_at(now, "pid")) {
        frame.before = top->before;
        frame.elapsed_s = (double)(now_ns - top->before_ns) / NS_PER_S;
    }

    if (top->redraws || top->before)
        (void)fputs(top->redraws ? CLEAR_SCREEN : "\n", stdout);
    frame_print(&frame);
    json_decref(top->before);
    top->before = now;
    top->before_ns = now_ns;
}

/* Returns false if the user has had enough. */
static bool rest(const struct top *top)
{
    struct pollfd keys = {.fd = top->reads_keys ? STDIN_FILENO : -1, .events = POLLIN};
    char key = 0;
    if (!interrupted && poll(&keys, 1, (int)min_u32(top->interval_ms, INT_MAX)) > 0 &&
        read(STDIN_FILENO, &key, 1) != 1)
        return false;
    return !interrupted && key != 'q' && key != 'Q';
}

static int show_frames(struct top *top)
{
    uint64_t shown = 0;
    do {
        json_t *now;
        struct error error;
        int err = server_status(&top->server, true, &now, &error);
        if (interrupted && err)
            return EXIT_OK;
        /* On a screen, sit out a restart. */
        if (err && !(top->redraws && top->before))
            return fail_with(&error);
        if (err) {
            (void)fputs(CLEAR_SCREEN, stdout);
            say("%s", error.text);
        } else {
            show(top, now);
        }
    } while (fflush(stdout) == 0 && ++shown != top->frames && rest(top));
    return EXIT_OK;
}

static int run_top(const struct invocation *call)
{
    struct top top = {.interval_ms = 1000, .frames = option_given(call, "once")};
    struct error error;
    if (option_value(call, "interval", &type_milliseconds, &top.interval_ms) ||
        option_number(call, "count", 1, UINT32_MAX, &top.frames))
        return EXIT_USAGE;
    if (top.interval_ms == 0)
        return fail_usage(call, "--interval must be above zero");
    if (server_find(call, &top.server, &error))
        return fail_with(&error);

    struct termios former;
    top.redraws = isatty(STDOUT_FILENO) && top.frames != 1;
    top.reads_keys = top.redraws && tcgetattr(STDIN_FILENO, &former) == 0;
    const struct sigaction action = {.sa_handler = on_interrupt};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
    if (top.reads_keys) {
        struct termios keys = former;
        keys.c_lflag &= ~(tcflag_t)(ICANON | ECHO);
        keys.c_cc[VMIN] = 1;
        tcsetattr(STDIN_FILENO, TCSANOW, &keys);
    }

    int status = show_frames(&top);
    if (top.reads_keys)
        tcsetattr(STDIN_FILENO, TCSANOW, &former);
    json_decref(top.before);
    return status;
}

const struct command top_command = {
    .name = "top",
    .usage = "[--interval TIME] [--count N]",
    .summary = "watch hits, IOPS, latency, dirty data and wear, live",
    .description = "Shows each volume and device over the last interval. The first frame covers "
                   "the time since the server started. Wear is in drive writes per day. Press q or "
                   "Ctrl-C to leave. Without a terminal, each frame is printed after the last.",
    .example = "larder top\nlarder top --interval 10s --count 6 >minute.txt",
    .options =
        (const struct command_option[]){
            {"interval", "TIME", "the time between frames; 1s by default", 'd'},
            {"count", "N", "stop after this many frames", 'n'},
            {"once", NULL, "the same as --count 1", 0},
            {0},
        },
    .uses_server = true,
    .keys_are_options = true,
    .run = run_top,
};
