/* Commands about where the volumes' data is, and how safe. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/log.h"
#include "service/commands/call.h"
#include "service/commands/tag-json.h"
#include "service/volumes.h"

int command_query(struct call *call)
{
    const struct export *front = &call->volume->front;
    uint64_t offset = json_u64_at(call->request, "offset");
    bool sized = json_is_integer(json_object_get(call->request, "size_bytes"));
    uint64_t size_bytes =
        sized ? json_u64_at(call->request, "size_bytes") : front->size_bytes - offset;

    if (offset > front->size_bytes || size_bytes > front->size_bytes - offset)
        return error_set(call->error, ERANGE, "the range goes past the end of the volume, at %llu",
                         (unsigned long long)front->size_bytes);

    struct range_status status = {.uncached_bytes = size_bytes};
    if (front->cached && size_bytes)
        engine_query(front->cached, size_bytes, offset, &status);

    json_t *range = json_object_at(call->reply, "range");
    json_put_u64(range, "offset", offset);
    json_put_u64(range, "size_bytes", size_bytes);
    json_put_u64(range, "uncached_bytes", status.uncached_bytes);
    json_put_u64(range, "cached_bytes", status.cached_bytes);
    json_put_u64(range, "reconstructible_bytes", status.reconstructible_bytes);
    json_put_u64(range, "lost_bytes", status.lost_bytes);
    json_put_u64(range, "dirty_bytes", status.dirty_bytes);
    for (size_t i = 0; i < CLASS_COUNT; i++)
        json_array_append_new(json_array_at(range, "class_bytes"),
                              json_integer((json_int_t)status.class_bytes[i]));
    return 0;
}

static int check_nothing_stranded(struct call *call)
{
    struct engine_status status;
    if (!call->server->engine || json_is_string(json_object_get(call->request, "volume")))
        return 0;
    engine_status(call->server->engine, &status);
    if (!status.unattached_dirty_volumes)
        return 0;
    return error_set(call->error, ENXIO,
                     "dirty data remains for %u volume(s) with no backend now (see larder status); "
                     "serve them, or give the data up with larder volume remove --discard",
                     status.unattached_dirty_volumes);
}

/* One volume's dead backend does not keep the others dirty. */
int command_drain(struct call *call)
{
    int first = 0;
    for (size_t i = 0; i < call->chosen.count; i++) {
        struct error later;
        int err = served_volume_drain(call->chosen.volumes[i], call->cancel,
                                      first ? &later : call->error);
        if (err && first && !call->cancel->cancelled)
            log_line(LOG_LEVEL_ERROR, "%s", later.text);
        first = first ? first : err;
    }
    notes_record_volumes(call->server, NOTE_NOW);
    return first ? first : check_nothing_stranded(call);
}

int command_wait(struct call *call)
{
    struct engine *engine = call->server->engine;
    int err = engine ? engine_wait_whole(engine, call->cancel, call->error) : 0;

    for (size_t i = 0; i < call->chosen.count && !err; i++)
        if (call->chosen.volumes[i]->raid)
            err = raid_wait(call->chosen.volumes[i]->raid, &call->cancel->cancelled, call->error);
    return err;
}

int command_scrub(struct call *call)
{
    struct engine *engine = call->server->engine;
    struct scrub_status total = {0};
    uint64_t mismatched_rows = 0;
    bool scrubbed = engine;
    int err = engine ? engine_scrub(engine, call->cancel, &total, call->error) : 0;

    for (size_t i = 0; i < call->chosen.count && !err; i++) {
        struct raid *raid = call->chosen.volumes[i]->raid;
        struct raid_scrub_status result = {0};
        if (!raid)
            continue;
        err = raid_scrub(raid, &call->cancel->cancelled, &result, call->error);
        total.done_bytes += result.done_bytes;
        total.repaired_blocks += result.repaired_blocks;
        total.lost_blocks += result.lost_blocks;
        mismatched_rows += result.mismatched_rows;
        scrubbed = true;
    }
    if (!scrubbed)
        return error_set(call->error, ENOTSUP,
                         "there is nothing to scrub, as this server has no array and no RAID");

    json_t *scrub = json_object_at(call->reply, "scrub");
    json_put_u64(scrub, "done_bytes", total.done_bytes);
    json_put_u64(scrub, "repaired_blocks", total.repaired_blocks);
    json_put_u64(scrub, "dropped_blocks", total.dropped_blocks);
    json_put_u64(scrub, "lost_blocks", total.lost_blocks);
    json_put_u64(scrub, "mismatched_rows", mismatched_rows);
    return err;
}

