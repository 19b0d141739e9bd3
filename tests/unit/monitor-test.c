#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>

#include <cmocka.h>

#include "cli/fields.h"
#include "cli/monitor/frame.h"
#include "cli/monitor/prometheus.h"
#include "cli/monitor/verdict.h"

/* Single quotes stand for double ones. */
static json_t *parse(const char *text)
{
    char *copy = strdup(text);
    for (char *quote = copy; (quote = strchr(quote, '\''));)
        *quote = '"';
    json_t *value = json_loads(copy, 0, NULL);
    free(copy);
    assert_non_null(value);
    return value;
}

static json_t *healthy_but(const char *changes)
{
    json_t *status = parse(
        "{'state': 'healthy', 'whole': true, 'dirty_bytes': 1048576, 'array': {'flash_bytes': 1},"
        " 'classes': [{'class': 0, 'tolerated_failures': 4},"
        "             {'class': 1, 'tolerated_failures': 2, 'protection': 'mirror:3'}],"
        " 'devices': [{'name': 'ssd0', 'role': 'ssd', 'state': 'online'}],"
        " 'volumes': [{'name': '', 'attached': true, 'mode': 'writeback',"
        "              'read_hit_blocks': 90, 'read_miss_blocks': 10}]}");
    assert_int_equal(json_object_update_new(status, parse(changes)), 0);
    return status;
}

static void expect_answer(const struct string_list *lines, const char *start)
{
    if (start && strncmp(lines->items[0], start, strlen(start)) != 0)
        fail_msg("\"%s\" does not begin with \"%s\"", lines->items[0], start);
}

static void expect_verdict(const char *changes, const char *safety, const char *margin,
                           const char *benefit, const char *advice)
{
    JSON_SCOPE(status) = healthy_but(changes);
    struct verdict verdict;
    verdict_make(status, &verdict);
    expect_answer(&verdict.safety, safety);
    expect_answer(&verdict.margin, margin);
    expect_answer(&verdict.benefit, benefit);
    expect_answer(&verdict.advice, advice);
    verdict_free(&verdict);
}

static void a_healthy_array_needs_nothing(void **state)
{
    (void)state;
    expect_verdict("{}", "yes: 1 MiB is dirty, and protected by mirror:3", "2 more SSDs may fail",
                   "yes: read hits 90.0%", "nothing");
}

static void the_margin_is_the_weaker_of_dirty_data_and_metadata(void **state)
{
    (void)state;
    expect_verdict("{'classes': [{'tolerated_failures': 1}, {'tolerated_failures': 3}]}", "yes",
                   "1 more SSD may fail", NULL, "nothing");
}

static void dirty_data_with_one_copy_is_at_risk(void **state)
{
    (void)state;
    expect_verdict("{'classes': [{}, {}]}", "AT RISK", "0 more SSDs", NULL, "add an SSD or a log");
}

static void a_lone_ssd_that_writes_through_may_fail(void **state)
{
    (void)state;
    expect_verdict("{'classes': [{}, {}], 'dirty_bytes': 0,"
                   " 'volumes': [{'attached': true, 'mode': 'writethrough'}]}",
                   "yes: nothing is dirty", "every SSD may fail", "too early", "nothing");
}

static void lost_data_comes_before_all_else(void **state)
{
    (void)state;
    expect_verdict("{'state': 'failed', 'lost_bytes': 8192,"
                   " 'devices': [{'name': 'ssd0', 'role': 'ssd', 'state': 'failed'}]}",
                   "NO: 8 KiB is lost", NULL, NULL, "see larder lost");
}

static void a_device_that_is_out_gets_the_command_that_mends_it(void **state)
{
    (void)state;
    expect_verdict("{'devices': [{'name': 'ssd2', 'role': 'ssd', 'state': 'missing'}]}", "yes",
                   NULL, NULL, "ssd2 is missing: larder replace ssd2 DEVICE");
    expect_verdict("{'devices': [{'name': 'backend', 'role': 'backend', 'state': 'failed'}]}", NULL,
                   NULL, NULL, "backend has failed: bring it back");
}

