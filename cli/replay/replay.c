/* `larder replay`: reads the command line, and plays the trace once for each size and policy. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/commands.h"
#include "cli/replay/report.h"
#include "common/log.h"
#include "common/size.h"
#include "common/units.h"
#include "common/words.h"
#include "redundancy/superblock.h"

#define SMALLEST_CHOSEN_SSD_BYTES (8 * MIB)

enum {
    MAX_SIZES = 32,
    CHOSEN_SIZES = 6,
    FEWEST_CHOSEN_CHUNKS = 32, /* on each SSD */
    POLICY_COUNT = EVICTION_LRU + 1,
    MAX_WORD_BYTES = 256,
};

struct replay {
    const struct invocation *call;
    struct settings settings;
    struct trace trace;
    struct stage stage;
    uint64_t sizes[MAX_SIZES]; /* ascending */
    uint32_t size_count;
    enum eviction policies[POLICY_COUNT];
    uint32_t policy_count;
    struct run runs[MAX_SIZES * POLICY_COUNT];
};

typedef int item_adder(struct replay *replay, const char *item, struct error *error);

static int add_size(struct replay *replay, const char *item, struct error *error)
{
    uint64_t size_bytes;
    if (size_parse(item, &size_bytes) || size_bytes == 0)
        return error_set(error, EINVAL, "\"%s\" is not a size of flash; write it like 512M or 2T",
                         item);

    uint32_t place = 0;
    while (place < replay->size_count && replay->sizes[place] < size_bytes)
        place++;
    if (place < replay->size_count && replay->sizes[place] == size_bytes)
        return 0;
    if (replay->size_count == MAX_SIZES)
        return error_set(error, EINVAL, "give at most %d sizes", MAX_SIZES);
    memmove(&replay->sizes[place + 1], &replay->sizes[place],
            (replay->size_count++ - place) * sizeof(size_bytes));
    replay->sizes[place] = size_bytes;
    return 0;
}

static void add_eviction(struct replay *replay, enum eviction eviction)
{
    for (uint32_t i = 0; i < replay->policy_count; i++) {
        if (replay->policies[i] == eviction)
            return;
    }
    replay->policies[replay->policy_count++] = eviction;
}

static int add_policy(struct replay *replay, const char *item, struct error *error)
{
    if (same_word(item, "all")) {
        for (uint32_t eviction = 0; eviction < POLICY_COUNT; eviction++)
            add_eviction(replay, eviction);
        return 0;
    }
    int err = settings_set(&replay->settings, "eviction", item, error);
    if (!err)
        add_eviction(replay, replay->settings.cache.eviction);
    return err;
}

static int add_list(struct replay *replay, const char *list, item_adder *add, struct error *error)
{
    for (;; list++) {
        char item[MAX_WORD_BYTES];
        int length = (int)strcspn(list, ",");
        (void)snprintf(item, sizeof(item), "%.*s", length, list);
        int err = add(replay, item, error);
        list += length;
        if (err || !*list)
            return err;
    }
}

static int add_key(struct replay *replay, const char *assignment, struct error *error)
{
    const char *equals = strchr(assignment, '=');
    if (!equals)
        return error_set(
            error, EINVAL,
            "\"%s\" is not KEY=VALUE; to play several files, pipe them to larder replay -",
            assignment);
    char key[MAX_WORD_BYTES];
    (void)snprintf(key, sizeof(key), "%.*s", (int)(equals - assignment), assignment);

    if (same_word(key, "size"))
        return add_list(replay, equals + 1, add_size, error);
    if (same_word(key, "eviction"))
        return add_list(replay, equals + 1, add_policy, error);
    const struct setting *setting = setting_find(key);
    if (setting && !(setting->flags & SETTING_LIVE))
        return error_set(error, EINVAL,
                         "%s= has no meaning in a replay, which uses no devices; describe the "
                         "flash with --size and --ssds",
                         key);
    return settings_assign(&replay->settings, assignment, error);
}

