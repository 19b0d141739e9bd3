"""Redundancy by class

Five SSDs hold a tenth of a 2 GiB volume, which fio reads in 64 KiB pieces with a Zipf distribution
(θ = 0.9). Larder's default classes, with their 20% parity budget, stand beside policies that give
all data the same protection. SSDs then fail one by one. Each hit ratio covers the reads just after
the failure, four times the flash in all. Space efficiency is the data's share of the flash that
data, copies and parity take; it leaves out the journal and other metadata.

With writes, the cache is first brought to its dirty limit at the speed of memory, which also gives
the hit ratio. The backend then becomes a modelled disk, for the bandwidth. The Reo paper reports up
to 3.1 times the hits and 3.6 times the bandwidth of full replication.
"""

import itertools

from harness import COUNTED, GIB, KIB, MODELLED, fio, require, wait_until

from ._common import slow_down, speed_up

ORDER = 50
SSDS = 5
VOLUME_BYTES = 2 * GIB
FLASH_BYTES = VOLUME_BYTES // 10
# Without a fixed centre, each seed would move the hot pieces elsewhere.
ZIPF = {"bs": 64 * KIB, "iodepth": 4, "random_distribution": "zipf:0.9:0.5", "norandommap": True}
WRITE_PERCENTS = (10, 30, 50)


def uniform(protection):
    return [f"class{number}={protection}" for number in (1, 2, 3)] + ["parity-budget=100%"]


BY_CLASS = "By class (default)"
FULL = "Full replication"
POLICIES = {
    BY_CLASS: [],
    "0-parity": uniform("none"),
    "1-parity": uniform("parity:1"),
    "2-parity": uniform("parity:2"),
    FULL: uniform("mirror:all"),
}
WRITE_POLICIES = {
    BY_CLASS: [],
    "By class, dirty data on every SSD": ["class1=mirror:all"],
    FULL: POLICIES[FULL],
}
seeds = itertools.count(1)


def serve(bench, keys):
    return bench.serve(f"backend={bench.image(VOLUME_BYTES)}", "fault=true", "destage=lazy",
                       *bench.array(SSDS, FLASH_BYTES // SSDS // KIB * KIB), *keys)


def hit_percent(larder, flash_fulls, write_percent=0):
    with larder.counting() as change:
        fio(larder, rw="randrw", rwmixwrite=write_percent, io_size=flash_fulls * FLASH_BYTES,
            randseed=next(seeds), **ZIPF)
    return change.hit_percent


def efficiency_percent(larder):
    status = larder.status()
    require(status["array"]["free_bytes"] < status["array"]["flash_bytes"] / 4,
            "the cache is not full")
    data, redundancy = (sum(row[key] for row in status["classes"][1:])
                        for key in ("bytes", "redundancy_bytes"))
    return 100 * data / (data + redundancy)


def lose_ssds(larder):
    hits = [hit_percent(larder, 4)]
    for index in range(SSDS - 1):
        larder.call("fault", name=f"ssd{index}", action="fail")
        hits.append(hit_percent(larder, 4))
        wait_until(lambda: sum(device["state"] == "failed" for device in larder.status()["devices"])
                   == len(hits) - 1, "the SSD to be taken out")
    return hits


def failures(bench):
    efficiency, hits = {}, {}
    for name, keys in POLICIES.items():
        with bench.scope():
            larder = serve(bench, keys)
            hit_percent(larder, 16)
            efficiency[name] = efficiency_percent(larder)
            hits[name] = lose_ssds(larder)

    ours = hits[BY_CLASS]
    bench.figure("Space efficiency", efficiency[BY_CLASS], "%", at_least=80, basis=COUNTED)
    for name, failed, limit in (("one failure", 1, 4), ("two failures", 2, 8)):
        bench.figure(f"Hit ratio lost to {name}", ours[0] - ours[failed], "points", at_most=limit,
                     detail=f"from {ours[0]:.1f}% to {ours[failed]:.1f}%", basis=COUNTED)
    bench.figure("Hit ratio on the last SSD", ours[-1], "%", at_least=1, basis=COUNTED)
    bench.table("Space efficiency, and hit ratio by failed SSDs, in percent",
                ["Policy", "Efficiency", *(f"{count} failed" for count in range(SSDS))],
                [[name, efficiency[name], *hits[name]] for name in POLICIES])
    bench.lines("Hit ratio as SSDs fail", "%", "failed SSDs of five", range(SSDS), hits)


def mixed(bench, larder, write_percent):
    hit_percent(larder, 4, write_percent)
    hits = hit_percent(larder, 2, write_percent)
    slow_down(larder)
    result = fio(larder, bench.seconds(3), rw="randrw", rwmixwrite=write_percent,
                 randseed=next(seeds), **ZIPF)
    speed_up(larder)
    return hits, result.mib_s


def writes(bench):
    hits, speed = {}, {}
    for name, keys in WRITE_POLICIES.items():
        with bench.scope():
            larder = serve(bench, keys)
            hit_percent(larder, 8)
            hits[name], speed[name] = zip(*(mixed(bench, larder, share) for share in WRITE_PERCENTS))

    for index, share in enumerate(WRITE_PERCENTS):
        bench.ratio(f"Hit ratio with {share}% writes, against full replication",
                    hits[BY_CLASS][index], hits[FULL][index], "%", basis=COUNTED)
        bench.ratio(f"Bandwidth with {share}% writes, against full replication",
                    speed[BY_CLASS][index], speed[FULL][index], "MiB/s", basis=MODELLED)
    labels = [f"{share}% writes" for share in WRITE_PERCENTS]
    bench.bars("Hit ratio with writes", "%", labels, hits)
    bench.bars("Bandwidth over a modelled disk", "MiB/s", labels, speed)


def run(bench):
    failures(bench)
    writes(bench)