static void a_cache_that_mostly_misses_hardly_helps(void **state)
{
    (void)state;
    expect_verdict(
        "{'volumes': [{'attached': true, 'read_hit_blocks': 5, 'read_miss_blocks': 95}]}", NULL,
        NULL, "hardly: read hits 5.0%", NULL);
}

static void a_load_of_writes_alone_is_judged_by_its_writes(void **state)
{
    (void)state;
    expect_verdict("{'volumes': [{'attached': true, 'written_blocks': 10, 'bypassed_blocks': 1}]}",
                   NULL, NULL, "yes: writes cached 90.0%", NULL);
}

static void percentiles_cover_only_the_time_between_two_readings(void **state)
{
    (void)state;
    JSON_SCOPE(before) = parse("{'histogram': [[1000, 5000]]}");
    JSON_SCOPE(now) = parse("{'histogram': [[1000, 5000], [2000, 60], [4000, 39], [8000, 1]]}");
    assert_int_equal(percentile_between_ns(before, now, 0.5), 2000);
    assert_int_equal(percentile_between_ns(before, now, 0.99), 4000);
    assert_int_equal(percentile_between_ns(before, now, 1), 8000);
    assert_int_equal(percentile_between_ns(NULL, now, 0.5), 1000);
    assert_int_equal(percentile_between_ns(now, now, 0.5), 0);
}

static void metrics_carry_exact_values_and_escaped_labels(void **state)
{
    (void)state;
    JSON_SCOPE(status) = healthy_but(
        "{'dirty_bytes': 9007199254740993, 'volumes': [{'name': 'db', 'requests': {'read':"
        " {'count': 7, 'total_ns': 1500000000, 'histogram': [[16384, 3], [20480, 4]]}}}]}");
    JSON_SCOPE(labels) = json_object();
    struct error error;
    assert_int_equal(prometheus_add_label(labels, "at=\"a\"\\\n", &error), 0);
    assert_true(prometheus_add_label(labels, "volume=x", &error) < 0);
    assert_true(prometheus_add_label(labels, "a b=x", &error) < 0);

    char *text;
    size_t size_bytes;
    FILE *stream = open_memstream(&text, &size_bytes);
    prometheus_print(stream, status, labels);
    assert_int_equal(fclose(stream), 0);

#define AT "at=\"\\\"a\\\"\\\\\\n\""
#define READS "{" AT ",volume=\"db\",op=\"read\""
    assert_non_null(strstr(text, "\nlarder_dirty_bytes{" AT "} 9007199254740993\n"));
    assert_non_null(strstr(text, "\nlarder_state{" AT ",state=\"healthy\"} 1\n"));
    assert_non_null(strstr(text, "\nlarder_state{" AT ",state=\"failed\"} 0\n"));
    assert_non_null(strstr(text, "_bucket" READS ",le=\"0.000016384\"} 3\n"));
    assert_non_null(strstr(text, "_bucket" READS ",le=\"0.000065536\"} 7\n"));
    assert_non_null(strstr(text, "_sum" READS "} 1.500000000\n"));
    assert_null(strstr(text, "\nlarder_raid_"));
    free(text);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_healthy_array_needs_nothing),
        cmocka_unit_test(the_margin_is_the_weaker_of_dirty_data_and_metadata),
        cmocka_unit_test(dirty_data_with_one_copy_is_at_risk),
        cmocka_unit_test(a_lone_ssd_that_writes_through_may_fail),
        cmocka_unit_test(lost_data_comes_before_all_else),
        cmocka_unit_test(a_device_that_is_out_gets_the_command_that_mends_it),
        cmocka_unit_test(a_cache_that_mostly_misses_hardly_helps),
        cmocka_unit_test(a_load_of_writes_alone_is_judged_by_its_writes),
        cmocka_unit_test(percentiles_cover_only_the_time_between_two_readings),
        cmocka_unit_test(metrics_carry_exact_values_and_escaped_labels),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