static int read_command_line(struct replay *replay)
{
    const struct invocation *call = replay->call;
    struct error error;
    int err = 0;
    for (uint32_t i = 0; !err && i < call->option_count; i++) {
        if (strcmp(call->options[i].option->name, "size") == 0)
            err = add_list(replay, call->options[i].value, add_size, &error);
    }
    for (uint32_t i = 1; !err && i < call->operand_count; i++)
        err = add_key(replay, call->operands[i], &error);
    if (err) {
        fail_with(&error);
        return EXIT_USAGE;
    }
    if (replay->policy_count == 0)
        add_eviction(replay, replay->settings.cache.eviction);

    uint64_t ssd_count = 1;
    int status = option_number(call, "ssds", 1, MAX_SSDS, &ssd_count);
    replay->stage = (struct stage){
        .trace = &replay->trace,
        .settings = &replay->settings,
        .ssd_count = (uint32_t)ssd_count,
        .no_pauses = option_given(call, "no-pauses"),
    };
    if (status != EXIT_OK)
        return status;
    return option_chunk_size(call, MIN_CHUNK_BYTES, MAX_CHUNK_BYTES, &replay->stage.chunk_bytes);
}

/* Each is twice the last, up to the first that holds all of the trace's data. */
static void choose_sizes(struct replay *replay)
{
    uint64_t chunk_bytes = min_u64(replay->stage.chunk_bytes, MAX_CHUNK_BYTES);
    uint64_t least_bytes = max_u64(SMALLEST_CHOSEN_SSD_BYTES, FEWEST_CHOSEN_CHUNKS * chunk_bytes) *
                           replay->stage.ssd_count;
    uint64_t size_bytes = least_bytes;
    while (size_bytes < replay->trace.totals.footprint_bytes)
        size_bytes *= 2;
    for (uint64_t next_bytes = max_u64(size_bytes >> (CHOSEN_SIZES - 1), least_bytes);
         next_bytes <= size_bytes; next_bytes *= 2)
        replay->sizes[replay->size_count++] = next_bytes;
}

static int check_volume_keys(const struct replay *replay, struct error *error)
{
    const struct trace *trace = &replay->trace;
    for (uint32_t i = 0; i < replay->settings.volume_count; i++) {
        const char *name = replay->settings.volumes[i]->name;
        struct nearest_word nearest = {.typed = name};
        for (uint32_t volume = 0; volume < trace->volume_count; volume++)
            nearest_word_offer(&nearest, trace->volumes[volume].name);
        if (!nearest.word || strcmp(nearest.word, name) != 0)
            return error_set(error, EINVAL,
                             "the trace has no disk named \"%s\"; --json lists the names", name);
    }
    return 0;
}

/* The engine's notes are about devices that do not exist. */
static void log_errors_only(enum log_level level, const char *event, const char *line)
{
    (void)event;
    if (level == LOG_LEVEL_ERROR)
        (void)fprintf(stderr, "larder: %s\n", line);
}

static int play_all(struct replay *replay, struct error *error)
{
    struct stage *stage = &replay->stage;
    uint32_t run_count = replay->size_count * replay->policy_count;
    int err = check_volume_keys(replay, error);
    for (uint32_t i = 0; !err && i < replay->size_count; i++)
        err = play_check(stage, replay->sizes[i], error);

    stage->total_bytes =
        (replay->trace.totals.read_bytes + replay->trace.totals.written_bytes) * run_count;
    log_set_sink(log_errors_only);
    progress_start(&stage->progress, "replaying");
    for (uint32_t i = 0; !err && i < run_count; i++) {
        replay->runs[i].flash_bytes = replay->sizes[i / replay->policy_count];
        replay->runs[i].eviction = replay->policies[i % replay->policy_count];
        err = play(stage, &replay->runs[i], error);
    }
    progress_finish(&stage->progress);
    log_set_sink(NULL);
    return err;
}

