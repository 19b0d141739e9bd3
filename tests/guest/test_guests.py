"""The kernel's NBD driver, real block devices and qemu's NBD client, in emulated guests."""

import contextlib
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
EXAMPLES = ROOT / "examples"
JOBS = HERE / "jobs"
MIB = 1 << 20


@contextlib.contextmanager
def running(*command):
    """A command that is killed, with all that it started, when the block ends."""
    tied = ["setpriv", "--pdeathsig", "TERM", *map(str, command)]
    process = subprocess.Popen(tied, start_new_session=True)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def guest(folder, *command, qemu=()):
    return running(HERE / "boot", folder / "job", *qemu, "--", *command)


def run_in_guest(folder, *command, qemu=()):
    with guest(folder, *command, qemu=qemu) as process:
        assert process.wait() == 0


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None
        time.sleep(0.05)


@contextlib.contextmanager
def virtio_disks(folder, *shapes):
    """qemu's options for disks of (size, sector size), from /dev/vda on.

    Each has a write cache that is lost when the block ends, as a drive's is in a power cut.
    """
    options = []
    with contextlib.ExitStack() as servers:
        for number, (size_bytes, sector_bytes) in enumerate(shapes):
            image, socket, pid = (folder / f"disk{number}.{end}" for end in ("img", "sock", "pid"))
            image.touch()
            os.truncate(image, size_bytes)
            socket.unlink(missing_ok=True)
            pid.unlink(missing_ok=True)
            server = running("nbdkit", "-f", "-U", socket, "-P", pid, "--filter=cache", "file", image)
            wait_until(pid.exists, servers.enter_context(server))
            options += [
                "-blockdev",
                f"node-name=disk{number},driver=nbd,server.type=unix,server.path={socket}",
                "-device",
                f"virtio-blk-pci,drive=disk{number},serial=disk{number},"
                f"logical_block_size={sector_bytes},physical_block_size={sector_bytes}",
            ]
        yield options


@pytest.mark.parametrize("file_system", ["ext4", "xfs"])
def test_nbd_client_keeps_synced_files_through_a_dead_ssd_and_server(tmp_path, file_system):
    run_in_guest(tmp_path, EXAMPLES / "nbd-client.sh", file_system)


@pytest.mark.parametrize("file_system", ["ext4", "xfs"])
def test_an_attached_file_system_stays_mounted_through_restarts(tmp_path, file_system):
    run_in_guest(tmp_path, EXAMPLES / "attach.sh", file_system)


@pytest.mark.parametrize("file_system", ["ext4", "xfs"])
def test_classify_finds_the_blocks_of_mounted_files(tmp_path, file_system):
    run_in_guest(tmp_path, EXAMPLES / "classify-mounted.sh", file_system)


def test_devices_in_use_are_refused(tmp_path):
    with virtio_disks(tmp_path, (64 * MIB, 512), (64 * MIB, 4096)) as disks:
        run_in_guest(tmp_path, JOBS / "devices-in-use", qemu=disks)


@pytest.mark.parametrize("file_system, backend_sector_bytes", [("ext4", 512), ("xfs", 4096)])
def test_synced_files_survive_killing_the_whole_guest(tmp_path, file_system, backend_sector_bytes):
    shapes = [(320 * MIB, backend_sector_bytes), (64 * MIB, 4096), (64 * MIB, 512), (96 * MIB, 4096)]
    synced = tmp_path / "job" / "synced"
    synced.parent.mkdir()
    synced.touch()

    for boot, files in [("first", 40), ("again", 80)]:
        with virtio_disks(tmp_path, *shapes) as disks:
            with guest(tmp_path, JOBS / "power-cut", file_system, boot, qemu=disks) as process:
                wait_until(lambda: synced.read_text().count("\n") >= files, process)

    with virtio_disks(tmp_path, *shapes) as disks:
        run_in_guest(tmp_path, JOBS / "power-cut", file_system, "last", qemu=disks)


@pytest.mark.parametrize("image_format", ["raw", "qcow2"])
def test_a_qemu_guest_lives_through_server_restarts(image_format):
    with running(EXAMPLES / "qemu-guest.sh", image_format) as process:
        assert process.wait() == 0


def test_systemd_mounts_after_the_server_and_unmounts_before_it(tmp_path):
    build = os.environ.get("LARDER_BUILD", "build")
    stage = tmp_path / "job" / "stage"
    install = ["make", "-s", "install", f"BUILD={os.path.relpath(build, ROOT)}", f"DESTDIR={stage}"]
    subprocess.run(install, cwd=ROOT, check=True)
    with virtio_disks(tmp_path, *[(64 * MIB, 512)] * 3) as disks:
        run_in_guest(tmp_path, JOBS / "systemd", qemu=disks)
