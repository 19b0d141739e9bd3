#include "common/secret.h"

#include <sodium.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/queue.h>

#include "common/log.h"
#include "common/runtime.h"
#include "common/units.h"

struct secret {
    LIST_ENTRY(secret) link;
    size_t size_bytes;
    _Alignas(64) uint8_t bytes[];
};

static LIST_HEAD(, secret) secrets;
static pthread_mutex_t secrets_lock = PTHREAD_MUTEX_INITIALIZER;

static void lock_secrets(void)
{
    pthread_mutex_lock(&secrets_lock);
}

static void unlock_secrets(void)
{
    pthread_mutex_unlock(&secrets_lock);
}

/* Memory locks are not inherited, and nbdkit forks into the background after keys are loaded. */
static void pin_again_in_child(void)
{
    for (struct secret *secret = LIST_FIRST(&secrets); secret; secret = LIST_NEXT(secret, link))
        (void)sodium_mlock(secret->bytes, secret->size_bytes);
    unlock_secrets();
}

static void watch_forks(void)
{
    pthread_atfork(lock_secrets, unlock_secrets, pin_again_in_child);
}

void *secret_alloc(size_t size_bytes)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    static atomic_flag warned = ATOMIC_FLAG_INIT;

    if (sodium_init() < 0)
        return NULL;
    pthread_once(&once, watch_forks);

    /* libsodium aligns the end of an allocation, so its size decides how the start is aligned. */
    size_t total_bytes = sizeof(struct secret) + round_up(size_bytes, _Alignof(struct secret));
    struct secret *secret = sodium_malloc(total_bytes);
    if (!secret)
        return NULL;
    memset(secret, 0, total_bytes);
    secret->size_bytes = size_bytes;
    if (sodium_mlock(secret->bytes, size_bytes) && !atomic_flag_test_and_set(&warned))
        log_line(LOG_LEVEL_WARNING, "keys cannot be locked in memory and may reach swap; raise the "
                                    "limit on locked memory (ulimit -l)");

    LOCK_SCOPE(&secrets_lock);
    LIST_INSERT_HEAD(&secrets, secret, link);
    return secret->bytes;
}

void secret_free(void *memory)
{
    if (!memory)
        return;
    struct secret *secret = (struct secret *)((uint8_t *)memory - offsetof(struct secret, bytes));

    LOCK_SCOPE(&secrets_lock);
    LIST_REMOVE(secret, link);
    sodium_free(secret);
}
