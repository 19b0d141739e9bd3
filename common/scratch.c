#include "common/scratch.h"

#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>

#include "common/runtime.h"
#include "common/sparse.h"
#include "common/units.h"

/* Sizes are powers of two from one block to 2 MiB. Larger buffers are not kept. */
enum {
    SIZE_CLASSES = 10
};

struct spare {
    struct spare *next;
};

static _Thread_local struct spare *spares[SIZE_CLASSES];
static pthread_key_t thread_exit_key;
static pthread_once_t key_once = PTHREAD_ONCE_INIT;

static pthread_mutex_t shared_lock = PTHREAD_MUTEX_INITIALIZER;
static struct spare *shared_spares[SIZE_CLASSES];
static size_t shared_bytes;

static void free_spares(void *unused)
{
    (void)unused;
    for (size_t i = 0; i < SIZE_CLASSES; i++) {
        while (spares[i]) {
            struct spare *spare = spares[i];
            spares[i] = spare->next;
            free(spare);
        }
    }
}

static void create_key(void)
{
    pthread_key_create(&thread_exit_key, free_spares);
}

static size_t size_class(size_t size_bytes)
{
    if (size_bytes <= BLOCK_BYTES)
        return 0;
    return (size_t)(64 - __builtin_clzll((size_bytes - 1) / BLOCK_BYTES));
}

/* A thread's own spares get no huge pages, as it may use only half of each. */
static uint8_t *allocate(size_t size_bytes, bool shared)
{
    if (!shared || size_bytes % HUGE_PAGE_BYTES)
        return aligned_alloc(BLOCK_BYTES, size_bytes);
    uint8_t *bytes = aligned_alloc(HUGE_PAGE_BYTES, size_bytes);
    prefer_huge_pages(bytes, size_bytes);
    return bytes;
}

static struct scratch take_from(struct spare **store, size_t size_bytes)
{
    size_t class = size_class(size_bytes);
    size_t capacity_bytes =
        class < SIZE_CLASSES ? BLOCK_BYTES << class : round_up(size_bytes, BLOCK_BYTES);

    if (class < SIZE_CLASSES && store[class]) {
        struct spare *spare = store[class];
        store[class] = spare->next;
        return (struct scratch){(uint8_t *)spare, capacity_bytes};
    }
    pthread_once(&key_once, create_key);
    pthread_setspecific(thread_exit_key, spares);
    return (struct scratch){allocate(capacity_bytes, store == shared_spares), capacity_bytes};
}

static void give_back_to(struct spare **store, struct scratch *scratch)
{
    size_t class = size_class(scratch->size_bytes);
    struct spare *spare = (struct spare *)scratch->bytes;

    scratch->bytes = NULL;
    if (!spare || class >= SIZE_CLASSES) {
        free(spare);
        return;
    }
    spare->next = store[class];
    store[class] = spare;
}

struct scratch scratch_take(size_t size_bytes)
{
    return take_from(spares, size_bytes);
}

void scratch_give_back(struct scratch *scratch)
{
    give_back_to(spares, scratch);
}

struct scratch scratch_take_shared(size_t size_bytes)
{
    size_t class = size_class(size_bytes);
    LOCK_SCOPE(&shared_lock);

    if (class < SIZE_CLASSES && shared_spares[class])
        shared_bytes -= BLOCK_BYTES << class;
    return take_from(shared_spares, size_bytes);
}

void scratch_give_back_shared(struct scratch *scratch)
{
    size_t class = size_class(scratch->size_bytes);
    LOCK_SCOPE(&shared_lock);

    if (class < SIZE_CLASSES && scratch->bytes)
        shared_bytes += scratch->size_bytes;
    give_back_to(shared_spares, scratch);

    /* Other sizes go first. */
    while (shared_bytes > SCRATCH_SHARED_BYTES) {
        do
            class = (class + 1) % SIZE_CLASSES;
        while (!shared_spares[class]);
        free(take_from(shared_spares, BLOCK_BYTES << class).bytes);
        shared_bytes -= BLOCK_BYTES << class;
    }
}
