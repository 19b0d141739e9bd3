#include "common/fault/wrapper.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/scratch.h"
#include "common/units.h"

/* How often a waiting request looks at the device's time-out again. */
#define SLICE_NS (100 * NS_PER_MS)

struct request {
    enum request_kind kind;
    void *buffer; /* NULL for a zero */
    uint64_t size_bytes;
    uint64_t offset;
    uint32_t zero_flags;
    extent_visitor *visit;
    void *context;
};

/* What the rules have decided for one request. */
struct fate {
    uint64_t delay_ns; /* WAIT_FOREVER for a hang */
    int error;
    bool lost;
    bool logged;
    uint64_t corrupt_offset;
    uint64_t corrupt_end;
    struct dice dice;
};

static struct wrapper *wrapper_of(struct device *device)
{
    return (struct wrapper *)device;
}

static struct device *inner_of(struct wrapper *wrapper)
{
    struct device *inner = wrapper->inner;
    uint32_t timeout_ms = wrapper->device.timeout_ms;
    if (inner->timeout_ms != timeout_ms)
        inner->timeout_ms = timeout_ms;
    return inner;
}

static int pass_on(struct wrapper *wrapper, const struct request *request)
{
    struct device *inner = inner_of(wrapper);

    if (request->kind == ON_READ)
        return device_read(inner, request->buffer, request->size_bytes, request->offset);
    if (request->kind == ON_WRITE && request->buffer)
        return device_write(inner, request->buffer, request->size_bytes, request->offset);
    if (request->kind == ON_WRITE)
        return device_zero(inner, request->size_bytes, request->offset, request->zero_flags);
    if (request->kind == ON_TRIM)
        return device_trim(inner, request->size_bytes, request->offset);
    if (request->kind == ON_FLUSH)
        return device_flush(inner);
    return device_extents(inner, request->size_bytes, request->offset, request->visit,
                          request->context);
}

/* Deciding */

static bool strikes(struct rule *rule, const struct request *request)
{
    const struct action *action = &rule->action;
    bool in_range = request->kind == ON_FLUSH
                        ? action->end == UINT64_MAX
                        : request->offset < action->end &&
                              action->offset < request->offset + request->size_bytes;

    return rule->begun && (action->requests & request->kind) && in_range &&
           (!action->count || rule->fired < action->count) &&
           dice_chance(&rule->dice, action->rate);
}

static uint64_t misdirect(struct rule *rule, const struct request *request, uint64_t device_bytes)
{
    uint64_t places = device_bytes - request->size_bytes + 1;
    uint64_t shift_bytes = rule->action.shift_bytes;
    if (!shift_bytes) {
        uint64_t blocks = max_u64(1, (places - 1) / BLOCK_BYTES);
        shift_bytes = (1 + dice_roll(&rule->dice) % blocks) * BLOCK_BYTES;
    }
    uint64_t offset = request->offset + shift_bytes;
    return offset < places ? offset : round_down(offset % places, BLOCK_BYTES);
}

static struct fate decide(struct wrapper *wrapper, struct request *request)
{
    struct fate fate = {0};
    uint64_t offset = request->offset;

    for (struct rule *rule = TAILQ_FIRST(&wrapper->rules); rule; rule = TAILQ_NEXT(rule, link)) {
        const struct action *action = &rule->action;
        if (!strikes(rule, request))
            continue;
        rule->fired++;
        if (action->kind == ACTION_ERROR) {
            fate.error = -action->error;
        } else if (action->kind == ACTION_HANG) {
            fate.delay_ns = WAIT_FOREVER;
        } else if (action->kind == ACTION_DELAY && fate.delay_ns != WAIT_FOREVER) {
            fate.delay_ns += action->delay_ns;
        } else if (action->kind == ACTION_LOSE_WRITE) {
            fate.lost = true;
        } else if (action->kind == ACTION_MISDIRECT) {
            offset = misdirect(rule, request, wrapper->device.size_bytes);
        } else if (action->kind == ACTION_CORRUPT && request->buffer) {
            fate.corrupt_offset = minus_u64(action->offset, request->offset);
            fate.corrupt_end = min_u64(action->end - request->offset, request->size_bytes);
            fate.dice.state = dice_roll(&rule->dice);
        }
    }
    request->offset = offset;
    return fate;
}

/* Taking time. These hold the lock except while they wait. */

static int stall(struct wrapper *wrapper, uint64_t delay_ns)
{
    struct runtime *runtime = wrapper->runtime;
    uint64_t started_ns = runtime_now_ns(runtime);
    uint64_t clears = wrapper->clears;

    while (wrapper->clears == clears && !wrapper->powerless) {
        uint64_t waited_ns = runtime_now_ns(runtime) - started_ns;
        uint32_t timeout_ms = wrapper->device.timeout_ms;
        uint64_t limit_ns = timeout_ms ? timeout_ms * NS_PER_MS : WAIT_FOREVER;
        if (wrapper->stopping)
            return delay_ns == WAIT_FOREVER ? -EIO : 0;
        if (waited_ns >= min_u64(delay_ns, limit_ns))
            return delay_ns <= limit_ns ? 0 : -ETIMEDOUT;
        runtime_wait(runtime, &wrapper->changed, &wrapper->lock,
                     min_u64(min_u64(delay_ns, limit_ns) - waited_ns, SLICE_NS));
    }
    return 0;
}

