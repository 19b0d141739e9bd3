"""Write policies, changing them while serving, tags and checkpoints."""

import contextlib
import itertools
import signal
import subprocess

import pytest

from harness import BLOCK, KIB, LARDER, MIB, Control, Refused, wait_until
from model import Load, Model

MODES = ["writeback", "writethrough", "ordered", "passthrough"]


@pytest.mark.parametrize("mode, allocate, cached, dirty", [
    ("writeback", "true", True, True),
    ("writeback", "false", False, False),
    ("writethrough", "true", True, False),
    ("writethrough", "false", False, False),
    ("passthrough", "true", False, False),
])
def test_a_write_miss_goes_where_its_policy_says(site, mode, allocate, cached, dirty):
    model = Model(2 * MIB)
    server = site.serve(*site.cached(model), f"mode={mode}", f"write-allocate={allocate}",
                        "destage=lazy")
    client = server.connect()
    model.write(client, 0, 64 * KIB)
    volume = server.volume()
    assert (volume["cached_bytes"], volume["dirty_bytes"]) == (cached * 64 * KIB, dirty * 64 * KIB)
    assert (site.path("backend").read_bytes() != model.data) == dirty
    model.verify(client)


@pytest.mark.threads
def test_every_change_of_mode_is_safe_under_load(site):
    model = Model(6 * MIB)
    server = site.serve(*site.cached(model, 3, 4 * MIB))
    with Load(model, server.connect) as load:
        for i, mode in enumerate(itertools.chain(*itertools.permutations(MODES, 2))):
            server.control("set", settings=[f"mode={mode}", f"write-allocate={i % 3 > 0}"])
            assert server.volume()["mode"] == mode
            load.advance(10)
    model.verify(server.connect())
    server.control("drain")
    model.verify_file(site.path("backend"))


def test_a_change_outlives_a_crash_but_not_a_stop_or_a_new_configuration(site):
    model = Model(2 * MIB)
    server = site.serve(*site.cached(model), "destage=lazy")
    model.write_blocks(server.connect(), 0, MIB)
    server.larder("set", "MODE=pass-through", "eviction=lru")
    model.write_blocks(server.connect(), 512 * KIB, MIB)

    assert server.crash().crash().volume()["mode"] == "passthrough"
    model.verify(server.connect())
    assert server.kill().start("mode=writethrough").volume()["mode"] == "writethrough"
    assert server.status()["array"]["eviction"] == "lru"
    assert server.stop().start().volume()["mode"] == "writeback"
    model.verify(server.connect())


def test_settings_are_changed_together_or_not_at_all(site):
    server = site.serve(*site.cached(Model(MIB)))
    for bad in ("mode=fast", "ssd=/other", "volume.none.mode=ordered", "nonsense", "mdoe=ordered"):
        with pytest.raises(Refused):
            server.control("set", settings=["mode=writethrough", bad])
    assert "mode=writeback" in server.crash().control("settings")["settings"]


def test_a_tagged_range_has_its_own_mode(site):
    model = Model(2 * MIB)
    server = site.serve(*site.cached(model), "destage=lazy")
    server.larder("tag", "0", "1M", "--mode", "writethrough")
    model.write_blocks(server.power_cut().start().connect(), 0, 2 * MIB)
    assert server.status()["dirty_bytes"] == MIB
    assert site.path("backend").read_bytes()[:MIB] == model.data[:MIB]


def test_thousands_of_tags_are_set_at_once_and_refreshed_by_source(site):
    server = site.serve(*site.cached(Model(MIB), 1, 64 * MIB), start=False)
    site.disk("backend", 1024 * MIB)
    server.start()
    own = {"source": "operator", "never_cache": True, "ranges": [[0, BLOCK]]}
    found = {"source": "metadata", "class": 0,
             "ranges": [[2 * i * BLOCK, BLOCK] for i in range(1, 5001)]}
    server.control("tag", tags=[own, found])
    assert server.power_cut().start().control("tags")["tags"] == [own, found]
    server.control("tag", tags=[], replace_sources=["metadata"])
    assert server.control("tags")["tags"] == [own]


def test_in_ordered_mode_the_backend_alone_is_a_past_state(site):
    """Each generation rewrites the same blocks and is flushed, so at most two may be mixed."""
    blocks = [i * 16 * BLOCK for i in range(32)]
    server = site.serve(*site.cached(Model(2 * MIB, blank=True), 3, 4 * MIB), "mode=ordered")
    client = server.connect()
    for generation in range(1, 121):
        for offset in blocks:
            client.pwrite(generation.to_bytes(4, "little") + offset.to_bytes(BLOCK - 4, "little"),
                          offset)
        client.flush()
    server.kill()

    disk = site.path("backend").read_bytes()
    found = {int.from_bytes(disk[offset:offset + 4], "little") for offset in blocks}
    assert min(found) > 0 and max(found) - min(found) <= 1


@pytest.mark.parametrize("mode", ["writeback", "ordered", "writethrough"])
def test_a_checkpoint_holds_the_backend_while_clients_write_on(site, mode):
    model = Model(2 * MIB)
    server = site.serve(*site.cached(model), f"mode={mode}")
    client = server.connect()
    model.write_blocks(client, 0, MIB)
    client.flush()
    flush_point = bytes(model.data)

    with contextlib.closing(Control(server.run_dir)) as control:
        control.call("hold")
        model.write_blocks(client, 512 * KIB, MIB)
        client.flush()
        model.verify(client)
        assert server.volume()["held"]
        assert site.path("backend").read_bytes() == flush_point
    wait_until(lambda: not server.volume()["held"], "the release")
    server.larder("drain")
    model.verify_file(site.path("backend"))


def test_a_checkpoint_is_released_when_its_caller_dies(site):
    server = site.serve(*site.cached(Model(MIB)))
    caller = site.spawn(LARDER, "checkpoint", "--run-dir", server.run_dir, "--", "cat",
                        stdin=subprocess.PIPE)
    wait_until(lambda: server.volume()["held"], "the hold")
    caller.send_signal(signal.SIGKILL)
    wait_until(lambda: not server.volume()["held"], "the release")
    caller.communicate()
