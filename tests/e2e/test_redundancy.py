"""SSDs that fail, through the fault filter, and the commands that mend the array."""

import errno
import itertools
import shutil

import nbd
import pytest

from harness import BLOCK, KIB, MIB, Refused, error_of, keys, wait_until
from model import Load, Model


def serve(site, ssds, *settings, size=8 * MIB):
    model = Model(size)
    return model, site.serve(*site.cached(model, ssds, 8 * MIB), "fault=true", "destage=lazy",
                             *settings)


def write_flushed(model, server, size=MIB):
    client = server.connect()
    model.write_blocks(client, 0, size)
    client.flush()
    return client


def wait_for_state(server, name, state):
    """An SSD is found out only when it is used."""
    def reached():
        server.control("scrub")
        return server.device(name)["state"] == state
    wait_until(reached, f"{name} to be {state}")


@pytest.mark.parametrize("action", ["fail", "write-error", "flush-error", "enospc", "hang"])
def test_clients_carry_on_while_an_ssd_is_taken_out(site, action):
    model, server = serve(site, 3, "ssd-timeout=1s" if action == "hang" else "ssd-timeout=60s")
    with Load(model, server.connect) as load:
        load.advance()
        server.fault("ssd1", action)
        wait_until(lambda: load.advance(10) or server.device("ssd1")["state"] == "failed")
    assert server.status()["lost_bytes"] == 0
    assert "ssd1" in server.log()
    model.verify(server.connect())


@pytest.mark.parametrize("missing", itertools.combinations(range(4), 2))
def test_dirty_data_survives_a_power_cut_with_any_two_ssds(site, missing):
    model, server = serve(site, 4)
    write_flushed(model, server)
    server.power_cut()
    for i in missing:
        site.path(f"ssd{i}").unlink()
    model.verify(server.start().connect())
    assert server.status()["state"] in ("degraded", "rebuilding")
    assert [server.device(f"ssd{i}")["state"] for i in missing] == ["missing"] * 2


def test_past_the_tolerance_exactly_the_lost_blocks_give_eio(site):
    model, server = serve(site, 4, "class1=none")
    old = bytes(model.data)
    write_flushed(model, server, 2 * MIB)
    server.stop()
    site.path("ssd1").unlink()
    client = server.start().connect()

    failed = model.unreadable_blocks(client, 0, 2 * MIB)
    assert 0 < len(failed) < 2 * MIB // BLOCK
    ranges = server.control("lost")["volumes"][0]["ranges"]
    assert failed == [at for offset, size in ranges for at in range(offset, offset + size, BLOCK)]
    status = server.status()
    assert (status["state"], status["lost_bytes"]) == ("failed", len(failed) * BLOCK)
    assert server.control("query")["range"]["lost_bytes"] == len(failed) * BLOCK

    model.write(client, failed.pop(), BLOCK)
    assert model.unreadable_blocks(server.crash().connect(), 0, 2 * MIB) == failed
    server.larder("lost", "--accept")
    for at in failed:
        model.data[at:at + BLOCK] = old[at:at + BLOCK]
    model.verify(server.power_cut().start().connect())


@pytest.mark.parametrize("dirty", [False, True])
def test_rotten_blocks_are_read_from_elsewhere(site, dirty):
    model, server = serve(site, 3)
    client = write_flushed(model, server)
    if not dirty:
        server.control("drain")
    server.stop().start()
    server.fault("ssd0", "rot rate=25%")
    client = server.connect()
    model.verify(client)
    server.control("scrub")
    assert server.device("ssd0")["checksum_errors"] > 0
    assert server.status()["lost_bytes"] == 0
    model.verify(client)


def test_a_stale_ssd_that_returns_is_not_trusted(site):
    model, server = serve(site, 3)
    write_flushed(model, server)
    server.stop()
    site.path("ssd0").rename(site.path("away"))
    write_flushed(model, server.start())
    server.stop()
    site.path("away").rename(site.path("ssd0"))
    model.verify(server.start().connect())


