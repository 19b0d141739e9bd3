/* The commands that wait for background work: `drain`, `wait` and `scrub`. */
#include <inttypes.h>

#include "cli/admin/jobs.h"
#include "cli/commands.h"
#include "cli/fields.h"
#include "cli/output.h"
#include "common/setting-types.h"
#include "common/units.h"

#define TIMEOUT_OPTION                                                                             \
    {                                                                                              \
        "timeout", "TIME", "fail after this long, such as 30s or 10min", 0                         \
    }

/* A stale stripe costs about as much to clean as this much dirty data. */
#define STALE_STRIPE_BYTES BLOCK_BYTES

void measure_dirty(const json_t *status, const char *volume, uint64_t *left_bytes,
                   uint64_t *total_bytes)
{
    (void)total_bytes;
    const json_t *scope = volume ? json_named(status, "volumes", volume) : status;
    *left_bytes = json_u64_at(scope, "dirty_bytes") +
                  json_u64_at(scope, "stale_stripes") * STALE_STRIPE_BYTES;
}

void measure_rebuild(const json_t *status, const char *volume, uint64_t *left_bytes,
                     uint64_t *total_bytes)
{
    (void)volume;
    (void)total_bytes;
    *left_bytes = json_sum_over(status, "classes", "degraded_bytes");

    size_t index;
    json_t *item;
    json_array_foreach (json_object_get(status, "devices"), index, item) {
        if (json_text_is(item, "state", "leaving"))
            *left_bytes += json_u64_at(item, "used_bytes");
        if (json_text_is(item, "state", "rebuilding"))
            *left_bytes +=
                minus_u64(member_bytes(status, item), json_u64_at(item, "rebuilt_bytes"));
    }
    json_array_foreach (json_object_get(status, "volumes"), index, item) {
        const json_t *raid = json_child(item, "raid");
        *left_bytes += json_u64_at(raid, "unsynced_stripes") * json_u64_at(raid, "chunk_bytes");
    }
}

static void add_scrub(const json_t *owner, uint64_t *left_bytes, uint64_t *total_bytes)
{
    const json_t *scrub = json_child(owner, "scrub");
    if (!json_flag_at(scrub, "running"))
        return;
    *total_bytes += json_u64_at(scrub, "total_bytes");
    *left_bytes += minus_u64(json_u64_at(scrub, "total_bytes"), json_u64_at(scrub, "done_bytes"));
}

static void measure_scrub(const json_t *status, const char *volume, uint64_t *left_bytes,
                          uint64_t *total_bytes)
{
    (void)volume;
    size_t index;
    json_t *item;
    add_scrub(json_child(status, "array"), left_bytes, total_bytes);
    json_array_foreach (json_object_get(status, "volumes"), index, item)
        add_scrub(json_child(item, "raid"), left_bytes, total_bytes);
}

static int run_job(const struct invocation *call, struct watch *watch, json_t **reply)
{
    if (option_value(call, "timeout", &type_milliseconds, &watch->timeout_ms))
        return EXIT_USAGE;
    json_t *request =
        json_pack("{ss ss*}", "command", call->command->name, "volume", watch->volume);
    return server_run(call, request, watch, reply);
}

static int run_drain(const struct invocation *call)
{
    struct watch watch = {
        .label = "draining", .volume = volume_argument(call), .measure = measure_dirty};
    int status = run_job(call, &watch, NULL);
    if (status == EXIT_OK)
        say("drained: the backend holds everything");
    return status;
}

static int run_wait(const struct invocation *call)
{
    struct watch watch = {.label = "rebuilding", .measure = measure_rebuild};
    int status = run_job(call, &watch, NULL);
    if (status != EXIT_OK)
        return status;

    JSON_SCOPE(now) = NULL;
    if (server_run_status(call, false, &now))
        return EXIT_FAILED;
    if (json_text_is(now, "state", "healthy"))
        say("redundancy is whole");
    else
        say("all that can be rebuilt has been, but the state is %s; see larder status",
            json_text_at(now, "state"));
    return EXIT_OK;
}

static int run_scrub(const struct invocation *call)
{
    struct watch watch = {.label = "scrubbing", .measure = measure_scrub};
    json_t *reply;
    int status = run_job(call, &watch, &reply);
    if (status != EXIT_OK)
        return status;

    const json_t *scrub = json_child(reply, "scrub");
    uint64_t lost_blocks = json_u64_at(scrub, "lost_blocks");
    if (option_given(call, "json"))
        say_json(scrub);
    else
        say("verified %s: %" PRIu64 " blocks repaired, %" PRIu64 " clean blocks dropped, %" PRIu64
            " blocks lost",
            json_size_at(scrub, "done_bytes").text, json_u64_at(scrub, "repaired_blocks"),
            json_u64_at(scrub, "dropped_blocks"), lost_blocks);
    if (json_u64_at(scrub, "mismatched_rows") && !option_given(call, "json"))
        say("%" PRIu64 " RAID rows differed from their parity, which now matches them; their data "
            "may be corrupt, so check it at the offsets in the server's log",
            json_u64_at(scrub, "mismatched_rows"));
    json_decref(reply);
    return lost_blocks ? fail("some blocks are beyond repair; see larder lost") : EXIT_OK;
}

const struct command drain_command = {
    .name = "drain",
    .usage = "[VOLUME]",
    .summary = "write all dirty data to the backend",
    .description = "Returns once the backend of the volume, or of every volume, holds all that was "
                   "written before the command began, flushed and with current parity. If clients "
                   "have stopped writing, the backend is then usable without Larder.\n"
                   "If the backend fails, so does the command, and the data stays dirty. It is "
                   "safe to interrupt.",
    .example = "larder drain\nlarder drain db",
    .options = (const struct command_option[]){{"volume", "NAME", "the same as VOLUME", 0},
                                               TIMEOUT_OPTION,
                                               {0}},
    .max_operands = 1,
    .uses_server = true,
    .keys_are_options = true,
    .run = run_drain,
};

const struct command wait_command = {
    .name = "wait",
    .usage = "",
    .summary = "wait until redundancy is whole again",
    .description = "Returns once no rebuild, move or resync is left, on the array or on a RAID. An "
                   "SSD may still be out then: see larder status. It fails if the rebuild finds no "
                   "room, or data is lost. It is safe to interrupt.",
    .example = "larder replace ssd1 /dev/nvme3n1 && larder wait --timeout 1h",
    .options = (const struct command_option[]){TIMEOUT_OPTION, {0}},
    .uses_server = true,
    .keys_are_options = true,
    .run = run_wait,
};

const struct command scrub_command = {
    .name = "scrub",
    .usage = "",
    .summary = "verify and repair everything",
    .description =
        "Reads every copy and all parity on the array and on each RAID, and repairs what "
        "is damaged. Clients go first. It fails if data is beyond repair, and is safe "
        "to interrupt.",
    .example = "larder scrub",
    .options =
        (const struct command_option[]){{"json", NULL, "print JSON", 0}, TIMEOUT_OPTION, {0}},
    .uses_server = true,
    .keys_are_options = true,
    .run = run_scrub,
};
