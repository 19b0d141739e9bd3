#include "tests/support/device-checks.h"

#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/fault/dice.h"

int enter_new_folder(void **state)
{
    char folder[] = "/var/tmp/larder-test-XXXXXX";
    if (!mkdtemp(folder) || chdir(folder))
        return -1;
    *state = strdup(folder);
    return 0;
}

int remove_folder(void **state)
{
    int failed = chdir("/") || run_program("rm", "-rf", *state, NULL);
    free(*state);
    return -failed;
}

void make_sparse_file(const char *path, uint64_t size_bytes)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    assert_true(fd >= 0);
    assert_int_equal(ftruncate(fd, (off_t)size_bytes), 0);
    close(fd);
}

struct device *open_or_fail(const char *name, uint32_t flags)
{
    struct device *device = NULL;
    struct error error;
    if (device_open(name, flags, &device, &error))
        fail_msg("%s", error.text);
    return device;
}

void assert_open_refused(const char *name, uint32_t flags, int code, const char *words)
{
    struct device *device;
    struct error error = {""};
    assert_int_equal(device_open(name, flags, &device, &error), -code);
    if (!strstr(error.text, words))
        fail_msg("\"%s\" lacks \"%s\"", error.text, words);
}

int run_program(const char *program, ...)
{
    char *arguments[16] = {(char *)program};
    va_list list;
    pid_t child;
    int status;

    va_start(list, program);
    for (size_t i = 1; i < COUNT_OF(arguments) - 1 && (arguments[i] = va_arg(list, char *)); i++)
        continue;
    va_end(list);
    if (posix_spawnp(&child, program, NULL, NULL, arguments, environ) ||
        waitpid(child, &status, 0) != child)
        return -1;
    return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

void fill_versioned(void *buffer, uint64_t size_bytes, uint64_t offset, uint64_t version)
{
    for (uint8_t *to = buffer, *end = to + size_bytes; to < end;) {
        uint64_t word = hash_u64(offset / 8 + (version << 44) + 1);
        uint64_t piece_bytes = min_u64(8 - offset % 8, (uint64_t)(end - to));
        if (piece_bytes == 8)
            memcpy(to, &word, 8);
        else
            memcpy(to, (uint8_t *)&word + offset % 8, piece_bytes);
        to += piece_bytes;
        offset += piece_bytes;
    }
}

int write_version(struct device *device, uint64_t size_bytes, uint64_t offset, uint64_t version)
{
    uint8_t *data = malloc(size_bytes);
    fill_versioned(data, size_bytes, offset, version);
    int err = device_write(device, data, size_bytes, offset);
    free(data);
    return err;
}

/* Frees `expected`. */
static bool holds(struct device *device, uint8_t *expected, uint64_t size_bytes, uint64_t offset)
{
    uint8_t *data = malloc(size_bytes);
    bool same =
        !device_read(device, data, size_bytes, offset) && !memcmp(data, expected, size_bytes);
    free(data);
    free(expected);
    return same;
}

bool holds_version(struct device *device, uint64_t size_bytes, uint64_t offset, uint64_t version)
{
    uint8_t *expected = malloc(size_bytes);
    fill_versioned(expected, size_bytes, offset, version);
    return holds(device, expected, size_bytes, offset);
}

bool holds_zeros(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    return holds(device, calloc(1, size_bytes), size_bytes, offset);
}

struct extent_walk {
    const uint8_t *model; /* may be NULL */
    uint64_t next;
    uint64_t hole_bytes;
};

static bool visit_extent(void *context, uint64_t offset, uint64_t size_bytes, uint32_t flags)
{
    struct extent_walk *walk = context;

    assert_int_equal(offset, walk->next);
    assert_true(size_bytes > 0);
    if (walk->model && (flags & EXTENT_ZERO))
        assert_true(!walk->model[offset] &&
                    !memcmp(walk->model + offset, walk->model + offset + 1, size_bytes - 1));
    walk->hole_bytes += flags & EXTENT_HOLE ? size_bytes : 0;
    walk->next += size_bytes;
    return true;
}

static uint64_t walk_extents(struct device *device, const uint8_t *model, uint64_t offset,
                             uint64_t end)
{
    struct extent_walk walk = {.model = model, .next = offset};
    while (walk.next < end) {
        uint64_t from = walk.next;
        assert_int_equal(device_extents(device, end - from, from, visit_extent, &walk), 0);
        assert_in_range(walk.next, from + 1, end);
    }
    return walk.hole_bytes;
}

uint64_t count_hole_bytes(struct device *device)
{
    return walk_extents(device, NULL, 0, device->size_bytes);
}

static void make_request(struct device *device, struct dice *dice, uint8_t *model, uint8_t *buffer)
{
    static const uint64_t scales[] = {700, 9000, 9000, 9000, 70000, 70000, 300000, 3 * MIB};
    static const uint64_t units[] = {1, SECTOR_BYTES, BLOCK_BYTES};
    uint64_t unit = units[dice_roll(dice) % COUNT_OF(units)];
    uint64_t scale = scales[dice_roll(dice) % COUNT_OF(scales)];
    uint64_t offset = round_down(dice_roll(dice) % device->size_bytes, unit);
    uint64_t size_bytes =
        min_u64(round_up(1 + dice_roll(dice) % scale, unit), device->size_bytes - offset);
    uint64_t choice = dice_roll(dice) % 10;

    buffer += dice_chance(dice, 0.5) ? dice_roll(dice) % 64 : 0;
    if (choice < 4) {
        fill_versioned(buffer, size_bytes, offset, dice_roll(dice));
        assert_int_equal(device_write(device, buffer, size_bytes, offset), 0);
        memcpy(model + offset, buffer, size_bytes);
    } else if (choice < 7) {
        assert_int_equal(device_read(device, buffer, size_bytes, offset), 0);
        assert_true(!memcmp(buffer, model + offset, size_bytes));
    } else if (choice == 7) {
        uint32_t flags = (uint32_t)(dice_roll(dice) % 4);
        int err = device_zero(device, size_bytes, offset, flags);
        assert_true(!err || (err == -ENOTSUP && (flags & ZERO_FAST)));
        if (!err)
            memset(model + offset, 0, size_bytes);
    } else if (choice == 8) {
        assert_int_equal(device_trim(device, size_bytes, offset), 0);
        assert_int_equal(device_read(device, model + offset, size_bytes, offset), 0);
    } else {
        walk_extents(device, model, offset, offset + size_bytes);
    }
}

void check_device_against_model(struct device *device, uint32_t requests)
{
    uint8_t *model = calloc(1, device->size_bytes);
    uint8_t *buffer = aligned_alloc(BLOCK_BYTES, 4 * MIB);
    struct dice dice = {requests};

    while (requests--)
        make_request(device, &dice, model, buffer);
    assert_int_equal(device_flush(device), 0);
    assert_true(holds(device, model, device->size_bytes, 0));
    free(buffer);
}

enum {
    NEIGHBOURS = 6,
    NEIGHBOUR_BYTES = 1000,
    NEIGHBOUR_VERSIONS = 60,
};

struct neighbour {
    pthread_t thread;
    struct device *device;
    uint64_t offset;
    bool intact;
};

static void *write_and_reread(void *context)
{
    struct neighbour *self = context;
    self->intact = true;
    for (uint64_t version = 1; self->intact && version <= NEIGHBOUR_VERSIONS; version++)
        self->intact = !write_version(self->device, NEIGHBOUR_BYTES, self->offset, version) &&
                       holds_version(self->device, NEIGHBOUR_BYTES, self->offset, version);
    return NULL;
}

void check_neighbouring_writers(struct device *device)
{
    struct neighbour neighbours[NEIGHBOURS];

    for (size_t i = 0; i < NEIGHBOURS; i++) {
        neighbours[i] = (struct neighbour){.device = device, .offset = i * NEIGHBOUR_BYTES};
        assert_int_equal(
            pthread_create(&neighbours[i].thread, NULL, write_and_reread, &neighbours[i]), 0);
    }
    for (size_t i = 0; i < NEIGHBOURS; i++)
        pthread_join(neighbours[i].thread, NULL);
    for (size_t i = 0; i < NEIGHBOURS; i++)
        assert_true(neighbours[i].intact);
    assert_true(holds_version(device, NEIGHBOURS * NEIGHBOUR_BYTES, 0, NEIGHBOUR_VERSIONS));
}

static void *run_in_background(void *context)
{
    struct background *background = context;
    device_run(&background->request, 1);
    background->done = true;
    return NULL;
}

void background_start(struct background *background, struct device *device, enum device_op op)
{
    background->request = (struct device_request){device, op, background->data, BLOCK_BYTES, 0, 0};
    background->done = false;
    fill_versioned(background->data, BLOCK_BYTES, 0, 1);
    assert_int_equal(pthread_create(&background->thread, NULL, run_in_background, background), 0);
}

int background_finish(struct background *background)
{
    AWAIT(background->done);
    pthread_join(background->thread, NULL);
    return background->request.result;
}
