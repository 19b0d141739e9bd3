"""larder replay, and that what it predicts is what a live server does."""

import json
import random
import subprocess
import xml.etree.ElementTree as ElementTree

import pytest

from harness import BLOCK, MIB, keys

FLASH = 8 * MIB
DISK = 48 * MIB


def skewed_requests(count, write_share=0.0):
    """(op, offset, size) rows, unaligned, with a few popular places and many rare ones."""
    dice = random.Random(count)
    places = list(range(DISK // (4 * BLOCK) - 1))
    dice.shuffle(places)
    return [("W" if dice.random() < write_share else "R",
             places[int(len(places) * dice.random() ** 4)] * 4 * BLOCK + 512 * dice.randrange(2),
             BLOCK * dice.randint(1, 3)) for _ in range(count)]


def save(site, requests, interval_us=0):
    path = site.path("trace")
    path.write_text("".join(f"{op} {offset} {size} {index * interval_us}\n"
                            for index, (op, offset, size) in enumerate(requests)))
    return path


def replay(site, *arguments, **options):
    return json.loads(site.larder("replay", "--json", *arguments, **options).stdout)


# When parity is added depends on the host's speed, which matters in so short a trace.
@pytest.mark.parametrize("ssds, write_share, settings", [
    (1, 0.0, []), (1, 0.2, ["eviction=pannier"]),
    (3, 0.2, ["mode=writethrough", "parity-budget=0%"])])
def test_the_hit_ratio_is_within_a_point_of_a_live_server(site, ssds, write_share, settings):
    requests = skewed_requests(12000, write_share)
    predicted = replay(site, save(site, requests), "--size", FLASH * ssds, "--ssds", ssds,
                       *settings)["results"][0]

    server = site.serve(f"backend={site.disk('backend', DISK)}",
                        *keys("ssd", site.array(ssds, FLASH)), *settings)
    client = server.connect()
    for op, offset, size in requests:
        if op == "R":
            client.pread(size, offset)
        else:
            client.pwrite(offset.to_bytes(8, "big") * (size // 8), offset)
    live = server.volume()
    blocks = live["read_hit_blocks"] + live["read_miss_blocks"]
    assert blocks == predicted["read_hit_blocks"] + predicted["read_miss_blocks"]
    assert 0.2 < predicted["hit_ratio"] < 0.9
    assert live["read_hit_blocks"] / blocks == pytest.approx(predicted["hit_ratio"], abs=0.01)


def test_the_figures_follow_from_the_trace(site):
    requests = [("R", block * BLOCK, BLOCK) for block in range(1024)] * 4 + [("R", 0, BLOCK)]
    report = replay(site, save(site, requests, interval_us=10**6), "--size", "16M")
    assert report["trace"] | {"footprint_bytes": 0} == {
        "format": "plain", "requests": 4097, "read_bytes": 4097 * BLOCK, "written_bytes": 0,
        "footprint_bytes": 0, "duration_s": 4096}
    assert report["trace"]["footprint_bytes"] == pytest.approx(4 * MIB, rel=0.03)

    result, = report["results"]
    written = result["flash_written_bytes"]
    assert (result["read_hit_blocks"], result["read_miss_blocks"]) == (3073, 1024)
    assert result["backend_read_bytes"] == result["cached_bytes"] == 4 * MIB
    assert written >= 4 * MIB
    assert result["fue"] == pytest.approx(3073 * BLOCK / written)
    assert result["drive_writes_per_day"] == pytest.approx(written / (16 * MIB) * 86400 / 4096)


def test_destage_yields_to_a_busy_client_and_catches_up_in_a_pause(site):
    dice = random.Random(1)
    busy = [("W", dice.randrange(512) * 2 * BLOCK, BLOCK) for _ in range(30000)]
    trace = save(site, busy, interval_us=200)

    def destaged_bytes():
        return replay(site, trace, "--size", "16M")["results"][0]["backend_written_bytes"]

    beside_the_client = destaged_bytes()
    assert 0 < beside_the_client < len(busy) * BLOCK / 20
    with trace.open("a") as file:
        file.write(f"R 0 {BLOCK} {60 * 10**6}\n")
    assert destaged_bytes() >= beside_the_client + 256 * BLOCK


def test_sizes_and_policies_give_a_table_and_a_curve(site):
    trace = save(site, skewed_requests(4000))
    arguments = [trace, "--size", "16M,4M", "--size=8m", "eviction=lru,adaptive"]
    results = replay(site, *arguments)["results"]
    assert [(each["flash_bytes"] // MIB, each["eviction"]) for each in results] == [
        (size, policy) for size in (4, 8, 16) for policy in ("lru", "adaptive")]
    assert results[0]["hit_ratio"] < results[2]["hit_ratio"] < results[4]["hit_ratio"]
    assert results[0]["drive_writes_per_day"] is None

    table = site.larder("replay", *arguments, "--svg", "curve.svg").stdout.splitlines()
    for line, result in zip(table[-6:], results):
        policy, percent = line.split()[2:4]
        assert policy == result["eviction"]
        assert float(percent.rstrip("%")) == pytest.approx(100 * result["hit_ratio"], abs=0.1)
    lines = ElementTree.parse(site.path("curve.svg")).findall("{*}polyline")
    assert [len(line.get("points").split()) for line in lines] == [3] * 4


def test_a_pipe_gives_the_same_as_a_file(site):
    trace = save(site, skewed_requests(3000, 0.3), interval_us=100)
    feeder = site.spawn("cat", trace, stdout=subprocess.PIPE)
    with feeder.stdout:
        report = replay(site, "-", stdin=feeder.stdout)
    assert report == replay(site, trace)
    assert report["results"][-1]["flash_bytes"] >= report["trace"]["footprint_bytes"]


def test_the_curve_does_not_overwrite_a_trace_on_standard_input(site):
    trace = save(site, [("R", 0, BLOCK)])
    with trace.open() as file:
        result = site.larder("replay", "-", "--svg", trace, stdin=file, status=1)
    assert "would overwrite the trace" in result.stderr
    assert trace.read_text() == f"R 0 {BLOCK} 0\n"


@pytest.mark.parametrize("chunk_size", ["512K", "8M"])
def test_the_sizes_that_are_chosen_suit_the_chunks(site, chunk_size):
    result, = replay(site, save(site, [("R", 0, BLOCK)] * 2), "--chunk-size", chunk_size)["results"]
    assert result["hit_ratio"] == 0.5


def test_a_log_that_fio_wrote_is_read(site):
    site.run("fio", "--name=job", f"--filename={site.disk('file', MIB)}", "--rw=randrw", "--bs=8k",
             "--write_iolog=log")
    trace = replay(site, "log")["trace"]
    assert (trace["format"], trace["requests"]) == ("fio", 128)
    assert trace["read_bytes"] + trace["written_bytes"] == MIB


def test_each_disk_takes_its_own_settings(site):
    path = site.path("trace.spc")
    path.write_text("".join(f"{disk},{block * 8},4096,r,0\n"
                            for block in range(1024) for disk in (0, 1)))
    result, = replay(site, path, "--size=16M", "volume.asu1.max-cache=1M")["results"]
    cached = {volume["name"]: volume["cached_bytes"] for volume in result["volumes"]}
    assert cached["asu0"] == 4 * MIB
    assert 0 < cached["asu1"] <= MIB


def test_the_wear_limit_holds_over_a_week(site):
    trace = save(site, skewed_requests(20160, 0.05), interval_us=30 * 10**6)
    free, = replay(site, trace, "--size", FLASH, "eviction=lru")["results"]
    limited, = replay(site, trace, "--size", FLASH, "eviction=lru", "wear-limit=2")["results"]
    assert free["drive_writes_per_day"] > 2.5
    assert limited["drive_writes_per_day"] == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("arguments, status, message", [
    (["bad"], 1, 'bad:2: the offset "many"'),
    (["absent"], 1, "cannot open the trace absent"),
    (["."], 1, "cannot read the trace ."),
    (["trace", "--size", "1K"], 1, "--size 1"),
    (["trace", "--size", "8M,"], 2, "is not a size"),
    (["trace", "--ssds", "17"], 2, "--ssds"),
    (["trace", "eviction=fifo"], 2, "fifo"),
    (["trace", "evicton=lru"], 2, "eviction"),
    (["trace", "ssd=/dev/null"], 2, "no meaning in a replay"),
    (["trace", "volume.db.mode=writethrough"], 1, 'no disk named "db"'),
    (["trace", "--svg", "trace"], 1, "would overwrite the trace"),
    (["trace", "--svg", "absent/curve.svg"], 1, "cannot write the curve"),
])
def test_a_mistake_gets_one_line(site, arguments, status, message):
    save(site, [("R", 0, BLOCK)])
    site.path("bad").write_text("R 0 4096\nR many 4096\n")
    line, = site.larder("replay", *arguments, status=status).stderr.splitlines()
    assert message in line
