#include "service/host.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/units.h"

enum {
    TEXT_BYTES = 8192,
    START_TIME_FIELD = 22, /* of /proc/PID/stat */
};

/* Gives "" for a file that cannot be read. */
static void read_text(const char *directory, const char *name, char text[TEXT_BYTES])
{
    char path[2 * PATH_MAX];
    (void)snprintf(path, sizeof(path), "%s/%s", directory, name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t got = fd < 0 ? -1 : read(fd, text, TEXT_BYTES - 1);
    text[got < 0 ? 0 : got] = '\0';
    if (fd >= 0)
        close(fd);
}

/* Gives 0 for a process that is gone, or only waits to be reaped. */
static uint64_t start_ticks(const char *process)
{
    char name[32];
    char text[TEXT_BYTES];
    (void)snprintf(name, sizeof(name), "%s/stat", process);
    read_text("/proc", name, text);

    /* The second field is the program's name, which may hold anything. */
    const char *at = strrchr(text, ')');
    if (!at || strncmp(at, ") Z", 3) == 0 || strncmp(at, ") X", 3) == 0)
        return 0;
    for (int field = 2; at && field < START_TIME_FIELD; field++)
        at = strchr(at + 1, ' ');
    return at ? strtoull(at, NULL, 10) : 0;
}

struct owner host_owner(void)
{
    struct owner owner = {.pid = (uint32_t)getpid(), .start_ticks = start_ticks("self")};
    char text[TEXT_BYTES];

    read_text("/proc", "sys/kernel/random/boot_id", text);
    (void)sodium_hex2bin(owner.boot.bytes, sizeof(owner.boot.bytes), text, strlen(text), "-\n",
                         NULL, NULL);
    (void)gethostname(owner.host, sizeof(owner.host) - 1);
    return owner;
}

bool host_owner_lives(const struct owner *owner)
{
    char process[16];
    (void)snprintf(process, sizeof(process), "%u", owner->pid);
    uint64_t ticks = start_ticks(process);
    return ticks && ticks == owner->start_ticks;
}

/* What follows `label` on the first line that starts with it, or NULL. */
static const char *after_label(const char *text, const char *label)
{
    for (const char *at = text; (at = strstr(at, label)); at++)
        if (at == text || at[-1] == '\n')
            return at + strlen(label);
    return NULL;
}

static uint64_t read_number(const char *directory, const char *name, const char *label,
                            uint64_t fallback)
{
    char text[TEXT_BYTES];
    read_text(directory, name, text);
    const char *digits = after_label(text, label);
    if (!digits)
        return fallback;
    char *end;
    uint64_t number = strtoull(digits, &end, 10);
    return end == digits ? fallback : number;
}

struct cgroup_files {
    const char *membership; /* what precedes the path in /proc/self/cgroup */
    const char *mount;
    const char *limit;
    const char *usage;
    const char *reclaimable[2]; /* labels in memory.stat */
};

static const struct cgroup_files cgroup_versions[] = {
    {"0::", "/sys/fs/cgroup", "memory.max", "memory.current", {"inactive_file ", "active_file "}},
    {":memory:",
     "/sys/fs/cgroup/memory",
     "memory.limit_in_bytes",
     "memory.usage_in_bytes",
     {"total_inactive_file ", "total_active_file "}},
};

static uint64_t room_in_cgroup(const char *directory, const struct cgroup_files *files)
{
    uint64_t limit_bytes = read_number(directory, files->limit, "", UINT64_MAX);
    if (limit_bytes == UINT64_MAX)
        return UINT64_MAX;

    uint64_t used_bytes = read_number(directory, files->usage, "", 0);
    for (size_t i = 0; i < COUNT_OF(files->reclaimable); i++)
        used_bytes =
            minus_u64(used_bytes, read_number(directory, "memory.stat", files->reclaimable[i], 0));
    return minus_u64(limit_bytes, used_bytes);
}

/* Every ancestor's limit binds too. */
static uint64_t room_in_cgroups(const char *root, const struct cgroup_files *files)
{
    char text[TEXT_BYTES];
    read_text(root, "proc/self/cgroup", text);
    const char *own = strstr(text, files->membership);
    if (!own)
        return UINT64_MAX;
    own += strlen(files->membership);

    char directory[PATH_MAX];
    (void)snprintf(directory, sizeof(directory), "%s%s%.*s", root, files->mount,
                   (int)strcspn(own, "\n"), own);
    size_t mount_length = strlen(root) + strlen(files->mount);
    uint64_t room_bytes = room_in_cgroup(directory, files);
    for (size_t length = strlen(directory); length > mount_length; length--) {
        if (directory[length - 1] != '/')
            continue;
        directory[length - 1] = '\0';
        room_bytes = min_u64(room_bytes, room_in_cgroup(directory, files));
    }
    return room_bytes;
}

uint64_t host_available_memory_bytes(const char *root)
{
    uint64_t available_kib = read_number(root, "proc/meminfo", "MemAvailable:", UINT64_MAX);
    uint64_t room_bytes = available_kib == UINT64_MAX ? UINT64_MAX : available_kib * KIB;

    for (size_t i = 0; i < COUNT_OF(cgroup_versions); i++)
        room_bytes = min_u64(room_bytes, room_in_cgroups(root, &cgroup_versions[i]));
    return room_bytes == UINT64_MAX ? 0 : max_u64(room_bytes, 1);
}

void host_raise_file_limit(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit))
        return;
    limit.rlim_cur = limit.rlim_max;
    (void)setrlimit(RLIMIT_NOFILE, &limit);
}

static int make_directory(const char *path, mode_t mode)
{
    if (mkdir(path, mode))
        return errno == EEXIST ? 0 : -errno;

    char parent[PATH_MAX + 4];
    (void)snprintf(parent, sizeof(parent), "%s/..", path);
    int fd = open(parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd >= 0) {
        (void)fsync(fd);
        close(fd);
    }
    return 0;
}

int host_make_directories(const char *path, mode_t mode)
{
    char partial[PATH_MAX];
    if (snprintf(partial, sizeof(partial), "%s", path) >= PATH_MAX)
        return -ENAMETOOLONG;

    for (char *slash = strchr(partial, '/'); slash && slash[1]; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        int err = slash == partial ? 0 : make_directory(partial, 0755);
        *slash = '/';
        if (err)
            return err;
    }
    return make_directory(partial, mode);
}
