"""larder-fault by itself, as a tool over a stock plugin."""

import concurrent.futures
import errno
import json
import time

from harness import BLOCK, KIB, MIB, error_of, wait_until
from model import Model


def faulty(site, *settings, start=True):
    return site.stack(["larder-fault"], "memory", "4M", *settings, start=start)


def test_a_script_repeats_from_its_seed(site):
    script = site.disk("faults", data=b"backend read-error rate=50%\nbackend clear at=41\n")

    def failures(seed):
        server = faulty(site, f"fault-script={script}", f"fault-seed={seed}")
        client = server.connect()
        codes = [error_of(client.pread, 512, 0) for _ in range(60)]
        server.kill()
        return codes

    first = failures(5)
    assert errno.EIO in first[:40] and 0 in first[:40] and not any(first[40:])
    assert failures(5) == first != failures(6)


def test_a_mistake_in_a_rule_is_refused_at_the_start(site):
    script = site.disk("faults", data=b"backend fail\nbackend delay soon\n")
    assert "faults:2" in site.refusal(faulty(site, f"fault-script={script}", start=False))
    assert "ssd7" in site.refusal(faulty(site, "fault-rule=ssd7 fail", start=False))


def test_a_power_cut_loses_what_no_flush_covered(site):
    model = Model(MIB)
    disk = site.disk("backend", data=model.data)
    server = site.stack(["larder-fault"], "file", disk, "fault-rule=backend write-cache")
    client = server.connect()
    model.write(client, 0, 64 * KIB)
    client.flush()
    client.pwrite(b"unflushed" * 1000, 32 * KIB)
    client.zero(BLOCK, 512 * KIB)

    server.larder("fault", "backend", "power-cut", "keep=0", "tear=0")
    assert error_of(client.pread, 512, 0) == errno.EIO
    model.verify_file(disk)


def test_silent_faults_report_success(site):
    server = faulty(site)
    client = server.connect()
    server.fault("backend", "lose-write count=1")
    client.pwrite(b"lost", 0)
    server.fault("backend", "misdirect-write by=1M count=1")
    client.pwrite(b"away", 0)
    assert (client.pread(4, 0), client.pread(4, MIB)) == (bytes(4), b"away")
    server.fault("backend", "corrupt")
    assert client.pread(4, MIB) != b"away"


def test_a_hang_holds_a_request_until_it_is_cleared_or_the_server_stops(site):
    server = faulty(site)

    def hang(pool):
        server.fault("backend", "hang on=read")
        read = pool.submit(error_of, server.connect().pread, 512, 0)
        wait_until(lambda: '"fired": 1' in json.dumps(server.control("fault")), "the read")
        server.connect().pwrite(b"others go on", MIB)
        assert not read.done()
        return read

    with concurrent.futures.ThreadPoolExecutor() as pool:
        read = hang(pool)
        server.fault("backend", "clear")
        assert read.result() == 0
        read = hang(pool)
        server.stop()
        assert read.result() != 0


def test_a_modelled_disk_is_no_faster_than_its_platter(site):
    client = faulty(site, "fault-rule=backend hdd rpm=6000").connect()
    started = time.monotonic()
    for _ in range(12):
        client.pread(BLOCK, 0)
    assert time.monotonic() - started >= 10 * 0.010
