"""The commands that act on a running server, as an operator types them."""

import os
import signal

import pytest

from cli_tools import Terminal, as_json, one_line, spawn_larder
from harness import BLOCK, KIB, MIB, PATIENCE_S, keys, wait_until
from model import Model


@pytest.fixture
def model():
    return Model(4 * MIB)


@pytest.fixture
def server(site, model):
    """It has a MiB of dirty data."""
    server = site.serve(*site.cached(model), "destage=lazy", "fault=true")
    client = server.connect()
    model.write_blocks(client, 0, MIB)
    client.flush()
    return server


def test_drain_fails_with_its_backend_and_then_succeeds(site, server, model):
    server.larder("fault", "backend", "write-error", "rate=100%")
    assert "backend" in one_line(server.larder("drain", status=1))
    assert "write-error rate=100%" in server.larder("fault", "--list").stdout
    server.larder("fault", "backend", "clear")
    assert server.larder("drain").stderr == ""
    model.verify_file(site.path("backend"))


def test_drain_shows_progress_on_a_terminal_and_is_safe_to_interrupt(site, server, model):
    server.fault("backend", "hang on=write")
    assert "timed out" in one_line(server.larder("drain", "--timeout", "100ms", status=1))
    with Terminal(server, "drain") as terminal:
        terminal.expect("draining: 0 B of 1 MiB")
        terminal.process.send_signal(signal.SIGINT)
        assert terminal.process.wait(PATIENCE_S) != 0
    server.fault("backend", "clear")
    server.larder("drain")
    model.verify_file(site.path("backend"))


def test_set_applies_all_of_its_keys_or_none(server):
    server.larder("set", "Mode=Write-Through", "wear-limit=2")
    server.larder("set", "eviction", "lru")
    refusal = one_line(server.larder("set", "mode=writeback", "ssd=x", status=1))
    assert "cannot change while serving" in refusal
    listed = server.larder("set", "--list").stdout.splitlines()
    assert {"mode=writethrough", "wear-limit=2", "eviction=lru"} <= set(listed)


def test_a_volume_is_added_by_a_relative_path_then_set_and_removed(site, server):
    second = Model(MIB, seed=2)
    site.disk("second", data=second.data)
    server.larder("volume", "add", "db", "backend=second", "write_allocate=no")
    server.larder("set", "--volume", "db", "write-allocate=yes")
    assert server.uri("db") in server.larder("volume", "list").stdout
    client = server.connect("db")
    second.write(client, 0, 64 * KIB)
    client.shutdown()

    wait_until(lambda: server.volume("db")["connections"] == 0)
    server.larder("volume", "remove", "db")
    second.verify_file(site.path("second"))
    assert [each["name"] for each in as_json(server.larder("volume", "list", "--json"))] == [""]


def test_ssds_are_added_replaced_and_removed_by_relative_paths(site, server, model):
    for name in ("fourth", "fifth", "sixth"):
        site.disk(name, 16 * MIB)
    assert "as ssd3" in server.larder("add", "fourth", "--domain", "rack2").stdout
    server.larder("fault", "ssd1", "fail")
    server.larder("replace", "ssd1", "fifth")
    server.larder("wait")
    server.larder("remove", "ssd0")
    assert "as spare0" in server.larder("add", "--spare", "sixth").stdout
    server.larder("wait")

    assert server.device("ssd1")["path"] == str(site.path("fifth"))
    assert server.device("ssd3")["domain"] == "rack2"
    assert "ssd9" in one_line(server.larder("remove", "ssd9", status=1))
    model.verify(server.connect())


def test_scrub_reports_what_it_repaired(server):
    assert " 0 blocks repaired" in server.larder("scrub").stdout
    server.larder("fault", "ssd0", "rot", "range=2M+14M")
    assert as_json(server.larder("scrub", "--json"))["repaired_blocks"] > 0


