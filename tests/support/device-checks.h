/* Checks that every kind of device must pass, and what the device tests share. */
#pragma once

#include <limits.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "common/device.h"
#include "common/runtime.h"
#include "common/units.h"

/* Fails the test unless the condition comes true within a minute. */
#define AWAIT(condition)                                                                           \
    for (uint64_t since_ns = runtime_now_ns(runtime_system()); !(condition);) {                    \
        if (runtime_now_ns(runtime_system()) - since_ns > 60 * NS_PER_S)                           \
            fail_msg("still not true: %s", #condition);                                            \
        runtime_sleep(runtime_system(), NS_PER_MS);                                                \
    }

/* A cmocka set-up and tear-down that make a new folder on a real disk the current one. */
int enter_new_folder(void **state);
int remove_folder(void **state);
#define IN_FOLDER(test) cmocka_unit_test_setup_teardown(test, enter_new_folder, remove_folder)

void make_sparse_file(const char *path, uint64_t size_bytes);
struct device *open_or_fail(const char *name, uint32_t flags);
/* Checks the code, and that the message holds `words`. */
void assert_open_refused(const char *name, uint32_t flags, int code, const char *words);
/* Runs a program from PATH, and returns its exit status. The list ends with NULL. */
int run_program(const char *program, ...);

/* The bytes depend on the version and on their place in the device. */
void fill_versioned(void *buffer, uint64_t size_bytes, uint64_t offset, uint64_t version);
int write_version(struct device *device, uint64_t size_bytes, uint64_t offset, uint64_t version);
bool holds_version(struct device *device, uint64_t size_bytes, uint64_t offset, uint64_t version);
bool holds_zeros(struct device *device, uint64_t size_bytes, uint64_t offset);
/* The bytes of the whole device that its extents report as holes. */
uint64_t count_hole_bytes(struct device *device);

/* Makes seeded requests of every kind, size and alignment on a device of zeros, up to 8 MiB. */
void check_device_against_model(struct device *device, uint32_t requests);
/* Threads write side by side within shared sectors, and none may undo another's bytes. */
void check_neighbouring_writers(struct device *device);

/* A request on a thread of its own. */
struct background {
    struct device_request request;
    uint8_t data[BLOCK_BYTES];
    pthread_t thread;
    _Atomic bool done;
};

/* A read or a write is of the first block; a write stores version 1. */
void background_start(struct background *background, struct device *device, enum device_op op);
int background_finish(struct background *background);