static void wait_for_head(struct wrapper *wrapper, const struct request *request)
{
    struct runtime *runtime = wrapper->runtime;
    struct disk_access access = {
        .offset = request->offset,
        .size_bytes = request->size_bytes,
        .turn = PTHREAD_COND_INITIALIZER,
    };
    uint64_t now_ns = runtime_now_ns(runtime);

    disk_model_arrive(&wrapper->disk, &access, now_ns);
    while (wrapper->timed_as_disk && !wrapper->stopping &&
           (!access.due_ns || now_ns < access.due_ns)) {
        /* When the model is switched off, each access that leaves wakes the next. */
        runtime_wait(runtime, &access.turn, &wrapper->lock,
                     access.due_ns ? min_u64(access.due_ns - now_ns, SLICE_NS) : WAIT_FOREVER);
        now_ns = runtime_now_ns(runtime);
    }
    struct disk_access *next = disk_model_leave(&wrapper->disk, &access, now_ns);
    if (next)
        runtime_wake(runtime, &next->turn);
    pthread_cond_destroy(&access.turn);
}

static int act_as_disk(struct wrapper *wrapper, const struct request *request)
{
    if (request->zero_flags & ZERO_FAST)
        return -ENOTSUP;
    if (request->kind == ON_FLUSH)
        disk_model_flush(&wrapper->disk);
    else if (request->kind & (ON_READ | ON_WRITE))
        wait_for_head(wrapper, request);
    return 0;
}

static struct fate await_fate(struct wrapper *wrapper, struct request *request)
{
    LOCK_SCOPE(&wrapper->lock);
    struct fate fate = decide(wrapper, request);
    int err = fate.delay_ns ? stall(wrapper, fate.delay_ns) : 0;

    if (!err && !fate.error && wrapper->timed_as_disk && !wrapper->powerless)
        err = act_as_disk(wrapper, request);
    if (err || wrapper->powerless)
        fate.error = err ? err : -EIO;
    fate.logged = wrapper->logs_changes;
    return fate;
}

/* Keeping the undo log */

void wrapper_take_log(struct wrapper *wrapper)
{
    LOCK_SCOPE(&wrapper->lock);
    while (wrapper->log_taken)
        runtime_wait(wrapper->runtime, &wrapper->changed, &wrapper->lock, WAIT_FOREVER);
    wrapper->log_taken = true;
}

void wrapper_release_log(struct wrapper *wrapper)
{
    LOCK_SCOPE(&wrapper->lock);
    wrapper->log_taken = false;
    runtime_wake(wrapper->runtime, &wrapper->changed);
}

static int check_power(struct wrapper *wrapper)
{
    LOCK_SCOPE(&wrapper->lock);
    return wrapper->powerless ? -EIO : 0;
}

static int change_and_log(struct wrapper *wrapper, const struct request *request)
{
    wrapper_take_log(wrapper);
    int err = check_power(wrapper);
    if (!err)
        err = undo_log_record(&wrapper->log, wrapper->inner, request->size_bytes, request->offset);
    if (!err)
        err = pass_on(wrapper, request);
    wrapper_release_log(wrapper);
    return err;
}

static int flush_and_settle(struct wrapper *wrapper, const struct request *request)
{
    wrapper_take_log(wrapper);
    uint64_t recorded = wrapper->log.recorded;
    wrapper_release_log(wrapper);

    int err = pass_on(wrapper, request);
    if (err)
        return err;

    wrapper_take_log(wrapper);
    err = check_power(wrapper);
    if (!err)
        undo_log_settle(&wrapper->log, recorded);
    wrapper_release_log(wrapper);
    return err;
}

/* Carrying out */

static int carry_out(struct wrapper *wrapper, const struct request *request,
                     const struct fate *fate)
{
    if (fate->logged && (request->kind & (ON_WRITE | ON_TRIM)))
        return change_and_log(wrapper, request);
    if (fate->logged && request->kind == ON_FLUSH)
        return flush_and_settle(wrapper, request);
    return pass_on(wrapper, request);
}

static void flip_bits(uint8_t *bytes, struct fate *fate)
{
    for (uint64_t at = fate->corrupt_offset; at < fate->corrupt_end; at += BLOCK_BYTES) {
        uint64_t bit = dice_roll(&fate->dice) % (min_u64(fate->corrupt_end - at, BLOCK_BYTES) * 8);
        bytes[at + bit / 8] ^= (uint8_t)(1U << bit % 8);
    }
}

static int write_corrupted(struct wrapper *wrapper, struct request request, struct fate *fate)
{
    SCRATCH_SCOPE(copy, request.size_bytes);
    if (!copy.bytes)
        return -ENOMEM;
    request.buffer = memcpy(copy.bytes, request.buffer, request.size_bytes);
    flip_bits(copy.bytes, fate);
    return carry_out(wrapper, &request, fate);
}

