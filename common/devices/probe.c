#include "common/devices/probe.h"

#include <blkid.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "common/devices/ring.h"
#include "common/units.h"

/* Every signature that libblkid knows lies within these distances of the ends. */
#define HEAD_BYTES (5 * MIB)
#define TAIL_BYTES (2 * MIB)

static int copy_range(struct device *device, int fd, uint64_t offset, uint64_t end)
{
    SCRATCH_SCOPE(buffer, MIB);
    int err = buffer.bytes ? 0 : -ENOMEM;

    for (; !err && offset < end; offset += MIB) {
        uint64_t size_bytes = min_u64(end - offset, MIB);
        err = device_read(device, buffer.bytes, size_bytes, offset);
        if (!err)
            err = descriptor_transfer(fd, DEVICE_OP_WRITE, buffer.bytes, size_bytes, offset);
    }
    return err;
}

/* libblkid reads only descriptors, so it is given a sparse file with the device's two ends. */
static int copy_ends(struct device *device, int fd)
{
    uint64_t head_end = min_u64(HEAD_BYTES, device->size_bytes);
    uint64_t tail = max_u64(head_end, minus_u64(device->size_bytes, TAIL_BYTES));

    if (ftruncate(fd, (off_t)device->size_bytes))
        return -errno;
    int err = copy_range(device, fd, 0, head_end);
    return err ? err : copy_range(device, fd, tail, device->size_bytes);
}

static void describe(struct device_contents *contents, const char *type, const char *what)
{
    /* These names are spoken as letters. */
    bool takes_an = strchr("aeiox", type[0]) || !strncmp(type, "ntfs", 4) ||
                    !strncmp(type, "LVM", 3) || !strncmp(type, "f2fs", 4) ||
                    !strncmp(type, "hfs", 3);
    (void)snprintf(contents->text, sizeof(contents->text), "%s %s %s", takes_an ? "an" : "a", type,
                   what);
}

static void describe_finding(blkid_probe probe, struct device_contents *contents)
{
    const char *type;
    const char *usage = "";

    if (!blkid_probe_lookup_value(probe, "TYPE", &type, NULL)) {
        blkid_probe_lookup_value(probe, "USAGE", &usage, NULL);
        describe(contents, type, !strcmp(usage, "filesystem") ? "file system" : "signature");
    } else if (!blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL)) {
        /* A GPT made for another sector size shows only its protective MBR. */
        describe(contents, !strcmp(type, "PMBR") ? "gpt" : type, "partition table");
    }
}

static int ask_libblkid(int fd, struct device_contents *contents)
{
    blkid_probe probe = blkid_new_probe();
    if (!probe)
        return -ENOMEM;

    int err = blkid_probe_set_device(probe, fd, 0, 0) ? -EIO : 0;
    if (!err) {
        blkid_probe_enable_superblocks(probe, true);
        blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE);
        blkid_probe_enable_partitions(probe, true);
        if (!blkid_do_fullprobe(probe))
            describe_finding(probe, contents);
    }
    blkid_free_probe(probe);
    return err;
}

static void look_for_qcow2(int fd, struct device_contents *contents)
{
    char magic[4];
    if (!descriptor_transfer(fd, DEVICE_OP_READ, magic, sizeof(magic), 0) &&
        !memcmp(magic, "QFI\xfb", sizeof(magic)))
        describe(contents, "qcow2", "image");
}

int device_probe(struct device *device, struct device_contents *contents, struct error *error)
{
    contents->text[0] = '\0';
    if (!device->size_bytes)
        return 0;

    int fd = memfd_create("larder-probe", MFD_CLOEXEC);
    int err = fd < 0 ? -errno : copy_ends(device, fd);
    if (!err)
        err = ask_libblkid(fd, contents);
    if (!err)
        look_for_qcow2(fd, contents);
    if (fd >= 0)
        close(fd);
    if (err)
        return error_set(error, -err, "cannot see what %s holds: %s; check the device",
                         device->path, strerror(-err));
    return 0;
}
