"""Hits during background work

Five SSDs of 512 MiB hold 128 MiB of dirty data for a modelled disk, and fio reads it at random
while it logs each request's latency. In turn, the server scrubs, rebuilds after losing an SSD, and
drains. The 99th percentile during each is set against that of the rest just before it. Three SSDs
are also drained to a backend in memory, which does nothing to hold the drain back.

For parity, five SSDs hold clean data with `class3=parity:2`, and one fails. Writes to the others are
made to hang, so that the rebuild cannot end the trial. fio then reads only ranges that have no copy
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
FAST_DESTAGE = "destage to a fast backend"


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
JOBS[FAST_DESTAGE] = JOBS["destage"]


def run_job(bench, larder, name):
    """Gives the times at which the rest began, the job began, and it ended or had run enough, and
    how many MiB it did in a second."""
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
        mib_s = (progress(larder.status()) - before) / MIB / (ended - began)
    # The next rest must be one. Closing the request cancels a scrub once its container is done.
    wait_until(lambda: not larder.status()["array"]["scrub"]["running"], "the scrub to end")
    larder.call("wait")
    return rested, began, ended, mib_s


def p99_us(samples, start, end):
    window = [latency for at, latency in samples if start <= at <= end]
    require(len(window) >= 200, f"only {len(window)} reads fell within a job")
    return statistics.quantiles(window, n=100)[98] / 1000


def one_round(bench, depth, jobs):
    """Gives {job: (99th percentile at rest, during it, its MiB a second)}."""
    fast = FAST_DESTAGE in jobs
    ssds = bench.array(3, 1024 * MIB) if fast else bench.array(5, 512 * MIB)
    larder = bench.serve(f"backend={bench.image(DATA_BYTES)}", *ssds, "fault=true", "destage=lazy")
    if not fast:
        slow_down(larder)
    fio(larder, rw="randwrite", bs=PIECE_BYTES, iodepth=4, size=DATA_BYTES, end_fsync=1)

    log = bench.folder() / "reads"
    with larder.only_hits(), Load(larder, 3600, rw="randread", iodepth=depth, size=DATA_BYTES,
                                  write_lat_log=log, log_unix_epoch=1) as load:
        wait_until(lambda: larder.volume()["read_hit_blocks"] > 1000, "fio to start")
        times = {name: run_job(bench, larder, name) for name in jobs}
        load.stop()

    with open(f"{log}_lat.1.log", encoding="ascii") as lines:
        samples = [(int(at) / 1000, int(latency))
                   for at, latency, _ in (line.split(",", 2) for line in lines)]
    return {name: (p99_us(samples, rested, began), p99_us(samples, began, ended), mib_s)
            for name, (rested, began, ended, mib_s) in times.items()}


def latency(bench, depth, *jobs):
    """Gives each job's MiB a second."""
    speeds = {}
    rounds = []
    for _ in range(bench.rounds):
        with bench.scope():
            rounds.append(one_round(bench, depth, jobs))
    for name in jobs:
        at_rest, during, speeds[name] = map(statistics.median, zip(*(r[name] for r in rounds)))
        bench.ratio(f"99th percentile of hits during {name}, depth {depth}, against rest", during,
                    at_rest, "µs", at_most=2)
    return speeds


def pieces_in_parity(larder, size_bytes):
    return [offset for offset in range(0, DATA_BYTES, size_bytes)
            if larder.call("query", offset=offset,
                           size_bytes=size_bytes)["range"]["reconstructible_bytes"] == size_bytes]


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


def from_parity(bench, name, size_bytes, depth):
    def serve():
        larder = bench.serve(f"backend={bench.image(DATA_BYTES, filled=True)}", "fault=true",
                             *bench.array(5, 512 * MIB), "class3=parity:2", "ssd-timeout=600s")
        warm(larder, DATA_BYTES)
        larder.call("wait")
        return larder

    healthy, degraded = serve(), serve()
    lose_ssd_for_long(degraded)
    piece_bytes = max(size_bytes, PIECE_BYTES)
    offsets = [piece + offset for piece in pieces_in_parity(degraded, piece_bytes)
               for offset in range(0, piece_bytes, size_bytes)]
    require(offsets, "no cached data depends on parity")

    dice = random.Random(1)
    reads = iter(lambda: ("read", dice.choice(offsets), size_bytes), None)
    script = Script(bench, reads, bench.seconds(1))

    def reader(server):
        return lambda: script.play(server, iodepth=depth).iops

    before = degraded.status()["array"]["reconstructed_blocks"]
    with healthy.only_hits(), degraded.only_hits() as change:
        iops = bench.in_turn(healthy=reader(healthy), degraded=reader(degraded))
    rebuilt = degraded.status()["array"]["reconstructed_blocks"] - before
    require(rebuilt >= 0.95 * change.volume["read_hit_blocks"],
            f"only {rebuilt} of {change.volume['read_hit_blocks']} hits came from parity")
    bench.ratio(f"{name} hits rebuilt from parity, depth {depth}, against healthy hits",
                iops["degraded"], iops["healthy"], "IOPS", at_least=0.5)


def run(bench):
    speeds = [latency(bench, depth, "scrub", "rebuild", "destage") |
              latency(bench, depth, FAST_DESTAGE) for depth in (1, 16)]
    bench.table("What the jobs get done meanwhile, in MiB a second",
                ["Job", "Beside depth 1", "Beside depth 16"],
                [[name, *(speed[name] for speed in speeds)] for name in JOBS])
    for load in (("4 KiB", BLOCK, 16), ("1 MiB", MIB, 4)):
        with bench.scope():
            from_parity(bench, *load)
