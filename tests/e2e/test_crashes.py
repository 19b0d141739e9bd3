"""Real processes that are killed, stopped and left by their clients."""

import contextlib
import mmap
import os
import random
import socket
import struct

import nbd
import pytest

from harness import BLOCK, KIB, MIB, PATIENCE_S, keys, wait_until
from model import Load, Model

CACHE = ["larder-array", "larder-cache"]


@pytest.mark.parametrize("mode", ["writeback", "writethrough", "ordered"])
def test_kill_9_under_load_loses_no_acknowledged_write(site, mode):
    model = Model(12 * MIB)
    server = site.stack(CACHE, "larder", *site.cached(model, 3, 4 * MIB), f"mode={mode}")
    for seed in range(4):
        with Load(model, server.connect, seed=seed, may_drop=True) as load:
            load.advance(10 + 25 * seed)
            server.kill()
        client = server.start().connect()
        load.settle(client)
        model.verify(client)
    server.control("drain")
    model.verify_file(site.path("backend"))


@pytest.mark.parametrize("target", ["spare page", "same row", "next row"])
def test_a_kill_in_the_middle_of_a_copy_into_staging_loses_nothing(site, target):
    """A random kill seldom lands there, so staging is made to look as if one had.

    A staged block is overwritten through the spare page, which follows two headers.
    """
    model = Model(MIB)
    server = site.serve(*site.cached(model, 2, 4 * MIB), "destage=lazy")
    client = server.connect()
    staging = server.run_dir / "staging"
    spare = mmap.PAGESIZE + BLOCK

    def overwrite_in_place():
        """Fails if a commit comes between the two writes."""
        model.write(client, 0, BLOCK)
        old = model.data[:BLOCK]
        model.write(client, 0, BLOCK)
        return staging.read_bytes()[spare:spare + BLOCK] == model.data[:BLOCK] and old

    old = wait_until(overwrite_in_place, "an overwrite in staging")
    server.kill()

    half = BLOCK // 2
    row = staging.read_bytes().index(model.data[:BLOCK], spare + BLOCK)
    unanswered = Model(half, seed=9).data
    at, data = {"spare page": (spare, unanswered), "same row": (row + half, old[half:]),
                "next row": (row + BLOCK, unanswered)}[target]
    with open(staging, "r+b") as file:
        file.seek(at)
        file.write(data)

    client = server.start().connect()
    model.verify(client)
    client.flush()
    model.verify(server.power_cut().start().connect())


def die_with_requests_in_flight(server, choose):
    """The kernel does to a killed client's socket what shutdown() does here."""
    client = nbd.NBD()
    with socket.socket(socket.AF_UNIX) as ours:
        ours.connect(str(server.socket))
        client.connect_socket(os.dup(ours.fileno()))
        for handle in range(32):
            offset = choose.randrange(0, 3 * MIB, BLOCK)
            ours.sendall(struct.pack(">IHHQQI", 0x25609513, 0, 0, handle, offset, 256 * KIB))
        ours.shutdown(socket.SHUT_RDWR)


def test_200_killed_clients_cost_another_client_no_data(site):
    model = Model(4 * MIB)
    server = site.serve(*site.cached(model, 2, 4 * MIB))
    choose = random.Random(5)

    def attempt(step):
        """nbdkit before 1.34 may abort at any of them, and is then restarted."""
        def succeeds():
            try:
                step()
            except (nbd.Error, OSError):
                return False
            return True
        wait_until(succeeds, "the server to be back")

    for _ in range(200):
        offset = choose.randrange(0, model.size, BLOCK)
        attempt(lambda: model.write(server.connect(), offset, BLOCK))
        attempt(lambda: die_with_requests_in_flight(server, choose))
    attempt(lambda: model.verify(server.connect()))


@pytest.mark.parametrize("supervised", [False, True])
def test_sigterm_makes_unflushed_writes_durable_with_a_client_idle(site, supervised):
    model = Model(4 * MIB)
    settings = *site.cached(model), "destage=lazy"
    server = site.serve(*settings) if supervised else site.stack(CACHE, "larder", *settings)
    client = server.connect()
    model.write_blocks(client, 0, MIB)
    server.stop()
    assert not list(server.run_dir.iterdir())
    assert "error" not in server.log()
    model.verify(server.start().connect())
    assert server.status()["dirty_bytes"] == MIB


@pytest.mark.threads
def test_sigterm_under_load_fails_no_request_and_loses_none(site):
    model = Model(6 * MIB)
    server = site.serve(*site.cached(model, 3, 4 * MIB))
    with Load(model, server.connect, may_drop=True) as load:
        load.advance()
        server.stop()
    client = server.start().connect()
    load.settle(client)
    model.verify(client)


def pausable(site, name, path):
    return site.remote(name, "--filter=pause", "file", path,
                       f"pause-control={site.path(name + '.pause')}")


@contextlib.contextmanager
def paused(site, name):
    with socket.socket(socket.AF_UNIX) as switch:
        switch.connect(str(site.path(name + ".pause")))
        switch.sendall(b"p")
        assert switch.recv(1) == b"P"
        yield
        switch.sendall(b"r")
        assert switch.recv(1) == b"R"


