/* `larder classify`: asks the server about a volume, plans its tags, and sends them. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cli/classify/isolate.h"
#include "cli/classify/partitions.h"
#include "cli/classify/plan.h"
#include "cli/classify/print.h"
#include "cli/classify/target.h"
#include "cli/commands.h"
#include "cli/fields.h"
#include "cli/output.h"
#include "common/units.h"

#define DEFAULT_BUDGET_PERCENT 10.0

struct job {
    struct plan_request request;
    struct refresh refresh;
    double budget_percent; /* of the flash; negative where a size was given */
    const char *device_path;
    bool dry_run;
    bool json;
};

static int parse_budget(const struct invocation *call, struct job *job)
{
    const char *text = option_text(call, "budget");
    job->request.budget_bytes = NO_BUDGET;
    job->budget_percent = DEFAULT_BUDGET_PERCENT;
    if (!text)
        return EXIT_OK;

    char *end;
    job->budget_percent = strtod(text, &end);
    if (end != text && strcmp(end, "%") == 0 && job->budget_percent >= 0 &&
        job->budget_percent <= 100)
        return EXIT_OK;

    job->budget_percent = -1;
    if (size_parse(text, &job->request.budget_bytes))
        return fail_usage(call,
                          "--budget takes a size or a share of the flash, such as 2G or 5%%, "
                          "not \"%s\"",
                          text);
    if (job->request.budget_bytes > 0 && job->request.budget_bytes < BLOCK_BYTES)
        return fail_usage(call, "--budget %s is less than one block; give a unit, as in 2G or 5%%",
                          text);
    return EXIT_OK;
}

static int choose_work(const struct invocation *call, struct job *job)
{
    struct plan_request *request = &job->request;
    bool clear = option_given(call, "clear");
    bool keep = option_given(call, "keep");
    bool has_rules = request->rules.count > 0;
    bool asks_metadata =
        option_given(call, "metadata") || request->write_through || option_given(call, "budget");

    if (clear && (has_rules || asks_metadata))
        return fail_usage(call, "--clear removes tags, and cannot also set some");
    if ((request->mounted || keep) && !has_rules)
        return fail_usage(call, "--%s needs a rule for files, such as --pin PATH",
                          keep ? "keep" : "mounted");
    if (request->mounted && request->partition)
        return fail_usage(call, "--mounted finds the partition by itself; leave out --partition");

    request->metadata = !clear && (asks_metadata || !has_rules);
    job->refresh.metadata = clear || request->metadata;
    job->refresh.files = clear || (has_rules && !keep);
    return EXIT_OK;
}

static int parse_job(const struct invocation *call, struct job *job)
{
    job->device_path = option_text(call, "read");
    job->dry_run = option_given(call, "dry-run");
    job->json = option_given(call, "json");
    job->request.write_through = option_given(call, "write-through");
    job->request.mounted = option_given(call, "mounted");

    uint64_t partition = 0;
    int status = option_number(call, "partition", 1, MAX_PARTITIONS, &partition);
    job->request.partition = (uint32_t)partition;
    if (status == EXIT_OK)
        status = parse_budget(call, job);
    if (status == EXIT_OK)
        status = file_rules_parse(call, &job->request.rules);
    return status == EXIT_OK ? choose_work(call, job) : status;
}

static int learn_from(const struct target *target, struct job *job, struct error *error)
{
    struct plan_request *request = &job->request;
    request->volume_bytes = target->size_bytes;
    if (job->budget_percent >= 0)
        request->budget_bytes = (uint64_t)((double)target->flash_bytes * job->budget_percent / 100 /
                                           target->metadata_copies);
    target_tagged(target, "operator", false, &request->reserved);
    target_tagged(target, "metadata", true, &request->spent);
    if (!job->refresh.metadata)
        target_tagged(target, "metadata", false, &request->reserved);

    if (!job->device_path)
        job->device_path = target->uri;
    if (!job->device_path)
        return error_set(error, ENOTCONN,
                         "the server gives no address for the volume; pass its "
                         "NBD URI with --read");
    return 0;
}

static struct byte_range scope_of(const struct job *job, const json_t *result)
{
    if (job->request.partition == 0)
        return (struct byte_range){0, round_up(job->request.volume_bytes, BLOCK_BYTES)};

