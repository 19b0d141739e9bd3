#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "common/setting-types.h"
#include "common/units.h"

static struct settings settings;
static struct error error;

static int begin(void **state)
{
    (void)state;
    settings_init(&settings);
    return settings_begin_source(&settings, "/");
}

static int end(void **state)
{
    (void)state;
    settings_free(&settings);
    return 0;
}

static void set(const char *assignment)
{
    if (settings_assign(&settings, assignment, &error))
        fail_msg("%s: %s", assignment, error.text);
}

static void expect_refusal(int result, const char *words)
{
    assert_true(result < 0);
    if (!strstr(error.text, words))
        fail_msg("\"%s\" does not say \"%s\"", error.text, words);
}

static int print_key(void *stream, const struct setting *setting, const char *key,
                     const char *value)
{
    (void)setting;
    return fprintf(stream, "%s=%s\n", key, value) < 0;
}

static char *print(const struct settings *printed, enum settings_selection selection)
{
    char *text;
    size_t size_bytes;
    FILE *stream = open_memstream(&text, &size_bytes);
    assert_int_equal(settings_visit(printed, selection, print_key, stream), 0);
    assert_int_equal(fclose(stream), 0);
    return text;
}

static void expect_given(const char *expected)
{
    char *text = print(&settings, SETTINGS_GIVEN);
    assert_string_equal(text, expected);
    free(text);
}

static void each_spelling_has_one_meaning(void **state)
{
    static const char *const cases[][2] = {
        {"MODE=Write-Back", "mode=writeback\n"},
        {"mode=write_through", "mode=writethrough\n"},
        {"mode=pass through", "mode=passthrough\n"},
        {"write_allocate=NO", "write-allocate=false\n"},
        {"WriteAllocate=on", "write-allocate=true\n"},
        {"delta-sync=1", "delta-sync=true\n"},
        {"delta=off", "delta=false\n"},
        {"class1=Mirror: ALL", "class1=mirror:all\n"},
        {"class1=mirror:1", "class1=none\n"},
        {"class2=parity:0", "class2=none\n"},
        {"class3=parity:4", "class3=parity:4\n"},
        {"parity-budget=35", "parity-budget=35%\n"},
        {"dirty-limit=40.0 %", "dirty-limit=40%\n"},
        {"wear-limit=.25 DWPD", "wear-limit=0.25\n"},
        {"wear-limit=300", "wear-limit=300\n"},
        {"wear-limit=None", "wear-limit=off\n"},
        {"sequential-cutoff=4096kib", "sequential-cutoff=4M\n"},
        {"sequential-cutoff=0", "sequential-cutoff=off\n"},
        {"max-cache=1.5G", "max-cache=1536M\n"},
        {"ssd-timeout=1.5", "ssd-timeout=1500ms\n"},
        {"lag-limit=120 seconds", "lag-limit=2min\n"},
        {"lag-limit=1ms", "lag-limit=1s\n"},
        {"scrub-interval=48h", "scrub-interval=2d\n"},
        {"backend=./a//b/./c.img", "backend=/a/b/c.img\n"},
        {"backend=a/../b", "backend=/a/../b\n"},
        {"backend=rbd:pool/image", "backend=rbd:pool/image\n"},
        {"backend=nbds://host:1/a=b", "backend=nbds://host:1/a=b\n"},
        {"Volume.Db.1.Mode=ordered", "volume.Db.1.mode=ordered\n"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        set(cases[i][0]);
        expect_given(cases[i][1]);
        end(state);
        begin(state);
    }
}

static void a_bad_value_is_explained_and_changes_nothing(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"mode=fast", "expected writeback, writethrough"},
        {"mode=", "has no value"},
        {"mode", "is not KEY=VALUE"},
        {"fault=-1", "true or false"},
        {"class1=mirror:0", "1 to 16 copies"},
        {"class1=mirror:17", "1 to 16 copies"},
        {"class2=parity:5", "up to 4"},
        {"class2=parity:all", "up to 4"},
        {"parity-budget=101%", "0% to 100%"},
        {"parity-budget=0.2", "whole percentage"},
        {"wear-limit=0", "above zero"},
        {"wear-limit=nan", "drive writes"},
        {"wear-limit=-1", "drive writes"},
        {"wear-limit=1,5", "drive writes"},
        {"max-cache=99999999999T", "too large"},
        {"max-cache=18446744073709551616", "too large"},
        {"min-cache=-1", "a size"},
        {"ssd-timeout=9999999999s", "too large"},
        {"ssd-timeout=5 parsecs", "a time"},
        {"fault-seed=99999999999999999999", "too large"},
        {"listen=host", "HOST:PORT"},
        {"listen=host:65536", "HOST:PORT"},
        {"listen=::1:10809", "HOST:PORT"},
        {"domain=rack1", "put it after an ssd="},
        {"volume.db.mode=fast", "volume.db.mode=fast"},
        {"volume.db.ssd=/a", "whole server"},
        {"volume.a b.mode=ordered", "cannot name a volume"},
        {"volume..mode=ordered", "cannot name a volume"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        expect_refusal(settings_assign(&settings, cases[i][0], &error), cases[i][1]);
        expect_given("");
        assert_int_equal(settings.volume_count, 0);
    }
}

