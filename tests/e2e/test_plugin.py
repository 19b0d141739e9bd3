"""The plugin with no cache, and the fault filter by itself."""

import errno

import nbd
import pytest

from harness import BLOCK, KIB, MIB, SHORT_BACKEND_TIMEOUT, Refused, error_of, keys, wait_until
from model import Load, Model, extents


def test_a_file_of_odd_size_takes_every_kind_of_request(site):
    model = Model(3 * MIB + 123)
    backend = site.disk("backend", data=model.data)
    server = site.stack([], "larder", backend)
    client = server.connect()
    assert client.get_size() == model.size
    assert client.can_multi_conn() and client.can_fua() and client.can_fast_zero()

    model.mix(client, 400)
    server.stop()
    model.verify_file(backend)


def test_a_remote_export_takes_every_kind_of_request(site):
    model = Model(3 * MIB)
    backend = site.disk("backend", data=model.data)
    nas = site.remote("nas", "file", backend)
    server = site.stack([], "larder", f"backend={nas.uri()}")
    model.mix(server.connect(), 400)
    server.control("drain")
    model.verify_file(backend)


def test_holes_are_reported(site):
    client = site.stack([], "larder", site.disk("backend", 4 * MIB)).connect()
    client.pwrite(b"x" * BLOCK, 2 * MIB)
    data = [(at, size) for at, size, flags in extents(client, 0, 4 * MIB) if not flags]
    assert len(data) == 1 and data[0][0] == 2 * MIB and data[0][1] < 2 * MIB + 1


def test_status_counts_requests_and_says_where_to_connect(site):
    server = site.stack([], "larder", site.disk("backend", MIB))
    client = server.connect()
    for i in range(10):
        client.pwrite(bytes([i]) * BLOCK, i * BLOCK)
    client.pread(512, 0)
    client.flush()

    status = server.control("status", histograms=True)["status"]
    assert (status["state"], status["array"], status["layers"]) == ("healthy", None, ["plugin"])
    assert status["nbd"]["socket"] == str(server.socket)
    (volume,) = status["volumes"]
    assert (volume["uri"], volume["connections"]) == (server.uri(), 1)
    counts = {kind: (each["count"], each["bytes"]) for kind, each in volume["requests"].items()}
    assert counts == {"read": (1, 512), "write": (10, 10 * BLOCK), "flush": (1, 0),
                      "trim": (0, 0), "zero": (0, 0)}
    assert sum(count for _, count in volume["requests"]["write"]["histogram"]) == 10
    assert server.device("backend")["written_bytes"] == 10 * BLOCK


def test_a_raid_is_repaired_with_no_filter(site):
    members = site.raid(5, 3, 4 * MIB)
    server = site.stack([], "larder", *keys("member", members))
    client = server.connect()
    model = Model(client.get_size(), blank=True)
    model.mix(client, 200)
    server.stop()

    members[1].unlink()
    model.verify(server.start().connect())
    assert server.status()["state"] == "degraded"
    assert server.device("member1")["state"] == "missing"
    server.larder("replace", "member1", site.disk("new", 4 * MIB))
    server.larder("wait")
    assert server.status()["state"] == "healthy"
    assert server.control("scrub")["scrub"]["repaired_blocks"] == 0
    server.stop()

    # The replacement is found again, though the command line does not name it.
    members[0].unlink()
    model.verify(server.start().connect())


@pytest.mark.parametrize("plugin", ["larder", "file"])
def test_the_fault_filter_works_alone(site, plugin):
    model = Model(2 * MIB)
    server = site.stack(["larder-fault"], plugin, site.disk("backend", data=model.data))
    client = server.connect()
    model.mix(client, 100)

    server.larder("fault", "backend", "read-error", "range=1M+8K")
    assert model.unreadable_blocks(client, MIB - 64 * KIB, 128 * KIB) == [MIB, MIB + BLOCK]
    server.fault("backend", "enospc")
    assert error_of(client.pwrite, b"x", 0) == errno.ENOSPC
    server.fault("backend", "clear")
    model.verify(client)


def test_a_fault_fires_at_the_request_that_a_key_names(site):
    server = site.stack(["larder-fault"], "memory", "1M", "fault-rule=backend fail at=3")
    client = server.connect()
    assert [error_of(client.pread, 512, 0) for _ in range(4)] == [0, 0, errno.EIO, errno.EIO]


def test_faults_cannot_be_switched_on_without_the_filter(site):
    server = site.stack([], "larder", site.disk("backend", MIB))
    with pytest.raises(Refused, match="larder-fault"):
        server.fault("backend", "fail")
    assert "--filter=larder-fault" in site.refusal(server.stop(), "fault-rule=backend fail")


def test_a_time_out_reaches_the_client_as_eio(site):
    nas = site.remote("nas", "memory", "1M")
    client = site.stack([], "larder", f"backend={nas.uri()}", SHORT_BACKEND_TIMEOUT).connect()
    nas.kill()
    assert error_of(client.pread, 512, 0) == errno.EIO
    nas.start()
    wait_until(lambda: error_of(client.pread, 512, 0) == 0, "the reconnect")


def test_a_raid_member_that_hangs_is_taken_out_after_the_backend_timeout(site):
    server = site.stack(["larder-fault"], "larder", *keys("member", site.raid(5, 3, 4 * MIB)),
                        SHORT_BACKEND_TIMEOUT)
    client = server.connect()
    model = Model(MIB, blank=True)
    model.write_blocks(client, 0, MIB)
    server.fault("member1", "hang")
    model.verify(client)
    assert server.device("member1")["state"] == "failed"


def test_sigterm_under_load_drops_connections_and_fails_no_request(site):
    model = Model(3 * MIB)
    server = site.stack([], "larder", site.disk("backend", data=model.data))
    with Load(model, server.connect, may_drop=True) as load:
        load.advance()
        server.stop()
    client = server.start().connect()
    load.settle(client)
    model.verify(client)


def test_an_unknown_export_is_refused(site):
    server = site.stack([], "larder", site.disk("backend", MIB))
    with pytest.raises(nbd.Error):
        server.connect("other")
