/* Runs tasks one at a time on a simulated clock, in an order that the dice decide.
 *
 * Tasks switch when they wait, and now and then just before the library takes a mutex. Waiting with
 * a mutex held is a failure, and so is a watched call that takes minutes. The caller of
 * scheduler_reset() is the first task.
 */
#pragma once

#include <stdbool.h>

#include "common/runtime.h"

/* Tasks that are waited for together. Starts as zero. */
struct task_group {
    uint32_t running;
};

/* `preempt_one_in` is the chance of a switch at each mutex; 0: never. */
void scheduler_reset(uint32_t preempt_one_in);
struct runtime *scheduler_runtime(void);
uint64_t scheduler_now_ns(void);
const char *scheduler_task_name(void);

void scheduler_spawn(struct task_group *group, const char *name, void (*run)(void *argument),
                     void *argument);
void scheduler_join(struct task_group *group);

void scheduler_sleep(uint64_t duration_ns);
/* As when the host sleeps: only the wall clock moves on. */
void scheduler_suspend(uint64_t duration_s);
/* Sleeps until the time is up or `channel`, which is any address, is woken. */
void scheduler_wait(const void *channel, uint64_t timeout_ns);
void scheduler_wake(const void *channel);

/* The task is about to make a call that must end. NULL: it has ended. */
void scheduler_watch(const char *call);

/* `hook` runs before each switch at a mutex. */
void scheduler_on_preempt(void (*hook)(void *context), void *context);