@pytest.mark.parametrize("plugin", ["larder", "nbd"])
def test_sigterm_does_not_wait_for_a_backend_that_hangs(site, plugin):
    model = Model(4 * MIB)
    nas = pausable(site, "nas", site.disk("backend", data=model.data))
    server = site.stack(CACHE, plugin, nas.uri(), *keys("ssd", site.array(2)), "destage=lazy")
    client = server.connect()
    model.write_blocks(client, 0, MIB)

    with paused(site, "nas"):
        client.aio_pread(nbd.Buffer(BLOCK), 3 * MIB)
        model.verify(client, 0, BLOCK)
        server.stop()
    (server.run_dir / "staging").unlink(missing_ok=True)
    model.verify(server.start().connect())


def test_sigterm_ends_the_server_though_an_ssd_hangs_for_good(site):
    """Three servers wait out their limits together."""
    def with_a_node(name, *settings):
        model = Model(MIB)
        local, remote = site.array(2, 4 * MIB, prefix=name)
        node = pausable(site, f"{name}-node", remote)
        return model, site.stack(CACHE, "larder", site.disk(f"{name}.img", data=model.data),
                                 f"ssd={local}", f"ssd={node.uri()}", "destage=lazy", *settings,
                                 name=name)

    rigs = {"hurried": with_a_node("hurried", "ssd-timeout=1h"),
            "endless": with_a_node("endless", "ssd-timeout=off")}
    hurried, endless = (server for _, server in rigs.values())
    silent = pausable(site, "silent", site.disk("silent.img", MIB))
    starting = site.stack(CACHE, "larder", silent.uri(), *keys("ssd", site.array(1, 4 * MIB)),
                          "backend-timeout=off", name="starting", start=False)

    with paused(site, "hurried-node"), paused(site, "endless-node"), paused(site, "silent"):
        for model, server in rigs.values():
            model.write(server.connect(), 0, BLOCK)
        processes = [hurried.process, endless.process, site.spawn(*starting.command)]
        wait_until((starting.run_dir / "lock").exists, "the start to get under way")
        for process in processes:
            process.terminate()
        assert [process.wait(PATIENCE_S) for process in processes] == [0, 1, 1]

    assert "serve again before a reboot" in endless.log()
    (hurried.run_dir / "staging").unlink(missing_ok=True)
    for model, server in rigs.values():
        model.verify(server.start().connect())


def test_sigterm_waits_for_the_only_ssd_though_it_is_slow(site):
    model = Model(MIB)
    (ssd,) = site.array(1, 4 * MIB)
    node = site.serve(f"backend={ssd}", "fault=true", name="node")
    server = site.serve(f"backend={site.disk('backend', data=model.data)}", f"ssd={node.uri()}",
                        "destage=lazy")
    model.write(server.connect(), 0, BLOCK)
    node.fault("backend", "delay 2300ms on=flush count=1")
    assert "is out" not in server.stop().log()
    (server.run_dir / "staging").unlink(missing_ok=True)
    model.verify(server.start().connect())


def test_staging_from_before_a_reboot_is_ignored(site):
    model = Model(4 * MIB)
    server = site.serve(*site.cached(model), "destage=lazy")
    client = server.connect()
    model.write_blocks(client, 0, MIB)
    client.flush()
    server.kill()

    staging = server.run_dir / "staging"
    with open(staging, "r+b") as file:
        file.seek(16)
        file.write(b"some other boot!")
        file.seek(BLOCK)
        file.write(Model(min(staging.stat().st_size - BLOCK, MIB), seed=9).data)
    model.verify(server.start().connect())


def test_a_refused_start_leaves_staging_for_the_next(site):
    model = Model(4 * MIB)
    server = site.serve(*site.cached(model), "destage=lazy")
    model.write_blocks(server.connect(), 0, 64 * KIB, BLOCK)
    server.kill()
    site.path("backend").rename(site.path("away"))
    assert "backend" in site.refusal(server)
    site.path("away").rename(site.path("backend"))
    assert "memory" in site.refusal(server, "memory-limit=64K")
    model.verify(server.start().connect())


def test_another_array_in_the_same_run_directory_costs_the_first_nothing(site):
    def crashed(name, seed):
        model = Model(MIB, seed=seed)
        backend = site.disk(f"{name}.img", data=model.data)
        server = site.serve(f"backend={backend}", *keys("ssd", site.array(1, 4 * MIB, prefix=name)),
                            "destage=lazy")
        server.control("set", settings=[f"sequential-cutoff={seed}M"])
        model.write(server.connect(), 0, 2 * BLOCK)
        return model, server.kill(), seed

    rigs = [crashed("first", 1), crashed("second", 2)]
    for model, server, seed in rigs:
        model.verify(server.start().connect())
        assert f"sequential-cutoff={seed}M stays in force" in server.log()
        server.stop()
    assert "another array left unflushed writes" in server.log()
    assert not list(server.run_dir.iterdir())


def test_staging_of_another_size_is_refused_and_kept(site):
    model = Model(MIB)
    server = site.serve(*site.cached(model, 1, 4 * MIB), "destage=lazy")
    model.write(server.connect(), 0, BLOCK)
    staging = server.kill().run_dir / "staging"
    size = staging.stat().st_size
    os.truncate(staging, size + BLOCK)
    assert "another version" in site.refusal(server)
    os.truncate(staging, size)
    model.verify(server.start().connect())
