#include <errno.h>

#include "common/size.h"
#include "tests/support/device-checks.h"

static void sizes_parse_in_every_spelling(void **state)
{
    static const struct {
        const char *text;
        uint64_t size_bytes;
    } cases[] = {
        {"0", 0},          {"4096", 4096},
        {"010", 10},       {"512B", 512},
        {"64k", 64 * KIB}, {"64KiB", 64 * KIB},
        {"3mib", 3 * MIB}, {"2GB", 2 * GIB},
        {"1 TiB", TIB},    {"1.5G", 1536 * MIB},
        {"0.001K", 1},     {"9223372036854775807", INT64_MAX},
    };
    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        uint64_t size_bytes;
        assert_int_equal(size_parse(cases[i].text, &size_bytes), 0);
        assert_int_equal(size_bytes, cases[i].size_bytes);
    }
}

static void what_is_no_size_is_refused(void **state)
{
    static const char *const texts[] = {"",    "K",   "-1",  "+1",   "1.5", "1.K", ".5G",
                                        "1KK", "1Ki", "1iB", "0x10", "1e3", "12Q"};
    uint64_t size_bytes;
    (void)state;
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        assert_int_equal(size_parse(texts[i], &size_bytes), -EINVAL);
}

static void sizes_that_overflow_are_refused(void **state)
{
    static const char *const texts[] = {"9223372036854775808", "18446744073709551617", "8388608T",
                                        "16777217T", "99999999999999999999999999G"};
    uint64_t size_bytes;
    (void)state;
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        assert_int_equal(size_parse(texts[i], &size_bytes), -ERANGE);
}

static void sizes_print_in_their_nearest_unit(void **state)
{
    (void)state;
    assert_string_equal(size_format(1023).text, "1023 B");
    assert_string_equal(size_format(4096).text, "4 KiB");
    assert_string_equal(size_format(3277 * MIB).text, "3.2 GiB");
    assert_string_equal(size_format(500 * GIB + 300 * MIB).text, "500 GiB");
    assert_string_equal(size_format(MIB - 1).text, "1 MiB");
    assert_string_equal(size_format(UINT64_MAX).text, "16 EiB");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_parse_in_every_spelling),
        cmocka_unit_test(what_is_no_size_is_refused),
        cmocka_unit_test(sizes_that_overflow_are_refused),
        cmocka_unit_test(sizes_print_in_their_nearest_unit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