def test_lost_lists_the_ranges_that_give_errors_and_accepts_them(site, model):
    server = site.serve(*site.cached(model, ssds=2), "destage=lazy", "class1=none")
    older = bytes(model.data)
    assert server.larder("lost").stdout == "nothing is lost\n"
    model.write_blocks(server.connect(), 0, 2 * MIB)
    server.stop()
    site.path("ssd1").unlink()
    client = server.start().connect()

    unreadable = model.unreadable_blocks(client, 0, 2 * MIB)
    ranges = as_json(server.larder("lost", "--json"))["volumes"][0]["ranges"]
    assert unreadable and unreadable == [
        at for offset, size in ranges for at in range(offset, offset + size, BLOCK)]
    rows = [line.split() for line in server.larder("lost", "--accept").stdout.splitlines()]
    assert all([str(offset), str(size)] in rows for offset, size in ranges)
    assert client.pread(BLOCK, unreadable[0]) == older[unreadable[0]:unreadable[0] + BLOCK]


def test_each_way_to_name_a_range_gives_the_same_tag(server):
    for line in ["1M 64K --class 0 --pin", "--pin --class=metadata 1M+64K", "class=0 pin 1m:65536",
                 "--offset 0x100000 --length 64KiB --class 0 --pin", "--range 1M 64K --class 0 --pin",
                 "--range 1M-1088K --class class0 --pin"]:
        server.larder("tag", *line.split())
        assert server.larder("tag", "--list").stdout.splitlines()[1].split() == [
            "1048576", "65536", "operator", "class=0", "pin"], line
        server.larder("tag", "--offset", "0", "--clear")
        assert as_json(server.larder("tag", "--list", "--json")) == []


def test_checkpoint_gives_a_current_backend_and_its_commands_status(site, server, model):
    server.larder("checkpoint", "--", "sh", "-c", "cp backend snapshot; exit 7", status=7)
    model.verify_file(site.path("snapshot"))
    assert "cannot run" in one_line(server.larder("checkpoint", "--", "./absent", status=1))
    assert not server.volume()["held"]


def start_checkpoint(server):
    """Its command prints its process id, and ends when a file named go appears."""
    process = spawn_larder(server.site, "checkpoint", "--run-dir", server.run_dir, "--",
                           "sh", "-c", "echo $$; until [ -e go ]; do sleep 0.01; done")
    pid = int(process.stdout.readline())
    assert server.volume()["held"]
    return process, pid


@pytest.mark.parametrize("victim", ["caller", "command"])
def test_a_hold_and_its_command_end_together(server, victim):
    process, command = start_checkpoint(server)
    os.kill(process.pid if victim == "caller" else command, signal.SIGKILL)
    process.communicate(timeout=PATIENCE_S)
    assert process.returncode != 0
    wait_until(lambda: not server.volume()["held"], "the release")


def test_a_checkpoint_fails_if_the_server_restarts_under_it(site, server):
    process, _ = start_checkpoint(server)
    server.crash()
    site.path("go").touch()
    assert "do not trust" in process.communicate(timeout=PATIENCE_S)[1]
    assert process.returncode == 1


def test_after_a_change_of_key_only_the_new_one_opens_the_array(site, model):
    for name in ("old", "new"):
        site.disk(name, data=name.encode() * 16).chmod(0o600)
    ssds = site.array(2, 16 * MIB, "--key-file", "old")
    server = site.serve(f"backend={site.disk('backend', data=model.data)}", *keys("ssd", ssds),
                        "key-file=old")
    server.larder("change-key", "new")
    model.verify(server.crash().connect())
    server.stop()
    assert "key" in site.larder("inspect", "--key-file", "old", *ssds, status=1).stderr
    site.larder("inspect", "--key-file", "new", *ssds)


def test_abandon_states_the_loss_and_acts_only_when_it_is_accepted(site, server):
    server.stop()
    for i in range(3):
        site.path(f"ssd{i}").unlink()
    arguments = server.command[2:]
    assert "1 MiB of dirty data is lost" in site.larder("abandon", *arguments, status=1).stdout
    assert "larder abandon" in site.refusal(server)
    site.larder("abandon", *arguments, "--accept")
    assert server.start().connect().pread(BLOCK, 0) == site.path("backend").read_bytes()[:BLOCK]
