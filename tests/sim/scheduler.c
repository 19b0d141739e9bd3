#include "tests/sim/scheduler.h"

#include <stdio.h>

#include "tests/sim/dice.h"
#include "tests/sim/fiber.h"
#include "tests/sim/report.h"

#define HANG_NS (600 * NS_PER_S)
#define START_NS NS_PER_S
#define START_WALL_S UINT64_C(1700000000)

enum {
    MAX_TASKS = 32,
};

struct task {
    struct fiber fiber;
    const char *name;
    void (*run)(void *argument);
    void *argument;
    struct task_group *group;
    bool busy;
    uint64_t wake_ns;
    const void *channel;
    const char *call;
    uint64_t call_began_ns;
};

static struct task tasks[MAX_TASKS] = {{.name = "main", .busy = true}};
static struct task *current = tasks;
static uint32_t task_count = 1;
static uint64_t now_ns;
static uint64_t suspended_s;
static uint32_t locks_held;
static uint32_t preempt_chance;
static void (*preempt_hook)(void *context);
static void *preempt_context;

static _Noreturn void report_hang(const char *call)
{
    for (const struct task *task = tasks; task < tasks + task_count; task++) {
        if (task->busy && task->call)
            (void)fprintf(stderr, "  %s is in %s since %.6f\n", task->name, task->call,
                          (double)task->call_began_ns / NS_PER_S);
    }
    report_failure("hang: %s never ends", call);
}

static struct task *next_task(void)
{
    struct task *next = NULL;

    for (struct task *task = tasks; task < tasks + task_count; task++) {
        if (!task->busy)
            continue;
        if (task->call && now_ns - task->call_began_ns > HANG_NS)
            report_hang(task->call);
        if (!next || task->wake_ns < next->wake_ns)
            next = task;
    }
    if (!next || next->wake_ns == WAIT_FOREVER)
        report_hang("a wait");
    return next;
}

static void run_next(void)
{
    REQUIRE(!locks_held, "a mutex is held across I/O or a wait");

    struct task *previous = current;
    current = next_task();
    now_ns = max_u64(now_ns, current->wake_ns);
    current->channel = NULL;
    if (current != previous)
        fiber_switch(&previous->fiber, &current->fiber);
}

void scheduler_wait(const void *channel, uint64_t timeout_ns)
{
    current->channel = channel;
    current->wake_ns = timeout_ns >= WAIT_FOREVER - now_ns ? WAIT_FOREVER : now_ns + timeout_ns + 1;
    run_next();
}

void scheduler_sleep(uint64_t duration_ns)
{
    scheduler_wait(NULL, duration_ns);
}

void scheduler_wake(const void *channel)
{
    for (struct task *task = tasks; task < tasks + task_count; task++) {
        if (task->channel == channel) {
            task->channel = NULL;
            task->wake_ns = min_u64(task->wake_ns, now_ns + dice_scale(200 * NS_PER_US));
        }
    }
}

static void serve_tasks(void)
{
    for (;;) {
        current->run(current->argument);
        current->busy = false;
        if (--current->group->running == 0)
            scheduler_wake(current->group);
        run_next();
    }
}

void scheduler_spawn(struct task_group *group, const char *name, void (*run)(void *argument),
                     void *argument)
{
    struct task *task = tasks;

    while (task < tasks + MAX_TASKS && task->busy)
        task++;
    REQUIRE(task < tasks + MAX_TASKS, "too many tasks");
    if (!task->fiber.entry)
        fiber_create(&task->fiber, serve_tasks);
    task_count = max_u32(task_count, (uint32_t)(task - tasks) + 1);
    task->name = name;
    task->run = run;
    task->argument = argument;
    task->group = group;
    task->busy = true;
    task->call = NULL;
    task->wake_ns = now_ns + dice_scale(100 * NS_PER_US);
    group->running++;
}

void scheduler_join(struct task_group *group)
{
    while (group->running)
        scheduler_wait(group, WAIT_FOREVER);
}

void scheduler_watch(const char *call)
{
    current->call = call;
    current->call_began_ns = now_ns;
}

void scheduler_reset(uint32_t preempt_one_in)
{
    suspended_s = 0;
    for (uint32_t i = 1; i < task_count; i++)
        REQUIRE(!tasks[i].busy, "task %s outlived its run", tasks[i].name);
    task_count = 1;
    now_ns = START_NS;
    current->call = NULL;
    preempt_chance = preempt_one_in;
    preempt_hook = NULL;
}

void scheduler_on_preempt(void (*hook)(void *context), void *context)
{
    preempt_hook = hook;
    preempt_context = context;
}

uint64_t scheduler_now_ns(void)
{
    return now_ns;
}

const char *scheduler_task_name(void)
{
    return current->name;
}

/* The linker sends the library's mutex calls here. With one task running at a time and no switch
 * while any is held, counting them is all the locking that is needed. */

int simulated_lock(pthread_mutex_t *mutex) __asm__("__wrap_pthread_mutex_lock");
int simulated_trylock(pthread_mutex_t *mutex) __asm__("__wrap_pthread_mutex_trylock");
int simulated_unlock(pthread_mutex_t *mutex) __asm__("__wrap_pthread_mutex_unlock");

int simulated_lock(pthread_mutex_t *mutex)
{
    if (!locks_held && dice_one_in(preempt_chance)) {
        if (preempt_hook)
            preempt_hook(preempt_context);
        scheduler_sleep(dice_scale(4 * NS_PER_MS));
    }
    return simulated_trylock(mutex);
}

int simulated_trylock(pthread_mutex_t *mutex)
{
    (void)mutex;
    locks_held++;
    return 0;
}

int simulated_unlock(pthread_mutex_t *mutex)
{
    (void)mutex;
    REQUIRE(locks_held, "a mutex is unlocked twice");
    locks_held--;
    return 0;
}

static uint64_t simulated_now_ns(struct runtime *runtime)
{
    (void)runtime;
    return now_ns;
}

static uint64_t simulated_wall_s(struct runtime *runtime)
{
    (void)runtime;
    return START_WALL_S + suspended_s + now_ns / NS_PER_S;
}

void scheduler_suspend(uint64_t duration_s)
{
    suspended_s += duration_s;
}

static void simulated_random(struct runtime *runtime, void *buffer, size_t size_bytes)
{
    (void)runtime;
    dice_fill(buffer, size_bytes);
}

static void simulated_sleep(struct runtime *runtime, uint64_t duration_ns)
{
    (void)runtime;
    scheduler_sleep(duration_ns);
}

static void simulated_wait(struct runtime *runtime, pthread_cond_t *condition,
                           pthread_mutex_t *mutex, uint64_t timeout_ns)
{
    (void)runtime;
    simulated_unlock(mutex);
    scheduler_wait(condition, timeout_ns);
    simulated_trylock(mutex);
}

static void simulated_wake(struct runtime *runtime, pthread_cond_t *condition)
{
    (void)runtime;
    scheduler_wake(condition);
}

struct runtime *scheduler_runtime(void)
{
    static struct runtime runtime = {simulated_now_ns, simulated_wall_s, simulated_random,
                                     simulated_sleep,  simulated_wait,   simulated_wake};
    return &runtime;
}
