"""The cache's main job, through real clients."""

import errno
import json

import nbd
import pytest

from harness import BLOCK, KIB, MIB, REPO, error_of, keys, wait_until
from model import Load, Model, extents, first_difference


def test_an_ext4_image_larger_than_the_cache_comes_through_whole(disk_site):
    site = disk_site
    image, copy, backend = site.path("image"), site.path("copy"), site.disk("backend", 48 * MIB)
    files = site.path("files")
    site.run("cp", "-r", REPO / "service", files)
    for i in range(8):
        (files / f"large{i}").write_bytes(Model(4 * MIB, seed=i).data)
    site.run("mke2fs", "-q", "-t", "ext4", "-d", files, image, "48M")

    server = site.serve(f"backend={backend}", *keys("ssd", site.array(3, 4 * MIB)),
                        "sequential-cutoff=off", "destage=lazy")
    site.run("qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", image, server.uri())
    assert server.status()["dirty_bytes"] > 0
    server.stop().start()
    site.run("nbdcopy", server.uri(), copy)
    assert first_difference(copy.read_bytes(), image.read_bytes()) is None

    server.larder("drain")
    site.run("e2fsck", "-fn", backend)
    assert first_difference(backend.read_bytes(), image.read_bytes()) is None


@pytest.mark.threads
def test_fio_verifies_four_connections_during_eviction_and_destage(site):
    server = site.serve(*site.cached(Model(32 * MIB, blank=True), 3, 4 * MIB))
    site.run("fio", "--name=verify", "--ioengine=nbd", f"--uri={server.uri()}", "--rw=randwrite",
             "--bsrange=512-128k", "--iodepth=8", "--numjobs=4", "--size=8M",
             "--offset_increment=8M", "--verify=crc32c", "--verify_backlog=64", "--verify_fatal=1",
             "--fsync=100", "--randseed=7")
    assert server.status()["array"]["evicted_bytes"] > 0
    assert server.volume()["destaged_bytes"] > 0


@pytest.mark.parametrize("ssds, mode", [(1, "writeback"), (3, "writeback"), (2, "writethrough"),
                                        (3, "ordered")])
def test_a_mix_of_all_requests_matches_the_model(site, ssds, mode):
    model = Model(12 * MIB + 1234)
    server = site.serve(*site.cached(model, ssds, 4 * MIB), f"mode={mode}")
    model.mix(server.connect(), 500)
    model.verify(server.stop().start().connect())
    server.larder("drain")
    model.verify_file(site.path("backend"))


def test_the_largest_requests_work(site):
    size = 5 * 1024 * MIB
    server = site.serve(f"backend={site.disk('backend', size)}", *keys("ssd", site.array(1)))
    client = server.connect()
    model = Model(64 * MIB, blank=True)
    model.write(client, 0, model.size)
    assert first_difference(client.pread(model.size, 0), model.data) is None

    client.pwrite(b"tail", 4 * 1024 * MIB - 4)
    client.zero(4 * 1024 * MIB - 1, 1)
    assert client.pread(2, 0) == model.data[:1] + b"\0"
    assert client.pread(4, 4 * 1024 * MIB - 4) == bytes(4)


