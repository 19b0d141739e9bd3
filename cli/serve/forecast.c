#include "cli/serve/forecast.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "common/devices/names.h"
#include "common/size.h"
#include "common/units.h"
#include "recovery/engine.h"
#include "service/json.h"

enum {
    MAX_DATA_CHUNKS = 4
};

/* 0 if it is unknown. */
static uint64_t size_without_opening(const char *path)
{
    struct stat status;
    if (!device_name_is_path(path) || stat(path, &status) != 0)
        return 0;
    if (!S_ISBLK(status.st_mode))
        return S_ISREG(status.st_mode) ? (uint64_t)status.st_size : 0;

    char text[64];
    (void)snprintf(text, sizeof(text), "/sys/dev/block/%u:%u/size", major(status.st_rdev),
                   minor(status.st_rdev));
    FILE *file = fopen(text, "re");
    if (!file)
        return 0;
    uint64_t sectors = fgets(text, sizeof(text), file) ? strtoull(text, NULL, 10) : 0;
    (void)fclose(file);
    return sectors * SECTOR_BYTES;
}

/* An SSD without a label is a domain of its own. */
static uint32_t count_domains(const struct string_list *domains)
{
    uint32_t count = 0;
    for (uint32_t i = 0; i < domains->count; i++) {
        bool is_new = true;
        for (uint32_t j = 0; j < i && *domains->items[i]; j++)
            is_new &= strcmp(domains->items[i], domains->items[j]) != 0;
        count += is_new;
    }
    return count;
}

static int plan_array(const struct settings *settings, uint64_t ssd_bytes, struct array_plan *plan,
                      uint64_t *assumed_bytes, struct error *error)
{
    struct device outlines[MAX_SSDS] = {0};
    struct device *ssds[MAX_SSDS];
    uint64_t known_bytes = 0;
    uint32_t count = settings->ssds.count;
    if (count > MAX_SSDS)
        return error_set(error, EINVAL, "%u SSDs are given, but an array has at most %d", count,
                         MAX_SSDS);

    for (uint32_t i = 0; i < count; i++) {
        ssds[i] = &outlines[i];
        outlines[i].path = settings->ssds.items[i];
        outlines[i].size_bytes = ssd_bytes ? ssd_bytes : size_without_opening(outlines[i].path);
        known_bytes = max_u64(known_bytes, outlines[i].size_bytes);
    }
    for (uint32_t i = 0; i < count; i++)
        if (outlines[i].size_bytes == 0)
            *assumed_bytes = outlines[i].size_bytes = known_bytes ? known_bytes : 512 * GIB;
    return array_plan(&(struct format_request){.ssds = ssds, .ssd_count = count}, plan, error);
}

struct layout {
    uint32_t ssds;
    uint32_t domains;
    bool has_log;
};

/* Flash taken by each byte of a class. The log holds one of the copies that it can. */
static double flash_per_byte(const struct layout *layout, struct protection protection,
                             enum data_class data_class)
{
    uint32_t data_chunks = min_u32(max_u32(layout->domains, 3) - 2, MAX_DATA_CHUNKS);
    if (protection.parity) {
        data_chunks = max_u32(min_u32(data_chunks, layout->domains - protection.parity), 1);
        return 1 + (double)protection.parity / data_chunks;
    }
    bool logged = layout->has_log && data_class <= CLASS_DIRTY && protection.copies > 1;
    return protection.copies - logged;
}

static json_t *describe_class(const struct layout *layout, const struct cache_options *options,
                              enum data_class data_class, double *cost)
{
    uint32_t logs = layout->has_log && data_class <= CLASS_DIRTY;
    struct protection wanted = options->classes[data_class];
    struct protection given =
        engine_reduce_protection(wanted, layout->domains, layout->domains + logs);
    *cost = flash_per_byte(layout, given, data_class);
    return json_pack("{si ss ss si}", "class", data_class, "setting", protection_text(wanted).text,
                     "protection", protection_text(given).text, "tolerated_failures",
                     (int)protection_tolerance(given));
}

static void add_space(json_t *array, const struct cache_options *options, uint64_t flash_bytes,
                      const double cost[CLASS_COUNT])
{
    double flash = (double)flash_bytes;
    double budget = flash * options->parity_budget_percent / 100;
    /* The hot data that uses up the parity budget, or else fills the flash. */
    double hot = cost[CLASS_HOT] > 1 ? budget / (cost[CLASS_HOT] - 1) : 0;
    if (hot * cost[CLASS_HOT] > flash)
        hot = flash / cost[CLASS_HOT];
    double cold = (flash - hot * cost[CLASS_HOT]) / cost[CLASS_COLD];

    json_put_u64(array, "flash_bytes", flash_bytes);
    json_put_u64(array, "usable_bytes", (uint64_t)(hot + cold));
    json_put_u64(array, "hot_bytes", (uint64_t)hot);
    json_put_u64(array, "dirty_limit_bytes",
                 (uint64_t)(flash * options->dirty_limit_percent / 100 / cost[CLASS_DIRTY]));
}

int forecast_array(const struct settings *settings, uint64_t ssd_bytes, json_t **array,
                   struct error *error)
{
    struct array_plan plan;
    uint64_t assumed_bytes = 0;
    int err = plan_array(settings, ssd_bytes, &plan, &assumed_bytes, error);
    if (err)
        return err;
    uint64_t memory_bytes = engine_memory_bytes(&plan, settings->key_file != NULL);
    if (!assumed_bytes && settings->memory_limit_bytes &&
        memory_bytes > settings->memory_limit_bytes)
        return error_set(error, ENOMEM, "the array needs %s of memory; raise memory-limit=%s",
                         size_format(memory_bytes).text,
                         size_format(settings->memory_limit_bytes).text);

    struct layout layout = {settings->ssds.count, count_domains(&settings->domains),
                            settings->log != NULL};
    *array = json_pack("{si si si sb sb}", "ssds", layout.ssds, "domains", layout.domains, "spares",
                       settings->spares.count, "log", layout.has_log, "encrypted",
                       settings->key_file != NULL);

    double cost[CLASS_COUNT];
    for (enum data_class i = 0; i < CLASS_COUNT; i++)
        json_array_append_new(json_array_at(*array, "classes"),
                              describe_class(&layout, &settings->cache, i, &cost[i]));
    add_space(*array, &settings->cache, plan.flash_bytes, cost);
    json_put_u64(*array, "memory_bytes", memory_bytes);
    json_put_u64(*array, "assumed_ssd_bytes", assumed_bytes);
    return 0;
}
