/* `larder format` and `larder format-raid`. */
#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/offline/targets.h"
#include "cli/output.h"
#include "common/config-file.h"
#include "common/size.h"
#include "redundancy/raid/raid.h"
#include "redundancy/superblock.h"
#include "service/json.h"

struct format_job {
    struct settings settings; /* the devices, their domains and the key file */
    struct targets targets;
    struct user_key *key;
    uint64_t size_bytes;
    uint64_t chunk_bytes;
    uint64_t journal_bytes;
    bool force;
};

static int read_size(const struct invocation *call, const char *name, uint64_t *size_bytes)
{
    int status = option_size(call, name, size_bytes);
    if (status == EXIT_OK && option_given(call, name) && *size_bytes == 0)
        return fail_usage(call, "--%s cannot be 0", name);
    return status;
}

static int read_options(const struct invocation *call, struct format_job *job)
{
    job->force = option_given(call, "force");
    /* A limit on file sizes should give an error, so that new files are removed again. */
    (void)signal(SIGXFSZ, SIG_IGN);
    if (read_size(call, "size", &job->size_bytes) ||
        read_size(call, "journal-size", &job->journal_bytes))
        return EXIT_USAGE;
    return EXIT_OK;
}

/* A device may be written as its key, such as ssd=DEVICE, just as `larder serve` takes it. */
static int add_device(struct settings *settings, const char *key, const char *operand,
                      struct error *error)
{
    size_t length = strlen(key);
    if (strncmp(operand, key, length) == 0 && operand[length] == '=')
        operand += length + 1;
    return settings_set(settings, key, operand, error);
}

/* Labels stand before their devices, unless the first has devices before it and the last has
 * none after it. */
static const char *domain_of(const struct invocation *call, uint32_t device)
{
    const struct given_option *first = NULL;
    const struct given_option *last = NULL;
    const char *before = NULL;
    const char *after = NULL;
    for (const struct given_option *given = call->options;
         given < call->options + call->option_count; given++) {
        if (strcmp(given->option->name, "domain") != 0)
            continue;
        first = first ? first : given;
        last = given;
        if (given->operands_before <= device)
            before = given->value;
        else if (!after)
            after = given->value;
    }
    bool trailing = last && first->operands_before && last->operands_before == call->operand_count;
    return trailing ? after : before;
}

static int add_ssds(const struct invocation *call, struct settings *settings, struct error *error)
{
    char *list = option_given(call, "domains") ? strdup(option_text(call, "domains")) : NULL;
    char *unused = list;
    int err = 0;
    uint32_t labelled = 0;
    for (uint32_t i = 0; i < call->operand_count && !err; i++) {
        labelled += unused != NULL;
        const char *domain = list ? strsep(&unused, ",") : domain_of(call, i);
        err = add_device(settings, "ssd", call->operands[i], error);
        if (!err && domain && *domain)
            err = settings_set(settings, "domain", domain, error);
    }
    if (!err && list && (unused || labelled < call->operand_count))
        err = error_set(error, EINVAL, "--domains needs one label for each of the %u devices",
                        call->operand_count);
    free(list);
    return err;
}

static int read_array(const struct invocation *call, struct settings *settings)
{
    struct error error;
    const char *config = option_text(call, "config");
    const char *key_file = option_text(call, "key-file");
    if (config && call->operand_count)
        return fail_usage(call, "give either devices or --config, not both");
    if (config && config_file_load(settings, config, &error))
        return fail_with(&error);
    if (add_ssds(call, settings, &error) ||
        (key_file && settings_set(settings, "key-file", key_file, &error)))
        return fail_usage(call, "%s", error.text);
    if (settings->ssds.count == 0)
        return fail_usage(call, "give the SSDs to format");
    return settings_check(settings, &error) ? fail_with(&error) : EXIT_OK;
}

static void print_devices(const struct targets *targets, const char *prefix,
                          const struct string_list *domains)
{
    struct table table = {.alignment = "lrll"};
    for (uint32_t i = 0; i < targets->count; i++)
        table_add(&table, "  %s%u\t%s\t%s\t%s", prefix, i,
                  size_format(targets->devices[i]->size_bytes).text,
                  i < domains->count ? domains->items[i] : "", targets->devices[i]->path);
    table_print(&table);
}

static int format_array(struct format_job *job, struct error *error)
{
    const struct settings *settings = &job->settings;
    struct targets *targets = &job->targets;
    int err = settings->key_file ? user_key_load(settings->key_file, &job->key, error) : 0;
    if (!err)
        err =
            targets_open(targets, &settings->ssds, TARGET_SSD, job->size_bytes, job->force, error);
    if (err)
        return err;

    struct format_request request = {
        .runtime = runtime_system(),
        .ssds = targets->planned,
        .domains = (const char *const *)settings->domains.items,
        .ssd_count = targets->count,
        .chunk_bytes = job->chunk_bytes,
        .journal_bytes = job->journal_bytes,
        .key = job->key,
    };
    struct array_plan plan;
    struct uuid uuid;
    err = array_plan(&request, &plan, error);
    if (!err)
        err = targets_prepare(targets, error);
    request.ssds = targets->devices;
    if (!err)
        err = array_format(&request, &uuid, error);
    if (err)
        return err;

    say("formatted %sarray %s: %s of flash in chunks of %s", job->key ? "encrypted " : "",
        uuid_string(&uuid).text, size_format(plan.flash_bytes).text,
        size_format(plan.chunk_bytes).text);
    print_devices(targets, "ssd", &settings->domains);
    return 0;
}

static int finish(struct format_job *job, int status)
{
    targets_close(&job->targets, status == EXIT_OK);
    if (job->key)
        user_key_free(job->key);
    settings_free(&job->settings);
    return status;
}

