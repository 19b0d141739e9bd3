#include <errno.h>
#include <fcntl.h>
#include <linux/blkpg.h>
#include <linux/loop.h>
#include <signal.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/devices/names.h"
#include "redundancy/array-setup.h"
#include "tests/support/device-checks.h"

static void check_file(uint64_t size_bytes, uint32_t flags, uint32_t timeout_ms)
{
    struct stat status;
    make_sparse_file("disk", size_bytes);
    struct device *device = open_or_fail("disk", flags);
    device->timeout_ms = timeout_ms;
    check_device_against_model(device, 200);
    assert_int_equal(write_version(device, 10, size_bytes - 10, 1), 0);
    device_close(device);
    assert_int_equal(stat("disk", &status), 0);
    assert_int_equal(status.st_size, size_bytes);
}

static void a_file_matches_the_model_however_it_is_opened(void **state)
{
    (void)state;
    check_file(4 * MIB, 0, 0);
    check_file(4 * MIB, DEVICE_DIRECT, 0);
    check_file(4 * MIB, DEVICE_DIRECT, 60000);
    check_file(4 * MIB + 123, DEVICE_DIRECT, 0);
}

static void a_file_in_memory_is_immediate_and_matches_the_model(void **state)
{
    char path[64];
    int fd = memfd_create("disk", MFD_CLOEXEC);
    (void)state;
    assert_int_equal(ftruncate(fd, 4 * MIB), 0);
    (void)snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
    struct device *device = open_or_fail(path, DEVICE_DIRECT);
    assert_true(device->immediate);
    check_device_against_model(device, 500);
    device_close(device);
    close(fd);
}

static void what_is_no_disk_is_refused_with_advice(void **state)
{
    (void)state;
    assert_int_equal(mkfifo("pipe", 0600) || mknod("socket", S_IFSOCK | 0600, 0), 0);
    assert_open_refused("absent", 0, ENOENT, "absent: No such file");
    assert_open_refused(".", 0, EISDIR, "is a directory");
    assert_open_refused("pipe", DEVICE_READ_ONLY, ENOTBLK, "is not a disk");
    assert_open_refused("socket", 0, ENOTBLK, "nbd+unix:///?socket=socket");
    assert_open_refused("", 0, EINVAL, "empty");
}

static void an_exclusive_file_is_free_again_when_its_holder_is_killed(void **state)
{
    int ready[2];
    char byte;
    (void)state;
    make_sparse_file("disk", MIB);
    assert_int_equal(pipe(ready), 0);

    pid_t holder = fork();
    if (!holder) {
        struct device *held;
        if (!device_open("disk", DEVICE_EXCLUSIVE, &held, NULL) && write(ready[1], "", 1) == 1)
            sleep(60);
        _exit(1);
    }
    close(ready[1]);
    assert_int_equal(read(ready[0], &byte, 1), 1);
    assert_open_refused("disk", DEVICE_EXCLUSIVE | DEVICE_READ_ONLY, EBUSY, "disk is in use");
    kill(holder, SIGKILL);
    waitpid(holder, NULL, 0);
    device_close(open_or_fail("disk", DEVICE_EXCLUSIVE));
    close(ready[0]);
}

static void an_image_that_qemu_writes_is_in_use(void **state)
{
    struct flock lock = {.l_type = F_RDLCK, .l_start = 100, .l_len = 2};
    (void)state;
    make_sparse_file("disk", MIB);
    int fd = open("disk", O_RDWR | O_CLOEXEC);
    assert_int_equal(fcntl(fd, F_OFD_SETLK, &lock), 0);
    assert_open_refused("disk", DEVICE_EXCLUSIVE, EBUSY, "qemu");
    close(fd);
}

static void a_truncated_file_is_never_trusted_again(void **state)
{
    uint8_t block[BLOCK_BYTES];
    (void)state;
    for (uint32_t round = 0; round < 4; round++) {
        make_sparse_file("disk", MIB);
        struct device *device = open_or_fail("disk", round & 1 ? DEVICE_DIRECT : 0);
        device->timeout_ms = 60000;
        assert_int_equal(truncate("disk", BLOCK_BYTES), 0);
        assert_int_equal(round & 2 ? write_version(device, BLOCK_BYTES, MIB - BLOCK_BYTES, 1)
                                   : device_read(device, block, BLOCK_BYTES, MIB / 2),
                         -EIO);
        assert_int_equal(truncate("disk", MIB), 0);
        assert_int_equal(device_read(device, block, BLOCK_BYTES, MIB / 2), -EIO);
        assert_int_equal(device_zero(device, BLOCK_BYTES, 0, 0), -EIO);
        assert_int_equal(device_flush(device), -EIO);
        device_close(device);
    }
}

