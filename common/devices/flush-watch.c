#include "common/devices/flush-watch.h"

#include "common/runtime.h"

void flush_watch_init(struct flush_watch *watch)
{
    *watch = (struct flush_watch){0};
    pthread_mutex_init(&watch->lock, NULL);
    pthread_cond_init(&watch->ended, NULL);
    TAILQ_INIT(&watch->running);
}

void flush_watch_destroy(struct flush_watch *watch)
{
    pthread_mutex_destroy(&watch->lock);
    pthread_cond_destroy(&watch->ended);
}

void flush_watch_begin(struct flush_watch *watch, struct flush_ticket *ticket)
{
    LOCK_SCOPE(&watch->lock);
    ticket->number = watch->begun++;
    ticket->failures_before = watch->failures;
    TAILQ_INSERT_TAIL(&watch->running, ticket, link);
}

void flush_watch_end(struct flush_watch *watch, struct flush_ticket *ticket, int result)
{
    LOCK_SCOPE(&watch->lock);
    ticket->result = result;
    ticket->horizon = watch->begun;
    if (result) {
        watch->failures++;
        watch->last_error = result;
    }
    if (ticket == TAILQ_FIRST(&watch->running))
        pthread_cond_broadcast(&watch->ended);
    TAILQ_REMOVE(&watch->running, ticket, link);
}

int flush_watch_verdict(struct flush_watch *watch, const struct flush_ticket *ticket)
{
    if (ticket->result)
        return ticket->result;

    LOCK_SCOPE(&watch->lock);
    while (!TAILQ_EMPTY(&watch->running) && TAILQ_FIRST(&watch->running)->number < ticket->horizon)
        pthread_cond_wait(&watch->ended, &watch->lock);
    return watch->failures == ticket->failures_before ? 0 : watch->last_error;
}