static int run_format(const struct invocation *call)
{
    struct format_job job = {0};
    struct error error;
    settings_init(&job.settings);
    int status = read_options(call, &job);
    if (status == EXIT_OK)
        status = option_chunk_size(call, MIN_CHUNK_BYTES, MAX_CHUNK_BYTES, &job.chunk_bytes);
    if (status == EXIT_OK)
        status = read_array(call, &job.settings);
    if (status == EXIT_OK && format_array(&job, &error))
        status = fail_with(&error);
    return finish(&job, status);
}

static int format_raid(struct format_job *job, uint32_t level, struct error *error)
{
    struct targets *targets = &job->targets;
    int err = targets_open(targets, &job->settings.base.members, TARGET_RAID_MEMBER,
                           job->size_bytes, job->force, error);
    if (err)
        return err;

    struct raid_format_request request = {
        .runtime = runtime_system(),
        .members = targets->planned,
        .member_count = targets->count,
        .level = level,
        .chunk_bytes = job->chunk_bytes,
    };
    struct raid_shape shape;
    struct uuid uuid;
    err = raid_plan(&request, &shape, error);
    if (!err)
        err = targets_prepare(targets, error);
    request.members = targets->devices;
    if (!err)
        err = raid_format(&request, &uuid, error);
    if (err)
        return err;

    say("formatted RAID-%u %s: %s in chunks of %s", level, uuid_string(&uuid).text,
        size_format(shape.size_bytes).text, size_format(shape.chunk_bytes).text);
    print_devices(targets, "member", &job->settings.domains);
    return 0;
}

static int read_raid(const struct invocation *call, struct settings *settings, uint32_t *level)
{
    const char *text = option_text(call, "level");
    if (!text)
        return fail_usage(call, "give --level 5 or --level 6");
    const char *digit = strncasecmp(text, "raid", 4) == 0 ? text + 4 + (text[4] == '-') : text;
    if (strcmp(digit, "5") != 0 && strcmp(digit, "6") != 0)
        return fail_usage(call, "there is no level \"%s\"; give --level 5 or --level 6", text);
    *level = (uint32_t)(*digit - '0');

    struct error error;
    for (uint32_t i = 0; i < call->operand_count; i++)
        if (add_device(settings, "member", call->operands[i], &error))
            return fail_usage(call, "%s", error.text);
    return EXIT_OK;
}

static int run_format_raid(const struct invocation *call)
{
    struct format_job job = {0};
    struct error error;
    uint32_t level = 0;
    settings_init(&job.settings);
    int status = read_options(call, &job);
    if (status == EXIT_OK)
        status = option_chunk_size(call, BLOCK_BYTES, MIB, &job.chunk_bytes);
    if (status == EXIT_OK)
        status = read_raid(call, &job.settings, &level);
    if (status == EXIT_OK && format_raid(&job, level, &error))
        status = fail_with(&error);
    return finish(&job, status);
}

#define SIZE_HELP "create missing files, sparse and private, and give every file this size"
#define FORCE_HELP "erase a file system, a partition table, an array or a RAID member"

const struct command format_command = {
    .name = "format",
    .usage = "[OPTION...] DEVICE...\n[OPTION...] --config FILE",
    .summary = "make an array of SSDs",
    .description =
        "Makes an array of 1 to 16 SSDs of any sizes, named ssd0, ssd1 and so on in the order "
        "given. A device is a file, a block device, an NBD URI or rbd:POOL/IMAGE. The backend "
        "needs no formatting, and must not be among them.\n"
        "Every device is checked before any is changed. One that is mounted or in use is refused "
        "even with --force.",
    .example = "larder format /dev/nvme0n1 /dev/nvme1n1 /dev/nvme2n1\n"
               "larder format --size 1G --domains left,left,right a.img b.img c.img",
    .options =
        (const struct command_option[]){
            {"size", "SIZE", SIZE_HELP, 's'},
            {"chunk-size", "SIZE", "a power of two from 16K to 8M; 2M, or less on small devices",
             0},
            {"journal-size", "SIZE", "the journal's size on each SSD; chosen by the array's size",
             0},
            {"key-file", "FILE",
             "encrypt the array with the key in this private file; make one with: (umask 077; head "
             "-c 32 /dev/urandom >FILE)",
             0},
            {"domain", "LABEL",
             "the failure domain of the devices that follow; copies and parity never share one", 0},
            {"domains", "A,B,...", "a failure domain for each device, in order", 0},
            {"config", "FILE", "take ssd, domain and key-file from a configuration file", 0},
            {"force", NULL, FORCE_HELP, 'f'},
            {0},
        },
    .max_operands = ANY_NUMBER,
    .keys_are_options = true,
    .run = run_format,
};

const struct command format_raid_command = {
    .name = "format-raid",
    .usage = "--level 5|6 [OPTION...] DEVICE...",
    .summary = "make a RAID-5 or RAID-6 backend",
    .description = "Makes a RAID of 3 to 16 disks, named member0, member1 and so on in the order "
                   "given. Serve it with member=DEVICE for each. On used disks, parity is made "
                   "right in the background once the RAID is served.\n"
                   "Every device is checked before any is changed.",
    .example = "larder format-raid --level 5 /dev/sdb /dev/sdc /dev/sdd",
    .options =
        (const struct command_option[]){
            {"level", "5|6", "survive the loss of one disk, or of two", 'l'},
            {"chunk-size", "SIZE", "a power of two from 4K to 1M; 64K by default", 0},
            {"size", "SIZE", SIZE_HELP, 's'},
            {"force", NULL, FORCE_HELP, 'f'},
            {0},
        },
    .min_operands = 1,
    .max_operands = ANY_NUMBER,
    .keys_are_options = true,
    .run = run_format_raid,
};
