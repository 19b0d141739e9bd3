#include "cli/replay/virtual.h"

#include <string.h>

#include "common/checksum.h"
#include "common/units.h"

#define START_WALL_S UINT64_C(1000000000)
/* Clients stand still while the one thread destages, so these must be short: a turn that looks like
 * a pause of theirs would earn no rest. */
#define BACKEND_WRITE_NS (100 * NS_PER_US)
#define BACKEND_FLUSH_NS NS_PER_MS

static struct virtual_runtime *virtual_of(struct runtime *runtime)
{
    return (struct virtual_runtime *)runtime;
}

static uint64_t virtual_now_ns(struct runtime *runtime)
{
    return virtual_of(runtime)->now_ns;
}

static uint64_t virtual_wall_s(struct runtime *runtime)
{
    return START_WALL_S + virtual_now_ns(runtime) / NS_PER_S;
}

static void virtual_random(struct runtime *runtime, void *buffer, size_t size_bytes)
{
    for (size_t i = 0; i < size_bytes; i++)
        ((uint8_t *)buffer)[i] = (uint8_t)hash_u64(++virtual_of(runtime)->draws);
}

static void virtual_sleep(struct runtime *runtime, uint64_t duration_ns)
{
    virtual_of(runtime)->now_ns += duration_ns;
}

/* There is no other thread to wait for. */
static void virtual_wait(struct runtime *runtime, pthread_cond_t *condition, pthread_mutex_t *mutex,
                         uint64_t timeout_ns)
{
    (void)condition;
    (void)mutex;
    virtual_sleep(runtime, min_u64(timeout_ns, NS_PER_S));
}

static void virtual_wake(struct runtime *runtime, pthread_cond_t *condition)
{
    (void)runtime;
    (void)condition;
}

void virtual_runtime_init(struct virtual_runtime *virtual)
{
    *virtual = (struct virtual_runtime){
        .runtime = {virtual_now_ns, virtual_wall_s, virtual_random, virtual_sleep, virtual_wait,
                    virtual_wake},
        .now_ns = NS_PER_S,
    };
}

static int load_facts(struct facts_store *store, const struct uuid *array,
                      struct array_facts *facts)
{
    (void)array;
    *facts = ((struct virtual_facts *)store)->facts;
    return 0;
}

static int save_facts(struct facts_store *store, const struct uuid *array,
                      const struct array_facts *facts)
{
    (void)array;
    ((struct virtual_facts *)store)->facts = *facts;
    return 0;
}

void virtual_facts_init(struct virtual_facts *virtual)
{
    *virtual = (struct virtual_facts){.store = {load_facts, save_facts}};
}

static int spend(struct device *device, uint64_t duration_ns)
{
    ((struct virtual_backend *)device)->clock->now_ns += duration_ns;
    return 0;
}

static int backend_read(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    (void)device;
    (void)offset;
    memset(buffer, 0, size_bytes);
    return 0;
}

static int backend_write(struct device *device, const void *buffer, uint64_t size_bytes,
                         uint64_t offset)
{
    (void)buffer;
    (void)size_bytes;
    (void)offset;
    return spend(device, BACKEND_WRITE_NS);
}

static int backend_flush(struct device *device)
{
    return spend(device, BACKEND_FLUSH_NS);
}

static void backend_close(struct device *device)
{
    (void)device;
}

void virtual_backend_init(struct virtual_backend *virtual, struct virtual_runtime *clock,
                          uint64_t size_bytes)
{
    static const struct device_ops ops = {.read = backend_read,
                                          .write = backend_write,
                                          .flush = backend_flush,
                                          .close = backend_close};
    *virtual = (struct virtual_backend){
        .device = {.ops = &ops,
                   .path = "a simulated disk",
                   .size_bytes = size_bytes,
                   .immediate = true},
        .clock = clock,
    };
}
