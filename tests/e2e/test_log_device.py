"""log= keeps the extra copies of one SSD on a cheaper device."""

import pytest

from harness import MIB, wait_until
from model import Load, Model, first_difference


@pytest.fixture
def model():
    return Model(12 * MIB)


def serve_with_log(site, model, log, *settings):
    return site.serve(*site.cached(model, ssds=1, ssd_size=32 * MIB), f"log={log}", "destage=lazy",
                      "fault=true", *settings)


def write_dirty(server, model):
    client = server.connect()
    model.write_blocks(client, 0, 2 * MIB)
    client.flush()
    assert server.status()["dirty_bytes"] == 2 * MIB
    return client


def await_clean(server):
    wait_until(lambda: server.status()["dirty_bytes"] == 0, "the dirty data to be destaged")


def test_the_log_takes_the_copies_and_serves_no_hits(site, model):
    server = serve_with_log(site, model, site.disk("log", 16 * MIB))
    client = write_dirty(server, model)
    before = server.device("log")
    model.verify(client, 0, 2 * MIB)
    assert before["written_bytes"] >= 2 * MIB
    assert server.device("log")["read_bytes"] == before["read_bytes"]
    assert server.device("ssd0")["used_bytes"] < 3 * MIB


def test_dirty_data_goes_from_the_log_to_the_backend_when_the_ssd_dies(site, model):
    server = serve_with_log(site, model, site.disk("log", 16 * MIB))
    client = write_dirty(server, model)
    server.fault("ssd0", "fail")
    model.verify(client)
    await_clean(server)
    model.verify_file(site.path("backend"))
    model.mix(client, 50)


def test_a_remote_log_saves_flushed_data_from_a_power_cut_that_kills_the_ssd(site, model):
    log = site.remote("shelf", "file", site.disk("log", 16 * MIB))
    server = serve_with_log(site, model, log.uri())
    write_dirty(server, model)
    server.power_cut()
    site.path("ssd0").unlink()
    model.verify(server.start().connect())
    server.larder("drain")
    model.verify_file(site.path("backend"))


def test_writes_go_through_when_the_log_dies(site, model):
    server = serve_with_log(site, model, site.disk("log", 16 * MIB))
    client = write_dirty(server, model)
    server.fault("log", "fail")
    model.write_blocks(client, MIB, MIB)
    client.flush()
    await_clean(server)
    model.write_blocks(client, 4 * MIB, MIB)
    model.verify_file(site.path("backend"))


def test_a_small_log_is_reclaimed_by_destage(site, model):
    server = serve_with_log(site, model, site.disk("log", 8 * MIB))
    with Load(model, server.connect) as load:
        wait_until(lambda: load.advance() or server.device("log")["written_bytes"] > 24 * MIB)
    assert server.status()["state"] == "healthy"
    server.connect().flush()
    server.power_cut()
    site.path("ssd0").unlink()
    model.verify(server.start().connect())


def test_a_device_that_holds_a_file_system_is_not_taken_as_the_log(site, model):
    log = site.disk("log", 16 * MIB)
    site.run("mke2fs", "-q", "-t", "ext4", log)
    before = log.read_bytes()
    assert "ext4" in site.refusal(site.serve(*site.cached(model, ssds=1), f"log={log}", start=False))
    assert first_difference(log.read_bytes(), before) is None