def test_with_no_ssd_left_and_nothing_dirty_requests_pass_through(site):
    model, server = serve(site, 2, "mode=writethrough")
    client = write_flushed(model, server)
    server.fault("ssd0", "fail")
    server.fault("ssd1", "fail")
    write_flushed(model, server)
    assert server.status()["passing_through"]
    model.verify(client)
    model.verify_file(site.path("backend"))

    # The SSDs come back with their old blocks, which must not be served.
    model.verify(server.power_cut().start().connect())


def test_without_a_state_dir_the_last_ssd_takes_writing_with_it(site):
    site.disk("in-the-way", 0)
    model, server = serve(site, 1, "mode=writethrough", f"state-dir={site.path('in-the-way/s')}")
    assert "state-dir" in server.log()
    client = write_flushed(model, server)
    server.fault("ssd0", "fail")
    model.verify(client)
    wait_until(lambda: error_of(model.write, client, 0, BLOCK, nbd.CMD_FLAG_FUA), "the failure")
    assert error_of(client.pwrite, bytes(BLOCK), 0) == errno.EIO
    model.verify(client, BLOCK)


def test_an_ssd_that_a_spare_relieved_may_stay_listed_though_it_is_wiped(site):
    model, server = serve(site, 2, f"spare={site.disk('spare', 8 * MIB)}")
    write_flushed(model, server)
    server.fault("ssd1", "fail")
    wait_until(lambda: server.control("scrub") and server.device("ssd1")["path"].endswith("spare"))
    server.larder("wait")
    server.stop()
    site.disk("ssd1", 8 * MIB)
    assert server.start().status()["state"] == "healthy"


def test_a_spare_is_taken_and_found_again(site):
    model, server = serve(site, 3, f"spare={site.disk('spare', 8 * MIB)}")
    write_flushed(model, server)
    server.fault("ssd2", "fail")
    wait_until(lambda: server.control("scrub") and server.device("ssd2")["path"].endswith("spare"))
    server.larder("wait")
    assert server.status()["state"] == "healthy"
    server.power_cut()
    for name in ("ssd0", "ssd1", "ssd2"):
        site.path(name).unlink()
    model.verify(server.start().connect())


def test_a_spare_is_added_kept_over_a_crash_and_removed(site):
    _, server = serve(site, 2)
    assert server.control("add", device=site.disk("spare", 8 * MIB), spare=True)["name"] == "spare0"
    assert server.crash().device("spare0")["state"] == "spare"
    server.larder("remove", "spare0")
    assert "spare0" not in [each["name"] for each in server.crash().status()["devices"]]


def test_a_spare_that_was_put_to_another_use_after_a_crash_is_left_alone(site):
    _, server = serve(site, 2)
    [spare] = site.array(1, 8 * MIB, prefix="used")
    server.larder("add", "--spare", "--force", spare)
    assert server.crash().device("spare0")["state"] == "spare"

    server.kill()
    site.larder("format", "--force", spare)
    assert "spare0" not in [each["name"] for each in server.start().status()["devices"]]
    assert "no longer a spare" in server.log()


@pytest.mark.threads
def test_ssds_are_added_replaced_and_removed_under_load(site):
    model, server = serve(site, 3)
    with Load(model, server.connect) as load:
        for command in (["add", site.disk("fourth", 12 * MIB)],
                        ["replace", "ssd1", site.disk("fifth", 8 * MIB)], ["remove", "ssd0"]):
            load.advance()
            server.larder(*command)
            server.larder("wait")

    # The command line still lists the first three.
    model.verify(server.crash().connect())
    model.verify(server.stop().start().connect())
    status = server.status()
    assert status["state"] == "healthy"
    assert {each["name"]: each["path"] for each in status["devices"] if each["role"] == "ssd"} == {
        "ssd1": str(site.path("fifth")), "ssd2": str(site.path("ssd2")),
        "ssd3": str(site.path("fourth"))}


def test_the_only_ssd_is_replaced_and_its_successor_found_again(site):
    model, server = serve(site, 1)
    write_flushed(model, server)
    server.larder("replace", "ssd0", site.disk("new", 8 * MIB))
    server.larder("wait")
    server.stop()
    site.path("ssd0").unlink()
    model.verify(server.start().connect())