static int serve_with_faults(struct wrapper *wrapper, struct request *request)
{
    int err = rules_begin_due(wrapper);
    if (err)
        return err;

    struct fate fate = await_fate(wrapper, request);
    if (fate.error || fate.lost)
        return fate.error;
    if (fate.corrupt_end && request->kind == ON_WRITE)
        return write_corrupted(wrapper, *request, &fate);
    err = carry_out(wrapper, request, &fate);
    if (!err)
        flip_bits(request->buffer, &fate);
    return err;
}

static int serve(struct device *device, struct request request)
{
    struct wrapper *wrapper = wrapper_of(device);
    if (!wrapper->has_rules)
        return pass_on(wrapper, &request);

    pthread_mutex_lock(&wrapper->lock);
    wrapper->users++;
    wrapper->requests++;
    pthread_mutex_unlock(&wrapper->lock);
    int err = serve_with_faults(wrapper, &request);
    wrapper_leave(wrapper);
    return err;
}

static int wrapper_read(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    return serve(device, (struct request){ON_READ, buffer, size_bytes, offset, 0, NULL, NULL});
}

static int wrapper_write(struct device *device, const void *buffer, uint64_t size_bytes,
                         uint64_t offset)
{
    return serve(device,
                 (struct request){ON_WRITE, (void *)buffer, size_bytes, offset, 0, NULL, NULL});
}

static int wrapper_flush(struct device *device)
{
    return serve(device, (struct request){.kind = ON_FLUSH});
}

static int wrapper_trim(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    return serve(device, (struct request){ON_TRIM, NULL, size_bytes, offset, 0, NULL, NULL});
}

static int wrapper_zero(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    return serve(device, (struct request){ON_WRITE, NULL, size_bytes, offset, flags, NULL, NULL});
}

static int wrapper_extents(struct device *device, uint64_t size_bytes, uint64_t offset,
                           extent_visitor *visit, void *context)
{
    return serve(device, (struct request){ON_EXTENTS, NULL, size_bytes, offset, 0, visit, context});
}

static void wrapper_prepare(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    if (!check_power(wrapper_of(device)))
        device_prepare(wrapper_of(device)->inner, size_bytes, offset);
}

static void wrapper_identify(struct device *device, struct device_identity *identity)
{
    *identity = device_identify(wrapper_of(device)->inner);
}

static struct device *wrapper_stand_in(struct device *device)
{
    return wrapper_of(device)->has_rules ? NULL : inner_of(wrapper_of(device));
}

void wrapper_enter(struct wrapper *wrapper)
{
    LOCK_SCOPE(&wrapper->lock);
    wrapper->users++;
}

void wrapper_leave(struct wrapper *wrapper)
{
    LOCK_SCOPE(&wrapper->lock);
    if (!--wrapper->users && wrapper->stopping)
        runtime_wake(wrapper->runtime, &wrapper->changed);
}

void wrapper_stop(struct wrapper *wrapper)
{
    LOCK_SCOPE(&wrapper->lock);
    wrapper->stopping = true;
    runtime_wake(wrapper->runtime, &wrapper->changed);
}

static void wrapper_close(struct device *device)
{
    struct wrapper *wrapper = wrapper_of(device);

    registry_remove(wrapper->registry, wrapper);
    wrapper_stop(wrapper);
    pthread_mutex_lock(&wrapper->lock);
    while (wrapper->users)
        runtime_wait(wrapper->runtime, &wrapper->changed, &wrapper->lock, WAIT_FOREVER);
    pthread_mutex_unlock(&wrapper->lock);

    for (struct rule *rule = TAILQ_FIRST(&wrapper->rules), *next; rule; rule = next) {
        next = TAILQ_NEXT(rule, link);
        free(rule);
    }
    undo_log_settle(&wrapper->log, wrapper->log.recorded);
    device_close(wrapper->inner);
    pthread_mutex_destroy(&wrapper->lock);
    pthread_cond_destroy(&wrapper->changed);
    free(wrapper);
}

static const struct device_ops wrapper_ops = {
    .read = wrapper_read,
    .write = wrapper_write,
    .flush = wrapper_flush,
    .trim = wrapper_trim,
    .zero = wrapper_zero,
    .extents = wrapper_extents,
    .prepare = wrapper_prepare,
    .identify = wrapper_identify,
    .stand_in = wrapper_stand_in,
    .close = wrapper_close,
};

struct wrapper *wrapper_create(struct runtime *runtime, struct device *inner)
{
    struct wrapper *wrapper = calloc(1, sizeof(*wrapper));
    if (!wrapper)
        return NULL;

    wrapper->device = *inner;
    wrapper->device.ops = &wrapper_ops;
    wrapper->inner = inner;
    wrapper->runtime = runtime;
    pthread_mutex_init(&wrapper->lock, NULL);
    pthread_cond_init(&wrapper->changed, NULL);
    TAILQ_INIT(&wrapper->rules);
    disk_model_init(&wrapper->disk, inner->size_bytes);
    undo_log_init(&wrapper->log);
    return wrapper;
}
