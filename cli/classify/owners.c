#include "cli/classify/owners.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "cli/classify/ext.h"
#include "cli/classify/isolate.h"
#include "cli/classify/names.h"

struct search {
    const struct ranges *wanted;
    uint32_t partition;
    json_t *owners;
    json_t *by_inode; /* inode number -> kind -> one of `owners`, for the partition at hand */
};

struct inode_key {
    char text[16];
};

static struct inode_key key_of(ext2_ino_t inode)
{
    struct inode_key key;
    (void)snprintf(key.text, sizeof(key.text), "%u", inode);
    return key;
}

static bool has_path(enum content content)
{
    return content == CONTENT_FILE || content == CONTENT_DIRECTORY ||
           content == CONTENT_EXTENT_BLOCK || content == CONTENT_ATTRIBUTES;
}

/* An inode keeps its number for a name if no directory leads to it. */
static json_t *add_owner(struct search *search, const char *kind, ext2_ino_t inode)
{
    json_t *name = inode ? json_sprintf("inode %u", inode) : json_string(kind);
    json_t *owner = json_pack("{sI ss so sI}", "partition", (json_int_t)search->partition, "kind",
                              kind, "name", name, "bytes", (json_int_t)0);
    return json_array_append_new(search->owners, owner) ? NULL : owner;
}

static void count_bytes(json_t *owner, uint64_t bytes)
{
    json_t *total = json_object_get(owner, "bytes");
    json_integer_set(total, json_integer_value(total) + (json_int_t)bytes);
}

static void match_range(void *context, enum content content, ext2_ino_t inode,
                        struct byte_range range)
{
    struct search *search = context;
    uint64_t bytes = ranges_overlap(search->wanted, range);
    if (bytes == 0)
        return;

    if (!has_path(content))
        inode = 0;
    struct inode_key key = key_of(inode);
    if (!json_object_get(search->by_inode, key.text))
        json_object_set_new(search->by_inode, key.text, json_object());
    json_t *kinds = json_object_get(search->by_inode, key.text);

    const char *kind = content_name(content);
    if (!json_object_get(kinds, kind))
        json_object_set(kinds, kind, add_owner(search, kind, inode));
    count_bytes(json_object_get(kinds, kind), bytes);
}

/* A path that is too long keeps its end. */
static json_t *path_to_json(const struct ext_path *path)
{
    char text[PATH_MAX];
    char *start = &text[sizeof(text) - 1];
    *start = '\0';
    for (; path->parent; path = path->parent) {
        size_t length = strlen(path->name);
        if (length + sizeof("/...") > (size_t)(start - text)) {
            start = memset(start - 3, '.', 3);
            break;
        }
        start = memcpy(start - length, path->name, length);
        *--start = '/';
    }
    return name_to_json(*start ? start : "/");
}

static void name_inode(void *context, const struct ext_path *path)
{
    struct search *search = context;
    struct inode_key key = key_of(path->inode);
    json_t *kinds = json_object_get(search->by_inode, key.text);
    const char *kind;
    json_t *owner;
    json_object_foreach (kinds, kind, owner)
        json_object_set_new(owner, "name", path_to_json(path));
}

static int search_partition(struct search *search, struct device *device,
                            const struct partition *partition, struct error *error)
{
    if (!partition_is_ext(partition)) {
        partition_explain(partition, error);
        return error_set(error, ENOTSUP, "%s, so its files cannot be named", error->text);
    }
    struct ext ext;
    int err = ext_open(device, partition, &ext, error);
    if (err)
        return err;

    /* What was lost may well be metadata, and the rest is still worth naming. */
    ext.tolerant = true;
    search->partition = partition->number;
    json_object_clear(search->by_inode);
    err = ext_scan(&ext, &(struct ext_visitor){match_range, search}, error);
    if (!err && json_object_size(search->by_inode) > 0)
        err = ext_walk(&ext, EXT2_ROOT_INO, NULL, name_inode, search, error);
    if (!err && ext.skipped > 0)
        err = error_set(error, EUCLEAN,
                        "parts of the file system on %s could not be read, so more files may be "
                        "affected; run e2fsck on it",
                        partition->name);
    ext_close(&ext);
    return err;
}

static int search_device(struct device *device, const void *context, json_t *result,
                         struct error *error)
{
    struct search search = {.wanted = context, .owners = json_array(), .by_inode = json_object()};
    json_t *notes = json_array();
    json_object_set_new(result, "owners", search.owners);
    json_object_set_new(result, "notes", notes);

    struct partition_map map;
    int err = partition_map_read(device, &map, error);
    ranges_settle(&map.table, 1);
    for (size_t i = 0; i < map.table.count; i++)
        match_range(&search, CONTENT_PARTITION_TABLE, 0, map.table.items[i]);

    for (uint32_t i = 0; i < map.count; i++) {
        struct error note;
        if (ranges_overlap(search.wanted, map.partitions[i].range) > 0 &&
            search_partition(&search, device, &map.partitions[i], &note))
            json_array_append_new(notes, name_to_json(note.text));
    }
    partition_map_free(&map);
    json_decref(search.by_inode);
    return err;
}

int classify_find_owners(const char *device_path, const struct byte_range *ranges, size_t count,
                         json_t **result, struct error *error)
{
    struct ranges wanted = {0};
    for (size_t i = 0; i < count; i++)
        ranges_add(&wanted, ranges[i]);
    ranges_settle(&wanted, 1);

    int err = wanted.overflowed
                  ? error_set(error, ENOMEM, "there are too many ranges to name their files")
                  : isolate(device_path, search_device, &wanted, result, error);
    ranges_free(&wanted);
    return err;
}
