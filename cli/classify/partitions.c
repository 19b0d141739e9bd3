/* libblkid reads only from a descriptor, and a volume is an NBD export. So the few places that it
 * looks at are copied into a sparse file in memory, at the same offsets. */
#include "cli/classify/partitions.h"

#include <blkid/blkid.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "common/bytes.h"
#include "common/units.h"

enum {
    /* Covers a GPT, and the signatures of all common file systems. */
    SIGNATURE_BYTES = 128 * 1024,
    GPT_ENTRIES_BYTES = 16 * 1024,
    MBR_ENTRIES_OFFSET = 446,
    MBR_ENTRY_BYTES = 16,
    MBR_ENTRIES = 4,
    EXT_MAGIC_OFFSET = 1080,
};

struct sketch {
    struct device *device;
    int fd;
};

static bool copy_range(const struct sketch *sketch, uint64_t offset, uint64_t size_bytes)
{
    static uint8_t buffer[SIGNATURE_BYTES];
    size_bytes = min_u64(size_bytes, minus_u64(sketch->device->size_bytes, offset));
    return size_bytes == 0 ||
           (device_read(sketch->device, buffer, size_bytes, offset) == 0 &&
            pwrite(sketch->fd, buffer, size_bytes, (off_t)offset) == (ssize_t)size_bytes);
}

/* Returns false if a part was unreadable. One lost block must not hide its neighbours. */
static bool copy_signatures(const struct sketch *sketch, uint64_t offset)
{
    if (copy_range(sketch, offset, SIGNATURE_BYTES))
        return true;
    for (uint64_t at = 0; at < SIGNATURE_BYTES; at += BLOCK_BYTES)
        copy_range(sketch, offset + at, BLOCK_BYTES);
    return false;
}

/* Gives the start of the boot record's first extended entry, or 0. */
static uint64_t extended_entry(const struct sketch *sketch, uint64_t record_offset)
{
    uint8_t entries[MBR_ENTRIES][MBR_ENTRY_BYTES];
    if (pread(sketch->fd, entries, sizeof(entries), (off_t)(record_offset + MBR_ENTRIES_OFFSET)) !=
        (ssize_t)sizeof(entries))
        return 0;

    for (size_t i = 0; i < MBR_ENTRIES; i++) {
        uint8_t type = entries[i][4];
        struct decoder start = decoder_over(&entries[i][8], sizeof(uint32_t));
        if (type == 0x05 || type == 0x0f || type == 0x85)
            return get_u32(&start);
    }
    return 0;
}

/* Each logical partition has a boot record of its own, which points at the next. */
static void copy_boot_records(const struct sketch *sketch, uint64_t sector_bytes,
                              struct ranges *records)
{
    uint64_t first = extended_entry(sketch, 0);
    uint64_t link = 0;
    for (uint32_t i = 0; first != 0 && i < MAX_PARTITIONS; i++) {
        uint64_t offset = (first + link) * sector_bytes;
        if (offset >= sketch->device->size_bytes || !copy_range(sketch, offset, sector_bytes))
            return;
        ranges_add(records, (struct byte_range){offset, sector_bytes});
        link = extended_entry(sketch, offset);
        if (link == 0)
            return;
    }
}

static bool has_ext_magic(const struct sketch *sketch, uint64_t offset)
{
    uint8_t magic[2];
    return pread(sketch->fd, magic, 2, (off_t)(offset + EXT_MAGIC_OFFSET)) == 2 &&
           magic[0] == 0x53 && magic[1] == 0xef;
}

static void identify(const struct sketch *sketch, struct partition *partition)
{
    struct byte_range range = partition->range;
    bool readable = copy_signatures(sketch, range.offset);

    const char *type = "";
    blkid_probe probe = blkid_new_probe();
    if (probe &&
        blkid_probe_set_device(probe, sketch->fd, (blkid_loff_t)range.offset,
                               (blkid_loff_t)range.size_bytes) == 0 &&
        blkid_do_safeprobe(probe) == 0)
        blkid_probe_lookup_value(probe, "TYPE", &type, NULL);
    /* libblkid passes over a damaged superblock, about which libext2fs has more to say. */
    if (!*type && has_ext_magic(sketch, range.offset))
        type = "ext";

    (void)snprintf(partition->type, sizeof(partition->type), "%s", type);
    partition->unreadable = !readable && !*type;
    blkid_free_probe(probe);
}

