"""Hits during background work

Five SSDs of 512 MiB hold 128 MiB of dirty data for a modelled disk, and fio reads it at random
while it logs each request's latency. In turn, the server scrubs, rebuilds after losing an SSD, and
drains. The 99th percentile during each is set against that of the rest just before it.

For parity, five SSDs hold clean data with `class3=parity:2`, and one fails. Writes to the others are
made to hang, so that the rebuild cannot end the trial. fio then reads only blocks that have no copy
left.
"""

import random
import statistics
import time

from harness import BLOCK, KIB, MIB, Load, fio, require, wait_until

from ._common import Script, slow_down, warm

ORDER = 40
DATA_BYTES = 128 * MIB
PIECE_BYTES = 64 * KIB


def start_scrub(larder):
    return larder.send("scrub")


def start_rebuild(larder):
    larder.call("fault", name="ssd1", action="fail")
    wait_until(lambda: larder.status()["state"] != "healthy", "the failure to be noticed",
               interval_s=0.001)
    return larder.send("wait")


def start_destage(larder):
    return larder.send("drain")


# Each with the counter that proves that it ran.
JOBS = {
    "scrub": (start_scrub, lambda status: status["array"]["scrub"]["done_bytes"]),
    "rebuild": (start_rebuild, lambda status: sum(c["rebuilt_bytes"] for c in status["classes"])),
    "destage": (start_destage, lambda status: status["volumes"][0]["destaged_bytes"]),
}


def run_job(bench, larder, name):
    """Gives the times at which the rest began, the job began, and it ended or had run enough."""
    start, progress = JOBS[name]
    before = progress(larder.status())
    rested = time.time()
    time.sleep(bench.seconds(0.5))
    began = time.time()
    with start(larder) as request:
        if request.answered(bench.seconds(0.8)):
            request.reply()
        ended = time.time()
        if progress(larder.status()) == before:
            wait_until(lambda: progress(larder.status()) > before, f"the {name} to advance", 20)
            ended = time.time()
    # The next rest must be one. Closing the request cancels a scrub once its container is done.
    wait_until(lambda: not larder.status()["array"]["scrub"]["running"], "the scrub to end")
    larder.call("wait")
    return rested, began, ended


def p99_us(samples, start, end):
    window = [latency for at, latency in samples if start <= at <= end]
    require(len(window) >= 200, f"only {len(window)} reads fell within a job")
    return statistics.quantiles(window, n=100)[98] / 1000


def one_round(bench, depth):
    """Gives {job: (99th percentile at rest, during it)}."""
    backend = bench.image(DATA_BYTES)
    larder = bench.serve(f"backend={backend}", *bench.array(5, 512 * MIB), "fault=true",
                         "destage=lazy")
    slow_down(larder)
    fio(larder, rw="randwrite", bs=PIECE_BYTES, iodepth=4, size=DATA_BYTES, end_fsync=1)

    log = bench.folder() / "reads"
    with larder.only_hits(), Load(larder, 3600, rw="randread", iodepth=depth, size=DATA_BYTES,
                                  write_lat_log=log, log_unix_epoch=1) as load:
        wait_until(lambda: larder.volume()["read_hit_blocks"] > 1000, "fio to start")
        times = {name: run_job(bench, larder, name) for name in JOBS}
        load.stop()

    with open(f"{log}_lat.1.log", encoding="ascii") as lines:
        samples = [(int(at) / 1000, int(latency))
                   for at, latency, _ in (line.split(",", 2) for line in lines)]
    return {name: (p99_us(samples, rested, began), p99_us(samples, began, ended))
            for name, (rested, began, ended) in times.items()}


def latency(bench, depth):
    rounds = []
    for _ in range(bench.rounds):
        with bench.scope():
            rounds.append(one_round(bench, depth))
    for name in JOBS:
        at_rest, during = (statistics.median(side) for side in zip(*(r[name] for r in rounds)))
        bench.ratio(f"99th percentile of hits during {name}, depth {depth}, against rest", during,
                    at_rest, "µs", at_most=2)


def pieces_in_parity(larder):
    return [offset for offset in range(0, DATA_BYTES, PIECE_BYTES)
            if larder.call("query", offset=offset,
                           size_bytes=PIECE_BYTES)["range"]["reconstructible_bytes"] == PIECE_BYTES]


def lose_ssd_for_long(larder):
    def on_survivors(action):
        for index in range(1, 5):
            larder.call("fault", name=f"ssd{index}", action=action)

    # Taking the SSD out needs a few writes itself.
    on_survivors("delay 100ms on=write")
    larder.call("fault", name="ssd0", action="fail")
    with Load(larder, 60, rw="randread") as load:
        wait_until(lambda: larder.status()["devices"][0]["state"] == "failed", "the SSD to be out")
        load.stop()
    on_survivors("hang on=write")


def from_parity(bench):
    def serve():
        larder = bench.serve(f"backend={bench.image(DATA_BYTES, filled=True)}", "fault=true",
                             *bench.array(5, 256 * MIB), "class3=parity:2", "ssd-timeout=600s")
        warm(larder, DATA_BYTES)
        larder.call("wait")
        return larder

    healthy, degraded = serve(), serve()
    lose_ssd_for_long(degraded)
    pieces = pieces_in_parity(degraded)
    require(pieces, "no cached data depends on parity")

    blocks = [piece + offset for piece in pieces for offset in range(0, PIECE_BYTES, BLOCK)]
    dice = random.Random(1)
    reads = iter(lambda: ("read", dice.choice(blocks), BLOCK), None)
    script = Script(bench, reads, bench.seconds(1))

    def reader(server):
        return lambda: script.play(server, iodepth=16).iops

    before = degraded.status()["array"]["reconstructed_blocks"]
    with healthy.only_hits(), degraded.only_hits() as change:
        iops = bench.in_turn(healthy=reader(healthy), degraded=reader(degraded))
    rebuilt = degraded.status()["array"]["reconstructed_blocks"] - before
    require(rebuilt >= 0.95 * change.volume["read_hit_blocks"],
            f"only {rebuilt} of {change.volume['read_hit_blocks']} hits came from parity")
    bench.ratio("4 KiB hits rebuilt from parity, depth 16, against healthy hits", iops["degraded"],
                iops["healthy"], "IOPS", at_least=0.5)


def run(bench):
    for depth in (1, 16):
        latency(bench, depth)
    from_parity(bench)