static int save_svg(const struct report *report, const char *path, struct error *error)
{
    FILE *file = fopen(path, "we");
    if (file) {
        report_svg(report, file);
        bool failed = ferror(file);
        if (fclose(file) == 0 && !failed)
            return 0;
    }
    return error_set(error, errno, "cannot write the curve to %s: %s", path, strerror(errno));
}

static bool is_the_trace(const char *path, const char *trace_path)
{
    struct stat file, trace;
    int failed =
        strcmp(trace_path, "-") == 0 ? fstat(STDIN_FILENO, &trace) : stat(trace_path, &trace);
    return !failed && stat(path, &file) == 0 && file.st_dev == trace.st_dev &&
           file.st_ino == trace.st_ino;
}

static int replay_trace(struct replay *replay, struct error *error)
{
    const struct invocation *call = replay->call;
    const char *svg_path = option_text(call, "svg");
    if (svg_path && is_the_trace(svg_path, call->operands[0]))
        return error_set(error, EINVAL, "--svg %s would overwrite the trace; choose another name",
                         svg_path);

    int err = trace_load(&replay->trace, call->operands[0], option_given(call, "align"), error);
    if (err)
        return err;
    if (replay->size_count == 0)
        choose_sizes(replay);
    err = play_all(replay, error);
    if (err)
        return err;

    struct report report = {&replay->stage, replay->runs, replay->size_count, replay->policy_count};
    if (option_given(call, "json"))
        err = report_json(&report, error);
    else
        report_table(&report);
    return !err && svg_path ? save_svg(&report, svg_path, error) : err;
}

static int run_replay(const struct invocation *call)
{
    struct replay replay = {.call = call};
    struct error error;
    settings_init(&replay.settings);

    int status = read_command_line(&replay);
    if (status == EXIT_OK && replay_trace(&replay, &error))
        status = fail_with(&error);

    for (size_t i = 0; i < COUNT_OF(replay.runs); i++)
        free(replay.runs[i].volumes);
    trace_free(&replay.trace);
    settings_free(&replay.settings);
    return status;
}

static const struct command_option options[] = {
    {"size", "SIZE,...",
     "the flash to try, all SSDs together (default: six sizes, up to the trace's footprint)", 0},
    {"ssds", "N", "how many equal SSDs share it (default: 1)", 0},
    {"chunk-size", "SIZE", "as for larder format", 0},
    {"align", NULL, "widen each request to whole 4 KiB blocks", 0},
    {"no-pauses", NULL, "play the requests back to back, whatever their times", 0},
    {"json", NULL, "print JSON, with a result for each disk too", 0},
    {"svg", "FILE", "also draw hit ratio and wear against size", 0},
    {0},
};

const struct command replay_command = {
    .name = "replay",
    .usage = "[OPTION...] TRACE [KEY=VALUE...]",
    .summary = "predict hit ratio and wear from a trace",
    .description =
        "Plays a block trace through the real cache engine, without devices or data, once for each "
        "size and policy. TRACE is a file, or - for standard input. The keys are those of larder "
        "set; eviction= takes a list, or all. Each disk in the trace is a volume.\n"
        "The format is recognised by itself:\n"
        "  plain     R|W OFFSET LENGTH [MICROSECONDS], in bytes\n"
        "  MSR       Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n"
        "  SPC       ASU,LBA,Size,Opcode,Timestamp\n"
        "  fio       a log of --write_iolog, version 2 or 3\n"
        "  blkparse  its default output",
    .example = "larder replay --size 8G,32G,128G --ssds 3 --svg sizes.svg web.csv\n"
               "blkparse -i sdb | larder replay - eviction=all wear-limit=3",
    .options = options,
    .min_operands = 1,
    .max_operands = ANY_NUMBER,
    .run = run_replay,
};