static void add_partition(const struct sketch *sketch, struct partition_map *map, uint32_t number,
                          struct byte_range range)
{
    range.size_bytes =
        min_u64(range.size_bytes, minus_u64(sketch->device->size_bytes, range.offset));
    if (range.size_bytes == 0 || map->count == MAX_PARTITIONS)
        return;

    struct partition *partition = &map->partitions[map->count++];
    *partition = (struct partition){.number = number, .range = range, .name = "the volume"};
    if (number > 0)
        (void)snprintf(partition->name, sizeof(partition->name), "partition %u", number);
    identify(sketch, partition);
}

static void add_table(const struct sketch *sketch, blkid_partlist list, uint64_t sector_bytes,
                      struct partition_map *map)
{
    blkid_parttable table = blkid_partlist_get_table(list);
    if (table && strcmp(blkid_parttable_get_type(table), "gpt") == 0) {
        uint64_t copy_bytes = sector_bytes + GPT_ENTRIES_BYTES;
        uint64_t end = round_down(sketch->device->size_bytes, sector_bytes);
        ranges_add(&map->table, (struct byte_range){sector_bytes, copy_bytes});
        ranges_add(&map->table, (struct byte_range){minus_u64(end, copy_bytes), copy_bytes});
    }
    ranges_add(&map->table, (struct byte_range){0, sector_bytes});

    for (int i = 0; i < blkid_partlist_numof_partitions(list); i++) {
        blkid_partition entry = blkid_partlist_get_partition(list, i);
        struct byte_range range = {(uint64_t)blkid_partition_get_start(entry) * SECTOR_BYTES,
                                   (uint64_t)blkid_partition_get_size(entry) * SECTOR_BYTES};
        if (!blkid_partition_is_extended(entry))
            add_partition(sketch, map, (uint32_t)blkid_partition_get_partno(entry), range);
    }
}

/* Returns true if this sector size leads to anything that has a type. */
static bool read_table(const struct sketch *sketch, uint64_t sector_bytes,
                       struct partition_map *map)
{
    partition_map_free(map);
    copy_boot_records(sketch, sector_bytes, &map->table);

    blkid_probe probe = blkid_new_probe();
    if (probe && blkid_probe_set_device(probe, sketch->fd, 0, 0) == 0 &&
        blkid_probe_set_sectorsize(probe, (unsigned)sector_bytes) == 0) {
        blkid_partlist list = blkid_probe_get_partitions(probe);
        if (list)
            add_table(sketch, list, sector_bytes, map);
    }
    blkid_free_probe(probe);

    for (uint32_t i = 0; i < map->count; i++) {
        if (map->partitions[i].type[0])
            return true;
    }
    return false;
}

int partition_map_read(struct device *device, struct partition_map *map, struct error *error)
{
    *map = (struct partition_map){0};
    if (device->size_bytes == 0)
        return error_set(error, EINVAL, "%s is empty", device->path);

    struct sketch sketch = {device, memfd_create("partitions", MFD_CLOEXEC)};
    if (sketch.fd < 0 || ftruncate(sketch.fd, (off_t)device->size_bytes)) {
        int code = errno;
        if (sketch.fd >= 0)
            close(sketch.fd);
        return error_set(error, code, "cannot look for partitions: %s", strerror(code));
    }
    copy_signatures(&sketch, 0);
    copy_signatures(&sketch, minus_u64(device->size_bytes, SIGNATURE_BYTES));

    /* NBD does not tell what sector size the client chose, so the contents must. */
    if (!read_table(&sketch, SECTOR_BYTES, map) && !read_table(&sketch, BLOCK_BYTES, map))
        read_table(&sketch, SECTOR_BYTES, map);
    if (map->count == 0) {
        partition_map_free(map);
        add_partition(&sketch, map, 0, (struct byte_range){0, device->size_bytes});
    }
    close(sketch.fd);
    return 0;
}

void partition_map_free(struct partition_map *map)
{
    ranges_free(&map->table);
    map->count = 0;
}

bool partition_is_ext(const struct partition *partition)
{
    const char *type = partition->type;
    return strncmp(type, "ext", 3) == 0 && (type[3] == '\0' || (type[3] >= '2' && type[3] <= '4'));
}

void partition_explain(const struct partition *partition, struct error *reason)
{
    if (partition->unreadable)
        error_set(reason, EIO, "the start of %s cannot be read", partition->name);
    else if (partition->type[0])
        error_set(reason, ENOTSUP, "%s holds %s, not ext2, ext3 or ext4", partition->name,
                  partition->type);
    else
        error_set(reason, ENOTSUP, "%s holds no known file system", partition->name);
}