static void add_lost_range(void *entry, uint64_t offset, uint64_t size_bytes)
{
    json_add_pair(json_array_at(entry, "ranges"), offset, size_bytes);
    json_put_u64(entry, "lost_bytes", json_u64_at(entry, "lost_bytes") + size_bytes);
}

static int handle_lost(struct call *call, struct served_volume *volume, json_t *entry)
{
    struct volume *cached = volume->front.cached;
    int err = cached ? engine_list_lost(cached, add_lost_range, entry) : 0;
    uint64_t lost_in_cache_bytes = json_u64_at(entry, "lost_bytes");
    if (!err && volume->raid)
        err = raid_list_lost(volume->raid, add_lost_range, entry);
    if (err)
        return error_set(call->error, -err, "cannot list the lost ranges: %s", strerror(-err));
    if (!call_flag(call, "accept"))
        return 0;

    err = cached ? engine_accept_lost(cached, call->error) : 0;
    if (err || json_u64_at(entry, "lost_bytes") == lost_in_cache_bytes)
        return err;

    /* A delta against a cached copy of a block that is now zeros would make parity wrong. */
    err = cached ? engine_distrust_backend(cached, call->error) : 0;
    return err ? err : raid_accept_lost(volume->raid, call->error);
}

int command_lost(struct call *call)
{
    json_t *entries = json_array_at(call->reply, "volumes");
    int err = 0;

    for (size_t i = 0; i < call->chosen.count && !err; i++) {
        struct served_volume *volume = call->chosen.volumes[i];
        JSON_SCOPE(entry) = json_pack("{s:s, s:o, s:i, s:[]}", "name", volume->name, "uri",
                                      listeners_uri(&call->server->listeners, volume->name),
                                      "lost_bytes", 0, "ranges");
        json_array_append(entries, entry);
        err = handle_lost(call, volume, entry);
    }
    return err;
}

int command_tag(struct call *call)
{
    const struct export *front = &call->volume->front;
    struct tag *tags = NULL;
    size_t count = 0;
    uint32_t replaced;

    int err = tags_parse_sources(json_object_get(call->request, "replace_sources"), &replaced,
                                 call->error);
    if (!err)
        err = tags_parse(json_object_get(call->request, "tags"), front->size_bytes, &tags, &count,
                         call->error);
    if (!err)
        err = engine_tag(front->cached, tags, count, replaced, call->error);
    free(tags);
    return err;
}

int command_tags(struct call *call)
{
    struct tag *tags;
    size_t count;
    int err = engine_list_tags(call->volume->front.cached, &tags, &count);
    if (err)
        return error_set(call->error, -err, "cannot list the tags: %s", strerror(-err));
    json_put(call->reply, "tags", tags_describe(tags, count));
    free(tags);
    return 0;
}

static void release_first(const struct volume_set *set, size_t count)
{
    for (size_t i = 0; i < count; i++)
        engine_release(set->volumes[i]->front.cached);
}

int command_hold(struct call *call)
{
    if (call->session->held.volumes)
        return error_set(call->error, EALREADY, "this connection has a hold; release it first");
    int err = check_nothing_stranded(call);
    if (err)
        return err;

    for (size_t i = 0; i < call->chosen.count; i++) {
        err = engine_hold(call->chosen.volumes[i]->front.cached, call->cancel, call->error);
        if (err) {
            release_first(&call->chosen, i);
            return err;
        }
    }
    call->session->held = call->chosen;
    call->chosen = (struct volume_set){0};
    return 0;
}

void session_release(struct session *session)
{
    release_first(&session->held, session->held.count);
    volume_set_let_go(session->server, &session->held);
}

int command_release(struct call *call)
{
    session_release(call->session);
    return 0;
}
