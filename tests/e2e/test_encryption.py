"""An array made with --key-file."""

import hashlib
import random

import pytest

from harness import BLOCK, MIB, keys
from model import Model


@pytest.fixture
def model():
    return Model(8 * MIB)


def make_key(site, name):
    path = site.disk(name, data=random.Random(name).randbytes(32))
    path.chmod(0o600)
    return path


def encrypted(site, model, ssds=2):
    """A server that is yet to be started with a key, and its SSDs."""
    paths = site.array(ssds, 16 * MIB, "--key-file", make_key(site, "key"))
    server = site.serve(f"backend={site.disk('backend', data=model.data)}", *keys("ssd", paths),
                        "destage=lazy", start=False)
    return server, paths


def fill(server, model):
    """Leaves dirty blocks, part of a block, and clean blocks on the SSDs."""
    client = server.connect()
    model.write_blocks(client, 0, MIB)
    model.write(client, 3 * MIB, 512)
    model.read_blocks(client, MIB, MIB)
    client.flush()
    return client


def digests(paths):
    return [hashlib.sha256(path.read_bytes()).digest() for path in paths]


def sectors_of(data):
    return {bytes(data[at:at + 32]) for at in range(0, len(data), 512)}


def test_no_ssd_or_log_holds_plaintext(site, model):
    name = "a-volume-with-a-telling-name"
    key = make_key(site, "key")
    backend = site.disk("backend", data=model.data)
    found = {}
    for kind, options in {"plain": [], "secret": ["--key-file", key]}.items():
        paths = [*site.array(2, 16 * MIB, *options, prefix=kind), site.disk(f"{kind}log", 16 * MIB)]
        server = site.serve(f"volume.{name}.backend={backend}", *keys("ssd", paths[:2]),
                            f"log={paths[2]}", *keys("key-file", options[1:]))
        client = server.connect(name)
        model.write_blocks(client, 0, MIB)
        model.read_blocks(client, MIB, MIB)
        client.flush()
        server.larder("drain")
        server.stop()
        stored = [path.read_bytes() for path in paths]
        found[kind] = [(name.encode() in each, bool(sectors_of(each) & sectors_of(model.data)))
                       for each in stored]
        assert not any(key.read_bytes() in each for each in stored)
    assert found == {"plain": [(True, True)] * 3, "secret": [(False, False)] * 3}


def test_encrypted_data_survives_a_crash_a_power_cut_and_a_lost_ssd(site, model):
    server, paths = encrypted(site, model, ssds=3)
    key = f"key-file={site.path('key')}"
    model.mix(server.start(key).connect(), 200)
    client = server.crash().connect()
    model.verify(client)
    client.flush()
    server.power_cut()
    paths[1].unlink()
    model.verify(server.start(key).connect())
    server.larder("drain")
    model.verify_file(site.path("backend"))


def test_a_wrong_missing_or_exposed_key_is_refused_with_nothing_written(site, model):
    server, paths = encrypted(site, model)
    key = site.path("key")
    fill(server.start(f"key-file={key}"), model)
    server.kill()
    before = digests([*paths, site.path("backend")])

    assert "wrong key" in site.refusal(server, f"key-file={make_key(site, 'other')}")
    assert "key-file=" in site.refusal(server)
    key.chmod(0o644)
    assert "chmod 600" in site.refusal(server, f"key-file={key}")
    assert digests([*paths, site.path("backend")]) == before
    key.chmod(0o400)
    model.verify(server.start(f"key-file={key}").connect())


def tamper(path):
    """Flips one bit in each block."""
    data = bytearray(path.read_bytes())
    data[1000::BLOCK] = bytes(byte ^ 1 for byte in data[1000::BLOCK])
    with open(path, "r+b") as file:
        file.write(data)


@pytest.mark.parametrize("copies_left", [1, 0])
def test_tampering_is_treated_as_corruption(site, model, copies_left):
    server, paths = encrypted(site, model)
    key = f"key-file={site.path('key')}"
    fill(server.start(key), model)
    client = server.stop().start(key).connect()
    for path in paths[copies_left:]:
        tamper(path)

    unreadable = model.unreadable_blocks(client, 0, 2 * MIB)
    assert sum(server.device(name)["checksum_errors"] for name in ("ssd0", "ssd1")) > 0
    assert bool(unreadable) == (copies_left == 0)


def test_the_key_changes_without_rewriting_data(site, model):
    server, _ = encrypted(site, model)
    old, new = site.path("key"), make_key(site, "new")
    fill(server.start(f"key-file={old}"), model)
    written = server.status()["array"]["flash_written_bytes"]
    server.larder("change-key", new)
    assert server.status()["array"]["flash_written_bytes"] - written < MIB // 2

    server.power_cut()
    assert "key" in site.refusal(server, f"key-file={old}")
    model.verify(server.start(f"key-file={new}").connect())
    assert server.status()["dirty_bytes"] >= MIB
