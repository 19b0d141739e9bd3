"""What an operator, or the host, does around a server that keeps running."""

import os
import resource
import shutil
import signal

import nbd
import pytest

from harness import KIB, MIB, Control, keys, wait_until
from model import Model


@pytest.mark.parametrize("index", [0, 2])
@pytest.mark.parametrize("in_use", [False, True])
def test_a_removed_ssd_with_a_new_use_does_not_stop_a_restart(site, index, in_use):
    model = Model(MIB)
    server = site.serve(*site.cached(model))
    removed = site.path(f"ssd{index}")
    server.larder("remove", removed.name)
    site.larder("format", removed)
    if in_use:
        site.serve(f"backend={site.disk('other', MIB)}", f"ssd={removed}", name="other-run")

    model.write(server.connect(), 0, 64 * KIB)
    model.verify(server.crash().connect())
    assert "has been removed from the array" in server.log()


def test_a_replaced_raid_member_with_a_new_use_does_not_stop_a_restart(site):
    model = Model(MIB, blank=True)
    members = site.raid()
    server = site.serve(*keys("member", members))
    server.larder("replace", "member0", site.disk("new", 8 * MIB))
    server.larder("wait")
    site.serve(f"backend={members[0]}", name="other-run")

    model.write(server.connect(), 0, 64 * KIB)
    model.verify(server.crash().connect())


def test_drain_does_not_pass_over_a_volume_that_is_being_removed(site):
    model = Model(MIB)
    backend = site.disk("a", data=model.data)
    server = site.serve(f"volume.a.backend={backend}", f"volume.b.backend={site.disk('b', MIB)}",
                        *keys("ssd", site.array()), "destage=lazy", "fault=true")
    client = server.connect("a")
    model.write(client, 0, 64 * KIB)
    client.shutdown()
    server.fault("a.backend", "hang on=write")
    removal = Control(server.run_dir)
    removal.send("remove-volume", volume="a")
    wait_until(lambda: any(fault["fired"] for fault in server.control("fault")["faults"]))

    assert "timed out" in server.larder("drain", "--timeout", "100ms", status=1).stderr
    removal.close()
    server.fault("a.backend", "clear")
    server.larder("drain")
    model.verify_file(backend)


def test_commands_are_answered_under_a_low_limit_on_open_files(site):
    server = site.serve(*site.cached(Model(MIB)))
    resource.prlimit(server.status()["pid"], resource.RLIMIT_NOFILE, (64, 64))
    for _ in range(3):
        server.larder("drain", "--timeout", "20s")


def test_writes_survive_a_crash_after_the_run_directory_was_removed_under_the_server(site):
    model = Model(MIB)
    server = site.serve(*site.cached(model), "destage=lazy")
    pid = server.status()["pid"]
    client = server.connect()
    model.write(client, 0, 8 * KIB)
    shutil.rmtree(server.run_dir)
    wait_until(lambda: "has been removed" in server.log(), "the server to notice")
    model.write(client, 64 * KIB, 8 * KIB)

    os.kill(pid, signal.SIGKILL)
    wait_until(server.answers, "the restart")
    model.verify(server.connect())


def test_a_limit_on_file_sizes_fails_the_drain_and_not_the_server(site):
    model = Model(MIB)
    backend = site.disk("backend", 64 * MIB)
    server = site.serve(f"backend={backend}", *keys("ssd", site.array()), "destage=lazy")
    pid = server.status()["pid"]
    client = server.connect()
    client.pwrite(model.data[:8 * KIB], 48 * MIB)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (32 * MIB, resource.RLIM_INFINITY))

    assert "stays dirty" in server.larder("drain", status=1).stderr
    assert client.pread(8 * KIB, 48 * MIB) == model.data[:8 * KIB]


def test_a_backend_is_not_served_in_silence_just_after_its_cache_crashed(site):
    model = Model(MIB)
    server = site.serve(*site.cached(model), "destage=lazy")
    notes, = site.state_dir.glob("*.notes")
    before_the_write = notes.read_bytes()
    model.write(server.connect(), 0, 8 * KIB, nbd.CMD_FLAG_FUA)
    server.kill()
    notes.write_bytes(before_the_write)

    bare = site.serve(f"backend={site.path('backend')}", name="bare")
    assert "may hold dirty data" in bare.log()


def test_a_restart_does_not_serve_the_new_array_on_its_only_former_ssd(site):
    model = Model(MIB)
    server = site.serve(*site.cached(model, ssds=1), "destage=lazy")
    server.larder("replace", "ssd0", site.disk("new", 16 * MIB))
    site.larder("format", site.path("ssd0"))

    model.write(server.connect(), 0, 64 * KIB)
    model.verify(server.crash().connect())