static int read_errno;

ssize_t __real_pread64(int fd, void *buffer, size_t size_bytes, off_t offset);
ssize_t __wrap_pread64(int fd, void *buffer, size_t size_bytes, off_t offset);

ssize_t __wrap_pread64(int fd, void *buffer, size_t size_bytes, off_t offset)
{
    if (!read_errno)
        return __real_pread64(fd, buffer, size_bytes, offset);
    errno = read_errno;
    return -1;
}

static void a_bad_sector_gives_eio_and_does_not_look_blank(void **state)
{
    static const int codes[] = {ENODATA, EILSEQ, EBADMSG, ENOLINK, EREMOTEIO, ENODEV, ENOENT};
    struct member_label label;
    (void)state;
    make_sparse_file("disk", MIB);
    struct device *device = open_or_fail("disk", 0);
    for (size_t i = 0; i < COUNT_OF(codes); i++) {
        read_errno = codes[i];
        int err = array_read_label(device, &label, NULL);
        read_errno = 0;
        assert_int_equal(err, -EIO);
    }
    device_close(device);
}

static void a_deleted_file_cannot_be_flushed(void **state)
{
    (void)state;
    make_sparse_file("disk", MIB);
    struct device *device = open_or_fail("disk", 0);
    assert_int_equal(rename("disk", "moved"), 0);
    assert_int_equal(device_flush(device), 0);
    assert_int_equal(unlink("moved"), 0);
    assert_int_equal(device_flush(device), -EIO);
    device_close(device);
}

static void a_file_that_cannot_take_more_gives_enospc_and_recovers(void **state)
{
    struct rlimit usual;
    (void)state;
    make_sparse_file("disk", 4 * MIB);
    struct device *device = open_or_fail("disk", 0);
    (void)signal(SIGXFSZ, SIG_IGN);
    getrlimit(RLIMIT_FSIZE, &usual);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){MIB, usual.rlim_max});
    int err = write_version(device, 2 * BLOCK_BYTES, MIB - BLOCK_BYTES, 1);
    setrlimit(RLIMIT_FSIZE, &usual);
    assert_int_equal(err, -ENOSPC);
    assert_int_equal(write_version(device, BLOCK_BYTES, 2 * MIB, 1), 0);
    device_close(device);
}

static void prepare_leaves_data_alone_and_trim_gives_space_back(void **state)
{
    (void)state;
    make_sparse_file("disk", 4 * MIB);
    struct device *device = open_or_fail("disk", DEVICE_DIRECT);
    assert_int_equal(write_version(device, MIB, MIB, 1), 0);
    assert_int_equal(count_hole_bytes(device), 3 * MIB);
    device_prepare(device, 3 * MIB, 0);

    /* Where an overwrite is no cheaper than a first write, nothing is to be gained. */
    const char *is_exempt = "stat -f -c %T . | grep -qE 'tmpfs|ramfs|btrfs|zfs'";
    assert_int_equal(count_hole_bytes(device),
                     run_program("sh", "-c", is_exempt, NULL) ? MIB : 3 * MIB);
    assert_true(holds_version(device, MIB, MIB, 1));
    assert_true(holds_zeros(device, 2 * MIB, 2 * MIB));
    assert_int_equal(device_trim(device, 4 * MIB, 0), 0);
    assert_int_equal(count_hole_bytes(device), 4 * MIB);
    device_close(device);
}

static void a_files_identity_follows_it_and_its_stamp_follows_its_contents(void **state)
{
    (void)state;
    make_sparse_file("disk", MIB);
    make_sparse_file("other", MIB);
    assert_int_equal(utimensat(AT_FDCWD, "disk", (struct timespec[]){{1, 0}, {1, 0}}, 0), 0);
    struct device_identity before = device_name_identify("disk");
    assert_int_equal(before.kind, IDENTITY_FILE);
    assert_int_not_equal(before.id, device_name_identify("other").id);

    assert_int_equal(rename("disk", "renamed"), 0);
    assert_int_equal(device_name_identify("disk").kind, IDENTITY_NONE);
    struct device *device = open_or_fail("renamed", 0);
    assert_int_equal(device_identify(device).stamp, before.stamp);
    assert_int_equal(write_version(device, 1, 0, 1), 0);
    assert_int_equal(device_identify(device).id, before.id);
    assert_int_not_equal(device_identify(device).stamp, before.stamp);
    device_close(device);
}

/* A block device with 4 KiB sectors over the file "disk", which goes when `fd` is closed. */
struct loop {
    int fd;
    char path[32];
};

