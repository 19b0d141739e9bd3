/* The wrappers of device.h, the memory device, and what is known from a device's name. */

#include <errno.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/devices/memory.h"
#include "common/devices/names.h"
#include "common/devices/probe.h"
#include "tests/support/device-checks.h"

static void a_memory_device_matches_the_model(void **state)
{
    struct device *device = memory_device_create("memory", 4 * MIB + 77);
    (void)state;
    check_device_against_model(device, 1000);
    device_close(device);
}

static void a_huge_memory_device_holds_only_what_is_written(void **state)
{
    struct device *device = memory_device_create("huge", 16 * TIB);
    (void)state;
    assert_int_equal(write_version(device, 2 * BLOCK_BYTES, 9 * TIB - BLOCK_BYTES, 1), 0);
    assert_true(holds_version(device, 2 * BLOCK_BYTES, 9 * TIB - BLOCK_BYTES, 1));
    assert_int_equal(count_hole_bytes(device), 16 * TIB - 2 * BLOCK_BYTES);
    device_close(device);
}

static void a_partial_memory_device_keeps_only_its_start(void **state)
{
    struct device *device = memory_device_create_partial("partial", GIB, 5000);
    (void)state;
    assert_int_equal(write_version(device, 9000, 0, 1), 0);
    assert_int_equal(write_version(device, 9000, MIB, 1), 0);
    assert_true(holds_version(device, 5000, 0, 1));
    assert_true(holds_zeros(device, 2 * MIB, 5000));
    device_close(device);
}

static void a_device_that_only_reads_and_writes_gets_the_rest_for_free(void **state)
{
    struct device *device = memory_device_create("plain", 4 * MIB);
    struct device_ops ops = {
        .read = device->ops->read, .write = device->ops->write, .close = device->ops->close};
    (void)state;
    device->ops = &ops;
    check_device_against_model(device, 300);
    assert_int_equal(device_zero(device, MIB, 0, ZERO_FAST), -ENOTSUP);
    assert_int_equal(device_identify(device).kind, IDENTITY_NONE);
    device_close(device);
}

static void bad_requests_never_reach_the_device(void **state)
{
    struct device *device = memory_device_create("memory", MIB);
    uint8_t bytes[2] = {0};
    (void)state;
    assert_int_equal(device_read(device, bytes, 2, MIB - 1), -EINVAL);
    assert_int_equal(device_write(device, bytes, 2, UINT64_MAX), -EINVAL);
    assert_int_equal(device_trim(device, UINT64_MAX, 2), -EINVAL);
    assert_int_equal(device_read(device, NULL, 0, MIB), 0);
    device->read_only = true;
    assert_int_equal(write_version(device, 2, 0, 1), -EPERM);
    assert_int_equal(device_zero(device, 2, 0, 0), -EPERM);
    assert_int_equal(device_trim(device, 2, 0), -EPERM);
    device_close(device);
}

static void one_file_is_recognised_under_any_name(void **state)
{
    (void)state;
    make_sparse_file("disk", MIB);
    make_sparse_file("other", MIB);
    assert_int_equal(symlink("disk", "soft") || link("disk", "hard") || mkdir("folder", 0700), 0);
    assert_true(device_names_overlap("disk", "soft"));
    assert_true(device_names_overlap("hard", "folder/../disk"));
    assert_true(device_names_overlap("unmade", "./unmade"));
    assert_false(device_names_overlap("disk", "other"));
    assert_false(device_names_overlap("unmade", "folder/unmade"));
}

static void one_export_is_recognised_under_any_uri(void **state)
{
    (void)state;
    make_sparse_file("sock", 0);
    assert_true(device_names_overlap("nbd://NAS", "nbds://me@nas:10809/?tls-psk-file=k"));
    assert_true(device_names_overlap("nbd://localhost/a%20b", "nbd://127.0.0.1/a b"));
    assert_true(device_names_overlap("nbd+unix:///?socket=sock", "nbd+unix://?socket=./sock"));
    assert_false(device_names_overlap("nbd://nas/a", "nbd://nas/b"));
    assert_false(device_names_overlap("nbd://[::1]:10810", "nbd://[::1]"));
    assert_true(device_names_overlap("rbd:pool/image", "rbd:pool/image"));
    assert_false(device_names_overlap("rbd:pool/image", "rbd:pool/other"));
}

static void names_are_shown_without_secrets(void **state)
{
    (void)state;
    assert_string_equal(device_name_for_display("nbds://me:p@ss@nas:1/a?tls-psk-file=k").text,
                        "nbds://me@nas:1/a");
    assert_string_equal(device_name_for_display("nbd+unix:///?key=secret&socket=/s&x").text,
                        "nbd+unix:///?socket=/s");
    assert_string_equal(device_name_for_display("rbd:pool/image:key=secret").text,
                        "rbd:pool/image");
    assert_true(device_name_is_path("nbd0.img"));
    assert_true(device_name_is_path("nbd/x://y"));
    assert_false(device_name_is_path("nbd+unix:///?socket=s"));
}

static void assert_contents(const char *path, const char *expected)
{
    struct device *device = open_or_fail(path, DEVICE_READ_ONLY | DEVICE_DIRECT);
    struct device_contents contents;
    assert_int_equal(device_probe(device, &contents, NULL), 0);
    assert_string_equal(contents.text, expected);
    device_close(device);
}

static void the_probe_says_what_a_device_holds(void **state)
{
    (void)state;
    make_sparse_file("disk", 0);
    assert_contents("disk", "");
    make_sparse_file("disk", 16 * MIB + 1);
    assert_contents("disk", "");
    assert_int_equal(run_program("mke2fs", "-q", "-t", "ext4", "disk", NULL), 0);
    assert_contents("disk", "an ext4 file system");
    make_sparse_file("disk", 16 * MIB);
    assert_int_equal(
        run_program("sh", "-c", "echo label:gpt | sfdisk -q --no-tell-kernel disk", NULL), 0);
    assert_contents("disk", "a gpt partition table");

    make_sparse_file("disk", MIB);
    struct device *device = open_or_fail("disk", 0);
    assert_int_equal(device_write(device, "QFI\xfb", 4, 0), 0);
    device_close(device);
    assert_contents("disk", "a qcow2 image");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_memory_device_matches_the_model),
        cmocka_unit_test(a_huge_memory_device_holds_only_what_is_written),
        cmocka_unit_test(a_partial_memory_device_keeps_only_its_start),
        cmocka_unit_test(a_device_that_only_reads_and_writes_gets_the_rest_for_free),
        cmocka_unit_test(bad_requests_never_reach_the_device),
        IN_FOLDER(one_file_is_recognised_under_any_name),
        IN_FOLDER(one_export_is_recognised_under_any_uri),
        cmocka_unit_test(names_are_shown_without_secrets),
        IN_FOLDER(the_probe_says_what_a_device_holds),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