static void an_unknown_key_gets_the_nearest_known_one(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"bakend=x", "\"backend\""},
        {"mdoe=x", "\"mode\""},
        {"ssds=x", "\"ssd\""},
        {"dirty=x", "\"dirty-limit\""},
        {"volume.a.mod=x", "\"mode\""},
        {"wear-limt=x", "\"wear-limit\""},
        {"vol.a.mode=x", "volume.NAME.mode"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        expect_refusal(settings_assign(&settings, cases[i][0], &error), cases[i][1]);
}

static void every_default_reads_back_as_it_prints(void **state)
{
    (void)state;
    char *defaults = print(&settings, SETTINGS_IN_FORCE);
    char *copy = strdup(defaults);
    char *rest = copy;
    while (*rest)
        set(strsep(&rest, "\n"));
    expect_given(defaults);
    free(copy);
    free(defaults);
}

static void every_key_is_one_that_nbdkit_passes_and_that_finds_its_row(void **state)
{
    (void)state;
    for (const struct setting *row = setting_table; row < setting_table + setting_count; row++) {
        assert_int_equal(strspn(row->key, "abcdefghijklmnopqrstuvwxyz0123456789-"),
                         strlen(row->key));
        assert_ptr_equal(setting_find(row->key), row);
        assert_true(row->type->size_bytes <= sizeof(uint64_t));
    }
}

static void a_global_key_reaches_volumes_without_their_own_in_any_order(void **state)
{
    (void)state;
    set("volume.early.backend=/a");
    set("volume.own.mode=writeback");
    set("mode=ordered");
    set("backend=/b");
    set("volume.late.max-cache=1G");

    assert_int_equal(settings_volume(&settings, "early")->options.mode, MODE_ORDERED);
    assert_int_equal(settings_volume(&settings, "late")->options.mode, MODE_ORDERED);
    assert_int_equal(settings_volume(&settings, "own")->options.mode, MODE_WRITEBACK);
    assert_null(settings_volume(&settings, "late")->backend);
    assert_int_equal(settings.base.options.max_cache_bytes, 0);
}

static void a_second_backend_is_a_mistake_unless_it_overrides_a_file(void **state)
{
    (void)state;
    set("backend=/a");
    expect_refusal(settings_assign(&settings, "backend=/b", &error), "given twice");
    assert_int_equal(settings_begin_source(&settings, NULL), 0);
    set("backend=/b");
    expect_given("backend=/b\n");
}

static void paths_in_a_uri_are_relative_like_any_other(void **state)
{
    (void)state;
    assert_int_equal(settings_begin_source(&settings, "/my dir&co"), 0);
    set("ssd=nbd+unix:///a?socket=node.sock");
    set("ssd=nbd+unix:///b?socket=/run/node.sock");
    assert_string_equal(settings.ssds.items[0], "nbd+unix:///a?socket=/my%20dir%26co/node.sock");
    assert_string_equal(settings.ssds.items[1], "nbd+unix:///b?socket=/run/node.sock");
    set("ssd=nbds://node/c?tls-psk-file=psk");
    assert_string_equal(settings.ssds.items[2], "nbds://node/c?tls-psk-file=/my%20dir%26co/psk");
}

