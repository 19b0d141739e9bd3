#include "cli/offline/targets.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/offline/leases.h"
#include "common/devices/names.h"
#include "common/devices/probe.h"
#include "common/units.h"
#include "redundancy/raid/raid.h"

/* Every signature that libblkid knows to be in use today lies this near to one end of a device. */
#define SIGNATURE_BYTES MIB

static int check_distinct(const struct string_list *paths, struct error *error)
{
    for (uint32_t i = 0; i < paths->count; i++) {
        for (uint32_t j = 0; j < i; j++) {
            const char *a = paths->items[j];
            const char *b = paths->items[i];
            if (strcmp(a, b) == 0 || device_names_overlap(a, b))
                return error_set(error, EINVAL,
                                 "%s and %s are the same device; give each device only once",
                                 device_name_for_display(a).text, device_name_for_display(b).text);
        }
    }
    return 0;
}

static bool is_label(int result)
{
    return result == 0 || result == -EBADMSG || result == -EPROTONOSUPPORT;
}

static int check_contents(struct targets *targets, uint32_t index, enum target_kind kind,
                          bool force, struct error *error)
{
    struct device *device = targets->devices[index];
    struct device_contents contents;
    struct member_label array_label;
    struct raid_label raid_label;

    int err = device_probe(device, &contents, error);
    if (err)
        return err;
    bool in_array = is_label(array_read_label(device, &array_label, NULL));
    bool in_raid = is_label(raid_read_label(device, &raid_label, NULL));

    /* A format replaces labels of its own kind in an order that survives a power cut. */
    targets->foreign[index] = kind == TARGET_SSD ? !in_array && (in_raid || *contents.text)
                                                 : !in_raid && (in_array || *contents.text);
    const char *holds = contents.text;
    if (in_raid)
        holds = "a member of a Larder RAID";
    if (in_array)
        holds = "a Larder array, perhaps with dirty data";
    if (*holds && !force)
        return error_set(error, EEXIST, "%s holds %s; pass --force to erase it", device->path,
                         holds);
    return 0;
}

static int open_device(struct targets *targets, uint32_t index, struct error *error)
{
    int err = device_open(targets->paths[index], DEVICE_EXCLUSIVE | DEVICE_DIRECT,
                          &targets->devices[index], error);
    if (!err && targets->devices[index]->read_only)
        return error_set(error, EROFS, "%s is read-only; give a device that can be written",
                         targets->devices[index]->path);
    return err;
}

static int plan_new_file(const char *path, uint64_t size_bytes, struct error *error)
{
    /* A mistyped disk must not become a file in memory. */
    if (strncmp(path, "/dev/", 5) == 0 && strncmp(path, "/dev/shm/", 9) != 0)
        return error_set(error, ENOENT, "%s does not exist; check the device's name", path);
    if (!size_bytes)
        return error_set(error, ENOENT,
                         "%s does not exist; check the name, or pass --size to create a file",
                         path);
    return 0;
}

static int open_target(struct targets *targets, uint32_t index, uint64_t size_bytes,
                       struct error *error)
{
    const char *path = targets->paths[index];
    struct device *outline = &targets->outlines[index];
    struct stat status = {0};
    outline->path = path;
    outline->size_bytes = size_bytes;
    targets->planned[index] = outline;

    if (device_name_is_path(path) && stat(path, &status) != 0 && errno == ENOENT)
        return plan_new_file(path, size_bytes, error);
    if (S_ISREG(status.st_mode) && status.st_size == 0 && size_bytes)
        return 0;

    int err = open_device(targets, index, error);
    if (err)
        return err;
    outline->path = targets->devices[index]->path;
    if (!S_ISREG(status.st_mode) || !size_bytes)
        outline->size_bytes = targets->devices[index]->size_bytes;
    return 0;
}

int targets_open(struct targets *targets, const struct string_list *paths, enum target_kind kind,
                 uint64_t size_bytes, bool force, struct error *error)
{
    if (paths->count > MAX_SSDS)
        return error_set(error, EINVAL, "%u devices are too many; give at most %d", paths->count,
                         MAX_SSDS);
    int err = check_distinct(paths, error);
    for (uint32_t i = 0; i < paths->count && !err; i++) {
        targets->paths[targets->count++] = paths->items[i];
        err = open_target(targets, i, size_bytes, error);
        if (!err && targets->devices[i])
            err = check_contents(targets, i, kind, force, error);
    }
    return err ? err : leases_check(targets->devices, targets->count, error);
}

static int sync_directory_of(const char *path)
{
    char copy[PATH_MAX];
    (void)snprintf(copy, sizeof(copy), "%s", path);
    int fd = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return errno == EACCES ? 0 : -errno;
    int err = fsync(fd) == 0 || errno == EINVAL ? 0 : -errno;
    close(fd);
    return err;
}

static int size_file(struct targets *targets, uint32_t index, struct error *error)
{
    const char *path = targets->paths[index];
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, S_IRUSR | S_IWUSR);
    targets->created[index] = fd >= 0;
    if (fd < 0 && errno == EEXIST)
        fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return error_set(error, errno, "cannot create %s: %s; check its directory", path,
                         strerror(errno));

    int err = 0;
    if (ftruncate(fd, (off_t)targets->outlines[index].size_bytes) != 0 || fsync(fd) != 0)
        err = -errno;
    close(fd);
    if (!err)
        err = sync_directory_of(path);
    if (err)
        return error_set(error, -err, "cannot give %s its size: %s; try a smaller --size", path,
                         strerror(-err));

    if (targets->devices[index])
        device_close(targets->devices[index]);
    targets->devices[index] = NULL;
    targets->outlines[index].path = path;
    return open_device(targets, index, error);
}

static int erase_signatures(struct device *device, struct error *error)
{
    uint64_t size_bytes = min_u64(SIGNATURE_BYTES, device->size_bytes);
    int err = device_zero(device, size_bytes, 0, 0);
    if (!err)
        err = device_zero(device, size_bytes, device->size_bytes - size_bytes, 0);
    if (!err)
        err = device_flush(device);
    return err ? error_set(error, -err, "cannot erase %s: %s", device->path, strerror(-err)) : 0;
}

int targets_prepare(struct targets *targets, struct error *error)
{
    /* New files first: they are the likeliest to fail, and the only step that can be undone. */
    int err = 0;
    for (uint32_t i = 0; i < targets->count && !err; i++)
        if (!targets->devices[i])
            err = size_file(targets, i, error);
    for (uint32_t i = 0; i < targets->count && !err; i++) {
        if (targets->devices[i] &&
            targets->devices[i]->size_bytes != targets->outlines[i].size_bytes)
            err = size_file(targets, i, error);
        if (!err && targets->foreign[i])
            err = erase_signatures(targets->devices[i], error);
    }
    return err;
}

void targets_close(struct targets *targets, bool formatted)
{
    for (uint32_t i = 0; i < targets->count; i++) {
        if (targets->devices[i])
            device_close(targets->devices[i]);
        if (targets->created[i] && !formatted)
            (void)unlink(targets->paths[i]);
    }
}