@pytest.mark.parametrize("new_file", [False, True])
def test_a_failed_ssd_is_replaced_under_its_own_path(site, new_file):
    model, server = serve(site, 3)
    write_flushed(model, server)
    server.fault("ssd1", "fail")
    wait_for_state(server, "ssd1", "failed")
    if new_file:
        site.path("ssd1").unlink()
        site.disk("ssd1", 8 * MIB)
    else:
        server.fault("ssd1", "clear")
    server.larder("replace", "ssd1", site.path("ssd1"))
    server.larder("wait")
    assert server.stop().start().status()["state"] == "healthy"
    model.verify(server.connect())


def test_removing_a_failed_ssd_spares_its_device_that_has_joined_as_another(site):
    model, server = serve(site, 3)
    write_flushed(model, server)
    for name in "ssd1", "ssd2":
        server.fault(name, "fail")
        wait_for_state(server, name, "failed")
    server.fault("ssd1", "clear")
    server.larder("replace", "ssd2", site.path("ssd1"))
    server.larder("remove", "ssd1")
    server.larder("wait")
    write_flushed(model, server)
    model.verify(server.connect())
    assert server.stop().start().status()["state"] == "healthy"


def test_an_ssd_that_dropped_out_is_taken_back(site):
    model, server = serve(site, 3)
    write_flushed(model, server)
    server.fault("ssd1", "fail")
    wait_for_state(server, "ssd1", "failed")
    write_flushed(model, server)
    server.fault("ssd1", "clear")
    wait_until(lambda: "the state is now" in server.log(), "the change to be logged")
    assert server.control("add", device=site.path("ssd1"))["name"] == "ssd1"
    server.larder("wait")
    assert server.status()["state"] == "healthy"
    wait_until(lambda: "the state is now healthy" in server.log(), "the recovery to be logged")
    model.verify(server.connect())


def test_remove_refuses_what_would_lose_data(site):
    model, server = serve(site, 1)
    write_flushed(model, server)
    server.fault("backend", "fail")
    server.larder("remove", "ssd0", status=1)
    model.verify(server.connect(), 0, MIB)


def test_a_device_that_holds_something_is_overwritten_only_by_force(site):
    _, server = serve(site, 2)
    used = site.disk("used", 8 * MIB)
    site.run("mke2fs", "-q", "-t", "ext4", used)
    before = used.read_bytes()
    (foreign,) = site.array(1, prefix="foreign")

    for path, reason in [(used, "ext4.*--force"), (foreign, "another Larder array"),
                         (site.path("backend"), "one role"), (site.path("ssd0"), "one role")]:
        with pytest.raises(Refused, match=reason):
            server.control("add", device=path)
        with pytest.raises(Refused, match=reason):
            server.control("replace", name="ssd1", device=path)
    server.stop()
    for key in ("spare", "log"):
        assert "ext4" in site.refusal(server, f"{key}={used}")
    assert used.read_bytes() == before
    server.start().larder("add", "--force", used)


def test_the_log_saves_dirty_data_when_the_only_ssd_dies(site):
    model, server = serve(site, 1, f"log={site.disk('log', 16 * MIB)}")
    write_flushed(model, server)
    server.power_cut()
    site.path("ssd0").unlink()
    server.start().larder("drain")
    model.verify_file(site.path("backend"))


def test_a_tagged_range_keeps_its_class_over_a_restart(site):
    model, server = serve(site, 4)
    server.larder("tag", "0", "256K", "--class", "0")
    model.read_blocks(server.stop().start().connect(), 0, 512 * KIB)
    wait_until(lambda: server.control("query", size_bytes=512 * KIB)["range"]["class_bytes"][0]
               == 256 * KIB, "the class")


def test_a_changed_key_is_found_after_a_crash_and_needed_after_a_stop(site):
    old, new = site.disk("old.key", data=b"o" * 32), site.disk("new.key", data=b"n" * 32)
    for path in (old, new):
        path.chmod(0o600)
    model = Model(2 * MIB)
    ssds = site.array(2, 8 * MIB, "--key-file", old)
    server = site.serve(f"backend={site.disk('backend', data=model.data)}", *keys("ssd", ssds),
                        f"key-file={old}", "destage=lazy")
    write_flushed(model, server)
    server.control("change-key", key_file=new)
    model.verify(server.crash().connect())
    assert "key" in site.refusal(server.stop())
    shutil.copy(new, old)
    model.verify(server.start().connect())
