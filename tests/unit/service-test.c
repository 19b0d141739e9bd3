/* The parts of the service that need no server. tests/e2e has the rest. */
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <pthread.h>
#include <sched.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cmocka.h>

#include "common/units.h"
#include "service/commands/tag-json.h"
#include "service/export.h"
#include "service/host.h"
#include "service/json.h"
#include "service/meter.h"
#include "service/process/command-line.h"
#include "service/staging-file.h"
#include "service/state-dir.h"

static char folder[64];

static int make_folder(void **state)
{
    (void)state;
    (void)snprintf(folder, sizeof(folder), "/tmp/larder-service-XXXXXX");
    return mkdtemp(folder) ? 0 : -1;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place)
{
    (void)status;
    (void)type;
    (void)place;
    return remove(path);
}

static int remove_folder(void **state)
{
    (void)state;
    return nftw(folder, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

static void put_file(const char *directory, const char *name, const char *text)
{
    char path[PATH_MAX];
    (void)snprintf(path, sizeof(path), "%s/%s", folder, directory);
    assert_int_equal(host_make_directories(path, 0700), 0);
    (void)snprintf(path, sizeof(path), "%s/%s/%s", folder, directory, name);
    FILE *file = fopen(path, "w");
    assert_non_null(file);
    assert_true(fputs(text, file) >= 0);
    assert_int_equal(fclose(file), 0);
}

static void the_tightest_cgroup_bounds_the_memory(void **state)
{
    (void)state;
    assert_int_equal(host_available_memory_bytes(folder), 0);
    put_file("proc", "meminfo", "MemTotal: 9000000 kB\nMemAvailable:    1048576 kB\n");
    assert_int_equal(host_available_memory_bytes(folder), GIB);

    put_file("proc/self", "cgroup", "0::/slice/unit\n");
    put_file("sys/fs/cgroup/slice/unit", "memory.max", "max\n");
    assert_int_equal(host_available_memory_bytes(folder), GIB);

    put_file("sys/fs/cgroup/slice", "memory.max", "1000\n");
    put_file("sys/fs/cgroup/slice", "memory.current", "900\n");
    put_file("sys/fs/cgroup/slice", "memory.stat", "anon 1\ninactive_file 200\nactive_file 30\n");
    assert_int_equal(host_available_memory_bytes(folder), 330);

    put_file("proc/self", "cgroup", "5:memory:/box\n0::/\n");
    put_file("sys/fs/cgroup/memory/box", "memory.limit_in_bytes", "500\n");
    put_file("sys/fs/cgroup/memory/box", "memory.usage_in_bytes", "500\n");
    assert_int_equal(host_available_memory_bytes(folder), 1);
}

static void an_owner_is_dead_once_it_exits_or_its_pid_is_reused(void **state)
{
    (void)state;
    struct owner owner = host_owner();
    assert_true(host_owner_lives(&owner));
    owner.start_ticks++;
    assert_false(host_owner_lives(&owner));

    int pipe_fds[2];
    assert_int_equal(pipe(pipe_fds), 0);
    pid_t child = fork();
    if (child == 0) {
        owner = host_owner();
        _exit(write(pipe_fds[1], &owner, sizeof(owner)) < 0);
    }
    siginfo_t ended;
    assert_int_equal(read(pipe_fds[0], &owner, sizeof(owner)), sizeof(owner));
    assert_int_equal(waitid(P_PID, (id_t)child, &ended, WEXITED | WNOWAIT), 0);
    assert_false(host_owner_lives(&owner));
    assert_int_equal(waitpid(child, NULL, 0), child);
}

static void facts_come_back_whole_and_damage_is_not_taken_for_none(void **unused)
{
    (void)unused;
    const struct settings settings = {.state_dir = folder};
    const struct array_facts saved = {
        .highest_epoch = 9,
        .written_epoch = 8,
        .written_members = 0x30005,
        .written_tokens = {1, 0, UINT64_MAX - 1, [MAX_MEMBERS - 1] = 2},
        .abandoned_epoch = UINT64_MAX,
        .clean_void_epoch = 7};
    struct array_facts facts;
    struct state_dir state;
    state_dir_init(&state, &settings);

    assert_int_equal(state_load_facts(&state, "array", &facts), 0);
    assert_int_equal(facts.highest_epoch, 0);
    assert_int_equal(state_save_facts(&state, "array", &saved), 0);
    assert_int_equal(state_load_facts(&state, "array", &facts), 0);
    assert_int_equal(facts.highest_epoch, saved.highest_epoch);
    assert_int_equal(facts.written_epoch, saved.written_epoch);
    assert_int_equal(facts.written_members, saved.written_members);
    assert_memory_equal(facts.written_tokens, saved.written_tokens, sizeof(saved.written_tokens));
    assert_int_equal(facts.abandoned_epoch, saved.abandoned_epoch);
    assert_int_equal(facts.clean_void_epoch, saved.clean_void_epoch);

    put_file(".", "array.facts", "{\"highest_epoch\": 9");
    assert_int_equal(state_load_facts(&state, "array", &facts), -EBADMSG);
}

/* Gives the byte that the previous process left, and leaves `next` in its place. */
static uint8_t swap_staged(uint8_t boot, uint8_t array, size_t size_bytes, uint8_t next)
{
    struct run_dir run_dir = {.fd = open(folder, O_RDONLY | O_DIRECTORY)};
    struct staging_file file;
    void *memory = NULL;

    staging_file_init(&file, &run_dir, &(struct uuid){{boot}}, &(struct uuid){{array}});
    assert_int_equal(file.store.map(&file.store, size_bytes, &memory, NULL), 0);
    uint8_t *last = (uint8_t *)memory + size_bytes - 1;
    uint8_t found = *last;
    *last = next;
    staging_file_close(&file, false);
    close(run_dir.fd);
    return found;
}

static void staging_is_kept_for_its_own_array_until_a_reboot(void **state)
{
    (void)state;
    assert_int_equal(swap_staged(1, 1, MIB, 10), 0);
    assert_int_equal(swap_staged(1, 1, MIB, 11), 10);
    assert_int_equal(swap_staged(2, 1, MIB, 12), 0);
    assert_int_equal(swap_staged(2, 2, MIB, 13), 0);
    assert_int_equal(swap_staged(2, 1, MIB, 14), 12);
    assert_int_equal(swap_staged(3, 2, 2 * MIB, 15), 0);
}

static struct command_line parse(const char *text)
{
    struct command_line line = {0};
    char *words = strdup(text);
    char *rest = words;
    for (const char *word; (word = strsep(&rest, " "));)
        assert_int_equal(string_list_add(&line.words, word), 0);
    free(words);
    assert_int_equal(command_line_parse(&line), 0);
    return line;
}

static void read_only_is_seen_in_every_spelling_and_never_in_a_value(void **state)
{
    static const struct {
        const char *text;
        bool read_only;
        bool forks;
    } cases[] = {
        {"nbdkit -r file x", true, true},
        {"nbdkit -fvr file x", true, false},
        {"nbdkit file x --readonly --exit-with-parent", true, false},
        {"nbdkit --read-o -f --run true file x", true, true},
        {"nbdkit -s -e -r --run -r -Ur file x", false, true},
        {"nbdkit --newer-option -f -- file -r", false, false},
    };
    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct command_line line = parse(cases[i].text);
        assert_int_equal(line.read_only, cases[i].read_only);
        assert_int_equal(line.forks, cases[i].forks);
        assert_string_equal(line.plugin, "file");
        command_line_free(&line);
    }
}

static void modules_are_known_by_their_short_names(void **state)
{
    (void)state;
    struct command_line line =
        parse("nbdkit --filter stats --filt=/a/nbdkit-larder-cache-filter.so "
              "./nbdkit-larder-plugin.so backend=x");
    assert_int_equal(line.filters.count, 2);
    assert_string_equal(line.filters.items[0], "stats");
    assert_string_equal(line.filters.items[1], "larder-cache");
    assert_string_equal(line.plugin, "larder");
    command_line_free(&line);
}

static void a_percentile_is_high_by_at_most_a_quarter(void **state)
{
    (void)state;
    for (uint64_t latency_ns = 1024; latency_ns < 600 * NS_PER_S; latency_ns += latency_ns / 7) {
        struct meter *meter = meter_create();
        for (uint32_t i = 0; i < 1000; i++)
            meter_record(meter, i % SHARD_COUNT, REQUEST_READ, 512,
                         i < 10 ? 2 * latency_ns : latency_ns, i == 0);
        JSON_SCOPE(requests) = meter_describe(meter, false);
        const json_t *reads = json_object_get(requests, "read");
        assert_in_range(json_u64_at(reads, "p99_ns"), latency_ns, latency_ns * 5 / 4);
        assert_in_range(json_u64_at(reads, "p999_ns"), 2 * latency_ns, latency_ns * 5 / 2);
        assert_int_equal(json_u64_at(reads, "count"), 1000);
        assert_int_equal(json_u64_at(reads, "errors"), 1);
        assert_int_equal(json_u64_at(reads, "bytes"), 999 * 512);
        meter_free(meter);
    }
}

static void text_that_is_not_utf_8_is_mended(void **state)
{
    (void)state;
    /* Valid, a lone lead byte, an overlong slash, a surrogate, and a character cut short. */
    JSON_SCOPE(text) = json_text("\xc3\xa9 \xe9 \xc0\xaf \xed\xa0\x80 \xf0\x9f");
    assert_string_equal(json_string_value(text),
                        "\u00e9 \ufffd \ufffd\ufffd \ufffd\ufffd\ufffd \ufffd\ufffd");
}

static void tags_that_make_no_sense_are_refused(void **state)
{
    static const char *const groups[] = {
        "[1]",
        "[{}]",
        "[{\"ranges\": 1}]",
        "[{\"ranges\": [[0, 0]]}]",
        "[{\"ranges\": [[-1, 2]]}]",
        "[{\"ranges\": [[0, 1, 2]]}]",
        "[{\"ranges\": [[9223372036854775807, 9223372036854775807]]}]",
        "[{\"ranges\": [[0, 1]], \"class\": 255}]",
        "[{\"ranges\": [[0, 1]], \"mode\": \"ordered\"}]",
        "[{\"ranges\": [[0, 1]], \"source\": \"guess\"}]",
        "[{\"ranges\": [[0, 1]], \"pinn\": true}]",
    };
    (void)state;
    for (size_t i = 0; i < COUNT_OF(groups); i++) {
        JSON_SCOPE(parsed) = json_loads(groups[i], 0, NULL);
        struct tag *tags;
        size_t count;
        assert_non_null(parsed);
        assert_true(tags_parse(parsed, GIB, &tags, &count, NULL) < 0);
    }
}

/* A drain overtakes the first flush on its way, and gets the one report of a lost write. */
struct overtaken_disk {
    struct device device;
    struct export *export;
    _Atomic uint32_t flushes;
};

static int flush_overtaken(struct device *device)
{
    struct overtaken_disk *disk = (struct overtaken_disk *)device;

    if (++disk->flushes == 1)
        assert_int_equal(export_flush_aside(disk->export), -EIO);
    else if (disk->flushes == 2)
        return -EIO;
    return 0;
}

static void a_flush_fails_if_a_drain_overtakes_it_and_meets_the_loss(void **state)
{
    static const struct device_ops ops = {.flush = flush_overtaken};
    static struct gate gate;
    struct export export = {.gate = &gate, .changes = 1};
    struct overtaken_disk disk = {.device = {.ops = &ops}, .export = &export};

    (void)state;
    export_init(&export);
    export.device = &disk.device;
    assert_int_equal(export_flush(&export), EIO);
    assert_int_equal(export_flush(&export), 0);
}

static int write_overtaken(struct device *device, const void *buffer, uint64_t size_bytes,
                           uint64_t offset)
{
    (void)buffer, (void)size_bytes, (void)offset;
    assert_int_equal(export_flush_aside(((struct overtaken_disk *)device)->export), -EIO);
    return 0;
}

static int flush_failing_once(struct device *device)
{
    return ((struct overtaken_disk *)device)->flushes++ ? 0 : -EIO;
}

static void a_flush_fails_if_a_drain_met_the_loss_of_a_write_under_way(void **state)
{
    static const struct device_ops ops = {.write = write_overtaken, .flush = flush_failing_once};
    static struct gate gate;
    struct export export = {.gate = &gate};
    struct overtaken_disk disk = {.device = {.ops = &ops, .size_bytes = 1}, .export = &export};

    (void)state;
    export_init(&export);
    export.device = &disk.device;
    assert_int_equal(export_write(&export, "", 1, 0, false), 0);
    assert_int_equal(export_flush(&export), EIO);
    assert_int_equal(export_flush(&export), 0);
}

static int write_overtaken_by_client(struct device *device, const void *buffer, uint64_t size_bytes,
                                     uint64_t offset)
{
    (void)buffer, (void)size_bytes, (void)offset;
    assert_int_equal(export_flush(((struct overtaken_disk *)device)->export), EIO);
    return 0;
}

static void so_it_does_if_another_client_was_told_of_that_loss(void **state)
{
    static const struct device_ops ops = {.write = write_overtaken_by_client,
                                          .flush = flush_failing_once};
    static struct gate gate;

    (void)state;
    for (int fua = 0; fua < 2; fua++) {
        struct export export = {.gate = &gate};
        struct overtaken_disk disk = {.device = {.ops = &ops, .size_bytes = 1}, .export = &export};

        export_init(&export);
        export.device = &disk.device;
        assert_int_equal(export_write(&export, "", 1, 0, fua), fua ? EIO : 0);
        assert_int_equal(export_flush(&export), fua ? 0 : EIO);
        assert_int_equal(export_flush(&export), 0);
    }
}

static int write_nothing(struct device *device, const void *buffer, uint64_t size_bytes,
                         uint64_t offset)
{
    (void)device, (void)buffer, (void)size_bytes, (void)offset;
    return 0;
}

/* The drain's flush comes first, and fails once the client's has reached the device. */
static int flush_outlasting(struct device *device)
{
    _Atomic uint32_t *flushes = &((struct overtaken_disk *)device)->flushes;

    if (++*flushes > 1)
        return 0;
    while (*flushes < 2)
        sched_yield();
    return -EIO;
}

static void *drain_aside(void *export)
{
    (void)export_flush_aside(export);
    return NULL;
}

static void a_write_with_fua_fails_if_a_slow_drain_meets_its_loss(void **state)
{
    static const struct device_ops ops = {.write = write_nothing, .flush = flush_outlasting};
    static struct gate gate;
    struct overtaken_disk disk = {.device = {.ops = &ops, .size_bytes = 1}};
    struct export export = {.device = &disk.device, .gate = &gate};
    pthread_t drain;

    (void)state;
    export_init(&export);
    assert_int_equal(pthread_create(&drain, NULL, drain_aside, &export), 0);
    while (!disk.flushes)
        sched_yield();
    int err = export_write(&export, "", 1, 0, true);
    pthread_join(drain, NULL);
    assert_int_equal(err, EIO);
    assert_int_equal(export_flush(&export), 0);
}

static void a_request_after_the_stop_does_not_touch_the_freed_volume(void **state)
{
    static struct gate gate;
    void *gone = mmap(NULL, MIB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    struct export export = {.device = gone, .cached = gone, .gate = &gate};

    (void)state;
    gate_close(&gate, false);
    assert_int_equal(export_write(&export, "", 1, 0, true), ESHUTDOWN);
    assert_int_equal(munmap(gone, MIB), 0);
}

#define IN_FOLDER(test) cmocka_unit_test_setup_teardown(test, make_folder, remove_folder)

int main(void)
{
    const struct CMUnitTest tests[] = {
        IN_FOLDER(the_tightest_cgroup_bounds_the_memory),
        cmocka_unit_test(an_owner_is_dead_once_it_exits_or_its_pid_is_reused),
        IN_FOLDER(facts_come_back_whole_and_damage_is_not_taken_for_none),
        IN_FOLDER(staging_is_kept_for_its_own_array_until_a_reboot),
        cmocka_unit_test(read_only_is_seen_in_every_spelling_and_never_in_a_value),
        cmocka_unit_test(modules_are_known_by_their_short_names),
        cmocka_unit_test(a_percentile_is_high_by_at_most_a_quarter),
        cmocka_unit_test(text_that_is_not_utf_8_is_mended),
        cmocka_unit_test(tags_that_make_no_sense_are_refused),
        cmocka_unit_test(a_flush_fails_if_a_drain_overtakes_it_and_meets_the_loss),
        cmocka_unit_test(a_flush_fails_if_a_drain_met_the_loss_of_a_write_under_way),
        cmocka_unit_test(so_it_does_if_another_client_was_told_of_that_loss),
        cmocka_unit_test(a_write_with_fua_fails_if_a_slow_drain_meets_its_loss),
        cmocka_unit_test(a_request_after_the_stop_does_not_touch_the_freed_volume),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
