#include "cli/classify/target.h"

#include <errno.h>

#include "cli/fields.h"
#include "common/units.h"

static uint32_t count_metadata_copies(const json_t *status)
{
    const json_t *class = json_array_get(json_object_get(status, "classes"), 0);
    return (uint32_t)json_u64_at(class, "tolerated_failures") + 1;
}

int target_open(const struct invocation *call, struct target *target, struct error *error)
{
    *target = (struct target){0};
    int err = server_find(call, &target->server, error);
    if (!err)
        err = server_call(&target->server, json_pack("{ss}", "command", "status"), &target->status,
                          error);
    if (err)
        return err;

    const json_t *status = json_object_get(target->status, "status");
    const char *name = call->operands[0];
    const json_t *volume = volume_named_or_only(status, name);
    if (!volume && name)
        return error_set(error, ENOENT,
                         "the server has no volume \"%s\"; `larder status` lists "
                         "them, and --read takes an image",
                         name);
    if (!volume)
        return error_set(error, ENOENT, "name one of the volumes that `larder status` lists");

    target->name = json_text_at(volume, "name");
    target->uri = json_string_value(json_object_get(volume, "uri"));
    target->size_bytes = json_u64_at(volume, "size_bytes");
    target->flash_bytes = json_u64_at(json_object_get(status, "array"), "flash_bytes");
    target->metadata_copies = count_metadata_copies(status);
    return server_call(&target->server,
                       json_pack("{ss ss}", "command", "tags", "volume", target->name),
                       &target->tags, error);
}

void target_close(struct target *target)
{
    json_decref(target->status);
    json_decref(target->tags);
}

void target_tagged(const struct target *target, const char *source, bool with_class,
                   struct ranges *ranges)
{
    size_t index;
    const json_t *group;
    json_array_foreach (json_object_get(target->tags, "tags"), index, group) {
        if (json_text_is(group, "source", source) &&
            (!with_class || json_is_integer(json_object_get(group, "class"))))
            ranges_add_json(ranges, json_object_get(group, "ranges"));
    }
    ranges_settle(ranges, BLOCK_BYTES);
}

/* The server drops a source as a whole, so its tags outside the scope are sent again. */
static void replace_source(const struct target *target, const char *source, struct byte_range scope,
                           json_t *request)
{
    json_array_append_new(json_object_get(request, "replace_sources"), json_string(source));

    size_t index;
    json_t *group;
    json_array_foreach (json_object_get(target->tags, "tags"), index, group) {
        if (!json_text_is(group, "source", source))
            continue;
        struct ranges outside = {0};
        ranges_add_json(&outside, json_object_get(group, "ranges"));
        ranges_subtract(&outside, &(struct ranges){.items = &scope, .count = 1});
        if (outside.count > 0) {
            json_t *kept = json_copy(group);
            json_object_set_new(kept, "ranges", ranges_to_json(&outside));
            json_array_append_new(json_object_get(request, "tags"), kept);
        }
        ranges_free(&outside);
    }
}

static void add_planned(json_t *group, json_t *request)
{
    static const char *const only_for_people[] = {"what", "files", "bytes", "over_budget"};
    bool sets_nothing = json_object_get(group, "over_budget") && !json_object_get(group, "mode");
    if (sets_nothing || json_u64_at(group, "bytes") == 0)
        return;

    json_t *sent = json_copy(group);
    for (size_t i = 0; i < COUNT_OF(only_for_people); i++)
        json_object_del(sent, only_for_people[i]);
    json_array_append_new(json_object_get(request, "tags"), sent);
}

int target_apply(const struct target *target, const struct refresh *refresh, const json_t *groups,
                 struct error *error)
{
    json_t *request = json_pack("{ss ss s[] s[]}", "command", "tag", "volume", target->name,
                                "replace_sources", "tags");
    if (refresh->metadata)
        replace_source(target, "metadata", refresh->scope, request);
    if (refresh->files)
        replace_source(target, "files", refresh->scope, request);

    size_t index;
    json_t *group;
    json_array_foreach (groups, index, group)
        add_planned(group, request);
    return server_call(&target->server, request, NULL, error);
}
