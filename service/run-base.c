#include "service/run-base.h"

#include <dirent.h>
#include <errno.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/checksum.h"
#include "common/units.h"
#include "service/host.h"
#include "service/run-dir.h"

#define SYSTEM_BASE "/run/larder"

enum {
    BASE_BYTES = PATH_MAX / 2
};

static bool is_tmpfs_of(const char *path, uint64_t least_bytes)
{
    struct statfs status;
    return statfs(path, &status) == 0 && status.f_type == TMPFS_MAGIC &&
           status.f_blocks * (uint64_t)status.f_bsize >= least_bytes;
}

static void find_base(char base[BASE_BYTES])
{
    const char *chosen = getenv("LARDER_RUN_BASE");
    if (chosen && *chosen == '/')
        (void)snprintf(base, BASE_BYTES, "%s", chosen);
    /* Containers often have /run on a disk, and some have hardly any /dev/shm. */
    else if (geteuid() == 0 && (is_tmpfs_of("/run", 0) || !is_tmpfs_of("/dev/shm", 256 * MIB)))
        (void)snprintf(base, BASE_BYTES, SYSTEM_BASE);
    else
        (void)snprintf(base, BASE_BYTES, "/dev/shm/larder-%u", geteuid());
}

/* Whoever can write to the base can swap the directories in it. */
static bool is_trusted_base(const char *base)
{
    struct stat status;
    return lstat(base, &status) == 0 && S_ISDIR(status.st_mode) && status.st_uid == geteuid() &&
           !(status.st_mode & S_IWOTH);
}

int run_base_make(struct error *error)
{
    char base[BASE_BYTES];
    find_base(base);
    int err = host_make_directories(base, 0700);
    if (err)
        return error_set(error, -err, "cannot make %s: %s; choose a short run-dir= elsewhere", base,
                         strerror(-err));
    if (!is_trusted_base(base))
        return error_set(error, EPERM, "%s belongs to or is open to another user; remove it", base);
    return 0;
}

bool run_base_contains(const char *path)
{
    char base[BASE_BYTES];
    find_base(base);
    size_t length = strlen(base);
    return strncmp(path, base, length) == 0 && path[length] == '/' &&
           !strchr(path + length + 1, '/');
}

static uint64_t hash_text(uint64_t hash, const char *text)
{
    for (; text && *text; text++)
        hash = hash_u64(hash + (unsigned char)*text);
    return hash_u64(hash + 1);
}

static void name_link(const char *path, const char *base, char link[PATH_MAX])
{
    (void)snprintf(link, PATH_MAX, "%s/at-%016llx", base, (unsigned long long)hash_text(0, path));
}

int run_base_link(const char *path, char link[PATH_MAX], struct error *error)
{
    char base[BASE_BYTES];
    find_base(base);
    int err = run_base_make(error);
    if (err)
        return err;
    name_link(path, base, link);
    if (symlink(path, link) && errno != EEXIST)
        return error_set(error, errno, "cannot make %s: %s", link, strerror(errno));
    return 0;
}

void run_dir_default(const struct settings *settings, const char *array, char path[PATH_MAX])
{
    char base[BASE_BYTES];
    find_base(base);
    if (array) {
        (void)snprintf(path, PATH_MAX, "%s/%s", base, array);
        return;
    }

    uint64_t hash = 0;
    for (uint32_t i = 0; i <= settings->volume_count; i++) {
        const struct volume_settings *volume = i ? settings->volumes[i - 1] : &settings->base;
        hash += hash_text(0, volume->backend);
        for (uint32_t member = 0; member < volume->members.count; member++)
            hash += hash_text(0, volume->members.items[member]);
    }
    (void)snprintf(path, PATH_MAX, "%s/plain-%016llx", base, (unsigned long long)hash);
}

void run_base_unlink(const char *path)
{
    char base[BASE_BYTES];
    char link[PATH_MAX];
    find_base(base);
    name_link(path, base, link);
    if (is_trusted_base(base))
        unlink(link);
}

static int list_entry(const char *base, const char *name, struct string_list *paths)
{
    char entry[PATH_MAX];
    char path[PATH_MAX];
    (void)snprintf(entry, sizeof(entry), "%s/%s", base, name);
    if (!realpath(entry, path)) {
        if (errno == ENOENT && strncmp(name, "at-", 3) == 0)
            unlink(entry);
        return 0;
    }
    for (uint32_t i = 0; i < paths->count; i++)
        if (strcmp(paths->items[i], path) == 0)
            return 0;
    return run_dir_is_held(path) ? string_list_add(paths, path) : 0;
}

static int list_base(const char *base, struct string_list *paths)
{
    DIR *directory = is_trusted_base(base) ? opendir(base) : NULL;
    if (!directory)
        return 0;
    int err = 0;
    for (struct dirent *entry; !err && (entry = readdir(directory));)
        if (entry->d_name[0] != '.')
            err = list_entry(base, entry->d_name, paths);
    closedir(directory);
    return err;
}

static int list_servers(struct string_list *paths)
{
    char base[BASE_BYTES];
    find_base(base);
    int err = list_base(base, paths);
    return err || getenv("LARDER_RUN_BASE") ? err : list_base(SYSTEM_BASE, paths);
}

static int several_error(const struct string_list *paths, struct error *error)
{
    int err = error_set(error, EEXIST, "%u servers are running; choose one with --run-dir %s",
                        paths->count, paths->items[0]);
    for (uint32_t i = 1; error && i < paths->count; i++)
        error_set(error, EEXIST, "%s or %s", error->text, paths->items[i]);
    return err;
}

int run_dir_find(char path[PATH_MAX], struct error *error)
{
    struct string_list paths = {0};
    int err = list_servers(&paths);
    if (err)
        error_set(error, -err, "cannot look for servers: %s", strerror(-err));
    else if (paths.count == 0)
        err = error_set(error, ECONNREFUSED,
                        "no server of this user is running; start one with larder serve, or name "
                        "one with --run-dir");
    else if (paths.count > 1)
        err = several_error(&paths, error);
    else
        (void)snprintf(path, PATH_MAX, "%s", paths.items[0]);
    string_list_free(&paths);
    return err;
}