@pytest.mark.parametrize("end", ["stop", "kill", "power_cut"])
def test_the_cache_is_warm_after_a_restart(site, end):
    model = Model(8 * MIB)
    server = site.serve(*site.cached(model))
    client = server.connect()
    model.read_blocks(client, 0, MIB)
    model.write_blocks(client, MIB, MIB)
    client.flush()

    getattr(server, end)().start()
    model.read_blocks(server.connect(), 0, 2 * MIB)
    volume = server.volume()
    assert (volume["read_hit_blocks"], volume["read_miss_blocks"]) == (2 * MIB // BLOCK, 0)


def test_dirty_data_is_destaged_with_no_client_connected(site):
    model = Model(4 * MIB)
    server = site.serve(*site.cached(model))
    client = server.connect()
    model.write_blocks(client, 0, MIB)
    client.shutdown()
    wait_until(lambda: server.status()["dirty_bytes"] == 0, "destage")
    model.verify_file(site.path("backend"))


def test_trimmed_data_is_never_destaged(site):
    server = site.serve(*site.cached(model := Model(4 * MIB)), "destage=lazy")
    client = server.connect()
    model.write_blocks(client, 0, MIB)
    client.trim(MIB, 0)
    server.larder("drain")
    volume = server.volume()
    assert (volume["destaged_bytes"], volume["trimmed_dirty_bytes"]) == (0, MIB)


def test_a_sector_is_written_without_reading_the_backend(site):
    server = site.serve(*site.cached(model := Model(4 * MIB)), "destage=lazy", "fault=true")
    client = server.connect()
    server.fault("backend", "fail")
    model.write(client, 3 * 512, 512, nbd.CMD_FLAG_FUA)
    model.verify(client, 3 * 512, 512)
    server.fault("backend", "clear")
    wait_until(lambda: not error_of(model.verify, client, 0, BLOCK), "the backend to be tried")


def test_extents_count_dirty_blocks_as_data(site):
    backend = site.disk("backend", 8 * MIB)
    server = site.serve(f"backend={backend}", *keys("ssd", site.array(1)), "destage=lazy")
    client = server.connect()
    client.pwrite(b"x" * BLOCK, 4 * MIB)
    found = extents(client, 0, 8 * MIB)
    assert [(at, size) for at, size, flags in found if not flags] == [(4 * MIB, BLOCK)]


def test_a_cache_request_fetches_the_range(site):
    server = site.serve(*site.cached(Model(4 * MIB)))
    server.connect().cache(256 * KIB, MIB)
    wait_until(lambda: server.control("query", offset=MIB, size_bytes=256 * KIB)["range"]
               ["cached_bytes"] == 256 * KIB, "the prefetch")


def test_a_flush_on_one_connection_covers_another(site):
    server = site.serve(*site.cached(model := Model(4 * MIB)), "destage=lazy")
    writer, flusher = server.connect(), server.connect()
    assert writer.can_multi_conn()
    model.write_blocks(writer, 0, 256 * KIB, BLOCK)
    flusher.flush()
    model.verify(server.power_cut().start().connect())


@pytest.mark.parametrize("plugin", ["larder", "file"])
def test_read_only_never_writes_to_the_backend(site, plugin):
    model = Model(4 * MIB)
    backend = site.disk("backend", data=model.data)
    arguments = ["larder-cache"], plugin, backend, *keys("ssd", site.array(1))
    server = site.stack(*arguments, "destage=lazy")
    model.write_blocks(server.connect(), 0, MIB)
    server.stop()
    before = backend.stat().st_mtime_ns

    server = site.stack(*arguments, options=["-r"])
    client = server.connect()
    assert client.is_read_only() and error_of(client.pwrite, b"x", 0) == errno.EPERM
    model.verify(client)
    server.larder("drain", status=1)
    assert server.status()["dirty_bytes"] == MIB
    server.stop()
    assert backend.stat().st_mtime_ns == before


def test_a_backend_that_cannot_be_written_is_a_read_cache(site):
    model = Model(MIB)
    nas = site.remote("nas", "-r", "file", site.disk("backend", data=model.data))
    server = site.serve(f"backend={nas.uri()}", *keys("ssd", site.array(1)))
    client = server.connect()
    assert client.is_read_only()
    model.read_blocks(client, 0, MIB)
    assert server.volume()["cached_bytes"] == MIB


def test_status_has_the_fields_that_scripts_rely_on(site):
    server = site.serve(*site.cached(Model(MIB)), f"spare={site.disk('spare', 16 * MIB)}")
    status = json.loads(server.larder("status", "--json").stdout)
    assert [status[key] for key in ("state", "dirty_bytes", "lost_bytes", "stale_stripes")] == [
        "healthy", 0, 0, 0]
    assert [each["class"] for each in status["classes"]] == [0, 1, 2, 3]
    assert {"bytes", "redundancy_bytes", "degraded_bytes"} <= set(status["classes"][0])
    assert [(each["name"], each["state"]) for each in status["devices"]] == [
        ("ssd0", "online"), ("ssd1", "online"), ("ssd2", "online"), ("spare0", "spare"),
        ("backend", "online")]
    assert all({"read_bytes", "written_bytes"} <= set(each) for each in status["devices"])
    assert {"name": "", "mode": "writeback", "cached_bytes": 0, "read_hit_blocks": 0,
            "read_miss_blocks": 0}.items() <= status["volumes"][0].items()


@pytest.mark.threads
def test_commands_run_beside_a_load(site):
    server = site.serve(*site.cached(model := Model(12 * MIB), 3, 4 * MIB))
    with Load(model, server.connect) as load:
        for command in ("drain", "scrub", "query", "lost", "wait", "tags", "status"):
            load.advance(30)
            server.control(command)
    server.control("drain")
    model.verify_file(site.path("backend"))
