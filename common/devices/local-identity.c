#include "common/devices/local.h"

#include <ctype.h>
#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "common/checksum.h"
#include "common/devices/kind.h"
#include "common/units.h"

enum {
    MAX_NESTED_LOOPS = 8
};

struct attribute {
    char text[PATH_MAX];
};

/* Returns false if sysfs has no such attribute for the drive, or a blank one. */
static bool read_attribute(dev_t drive, const char *name, struct attribute *value)
{
    char path[128];
    (void)snprintf(path, sizeof(path), "/sys/dev/block/%u:%u/%s", major(drive), minor(drive), name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;

    ssize_t length = read(fd, value->text, sizeof(value->text) - 1);
    close(fd);
    while (length > 0 && isspace((unsigned char)value->text[length - 1]))
        length--;
    value->text[length > 0 ? length : 0] = '\0';
    return length > 0;
}

static uint64_t read_number(dev_t drive, const char *name)
{
    struct attribute value;
    return read_attribute(drive, name, &value) ? strtoull(value.text, NULL, 10) : 0;
}

static bool examine(int fd, const char *path, struct statx *status)
{
    return !statx(fd, path, *path ? 0 : AT_EMPTY_PATH, STATX_BASIC_STATS | STATX_BTIME, status);
}

/* A range of the whole drive or the file that lies beneath any partitions and loop devices. */
struct place {
    struct statx status;
    dev_t drive; /* 0 for anything but a block device */
    uint64_t offset;
    uint64_t size_bytes;
    bool through_loop;
};

static dev_t drive_of(const struct statx *status)
{
    return S_ISBLK(status->stx_mode) ? makedev(status->stx_rdev_major, status->stx_rdev_minor) : 0;
}

static void leave_partition(struct place *place)
{
    struct attribute disk;
    char *minor_text;

    if (!read_number(place->drive, "partition") || !read_attribute(place->drive, "../dev", &disk))
        return;
    place->offset += read_number(place->drive, "start") * SECTOR_BYTES;
    unsigned major_number = (unsigned)strtoul(disk.text, &minor_text, 10);
    place->drive = makedev(major_number, (unsigned)strtoul(minor_text + 1, NULL, 10));
}

static bool leave_loop(struct place *place)
{
    struct attribute file;
    struct statx status;

    if (!read_attribute(place->drive, "loop/backing_file", &file) ||
        !examine(AT_FDCWD, file.text, &status))
        return false;
    place->offset += read_number(place->drive, "loop/offset");
    place->status = status;
    place->drive = drive_of(&status);
    place->through_loop = true;
    return true;
}

static bool locate(int fd, const char *path, struct place *place)
{
    *place = (struct place){0};
    if (!examine(fd, path, &place->status))
        return false;

    place->drive = drive_of(&place->status);
    place->size_bytes = place->drive ? read_number(place->drive, "size") * SECTOR_BYTES : 0;
    if (!place->size_bytes)
        place->size_bytes = INT64_MAX;
    for (int depth = 0; place->drive && depth < MAX_NESTED_LOOPS; depth++) {
        leave_partition(place);
        if (!leave_loop(place))
            break;
    }
    return true;
}

static uint64_t time_ns(struct statx_timestamp time)
{
    return (uint64_t)time.tv_sec * NS_PER_S + time.tv_nsec;
}

/* The file system's device number is left out, because it can change at a reboot. */
static struct device_identity identify_file(const struct place *place)
{
    const struct statx *status = &place->status;
    uint64_t birth_ns = status->stx_mask & STATX_BTIME ? time_ns(status->stx_btime) : 0;
    return (struct device_identity){
        .kind = IDENTITY_FILE,
        .id = hash_u64(hash_u64(hash_u64(status->stx_ino) ^ birth_ns) ^ place->offset),
        /* A loop device writes to its file later than it is written to. */
        .stamp = place->through_loop ? 0 : time_ns(status->stx_mtime),
    };
}

static struct device_identity identify_drive(const struct place *place)
{
    static const char *const sources[] = {"dm/uuid",     "md/uuid", "wwid",
                                          "device/wwid", "serial",  "device/serial"};
    struct attribute serial;

    for (size_t i = 0; i < COUNT_OF(sources); i++) {
        if (read_attribute(place->drive, sources[i], &serial))
            return (struct device_identity){
                .kind = IDENTITY_SERIAL,
                .id = hash_u64(identity_hash(serial.text) ^ place->offset)};
    }
    return (struct device_identity){.kind = IDENTITY_NONE};
}

struct device_identity local_identify(int fd, const char *path)
{
    struct place place;
    if (!locate(fd, path, &place))
        return (struct device_identity){.kind = IDENTITY_NONE};
    return place.drive ? identify_drive(&place) : identify_file(&place);
}

static bool is_same_file(const struct statx *first, const struct statx *second)
{
    return first->stx_ino == second->stx_ino && first->stx_dev_major == second->stx_dev_major &&
           first->stx_dev_minor == second->stx_dev_minor;
}

/* For files that are yet to be made. */
static bool is_same_entry(const char *first, const char *second)
{
    const char *paths[2] = {first, second};
    struct statx folders[2];

    for (size_t i = 0; i < 2; i++) {
        char folder[PATH_MAX];
        (void)snprintf(folder, sizeof(folder), "%.*s.", (int)(basename(paths[i]) - paths[i]),
                       paths[i]);
        if (!examine(AT_FDCWD, folder, &folders[i]))
            return !strcmp(first, second);
    }
    return is_same_file(&folders[0], &folders[1]) && !strcmp(basename(first), basename(second));
}

bool local_paths_overlap(const char *first, const char *second)
{
    struct place a;
    struct place b;

    if (!locate(AT_FDCWD, first, &a) || !locate(AT_FDCWD, second, &b))
        return is_same_entry(first, second);
    if (a.drive != b.drive || (!a.drive && !is_same_file(&a.status, &b.status)))
        return false;
    return a.offset < b.offset + b.size_bytes && b.offset < a.offset + a.size_bytes;
}

static bool is_loop_over(const char *name, const struct statx *file)
{
    char path[PATH_MAX];
    struct statx backing;

    (void)snprintf(path, sizeof(path), "/sys/block/%s/loop/backing_file", name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    ssize_t length = read(fd, path, sizeof(path));
    close(fd);
    if (length <= 1)
        return false;
    path[length - 1] = '\0';
    return examine(AT_FDCWD, path, &backing) && is_same_file(&backing, file);
}

bool local_find_loop(int fd, char *name, size_t capacity_bytes)
{
    struct statx file;
    DIR *drives = examine(fd, "", &file) ? opendir("/sys/block") : NULL;
    if (!drives)
        return false;

    bool found = false;
    for (const struct dirent *entry; !found && (entry = readdir(drives));) {
        found = !strncmp(entry->d_name, "loop", 4) && is_loop_over(entry->d_name, &file);
        if (found)
            (void)snprintf(name, capacity_bytes, "%s", entry->d_name);
    }
    closedir(drives);
    return found;
}
