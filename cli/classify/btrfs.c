#include "cli/classify/btrfs.h"

#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/btrfs.h>
#include <linux/btrfs_tree.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <unistd.h>

#include "common/units.h"

bool btrfs_holds(const char *path)
{
    struct statfs status;
    return statfs(path, &status) == 0 && (uint32_t)status.f_type == BTRFS_SUPER_MAGIC;
}

static int ask(const char *path, unsigned long request, void *argument)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return -errno;
    int err = ioctl(fd, request, argument) ? -errno : 0;
    close(fd);
    return err;
}

int btrfs_device(const char *path, dev_t *device, struct error *error)
{
    struct btrfs_ioctl_fs_info_args whole = {0};
    int err = ask(path, BTRFS_IOC_FS_INFO, &whole);
    if (!err && whole.num_devices != 1)
        return error_set(error, EXDEV, "%s is on a btrfs of several devices; use `larder tag`",
                         path);

    struct btrfs_ioctl_dev_info_args member = {.devid = whole.max_id};
    struct stat status = {0};
    if (!err)
        err = ask(path, BTRFS_IOC_DEV_INFO, &member);
    if (!err && stat((const char *)member.path, &status))
        err = -errno;
    if (err)
        return error_set(error, -err, "cannot find the device of %s: %s", path, strerror(-err));
    *device = status.st_rdev;
    return 0;
}

/* On one device a chunk is never striped, so each of its "stripes" is a whole copy. */
static void translate_chunk(uint64_t address, const char *item, const struct ranges *addresses,
                            struct ranges *offsets)
{
    struct btrfs_chunk chunk;
    memcpy(&chunk, item, sizeof(chunk));
    uint64_t chunk_end = address + le64toh(chunk.length);

    for (size_t copy = 0; copy < le16toh(chunk.num_stripes); copy++) {
        struct btrfs_stripe stripe;
        memcpy(&stripe, item + offsetof(struct btrfs_chunk, stripe) + copy * sizeof(stripe),
               sizeof(stripe));
        for (size_t i = ranges_first_ending_after(addresses, address);
             i < addresses->count && addresses->items[i].offset < chunk_end; i++) {
            uint64_t start = max_u64(addresses->items[i].offset, address);
            uint64_t end = min_u64(range_end(addresses->items[i]), chunk_end);
            ranges_add(offsets,
                       (struct byte_range){le64toh(stripe.offset) + start - address, end - start});
        }
    }
}

static int translate_chunks(const char *path, const struct ranges *addresses,
                            struct ranges *offsets)
{
    for (uint64_t next_address = 0;;) {
        struct btrfs_ioctl_search_args search = {
            .key = {.tree_id = BTRFS_CHUNK_TREE_OBJECTID,
                    .min_objectid = BTRFS_FIRST_CHUNK_TREE_OBJECTID,
                    .max_objectid = BTRFS_FIRST_CHUNK_TREE_OBJECTID,
                    .min_type = BTRFS_CHUNK_ITEM_KEY,
                    .max_type = BTRFS_CHUNK_ITEM_KEY,
                    .min_offset = next_address,
                    .max_offset = UINT64_MAX,
                    .max_transid = UINT64_MAX,
                    .nr_items = UINT32_MAX}};
        int err = ask(path, BTRFS_IOC_TREE_SEARCH, &search);
        if (err || search.key.nr_items == 0)
            return err;

        const char *at = search.buf;
        for (uint32_t i = 0; i < search.key.nr_items; i++) {
            struct btrfs_ioctl_search_header header;
            memcpy(&header, at, sizeof(header));
            translate_chunk(header.offset, at + sizeof(header), addresses, offsets);
            at += sizeof(header) + header.len;
            next_address = header.offset + 1;
        }
    }
}

int btrfs_translate(const char *path, struct ranges *ranges, struct error *error)
{
    struct ranges offsets = {.overflowed = ranges->overflowed};
    ranges_settle(ranges, 1);
    int err = translate_chunks(path, ranges, &offsets);
    ranges_free(ranges);
    *ranges = offsets;
    if (err)
        return error_set(error, -err, "cannot read the layout of the btrfs of %s: %s%s", path,
                         strerror(-err), err == -EPERM ? "; run this as root" : "");
    return 0;
}