static struct loop attach_loop_or_skip(void)
{
    struct loop loop = {.fd = -1};
    make_sparse_file("disk", 4 * MIB);
    int control = open("/dev/loop-control", O_RDWR | O_CLOEXEC);
    int file = open("disk", O_RDWR | O_CLOEXEC);
    struct loop_config config = {
        .fd = (uint32_t)file,
        .block_size = BLOCK_BYTES,
        .info.lo_flags = LO_FLAGS_AUTOCLEAR | LO_FLAGS_PARTSCAN,
    };

    for (int tries = 0; control >= 0 && loop.fd < 0 && tries < 5; tries++) {
        (void)snprintf(loop.path, sizeof(loop.path), "/dev/loop%d",
                       ioctl(control, LOOP_CTL_GET_FREE));
        loop.fd = open(loop.path, O_RDWR | O_CLOEXEC);
        if (loop.fd >= 0 && ioctl(loop.fd, LOOP_CONFIGURE, &config)) {
            close(loop.fd);
            loop.fd = -1;
        }
    }
    close(file);
    if (control >= 0)
        close(control);
    if (loop.fd < 0)
        skip();
    return loop;
}

static void a_drive_with_large_sectors_takes_any_request(void **state)
{
    struct loop loop = attach_loop_or_skip();
    (void)state;
    for (uint32_t flags = 0; flags <= DEVICE_DIRECT; flags += DEVICE_DIRECT) {
        struct device *device = open_or_fail(loop.path, flags | DEVICE_EXCLUSIVE);
        device->timeout_ms = 60000;
        assert_int_equal(device_zero(device, device->size_bytes, 0, 0), 0);
        check_device_against_model(device, 200);
        check_neighbouring_writers(device);
        device_close(device);
    }
    close(loop.fd);
}

static void a_drive_and_the_file_beneath_it_are_one_storage(void **state)
{
    struct loop loop = attach_loop_or_skip();
    (void)state;
    struct device *device = open_or_fail(loop.path, DEVICE_EXCLUSIVE);
    assert_open_refused(loop.path, DEVICE_EXCLUSIVE, EBUSY, "is in use");
    assert_open_refused("disk", DEVICE_EXCLUSIVE, EBUSY, loop.path);
    assert_true(device_names_overlap("disk", loop.path));
    assert_int_equal(device_identify(device).id, device_name_identify("disk").id);
    device_close(device);
    close(loop.fd);
}

static void partitions_overlap_their_drive_but_not_each_other(void **state)
{
    struct loop loop = attach_loop_or_skip();
    char paths[2][48];
    (void)state;
    for (int i = 0; i < 2; i++) {
        struct blkpg_partition partition = {
            .start = (i + 1) << 20, .length = 1 << 20, .pno = i + 1};
        struct blkpg_ioctl_arg add = {BLKPG_ADD_PARTITION, 0, sizeof(partition), &partition};
        (void)snprintf(paths[i], sizeof(paths[i]), "%sp%d", loop.path, i + 1);
        /* A container has no device files for new partitions. */
        if (ioctl(loop.fd, BLKPG, &add) || access(paths[i], F_OK)) {
            close(loop.fd);
            skip();
        }
    }
    assert_true(device_names_overlap(paths[1], loop.path));
    assert_true(device_names_overlap(paths[0], "disk"));
    assert_false(device_names_overlap(paths[0], paths[1]));
    assert_int_not_equal(device_name_identify(paths[0]).id, device_name_identify(paths[1]).id);
    close(loop.fd);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        IN_FOLDER(a_file_matches_the_model_however_it_is_opened),
        cmocka_unit_test(a_file_in_memory_is_immediate_and_matches_the_model),
        IN_FOLDER(what_is_no_disk_is_refused_with_advice),
        IN_FOLDER(an_exclusive_file_is_free_again_when_its_holder_is_killed),
        IN_FOLDER(an_image_that_qemu_writes_is_in_use),
        IN_FOLDER(a_truncated_file_is_never_trusted_again),
        IN_FOLDER(a_bad_sector_gives_eio_and_does_not_look_blank),
        IN_FOLDER(a_deleted_file_cannot_be_flushed),
        IN_FOLDER(a_file_that_cannot_take_more_gives_enospc_and_recovers),
        IN_FOLDER(prepare_leaves_data_alone_and_trim_gives_space_back),
        IN_FOLDER(a_files_identity_follows_it_and_its_stamp_follows_its_contents),
        IN_FOLDER(a_drive_with_large_sectors_takes_any_request),
        IN_FOLDER(a_drive_and_the_file_beneath_it_are_one_storage),
        IN_FOLDER(partitions_overlap_their_drive_but_not_each_other),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
