#include "service/ticker.h"

#include <stdlib.h>

#include "common/runtime.h"
#include "common/units.h"

struct ticker {
    bool (*step)(void *context);
    void *context;
    uint32_t rest_ms;
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t told;
    bool stopping;
};

static bool go_on(struct ticker *ticker, bool rest)
{
    LOCK_SCOPE(&ticker->lock);
    if (rest && !ticker->stopping)
        runtime_wait(runtime_system(), &ticker->told, &ticker->lock, ticker->rest_ms * NS_PER_MS);
    return !ticker->stopping;
}

static void *run(void *argument)
{
    struct ticker *ticker = argument;
    while (go_on(ticker, !ticker->step(ticker->context)))
        continue;
    return NULL;
}

struct ticker *ticker_start(const char *name, bool (*step)(void *context), void *context,
                            uint32_t rest_ms)
{
    struct ticker *ticker = malloc(sizeof(*ticker));
    if (!ticker)
        return NULL;
    *ticker = (struct ticker){.step = step,
                              .context = context,
                              .rest_ms = rest_ms,
                              .lock = PTHREAD_MUTEX_INITIALIZER,
                              .told = PTHREAD_COND_INITIALIZER};
    if (pthread_create(&ticker->thread, NULL, run, ticker)) {
        free(ticker);
        return NULL;
    }
    pthread_setname_np(ticker->thread, name);
    return ticker;
}

void ticker_stop(struct ticker *ticker)
{
    if (!ticker)
        return;
    pthread_mutex_lock(&ticker->lock);
    ticker->stopping = true;
    runtime_wake(runtime_system(), &ticker->told);
    pthread_mutex_unlock(&ticker->lock);
    pthread_join(ticker->thread, NULL);
    free(ticker);
}
