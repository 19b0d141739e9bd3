#include "service/commands/tag-json.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/settings.h"
#include "common/units.h"
#include "common/words.h"
#include "service/json.h"

static const char *const source_names[TAG_SOURCE_COUNT] = {"operator", "metadata", "files"};

static const struct {
    const char *name;
    uint8_t flag;
} flag_names[] = {{"pin", TAG_PIN}, {"prefetch", TAG_PREFETCH}, {"never_cache", TAG_NEVER_CACHE}};

static int parse_source(const char *name, uint8_t *source, struct error *error)
{
    for (*source = 0; *source < TAG_SOURCE_COUNT; ++*source)
        if (strcmp(source_names[*source], name) == 0)
            return 0;
    return error_set(error, EINVAL,
                     "\"%.64s\" is no source of tags; use operator, metadata or files", name);
}

static int parse_mode(const char *name, uint8_t *mode, struct error *error)
{
    static const enum write_mode modes[] = {MODE_WRITEBACK, MODE_WRITETHROUGH, MODE_PASSTHROUGH};

    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        *mode = (uint8_t)modes[i];
        if (same_word(write_mode_name(modes[i]), name))
            return 0;
    }
    return error_set(
        error, EINVAL,
        "a range cannot have mode \"%.64s\"; use writeback, writethrough or passthrough", name);
}

/* Fills in all but the range. */
static int parse_treatment(const json_t *group, struct tag *tag, struct error *error)
{
    const char *source = source_names[TAG_SOURCE_OPERATOR];
    const char *mode = NULL;
    json_int_t data_class = TAG_UNSET;
    int write_allocate = TAG_UNSET;
    int flags[COUNT_OF(flag_names)] = {0};
    json_t *ranges;
    json_error_t problem;

    if (json_unpack_ex((json_t *)group, &problem, JSON_STRICT,
                       "{s:o, s?s, s?I, s?s, s?b, s?b, s?b, s?b}", "ranges", &ranges, "source",
                       &source, "class", &data_class, "mode", &mode, "write_allocate",
                       &write_allocate, flag_names[0].name, &flags[0], flag_names[1].name,
                       &flags[1], flag_names[2].name, &flags[2]))
        return error_set(error, EINVAL, "a group of tags is not valid: %s", problem.text);
    if (!json_is_array(ranges))
        return error_set(error, EINVAL, "\"ranges\" must be a list");
    if (json_object_get(group, "class") && (data_class < 0 || data_class >= CLASS_COUNT))
        return error_set(error, EINVAL, "there is no class %lld; use 0 to 3", data_class);

    *tag = (struct tag){.data_class = (uint8_t)data_class,
                        .mode = TAG_UNSET,
                        .write_allocate = (uint8_t)write_allocate};
    for (size_t i = 0; i < COUNT_OF(flag_names); i++)
        if (flags[i])
            tag->flags |= flag_names[i].flag;
    int err = parse_source(source, &tag->source, error);
    return err || !mode ? err : parse_mode(mode, &tag->mode, error);
}

static int parse_range(const json_t *range, uint64_t volume_bytes, struct tag *tag,
                       struct error *error)
{
    json_int_t offset;
    json_int_t size_bytes;

    if (json_unpack((json_t *)range, "[II!]", &offset, &size_bytes) || offset < 0 ||
        size_bytes <= 0)
        return error_set(error, EINVAL, "a range must be [offset, size_bytes], and not empty");
    tag->offset = (uint64_t)offset;
    tag->size_bytes = (uint64_t)size_bytes;
    if (tag->offset + tag->size_bytes > round_up(volume_bytes, BLOCK_BYTES))
        return error_set(error, ERANGE,
                         "the range %lld+%lld goes past the end of the volume, at %llu", offset,
                         size_bytes, (unsigned long long)volume_bytes);
    return 0;
}

static int parse_group(const json_t *group, uint64_t volume_bytes, struct tag *tags, size_t *count,
                       struct error *error)
{
    const json_t *ranges = json_object_get(group, "ranges");
    struct tag tag;

    int err = parse_treatment(group, &tag, error);
    for (size_t i = 0; i < json_array_size(ranges) && !err; i++) {
        err = parse_range(json_array_get(ranges, i), volume_bytes, &tag, error);
        tags[(*count)++] = tag;
    }
    return err;
}

int tags_parse(const json_t *groups, uint64_t volume_bytes, struct tag **tags, size_t *count,
               struct error *error)
{
    size_t total = 0;
    for (size_t i = 0; i < json_array_size(groups); i++)
        total += json_array_size(json_object_get(json_array_get(groups, i), "ranges"));
    struct tag *parsed = calloc(total + 1, sizeof(*parsed));
    if (!parsed)
        return error_set(error, ENOMEM, "out of memory");

    *count = 0;
    for (size_t i = 0; i < json_array_size(groups); i++) {
        int err = parse_group(json_array_get(groups, i), volume_bytes, parsed, count, error);
        if (err) {
            free(parsed);
            return err;
        }
    }
    *tags = parsed;
    return 0;
}

int tags_parse_sources(const json_t *names, uint32_t *sources, struct error *error)
{
    *sources = 0;
    for (size_t i = 0; i < json_array_size(names); i++) {
        uint8_t source;
        int err = parse_source(json_string_value(json_array_get(names, i)), &source, error);
        if (err)
            return err;
        *sources |= 1U << source;
    }
    return 0;
}

static bool same_treatment(const struct tag *a, const struct tag *b)
{
    return a->data_class == b->data_class && a->mode == b->mode &&
           a->write_allocate == b->write_allocate && a->flags == b->flags && a->source == b->source;
}

static json_t *describe_treatment(const struct tag *tag)
{
    json_t *group = json_object();
    json_put_text(group, "source", source_names[tag->source % TAG_SOURCE_COUNT]);
    if (tag->data_class != TAG_UNSET)
        json_put_u64(group, "class", tag->data_class);
    if (tag->mode != TAG_UNSET)
        json_put_text(group, "mode", write_mode_name(tag->mode));
    if (tag->write_allocate != TAG_UNSET)
        json_put_bool(group, "write_allocate", tag->write_allocate);
    for (size_t i = 0; i < COUNT_OF(flag_names); i++)
        if (tag->flags & flag_names[i].flag)
            json_put_bool(group, flag_names[i].name, true);
    return group;
}

json_t *tags_describe(const struct tag *tags, size_t count)
{
    json_t *groups = json_array();
    for (size_t i = 0; i < count; i++) {
        if (!i || !same_treatment(&tags[i - 1], &tags[i]))
            json_array_append_new(groups, describe_treatment(&tags[i]));
        json_t *group = json_array_get(groups, json_array_size(groups) - 1);
        json_add_pair(json_array_at(group, "ranges"), tags[i].offset, tags[i].size_bytes);
    }
    return groups;
}
