"""A backend on another server: connections that drop, writes that it loses, and TLS."""

import errno
import secrets

import nbd
import pytest

from harness import KIB, MIB, SHORT_BACKEND_TIMEOUT, Refused, error_of, keys, wait_until
from model import Load, Model


@pytest.fixture
def model():
    return Model(12 * MIB)


def forgetful_remote(site, model):
    """It keeps unflushed writes to itself, and so loses them when it is killed."""
    site.env["TMPDIR"] = str(site.folder)
    return site.remote("nas", "--filter=cache", "file", site.disk("nas.img", data=model.data),
                       "cache=writeback")


def test_a_flush_fails_for_writes_that_the_remote_lost(site, model):
    nas = forgetful_remote(site, model)
    client = site.serve(f"backend={nas.uri()}").connect()
    model.write(client, 0, 64 * KIB)
    client.flush()
    nas.kill().start()
    model.verify(client)
    client.flush()

    client.pwrite(b"lost", MIB)
    nas.kill().start()
    assert error_of(client.flush) == errno.EIO
    model.verify(client)


@pytest.mark.parametrize("cached", [False, True])
def test_a_drain_and_the_client_both_hear_of_writes_that_the_backend_dropped(site, cached):
    backend, ssd = site.cached(Model(MIB), 1, 4 * MIB)
    server = site.serve(backend, *([ssd, "mode=writethrough"] if cached else []), "fault=true")
    client = server.connect()
    for _ in range(2):
        server.fault("backend", "flush-error")
        client.pwrite(b"unflushed", 0)
        with pytest.raises(Refused, match="dropped unflushed writes" if cached else "cannot flush"):
            server.control("drain")
        server.fault("backend", "clear")
        server.control("drain")
    assert error_of(client.flush) == errno.EIO
    client.flush()

    # With nothing unflushed there is nothing to drop.
    server.fault("backend", "flush-error")
    server.larder("drain", status=None)
    server.fault("backend", "clear")
    client.flush()


def test_a_drain_hears_of_a_drop_that_background_work_met(site):
    server = site.serve(*site.cached(Model(MIB), 1, 4 * MIB), "mode=writethrough", "fault=true")
    server.fault("backend", "flush-error")
    server.connect().pwrite(b"unflushed", 0)
    wait_until(lambda: any(each["fired"] for each in server.control("fault")["faults"]), "a flush")
    server.fault("backend", "clear")
    assert "dropped unflushed writes" in server.larder("drain", status=1).stderr
    server.larder("drain")


@pytest.mark.threads
def test_dirty_data_outlasts_a_remote_that_keeps_losing_writes(site, model):
    nas = forgetful_remote(site, model)
    server = site.serve(f"backend={nas.uri()}", *keys("ssd", site.array(2, 8 * MIB)))
    with Load(model, server.connect) as load:
        for _ in range(4):
            destaged = server.volume()["backend_written_bytes"]
            wait_until(lambda: load.advance(5) or server.volume()["backend_written_bytes"] > destaged)
            nas.kill().start()
            load.advance(20)
    model.verify(server.connect())
    wait_until(lambda: server.larder("drain", status=None).returncode == 0, "a drain that works")
    nas.kill()
    model.verify_file(site.path("nas.img"))


def test_a_dead_remote_costs_only_misses_and_few_log_lines(site, model):
    nas = site.remote("nas", "file", site.disk("nas.img", data=model.data))
    server = site.serve(f"backend={nas.uri()}", *keys("ssd", site.array()), SHORT_BACKEND_TIMEOUT,
                        "destage=lazy")
    client = server.connect()
    model.read_blocks(client, 0, MIB)
    nas.kill()

    assert {error_of(client.pread, 512, 8 * MIB) for _ in range(200)} == {errno.EIO}
    model.write(client, 4 * MIB, 64 * KIB)
    client.flush()
    model.verify(client, 0, MIB)
    with pytest.raises(Refused):
        server.control("drain")
    assert server.status()["dirty_bytes"] == 64 * KIB
    assert len(server.log().splitlines()) < 20

    nas.start()
    wait_until(lambda: server.larder("drain", status=None).returncode == 0, "a drain that works")
    model.verify_file(site.path("nas.img"))


def test_another_disk_at_the_same_address_is_not_written(site, model):
    nas = site.remote("nas", "file", site.disk("nas.img", data=model.data))
    server = site.serve(f"backend={nas.uri()}", SHORT_BACKEND_TIMEOUT)
    client = server.connect()
    nas.kill()
    other = site.disk("nas.img", 4 * MIB)
    nas.start()
    assert error_of(client.pwrite, b"stray", 0) == errno.EIO
    wait_until(lambda: error_of(client.pread, 1, 0) and "size has changed" in server.log())
    assert not any(other.read_bytes())


def test_tls_protects_both_sides_and_no_key_is_shown(site, model):
    key, other_key = secrets.token_hex(32), secrets.token_hex(32)
    psk = site.disk("psk", data=f"larder:{key}\n".encode())
    wrong = site.disk("wrong", data=f"larder:{other_key}\n".encode())
    nas = site.remote("nas", "--tls=require", f"--tls-psk={psk}", "file",
                      site.disk("nas.img", data=model.data))

    def secure_uri(server, key_file):
        return f"nbds+unix://larder@/?socket={server.socket}&tls-psk-file={key_file}"

    def connect(key_file):
        client = nbd.NBD()
        client.set_uri_allow_local_file(True)
        client.connect_uri(secure_uri(server, key_file))
        return client

    for uri in (nas.uri(), secure_uri(nas, wrong)):
        assert "cannot connect" in site.refusal(site.serve(f"backend={uri}", start=False))
    server = site.serve(f"backend={secure_uri(nas, psk)}", *keys("ssd", site.array()),
                        f"tls-psk={psk}")
    assert error_of(server.connect) and error_of(connect, wrong)

    client = connect(psk)
    model.write_blocks(client, 0, MIB)
    nas.kill().start()
    model.verify(client)
    wait_until(lambda: server.larder("drain", status=None).returncode == 0, "a drain that works")
    model.verify_file(site.path("nas.img"))
    assert key not in server.log() + str(server.status())
