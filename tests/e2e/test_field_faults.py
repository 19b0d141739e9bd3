"""Kinds of fault that users of other block caches have met. docs/failures.md says what to do."""

import errno
import os
import shutil
import signal
import subprocess
from pathlib import Path

import nbd
import pytest

from harness import BLOCK, KIB, MIB, SHORT_BACKEND_TIMEOUT, Refused, error_of, keys, wait_until
from model import Model


def dirty_server(site, *settings, ssds=2):
    """A server with a flushed megabyte that only the SSDs hold."""
    model = Model(4 * MIB)
    server = site.serve(*site.cached(model, ssds, 8 * MIB), "destage=lazy", *settings)
    client = server.connect()
    model.write_blocks(client, 0, MIB)
    client.flush()
    client.shutdown()
    return model, server


def change_behind_its_back(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def snapshot(site, *names):
    return [site.path(name).read_bytes() for name in names]


def test_flushed_writes_survive_devices_that_drop_their_caches(site):
    model, server = dirty_server(site, "fault=true", "fault-rule=all write-cache")
    client = server.connect()
    Model(model.size, seed=2).write_blocks(client, 2 * MIB, 2 * MIB)
    server.fault("all", "power-cut")
    model.verify(server.power_cut().start().connect(), 0, 2 * MIB)


@pytest.mark.parametrize("request_number", [1, 3, 8, 21])
def test_a_power_cut_during_replace_leaves_an_array_that_loads(site, request_number):
    model, server = dirty_server(site, "fault=true", "fault-rule=all write-cache")
    server.fault("all", f"power-cut at={request_number}")
    server.larder("replace", "ssd1", site.disk("new", 8 * MIB), status=None)
    model.verify(server.power_cut().start().connect())


def test_a_new_array_never_shows_the_old_one(site):
    model, server = dirty_server(site)
    server.stop()
    old = snapshot(site, "ssd1")
    site.larder("format", "--force", site.path("ssd0"), site.path("ssd1"))
    bare = Model(model.size)
    bare.verify(server.start().connect())
    assert "dirty data" in server.log()

    # A format that had reached only the first SSD.
    server.stop()
    site.path("ssd1").write_bytes(old[0])
    assert "another array" in site.refusal(server)


@pytest.mark.parametrize("way_out", ["keep", "discard"])
def test_fsck_under_dirty_data_is_refused_with_both_ways_out(site, way_out):
    model, server = dirty_server(site)
    server.stop()
    change_behind_its_back(site.path("backend"), 3 * MIB, b"fsck")
    line = site.refusal(server)
    assert "backend-changed=keep" in line and "backend-changed=discard" in line

    expected = model if way_out == "keep" else Model(model.size)
    expected.data[3 * MIB:3 * MIB + 4] = b"fsck"
    expected.verify(server.start(f"backend-changed={way_out}").connect())


def test_a_backend_changed_under_a_clean_cache_drops_the_cache(site):
    model, server = dirty_server(site)
    server.larder("drain")
    server.stop()
    change_behind_its_back(site.path("backend"), 5 * BLOCK, b"changed")
    model.data[5 * BLOCK:5 * BLOCK + 7] = b"changed"
    assert server.start().volume()["cached_bytes"] == 0
    assert "warning" in server.log()
    model.verify(server.connect())


@pytest.mark.parametrize("size", [2 * MIB, 8 * MIB])
def test_a_backend_resized_under_dirty_data_is_refused(site, size):
    _, server = dirty_server(site)
    server.stop()
    os.truncate(site.path("backend"), size)
    assert "MiB" in site.refusal(server)


def test_a_backend_grown_after_a_drain_is_served_whole(site):
    model, server = dirty_server(site)
    server.larder("drain")
    server.stop()
    os.truncate(site.path("backend"), 8 * MIB)
    client = server.start().connect()
    assert client.get_size() == 8 * MIB
    model.verify(client)


def test_a_backend_is_not_served_without_the_array_that_holds_its_dirty_data(site):
    model, server = dirty_server(site)
    server.stop()
    backend = site.path("backend").rename(site.path("renamed"))
    bare = site.serve(f"backend={backend}", name="bare", start=False)
    (other,) = site.array(1, 4 * MIB, prefix="other")
    for extra in ([], [f"ssd={other}"]):
        assert "larder drain" in site.refusal(bare, *extra)

    busy = site.serve(f"volume.a.backend={site.disk('a', MIB)}", name="busy")
    with pytest.raises(Refused, match="out of date"):
        busy.control("add-volume", volume="b", settings=[f"backend={backend}"])
    assert "dirty data" in bare.start("read-only=true").stop().log()

    backend.rename(site.path("backend"))
    server.start().larder("drain")
    server.stop()
    site.path("backend").rename(backend)
    model.verify(bare.start().connect())


def test_a_new_disk_at_the_path_of_a_dirty_backend_gets_only_a_warning(site):
    _, server = dirty_server(site)
    server.stop()
    site.disk("new", MIB).rename(site.path("backend"))
    assert "dirty data" in site.serve(f"backend={site.path('backend')}", name="bare").log()


def is_stopped(pid):
    return all("State:\tT" in (task / "status").read_text()
               for task in Path(f"/proc/{pid}/task").iterdir())


def test_a_second_server_is_refused_and_writes_nothing(site):
    model, server = dirty_server(site)
    settings = [f"backend={site.path('backend')}", *keys("ssd", map(site.path, ["ssd0", "ssd1"]))]
    pid = server.status()["pid"]
    os.kill(pid, signal.SIGSTOP)
    wait_until(lambda: is_stopped(pid), "every thread to stop")
    before = snapshot(site, "ssd0", "ssd1", "backend")
    for second in (site.serve(*settings, name="second", start=False),
                   site.serve(settings[0], name="bare", start=False)):
        assert "in use" in site.refusal(second)
    unchanged = snapshot(site, "ssd0", "ssd1", "backend") == before  # too long for pytest to diff
    assert unchanged
    os.kill(pid, signal.SIGCONT)
    model.verify(server.connect())


def test_ssds_load_under_each_other_s_names(site):
    model, server = dirty_server(site, ssds=3)
    server.stop()
    for old, new in [("ssd0", "moving"), ("ssd2", "ssd0"), ("moving", "ssd2")]:
        site.path(old).rename(site.path(new))
    model.verify(server.start().connect())
    assert server.device("ssd0")["path"] == str(site.path("ssd2"))


def test_the_last_ssd_of_the_longest_list_is_opened(site):
    model = Model(MIB)
    backend, ssd = site.cached(model, 1, 4 * MIB)
    model.verify(site.serve(backend, *(f"ssd=absent{i}" for i in range(16)), ssd).connect())


def test_dirty_data_never_goes_to_a_swapped_backend(site):
    disks = [site.disk(name, data=Model(MIB).data) for name in "ab"]
    server = site.serve(f"volume.a.backend={disks[0]}", f"volume.b.backend={disks[1]}",
                        *keys("ssd", site.array(2)), "destage=lazy")
    server.connect("a").pwrite(b"for a", 64 * KIB)
    server.kill()
    for old, new in [("a", "moving"), ("b", "a"), ("moving", "b")]:
        site.path(old).rename(site.path(new))
    assert '"a"' in site.refusal(server)
    Model(MIB).verify_file(site.path("a"))


@pytest.mark.parametrize("ssd_sector, backend_sector", [(4096, 512), (512, 4096), (4096, 4096)])
def test_every_pairing_of_sector_sizes_works(site, ssd_sector, backend_sector):
    def strict(name, sector, path):
        return site.remote(name, "--filter=blocksize-policy", "file", path,
                           f"blocksize-minimum={sector}", "blocksize-preferred=4096",
                           "blocksize-error-policy=error").uri()

    model = Model(2 * MIB)
    ssd = strict("ssd", ssd_sector, site.disk("ssd0", 8 * MIB))
    site.larder("format", ssd)
    backend = strict("nas", backend_sector, site.disk("backend", data=model.data))
    server = site.serve(f"backend={backend}", f"ssd={ssd}")
    model.mix(server.connect(), 150)
    server.stop().start().larder("drain")
    model.verify_file(site.path("backend"))


def test_one_command_restores_service_when_the_ssds_are_gone_for_good(site):
    model, server = dirty_server(site)
    settings = server.command[2:]
    assert "running" in site.larder("abandon", *settings, "--accept", status=1).stderr
    server.stop()
    assert "can still be read" in site.larder("abandon", *settings, "--accept", status=1).stderr

    for name in ("ssd0", "ssd1"):
        site.path(name).rename(site.path(f"{name}.away"))
    assert "larder abandon" in site.refusal(server)
    report = site.larder_json("abandon", *settings, "--accept", "--json")
    assert report["exact"] and report["volumes"][0]["dirty_bytes"] == MIB

    bare = Model(model.size)
    client = server.start().connect()
    assert server.status()["passing_through"]
    bare.write(client, 0, 2 * BLOCK)
    bare.verify(client)

    # What they held is void if they turn up after all.
    server.stop()
    for name in ("ssd0", "ssd1"):
        site.path(f"{name}.away").rename(site.path(name))
    bare.verify(server.start().connect())


@pytest.mark.parametrize("action", ["write-error", "flush-error", "enospc"])
def test_drain_fails_and_the_data_stays_dirty_if_the_backend_does(site, action):
    model, server = dirty_server(site, "fault=true")
    server.fault("backend", action)
    server.larder("drain", status=1)
    assert server.status()["dirty_bytes"] == MIB
    server.fault("backend", "clear")
    server.larder("drain")
    model.verify_file(site.path("backend"))


def test_hits_are_served_while_a_remote_backend_is_dead(site):
    model = Model(4 * MIB)
    nas = site.remote("nas", "file", site.disk("backend", data=model.data))
    server = site.serve(f"backend={nas.uri()}", *keys("ssd", site.array(2)), SHORT_BACKEND_TIMEOUT)
    client = server.connect()
    model.read_blocks(client, 0, MIB)
    nas.kill()

    model.write_blocks(client, MIB, 256 * KIB)
    client.flush()
    for i in range(10):
        assert error_of(client.pread, BLOCK, 3 * MIB + i * BLOCK) == errno.EIO
    model.read_blocks(client, 0, MIB + 256 * KIB)
    assert len(server.log().splitlines()) < 10

    nas.start()
    wait_until(lambda: server.larder("drain", status=None).returncode == 0, "the reconnect")
    model.verify_file(site.path("backend"))


def test_after_a_crash_only_dirty_data_is_dirty_and_start_up_reads_no_data(site):
    model = Model(40 * MIB)
    server = site.serve(*site.cached(model, 1, 64 * MIB), "destage=lazy")
    client = server.connect()
    model.read_blocks(client, 0, 32 * MIB, 256 * KIB)
    model.write(client, 36 * MIB, 3 * BLOCK)
    client.flush()
    status = server.power_cut().start().status()
    assert status["dirty_bytes"] == 3 * BLOCK and status["cached_bytes"] > 32 * MIB
    assert server.device("ssd0")["read_bytes"] < status["cached_bytes"] / 4


def test_hits_do_not_wait_for_cleaning(site):
    model, server = dirty_server(site, "fault=true")
    server.fault("backend", "hang")
    drain = site.spawn(server.command[0], "drain", "--run-dir", server.run_dir)
    wait_until(lambda: any(each["fired"] for each in server.control("fault")["faults"]), "destage")
    client = server.connect()
    model.read_blocks(client, 0, MIB)
    model.write_blocks(client, 0, 256 * KIB)
    client.flush()
    server.fault("backend", "clear")
    assert drain.wait() == 0


def test_cleaning_leaves_the_backend_s_queue_to_clients(site):
    model = Model(4 * MIB)
    server = site.serve(*site.cached(model, 2, 8 * MIB), "destage=lazy", "fault=true")
    client = server.connect()
    for offset in range(0, MIB, 4 * BLOCK):
        model.write(client, offset, BLOCK)
    client.flush()

    def hanging(kind):
        return sum(each["fired"] for each in server.control("fault")["faults"]
                   if f"on={kind}" in (each["action"] or ""))

    # One miss stays in the backend, which is therefore never idle.
    server.fault("backend", "hang on=read count=1")
    server.fault("backend", "hang on=write")
    waiting = server.connect()
    waiting.aio_pread(nbd.Buffer(BLOCK), 3 * MIB)
    wait_until(lambda: hanging("read"), "the miss")
    drain = site.spawn(server.command[0], "drain", "--run-dir", server.run_dir)
    wait_until(lambda: hanging("write"), "destage")

    model.read_blocks(client, 2 * MIB, 512 * KIB, BLOCK)
    assert hanging("write") <= 4
    server.fault("backend", "clear")
    assert drain.wait() == 0
    model.verify_file(site.path("backend"))


def test_memory_is_checked_before_the_start(site):
    server = site.serve(*site.cached(Model(MIB)), "memory-limit=64K", start=False)
    before = snapshot(site, "ssd0")
    assert "memory" in site.refusal(server)
    assert snapshot(site, "ssd0") == before


def test_a_run_directory_with_no_room_is_refused(site):
    server = site.serve(*site.cached(Model(MIB)), start=False)
    limited = site.run("sh", "-c", 'trap "" XFSZ; ulimit -f 64; exec "$@"', "sh", *server.command,
                       status=1)
    assert "staging" in limited.stderr and "run-dir=" in limited.stderr


def small_file_system(site, size):
    """A tmpfs in a mount namespace of its own, reached through the process that keeps it."""
    site.path("small").mkdir()
    keeper = site.spawn("unshare", "--map-root-user", "--mount", "sh", "-c",
                        f"mount -t tmpfs -o size={size} small small && cd small && echo && exec cat",
                        stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    if not keeper.stdout.readline():
        pytest.skip("this user cannot make a mount namespace")
    return Path(f"/proc/{keeper.pid}/cwd")


def fill(folder):
    with open(folder / "filler", "wb", buffering=0) as file, pytest.raises(OSError) as full:
        while True:
            file.write(bytes(MIB))
    assert full.value.errno == errno.ENOSPC
    return folder / "filler"


def test_an_ssd_file_whose_file_system_fills_is_taken_out_and_can_come_back(site):
    model = Model(4 * MIB)
    small = small_file_system(site, 12 * MIB)
    ssds = [site.disk("ssd0", 8 * MIB), site.disk(small / "ssd1", 8 * MIB)]
    site.larder("format", *ssds)
    server = site.serve(f"backend={site.disk('backend', data=model.data)}", *keys("ssd", ssds),
                        "destage=lazy")
    filler = fill(small)
    client = server.connect()
    model.write_blocks(client, 0, MIB)
    client.flush()
    assert server.device("ssd1")["state"] == "failed" and "No space" in server.log()

    filler.unlink()
    server.larder("add", ssds[1])
    server.larder("wait")
    model.verify(server.power_cut().start().connect())


def test_a_run_directory_that_fills_while_serving_costs_no_write(site):
    model = Model(4 * MIB)
    small = small_file_system(site, 64 * MIB)
    server = site.serve(*site.cached(model, 2, 8 * MIB), f"run-dir={small}/run")
    fill(small)
    model.write_blocks(server.connect(), 0, 4 * MIB)
    with pytest.raises(Refused, match="make room"):
        server.control("set", settings=["mode=ordered"])
    model.verify(server.crash().connect())
    server.stop()


def test_a_few_bad_sectors_on_the_backend_cost_only_themselves(site):
    model, server = dirty_server(site, "fault=true")
    server.fault("backend", "read-error range=2M+4K")
    server.fault("backend", "write-error range=64K+4K")
    assert model.unreadable_blocks(server.connect(), 2 * MIB - 8 * BLOCK, 16 * BLOCK) == [2 * MIB]
    with pytest.raises(Refused):
        server.control("drain")
    assert 0 < server.status()["dirty_bytes"] < MIB / 2
    model.verify(server.connect(), 0, MIB)


def test_a_label_that_a_client_writes_does_not_stop_the_next_start(site):
    (inner,) = site.array(1, 4 * MIB, prefix="inner")
    server = site.serve(*site.cached(Model(4 * MIB), 1), "mode=writethrough")
    server.connect().pwrite(inner.read_bytes(), 0)
    server.stop().start()


def test_a_wiped_ssd_leaves_the_array_degraded(site):
    model, server = dirty_server(site)
    server.stop()
    site.disk("ssd0", 8 * MIB)
    model.verify(server.start().connect())
    assert server.device("ssd0")["state"] == "missing" and "ssd0" in server.log()
    assert "larder format" not in server.log()


@pytest.mark.parametrize("settings, words", [
    (["backend=backend", "ssd=absent"], ["absent"]),
    (["backend=backend", "ssd=blank"], ["blank", "format"]),
    (["backend=backend", "ssd=ssd0", "ssd=blank"], ["blank", "not formatted"]),
    (["backend=absent", "ssd=ssd0"], ["absent"]),
    (["backend=backend", "ssd=ssd0", "log=absent"], ["absent"]),
    (["backend=alias", "ssd=ssd0"], ["alias", "one role"]),
    (["backend=backend", "ssd=ssd0", "ssd=alias"], ["alias", "one role"]),
    (["backend=backend", "ssd=ssd0", "ssd=other0"], ["other0", "another array"]),
    (["backend=other0", "ssd=ssd0"], ["other0", "ssd="]),
    (["backend=backend", "ssd=ssd0", "ssd=copy"], ["ssd0"]),
    (["member=blank", "member=backend", "member=absent"], ["blank", "format-raid"]),
])
def test_a_mistake_in_the_devices_gets_one_clear_line(site, settings, words):
    site.cached(Model(MIB), 1, 4 * MIB)
    site.array(1, 4 * MIB, prefix="other")
    site.disk("blank", 4 * MIB)
    site.path("alias").symlink_to("ssd0")
    shutil.copy(site.path("ssd0"), site.path("copy"))
    line = site.refusal(site.serve(*settings, start=False))
    assert all(word in line for word in words), line
