#include <errno.h>
#include <stdlib.h>

#include "common/devices/kind.h"
#include "common/fault/wrapper.h"
#include "common/units.h"

/* Works out what follows from the list of rules. Called with the lock. */
static void review(struct wrapper *wrapper)
{
    uint32_t slow_requests = 0;

    wrapper->powerless = false;
    wrapper->timed_as_disk = false;
    wrapper->logs_changes = false;
    for (const struct rule *rule = TAILQ_FIRST(&wrapper->rules); rule;
         rule = TAILQ_NEXT(rule, link)) {
        enum action_kind kind = rule->action.kind;
        if (kind == ACTION_DELAY || kind == ACTION_HANG)
            slow_requests |= rule->action.requests;
        if (kind == ACTION_HDD)
            slow_requests = ON_ANY;
        wrapper->powerless |= kind == ACTION_POWER_CUT && rule->begun;
        wrapper->logs_changes |=
            kind == ACTION_POWER_CUT || (kind == ACTION_WRITE_CACHE && rule->begun);
        if (kind == ACTION_HDD && rule->begun) {
            wrapper->timed_as_disk = true;
            wrapper->disk.shape = rule->action.disk;
        }
    }
    wrapper->device.immediate = wrapper->inner->immediate && !slow_requests;
    wrapper->device.immediate_reads = wrapper->inner->immediate && !(slow_requests & ON_READ);
    wrapper->has_rules = !TAILQ_EMPTY(&wrapper->rules);
    runtime_wake(wrapper->runtime, &wrapper->changed);
}

int rules_add(struct wrapper *wrapper, const struct action *action, uint64_t seed, uint64_t group)
{
    struct rule *rule = calloc(1, sizeof(*rule));
    if (!rule)
        return -ENOMEM;

    LOCK_SCOPE(&wrapper->lock);
    rule->action = *action;
    rule->group = group;
    rule->begins_at = wrapper->requests + action->at;
    rule->dice.state = action->has_seed ? action->seed : hash_u64(seed) + wrapper->rules_given;
    rule->dice.state = hash_u64(rule->dice.state) ^ identity_hash(wrapper->name);
    wrapper->rules_given++;
    TAILQ_INSERT_TAIL(&wrapper->rules, rule, link);
    review(wrapper);
    return 0;
}

/* A clear that was scheduled spares what is yet to begin, so that a script can go on after it. */
static void remove_cleared(struct wrapper *wrapper, struct rule *clear)
{
    bool given_earlier = true;
    bool at_once = !clear->action.at;

    for (struct rule *rule = TAILQ_FIRST(&wrapper->rules), *next; rule; rule = next) {
        next = TAILQ_NEXT(rule, link);
        if (rule->begun || (at_once && given_earlier)) {
            given_earlier &= rule != clear;
            TAILQ_REMOVE(&wrapper->rules, rule, link);
            free(rule);
        }
    }
    wrapper->clears++;
}

/* Begins the first rule that is due, and copies it out for the I/O that it needs. */
static bool begin_next(struct wrapper *wrapper, struct rule *copy)
{
    LOCK_SCOPE(&wrapper->lock);
    struct rule *rule = TAILQ_FIRST(&wrapper->rules);
    while (rule && (rule->begun || rule->begins_at > wrapper->requests))
        rule = TAILQ_NEXT(rule, link);
    if (!rule)
        return false;

    rule->begun = true;
    *copy = *rule;
    if (rule->action.kind == ACTION_CLEAR) {
        remove_cleared(wrapper, rule);
    } else if (rule->action.kind == ACTION_ROT) {
        TAILQ_REMOVE(&wrapper->rules, rule, link);
        free(rule);
    }
    review(wrapper);
    return true;
}

static int rot(struct wrapper *wrapper, struct rule *rule)
{
    const struct action *action = &rule->action;
    uint64_t end = min_u64(action->end, wrapper->device.size_bytes);
    uint64_t left = action->count ? action->count : UINT64_MAX;

    for (uint64_t at = action->offset, next; at < end && left && !wrapper->stopping; at = next) {
        next = min_u64(end, round_down(at, BLOCK_BYTES) + BLOCK_BYTES);
        if (!dice_chance(&rule->dice, action->rate))
            continue;
        uint64_t bit = dice_roll(&rule->dice) % ((next - at) * 8);
        uint8_t byte;
        int err = device_read(wrapper->inner, &byte, 1, at + bit / 8);
        if (err)
            return err;
        byte ^= (uint8_t)(1U << bit % 8);
        err = device_write(wrapper->inner, &byte, 1, at + bit / 8);
        if (err)
            return err;
        left--;
    }
    return 0;
}

static void forget_changes(struct wrapper *wrapper)
{
    wrapper_take_log(wrapper);
    undo_log_settle(&wrapper->log, wrapper->log.recorded);
    wrapper_release_log(wrapper);
}

bool rules_switch_off(struct wrapper *wrapper, uint64_t group, struct rule *cut)
{
    LOCK_SCOPE(&wrapper->lock);
    for (struct rule *rule = TAILQ_FIRST(&wrapper->rules); rule; rule = TAILQ_NEXT(rule, link)) {
        if (rule->group == group) {
            rule->begun = true;
            *cut = *rule;
            review(wrapper);
            return true;
        }
    }
    return false;
}

int rules_lose_writes(struct wrapper *wrapper, struct rule *cut)
{
    wrapper_take_log(wrapper);
    int err = undo_log_cut(&wrapper->log, wrapper->inner, &cut->dice, cut->action.keep_rate,
                           cut->action.tear_rate);
    wrapper_release_log(wrapper);
    return err;
}

int rules_begin_due(struct wrapper *wrapper)
{
    struct rule rule;
    int err = 0;

    while (!err && begin_next(wrapper, &rule)) {
        if (rule.action.kind == ACTION_CLEAR)
            forget_changes(wrapper);
        else if (rule.action.kind == ACTION_ROT)
            err = rot(wrapper, &rule);
        else if (rule.action.kind == ACTION_POWER_CUT && rule.group)
            err = registry_cut_power(wrapper->registry, rule.group);
        else if (rule.action.kind == ACTION_POWER_CUT)
            err = rules_lose_writes(wrapper, &rule);
    }
    return err;
}
