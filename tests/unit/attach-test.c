/* What `larder attach` decides without the kernel. tests/guest runs it against the real driver. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <string.h>

#include "cli/attach/export.h"
#include "cli/attach/netlink.h"

/* Last, because its fail() macro would garble the declarations above. */
#include <cmocka.h>

static json_t *status_of(const char *uuid, const char *name, const char *backend, int size_bytes,
                         const char *uri)
{
    return json_pack("{s:{s:s*}, s:[{s:s, s:s, s:i, s:s, s:b}]}", "array", "uuid", uuid, "volumes",
                     "name", name, "backend", backend, "size_bytes", size_bytes, "uri", uri,
                     "attached", true);
}

static int look_up(json_t *status, const char *volume, struct served_export *served)
{
    int err = export_from_status(status, volume, served, NULL);
    json_decref(status);
    return err;
}

static bool same_disk(json_t *before, json_t *after)
{
    struct served_export first, second;
    assert_int_equal(look_up(before, NULL, &first), 0);
    assert_int_equal(look_up(after, NULL, &second), 0);
    return strcmp(first.identity, second.identity) == 0;
}

static void a_cached_volume_is_known_by_array_name_and_size(void **state)
{
    (void)state;
    const char *uri = "nbd://localhost";
    assert_true(same_disk(status_of("A", "db", "/dev/sdb", 4096, uri),
                          status_of("A", "db", "/dev/sdc", 4096, "nbd://localhost:1")));
    assert_false(same_disk(status_of("A", "db", "/dev/sdb", 4096, uri),
                           status_of("B", "db", "/dev/sdb", 4096, uri)));
    assert_false(same_disk(status_of("A", "db", "/dev/sdb", 4096, uri),
                           status_of("A", "logs", "/dev/sdb", 4096, uri)));
    assert_false(same_disk(status_of("A", "db", "/dev/sdb", 4096, uri),
                           status_of("A", "db", "/dev/sdb", 8192, uri)));
}

static void a_bare_backend_is_not_the_cached_one_or_another_path(void **state)
{
    (void)state;
    const char *uri = "nbd://localhost";
    assert_false(same_disk(status_of("A", "", "/dev/sdb", 4096, uri),
                           status_of(NULL, "", "/dev/sdb", 4096, uri)));
    assert_false(same_disk(status_of(NULL, "", "/dev/sdb", 4096, uri),
                           status_of(NULL, "", "/dev/sdc", 4096, uri)));
}

static void what_the_kernel_cannot_use_is_refused(void **state)
{
    (void)state;
    struct served_export served;
    assert_int_equal(look_up(status_of("A", "db", "", 1, "nbds://host"), "db", &served), -ENOTSUP);
    assert_int_equal(look_up(status_of("A", "db", "", 1, "nbd://host"), "bd", &served), -ENOENT);
    assert_int_equal(look_up(status_of("A", "db", "", 1, ""), "db", &served), -ENOENT);
}

static void nested_attributes_are_found_after_padded_ones(void **state)
{
    (void)state;
    struct netlink_message message;
    netlink_begin(&message, 30, 1);
    netlink_put_text(&message, 1, "five!");
    size_t nest = netlink_open_nest(&message, 2);
    netlink_put_u32(&message, 3, 77);
    netlink_close_nest(&message, nest);
    netlink_put_u32(&message, 3, 88);

    struct netlink_span all = netlink_attributes(&message);
    assert_int_equal(netlink_number(netlink_find(netlink_find(all, 2), 3), 0), 77);
    assert_int_equal(netlink_number(netlink_find(all, 3), 0), 88);
    assert_int_equal(netlink_number(netlink_find(netlink_find(all, 9), 3), 5), 5);

    all.size_bytes--;
    assert_null(netlink_find(all, 3).bytes);
}

static void a_message_that_overflowed_is_never_sent(void **state)
{
    (void)state;
    struct netlink_message message, reply;
    netlink_begin(&message, 30, 1);
    for (uint32_t i = 0; i < 1000; i++)
        netlink_put_u64(&message, 1, i);
    assert_int_equal(netlink_call(-1, &message, &reply), -EMSGSIZE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_cached_volume_is_known_by_array_name_and_size),
        cmocka_unit_test(a_bare_backend_is_not_the_cached_one_or_another_path),
        cmocka_unit_test(what_the_kernel_cannot_use_is_refused),
        cmocka_unit_test(nested_attributes_are_found_after_padded_ones),
        cmocka_unit_test(a_message_that_overflowed_is_never_sent),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
