/* The parts of `larder classify` that its end-to-end tests cannot steer. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "cli/classify/isolate.h"
#include "cli/classify/mounted.h"
#include "cli/classify/names.h"
#include "common/units.h"

enum {
    SPAN = 400
};

/* A set of ranges beside the same set as one flag for each byte. */
struct modelled {
    struct ranges ranges;
    bool has[SPAN];
};

static struct modelled random_set(unsigned *seed, uint64_t unit)
{
    struct modelled set = {0};
    for (int count = rand_r(seed) % 12; count > 0; count--) {
        struct byte_range range = {(uint64_t)rand_r(seed) % 340, (uint64_t)rand_r(seed) % 50};
        ranges_add(&set.ranges, range);
        for (uint64_t at = round_down(range.offset, unit);
             range.size_bytes > 0 && at < round_up(range_end(range), unit); at++)
            set.has[at] = true;
    }
    ranges_settle(&set.ranges, unit);
    return set;
}

static void assert_as_model(const struct modelled *set)
{
    uint64_t bytes = 0;
    for (uint64_t at = 0; at < SPAN; at++) {
        assert_int_equal(ranges_overlap(&set->ranges, (struct byte_range){at, 1}), set->has[at]);
        bytes += set->has[at];
    }
    assert_int_equal(ranges_bytes(&set->ranges), bytes);
    assert_int_equal(ranges_overlap(&set->ranges, (struct byte_range){0, SPAN}), bytes);
}

static void range_arithmetic_matches_a_model(void **state)
{
    (void)state;
    for (unsigned round = 0, seed = 1; round < 500; round++) {
        struct modelled set = random_set(&seed, round % 2 ? 1 : 8);
        struct modelled others = random_set(&seed, 1);
        assert_as_model(&set);

        ranges_subtract(&set.ranges, &others.ranges);
        for (size_t at = 0; at < SPAN; at++)
            set.has[at] &= !others.has[at];
        assert_as_model(&set);

        struct modelled rest = {0};
        uint64_t keep_bytes = (uint64_t)rand_r(&seed) % 100;
        ranges_split(&set.ranges, keep_bytes, &rest.ranges);
        for (size_t at = 0, seen = 0; at < SPAN; at++) {
            rest.has[at] = set.has[at] && seen++ >= keep_bytes;
            set.has[at] &= !rest.has[at];
        }
        assert_as_model(&set);
        assert_as_model(&rest);

        ranges_free(&set.ranges);
        ranges_free(&others.ranges);
        ranges_free(&rest.ranges);
    }
}

static void names_stay_text(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"caf\xc3\xa9 \"%s\" \xf0\x9f\x8d\x9e", "caf\xc3\xa9 \"%s\" \xf0\x9f\x8d\x9e"},
        {"a\nb\x1b[2J\x7f", "a\\x0ab\\x1b[2J\\x7f"},
        {"\\x0a", "\\x5cx0a"},
        {"latin\xe9", "latin\\xe9"},
        {"\xc2\x9b", "\\xc2\\x9b"},
        {"\xc0\xaf", "\\xc0\\xaf"},
        {"\xed\xa0\x80", "\\xed\\xa0\\x80"},
        {"\xf4\x90\x80\x80", "\\xf4\\x90\\x80\\x80"},
        {"\xe2\x80\xa8", "\\xe2\\x80\\xa8"},
        {"\xe2\x82", "\\xe2\\x82"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        json_t *name = name_to_json(cases[i][0]);
        assert_non_null(name);
        assert_string_equal(json_string_value(name), cases[i][1]);
        json_decref(name);
    }
}

/* Each of the following tests runs in a new current folder. */

static int enter_folder(void **state)
{
    const char *parent = getenv("TMPDIR");
    char *path;
    if (asprintf(&path, "%s/larder-classify-XXXXXX", parent ? parent : "/tmp") < 0)
        return -1;
    *state = path;
    return mkdtemp(path) ? chdir(path) : -1;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status;
    (void)type;
    (void)walk;
    return remove(path);
}