static void a_device_given_twice_is_named_without_its_secrets(void **state)
{
    struct error refusal;
    (void)state;
    set("ssd=nbd://me:hush@node/a");
    set("backend=nbd://me:hush@node/a");
    assert_int_equal(settings_check(&settings, &refusal), -EINVAL);
    assert_non_null(strstr(refusal.text, "nbd://me@node/a is given twice"));
}

static void a_copy_is_equal_and_independent(void **state)
{
    (void)state;
    static const char given[] = "ssd=/a\nssd=/b\ndomain=rack1\nssd=/c\nmode=ordered\n"
                                "volume.db.member=/d\nvolume.db.member=/e\n";
    char *lines = strdup(given);
    for (char *rest = lines; *rest;)
        set(strsep(&rest, "\n"));
    free(lines);

    struct settings copy;
    assert_int_equal(settings_copy(&copy, &settings), 0);
    char *text = print(&copy, SETTINGS_GIVEN);
    assert_string_equal(text, given);
    assert_string_equal(copy.domains.items[1], "rack1");
    settings_remove_volume(&copy, "db");
    assert_int_equal(copy.volume_count, 0);
    settings_free(&copy);
    free(text);
    expect_given(given);
}

static void only_live_keys_of_existing_volumes_change_while_serving(void **state)
{
    (void)state;
    set("volume.db.backend=/a");
    assert_int_equal(settings_change(&settings, "volume.db.mode", "ordered", &error), 0);
    expect_refusal(settings_change(&settings, "ssd", "/b", &error), "cannot change while serving");
    expect_refusal(settings_change(&settings, "volume.x.mode", "ordered", &error),
                   "no volume \"x\"");
    expect_given("volume.db.backend=/a\nvolume.db.mode=ordered\n");
}

static void volumes_are_taken_up_to_the_limit(void **state)
{
    (void)state;
    char assignment[64];
    for (int i = 0; i < MAX_VOLUMES; i++) {
        (void)snprintf(assignment, sizeof(assignment), "volume.v%d.backend=/disk%d", i, i);
        set(assignment);
    }
    assert_int_equal(settings_check(&settings, &error), 0);
    assert_string_equal(settings_volume(&settings, "v1000")->backend, "/disk1000");
    expect_refusal(settings_assign(&settings, "volume.more.backend=/x", &error), "one too many");
}

static void keys_that_contradict_each_other_are_refused(void **state)
{
    static const char *const cases[][3] = {
        {"backend=/a", "ssd=/./a", "/a is given twice, as backend= and as ssd="},
        {"ssd=/a", "ssd=/a", "as ssd= and as ssd="},
        {"log=/a", "volume.db.member=/a", "as volume.db.member= and as log="},
        {"backend=/a", "member=/b", "backend= and member= are both given"},
        {"max-cache=1G", "volume.db.min-cache=2G", "volume \"db\": min-cache is above"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        set(cases[i][0]);
        set(cases[i][1]);
        expect_refusal(settings_check(&settings, &error), cases[i][2]);
        end(state);
        begin(state);
    }
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, begin, end)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(each_spelling_has_one_meaning),
        TEST(a_bad_value_is_explained_and_changes_nothing),
        TEST(an_unknown_key_gets_the_nearest_known_one),
        TEST(every_default_reads_back_as_it_prints),
        TEST(every_key_is_one_that_nbdkit_passes_and_that_finds_its_row),
        TEST(a_global_key_reaches_volumes_without_their_own_in_any_order),
        TEST(a_second_backend_is_a_mistake_unless_it_overrides_a_file),
        TEST(paths_in_a_uri_are_relative_like_any_other),
        TEST(a_device_given_twice_is_named_without_its_secrets),
        TEST(a_copy_is_equal_and_independent),
        TEST(only_live_keys_of_existing_volumes_change_while_serving),
        TEST(volumes_are_taken_up_to_the_limit),
        TEST(keys_that_contradict_each_other_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
