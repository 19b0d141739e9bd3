/* The simulator's command line. See docs/testing.md. */
#include <getopt.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "tests/sim/report.h"
#include "tests/sim/run.h"
#include "tests/sim/sweep.h"

enum {
    PROGRESS_EVERY_S = 60
};

struct progress {
    time_t started;
    uint64_t failures;
    struct run_totals totals;
};

struct arguments {
    const char *program;
    uint64_t seed;
    uint64_t seeds;
    uint64_t crashes;
    uint64_t seconds;
    uint32_t features;
    const char *sweep;
    uint64_t cut;
    bool keep_going;
    bool verbose;
};

static _Noreturn void usage(int status)
{
    FILE *stream = status ? stderr : stdout;

    (void)fputs("usage: simulate [OPTION]...\n"
                "  --seed N          the first seed (1)\n"
                "  --seeds N         run this many seeds (1, unless a limit below is given)\n"
                "  --crashes N       run seeds until this many crashes are survived\n"
                "  --seconds N       run seeds for this long\n"
                "  --keep-going      report every seed that fails\n"
                "  --without A,B     leave features out; 'all' leaves clean restarts only\n"
                "  --with A,B        put features back\n"
                "  --sweep NAME      cut the power at each write of a command, or of 'all'\n"
                "  --cut N           with --sweep: only at this write\n"
                "  --verbose         trace requests, device I/O and the engine's log\n"
                "features:",
                stream);
    for (uint32_t feature = 1; feature < FEATURE_END; feature <<= 1)
        (void)fprintf(stream, " %s", feature_name(feature));
    (void)fputc('\n', stream);
    exit(status);
}

static uint64_t parse_number(const char *text)
{
    char *end;
    uint64_t number = strtoull(text, &end, 0);

    if (end == text || *end)
        usage(2);
    return number;
}

static uint32_t parse_features(char *list)
{
    uint32_t features = 0;

    for (const char *name; (name = strsep(&list, ","));) {
        uint32_t found = strcmp(name, "all") == 0 ? ALL_FEATURES : 0;

        for (uint32_t feature = 1; feature < FEATURE_END; feature <<= 1)
            found |= strcmp(name, feature_name(feature)) == 0 ? feature : 0;
        if (!found)
            usage(2);
        features |= found;
    }
    return features;
}

static struct arguments parse_arguments(int argc, char **argv)
{
    static const struct option options[] = {
        {"seed", required_argument, NULL, 's'},    {"seeds", required_argument, NULL, 'n'},
        {"crashes", required_argument, NULL, 'c'}, {"seconds", required_argument, NULL, 't'},
        {"without", required_argument, NULL, 'x'}, {"with", required_argument, NULL, 'w'},
        {"keep-going", no_argument, NULL, 'k'},    {"verbose", no_argument, NULL, 'v'},
        {"sweep", required_argument, NULL, 'p'},   {"cut", required_argument, NULL, 'u'},
        {"help", no_argument, NULL, 'h'},          {0},
    };
    struct arguments arguments = {.program = argv[0], .seed = 1, .features = ALL_FEATURES};

    for (int option; (option = getopt_long(argc, argv, "kvh", options, NULL)) != -1;) {
        if (option == 's')
            arguments.seed = parse_number(optarg);
        else if (option == 'n')
            arguments.seeds = parse_number(optarg);
        else if (option == 'c')
            arguments.crashes = parse_number(optarg);
        else if (option == 't')
            arguments.seconds = parse_number(optarg);
        else if (option == 'x')
            arguments.features &= ~parse_features(optarg);
        else if (option == 'w')
            arguments.features |= parse_features(optarg);
        else if (option == 'p')
            arguments.sweep = optarg;
        else if (option == 'u')
            arguments.cut = parse_number(optarg);
        else if (option == 'k')
            arguments.keep_going = true;
        else if (option == 'v')
            arguments.verbose = true;
        else
            usage(option == 'h' ? 0 : 2);
    }
    if (optind < argc)
        usage(2);
    if (!arguments.seeds && !arguments.crashes && !arguments.seconds)
        arguments.seeds = 1;
    return arguments;
}

static void run_one(const struct arguments *arguments, uint64_t seed, struct run_totals *totals)
{
    char without[320] = "";
    size_t used = 0;

    for (uint32_t feature = 1; feature < FEATURE_END; feature <<= 1) {
        if (!(arguments->features & feature))
            used += (size_t)snprintf(without + used, sizeof(without) - used, "%s%s",
                                     used ? "," : " --without ", feature_name(feature));
    }
    report_set_replay("%s --seed %lu%s --verbose", arguments->program, seed, without);
    run_seed(seed, arguments->features, totals);
}

static void print_progress(const struct arguments *arguments, const struct progress *progress)
{
    const struct run_totals *totals = &progress->totals;

    printf(
        "seeds %lu to %lu, %lu failed: %lu crashes (%lu power cuts, %lu kills; %lu in recovery), "
        "%lu stops, %lu requests, %lu SSD faults, %lu MiB evicted, %lu MiB rebuilt, "
        "%lu blocks repaired\n",
        arguments->seed, arguments->seed + totals->runs - 1, progress->failures,
        totals->kills + totals->power_cuts, totals->power_cuts, totals->kills,
        totals->crashes_in_recovery, totals->stops, totals->requests, totals->ssd_faults,
        totals->evicted_bytes >> 20, totals->rebuilt_bytes >> 20, totals->repaired_blocks);
}

static void run_seeds(const struct arguments *arguments, struct progress *progress)
{
    const struct run_totals *totals = &progress->totals;
    time_t reported = time(NULL);

    while (totals->runs < arguments->seeds ||
           totals->kills + totals->power_cuts < arguments->crashes ||
           (uint64_t)(time(NULL) - progress->started) < arguments->seconds) {
        if (time(NULL) - reported >= PROGRESS_EVERY_S) {
            print_progress(arguments, progress);
            reported = time(NULL);
        }
        run_one(arguments, arguments->seed + totals->runs, &progress->totals);
    }
}

/* A failure ends its process, so the next seed gets a new one. */
static void run_seeds_despite_failures(const struct arguments *arguments, struct progress *progress)
{
    for (int status = 1; status;) {
        pid_t child = fork();

        if (child == 0) {
            (void)prctl(PR_SET_PDEATHSIG, SIGKILL);
            run_seeds(arguments, progress);
            _exit(0);
        }
        REQUIRE(child > 0 && waitpid(child, &status, 0) == child && WIFEXITED(status),
                "the child process has gone");
        progress->failures += status != 0;
        progress->totals.runs += status != 0;
    }
}

static int run_sweeps(const struct arguments *arguments)
{
    for (uint64_t i = 0; i < arguments->seeds; i++) {
        if (!sweep_run(arguments->program, arguments->sweep, arguments->seed + i, arguments->cut))
            usage(2);
    }
    return 0;
}

int main(int argc, char **argv)
{
    struct arguments arguments = parse_arguments(argc, argv);

    report_start(arguments.verbose);
    if (arguments.sweep)
        return run_sweeps(&arguments);

    struct progress *progress =
        mmap(NULL, sizeof(*progress), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    REQUIRE(progress != MAP_FAILED, "out of memory");
    progress->started = time(NULL);
    (arguments.keep_going ? run_seeds_despite_failures : run_seeds)(&arguments, progress);
    print_progress(&arguments, progress);
    return progress->failures > 0;
}
