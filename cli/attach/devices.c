#include "cli/attach/devices.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <inttypes.h>
#include <limits.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SYSFS_PREFIX "/sys/block/nbd"

enum {
    CLAIM_INTERVAL_MS = 100,
    CLAIM_PATIENCE_MS = 3000,
};

static FILE *open_attribute(const struct nbd_driver *driver, uint32_t index, const char *name,
                            const char *mode)
{
    char path[PATH_MAX];
    snprintf(path, sizeof(path), "%s" SYSFS_PREFIX "%" PRIu32 "/%s", driver->root, index, name);
    return fopen(path, mode);
}

static bool read_attribute(const struct nbd_driver *driver, uint32_t index, const char *name,
                           char text[NBD_IDENTITY_BYTES])
{
    FILE *file = open_attribute(driver, index, name, "re");
    if (!file)
        return false;
    bool found = fgets(text, NBD_IDENTITY_BYTES, file) != NULL;
    fclose(file);
    if (found)
        text[strcspn(text, "\n")] = '\0';
    return found;
}

static bool has_identity(const struct nbd_driver *driver, uint32_t index, const char *identity)
{
    char backend[NBD_IDENTITY_BYTES];
    return read_attribute(driver, index, "backend", backend) && strcmp(backend, identity) == 0;
}

bool nbd_device_attached(const struct nbd_driver *driver, uint32_t index, const char *identity)
{
    char pid[NBD_IDENTITY_BYTES];
    return read_attribute(driver, index, "pid", pid) && has_identity(driver, index, identity);
}

uint32_t nbd_device_find(const struct nbd_driver *driver, const char *identity)
{
    char pattern[PATH_MAX];
    snprintf(pattern, sizeof(pattern), "%s" SYSFS_PREFIX "*", driver->root);
    uint32_t found = ANY_NBD_INDEX;
    glob_t devices;
    if (glob(pattern, 0, NULL, &devices) != 0)
        return found;

    for (size_t i = 0; i < devices.gl_pathc; i++) {
        uint32_t index = (uint32_t)strtoul(devices.gl_pathv[i] + strlen(pattern) - 1, NULL, 10);
        if (has_identity(driver, index, identity))
            found = index;
    }
    globfree(&devices);
    return found;
}

int nbd_device_set_retry(const struct nbd_driver *driver, uint32_t index, uint64_t interval_s)
{
    FILE *file = open_attribute(driver, index, "queue/io_timeout", "we");
    if (!file)
        return -errno;
    fprintf(file, "%" PRIu64 "\n", interval_s * 1000);
    return fclose(file) == 0 ? 0 : -errno;
}

static int open_node(const struct nbd_driver *driver, uint32_t index, int flags)
{
    char path[PATH_MAX];
    snprintf(path, sizeof(path), "%s" NBD_DEVICE_PREFIX "%" PRIu32, driver->root, index);
    int fd = open(path, O_RDONLY | O_CLOEXEC | flags);
    return fd >= 0 ? fd : -errno;
}

/* The first open does it. */
void nbd_device_scan(const struct nbd_driver *driver, uint32_t index)
{
    int fd = open_node(driver, index, 0);
    if (fd >= 0)
        close(fd);
}

int nbd_device_claim(const struct nbd_driver *driver, uint32_t index)
{
    for (int waited_ms = 0;; waited_ms += CLAIM_INTERVAL_MS) {
        int fd = open_node(driver, index, O_EXCL);
        if (fd != -EBUSY || waited_ms >= CLAIM_PATIENCE_MS)
            return fd;
        poll(NULL, 0, CLAIM_INTERVAL_MS);
    }
}