    const json_t *partition = json_array_get(json_object_get(result, "partitions"), 0);
    uint64_t offset = json_u64_at(partition, "offset");
    uint64_t end = offset + json_u64_at(partition, "size_bytes");
    offset = round_down(offset, BLOCK_BYTES);
    return (struct byte_range){offset, round_up(end, BLOCK_BYTES) - offset};
}

static void show(const struct job *job, json_t *result)
{
    uint64_t budget_bytes = job->request.budget_bytes;
    json_object_set_new(result, "dry_run", json_boolean(job->dry_run));
    json_object_set_new(result, "budget_bytes",
                        budget_bytes > INT64_MAX ? json_null()
                                                 : json_integer((json_int_t)budget_bytes));
    if (job->json)
        say_json(result);
    else
        classify_print(result);
}

static int run_job(const struct invocation *call, struct job *job, struct error *error)
{
    struct target target = {0};
    bool needs_server = !job->dry_run || !job->device_path;
    int err = needs_server ? target_open(call, &target, error) : 0;
    if (!err && needs_server)
        err = learn_from(&target, job, error);

    json_t *result = NULL;
    if (!err)
        err = isolate(job->device_path, plan_make, &job->request, &result, error);
    if (!err && !job->dry_run) {
        job->refresh.scope = scope_of(job, result);
        err = target_apply(&target, &job->refresh, json_object_get(result, "tags"), error);
    }
    if (!err)
        show(job, result);
    json_decref(result);
    target_close(&target);
    return err;
}

static int run(const struct invocation *call)
{
    struct job job = {0};
    struct error error;
    int status = parse_job(call, &job);
    if (status == EXIT_OK && run_job(call, &job, &error))
        status = fail_with(&error);
    file_rules_free(&job.request.rules);
    ranges_free(&job.request.reserved);
    ranges_free(&job.request.spent);
    return status;
}

static const struct command_option options[] = {
    {"metadata", NULL, "tag the metadata too, where rules for files are given", 0},
    {"budget", "SIZE|N%",
     "the most metadata to put in class 0: a size, or a share of the flash "
     "that counts its copies (default 10%)",
     0},
    {"write-through", NULL, "also write all metadata through to the backend", 0},
    {"pin", "PATH", "fetch these files, and keep them cached", 0},
    {"prefetch", "PATH", "fetch these files once", 0},
    {"never-cache", "PATH", "keep these files out of the cache", 0},
    {"write-around", "PATH", "cache these files when they are read, not when written", 0},
    {"class", "N:PATH", "give these files a class from 0 to 3", 0},
    {"mode", "MODE:PATH", "give these files writeback, writethrough or passthrough", 0},
    {"mounted", NULL, "the paths are this host's, in any file system mounted on the volume", 0},
    {"partition", "N", "look at this partition only, and leave the others' tags", 0},
    {"keep", NULL, "add to the tags of earlier rules for files, in place of replacing them", 0},
    {"clear", NULL, "remove the tags that classify has set", 0},
    {"read", "DEVICE",
     "read the volume through this URI or image; with --dry-run, no server is "
     "needed",
     0},
    {"dry-run", NULL, "list the ranges, and change nothing", 'n'},
    {"json", NULL, "print JSON", 0},
    {0},
};

const struct command classify_command = {
    .name = "classify",
    .usage = "[OPTION...] [VOLUME]",
    .summary = "tag a file system's metadata, or chosen files",
    .description =
        "Reads the volume as an ordinary client, finds its MBR or GPT partitions, and puts the "
        "metadata of each ext2, ext3 or ext4 file system in class 0, within a budget.\n"
        "Rules such as --pin tag files instead. They may be repeated, and a folder stands for all "
        "that is in it. A PATH starts at the root of the volume's ext file system, unless "
        "--mounted is given.\n"
        "Tags name blocks, so they go stale as files change, which costs speed and never data. "
        "Each run replaces the tags that the last run of its kind set, and leaves those of "
        "`larder tag`.",
    .example = "larder classify\n"
               "larder classify db --pin /var/lib/db/index --never-cache /backup\n"
               "larder classify --mounted --class 2:/mnt/www\n"
               "larder classify --dry-run --read disk.img",
    .options = options,
    .max_operands = 1,
    .uses_server = true,
    .run = run,
};