static int leave_folder(void **state)
{
    int err = chdir("/") || nftw(*state, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
    free(*state);
    return err;
}

/* Makes the folders on the way too. */
static void write_file(const char *path, const char *text)
{
    char folder[PATH_MAX];
    for (const char *slash = strchr(path, '/'); slash; slash = strchr(slash + 1, '/')) {
        (void)snprintf(folder, sizeof(folder), "%.*s", (int)(slash - path), path);
        (void)mkdir(folder, 0700);
    }
    FILE *file = fopen(path, "w");
    assert_non_null(file);
    assert_true(fputs(text, file) >= 0);
    assert_int_equal(fclose(file), 0);
}

static void link_device(dev_t device, const char *target)
{
    char path[64];
    write_file("sys/dev/block/made", "");
    (void)snprintf(path, sizeof(path), "sys/dev/block/%u:%u", major(device), minor(device));
    (void)unlink(path);
    assert_int_equal(symlink(target, path), 0);
}

static void a_partition_is_placed_on_its_disk(void **state)
{
    (void)state;
    write_file("sys/nbd0/size", "20480\n");
    write_file("sys/nbd0/nbd0p2/start", "63\n");
    write_file("sys/nbd0/nbd0p2/size", "100\n");
    write_file("sys/dm-0/size", "20480\n");
    write_file("sys/dm-0/dm/name", "root\n");
    link_device(makedev(43, 0), "../../nbd0");
    link_device(makedev(43, 2), "../../nbd0/nbd0p2");
    link_device(makedev(253, 0), "../../dm-0");

    for (unsigned minor = 0; minor <= 2; minor += 2) {
        struct disk_place place;
        assert_int_equal(mounted_place("sys", makedev(43, minor), &place), 0);
        assert_string_equal(place.disk, "nbd0");
        assert_int_equal(place.disk_bytes, 10 * MIB);
        assert_int_equal(place.offset, minor ? 63 * SECTOR_BYTES : 0);
    }
    struct disk_place place;
    assert_int_equal(mounted_place("sys", makedev(253, 0), &place), -EXDEV);
    assert_int_equal(mounted_place("sys", makedev(0, 22), &place), -ENODEV);
}

/* The host's own file system plays the mounted one, under a made-up sysfs. */
static void mounted_files_move_with_their_partition(void **state)
{
    (void)state;
    const uint64_t pieces = 300; /* more than one call to the kernel returns */
    const uint64_t disk_bytes = 1024 * TIB;
    write_file("tree/deep/sparse", "");
    int fd = open("tree/deep/sparse", O_WRONLY);
    static const char block[BLOCK_BYTES] = "data";
    for (uint64_t i = 0; i < pieces; i++)
        assert_int_equal(pwrite(fd, block, sizeof(block), (off_t)(i * MIB)), sizeof(block));
    struct stat status;
    assert_int_equal(fstat(fd, &status), 0);
    close(fd);
    assert_int_equal(symlink("deep/sparse", "tree/link"), 0);
    assert_int_equal(mkfifo("tree/pipe", 0600), 0);

    write_file("sys/nbd0/size", "2199023255552\n");
    write_file("sys/nbd0/nbd0p1/start", "2048\n");
    link_device(status.st_dev, "../../nbd0");
    struct ranges whole = {0};
    uint64_t files = 0;
    struct error error;
    int err = mounted_map("sys", "tree", disk_bytes, &whole, &files, &error);
    if (err == -EOPNOTSUPP || err == -ENODEV)
        skip();
    assert_int_equal(err, 0);
    assert_int_equal(files, 1);
    assert_true(ranges_bytes(&whole) >= pieces * BLOCK_BYTES);

    link_device(status.st_dev, "../../nbd0/nbd0p1");
    struct ranges shifted = {0};
    assert_int_equal(mounted_map("sys", "tree/link", disk_bytes, &shifted, &files, &error), 0);
    assert_int_equal(shifted.count, whole.count);
    for (size_t i = 0; i < whole.count; i++)
        assert_int_equal(shifted.items[i].offset, whole.items[i].offset + MIB);

    assert_int_equal(mounted_map("sys", "tree", GIB, &shifted, &files, &error), -EXDEV);
    assert_non_null(strstr(error.text, "not this volume"));
    ranges_free(&whole);
    ranges_free(&shifted);
}

static int die(struct device *device, const void *context, json_t *result, struct error *error)
{
    (void)device;
    (void)context;
    (void)result;
    (void)error;
    return raise(SIGKILL);
}

static void a_parser_that_dies_ends_in_a_message(void **state)
{
    (void)state;
    write_file("image", "data");
    json_t *result = NULL;
    struct error error;
    assert_int_equal(isolate("image", die, NULL, &result, &error), -EUCLEAN);
    assert_non_null(strstr(error.text, "may be damaged"));
    assert_null(result);
}

#define IN_FOLDER(test) cmocka_unit_test_setup_teardown(test, enter_folder, leave_folder)

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(range_arithmetic_matches_a_model),
        cmocka_unit_test(names_stay_text),
        IN_FOLDER(a_partition_is_placed_on_its_disk),
        IN_FOLDER(mounted_files_move_with_their_partition),
        IN_FOLDER(a_parser_that_dies_ends_in_a_message),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
