"""Volumes that share a cache

In `larder replay`, a quiet volume reads 32 MiB with a Zipf distribution through 64 MiB of flash:
first alone, then beside a volume that reads at random 20 times as fast, over a small or a large
range.

Then three live volumes, each on its own modelled disk, run at once with the request sizes and the
shares of writes of the three servers in the CircularCache paper, at 30 requests a second each. They
use 1 GiB each, with a Zipf distribution, and share three SSDs of 128 MiB that an earlier run of the
same load has warmed.
"""

import contextlib
import random

from harness import BLOCK, COUNTED, GIB, HARD_DISK, MIB, MODELLED, Load

from ._replay import replay, save_trace, zipf_blocks

ORDER = 64
FLASH_BYTES = 64 * MIB
QUIET_READS = 50_000
NOISE_FACTOR = 20

# The request size and the percentage of writes.
SERVERS = {"usr": ("24k", 59), "rsrch": ("8k", 91), "web": ("16k", 70)}


def quiet_hit_percent(bench, noisy_bytes):
    dice = random.Random(3)

    def requests():
        for block in zipf_blocks(32 * MIB // BLOCK, 0.9, QUIET_READS, seed=4):
            yield 0, "r", block, 0
            for _ in range(NOISE_FACTOR if noisy_bytes else 0):
                yield 1, "r", dice.randrange(noisy_bytes // BLOCK), 0

    with bench.scope():
        result = replay(bench, save_trace(bench, requests()), FLASH_BYTES)["adaptive"]
    return 100 * result["volumes"][0]["hit_ratio"]


def run_servers(larder, seconds=None, **options):
    with contextlib.ExitStack() as stack:
        loads = {name: stack.enter_context(Load(
            larder.export_uri(name), seconds, rw="randrw", bs=size, rwmixwrite=writes,
            random_distribution="zipf:0.9", norandommap=True, **options))
            for name, (size, writes) in SERVERS.items()}
        return {name: load.result().mean_us for name, load in loads.items()}


def response_times(bench, cached):
    with bench.scope():
        keys = [f"volume.{name}.backend={bench.image(GIB)}" for name in SERVERS]
        larder = bench.serve("fault=true", *keys, *(bench.array(3, 128 * MIB) if cached else []))
        if cached:
            run_servers(larder, io_size="256m")
            larder.call("drain")
        for name in SERVERS:
            larder.call("fault", name=f"{name}.backend", action=HARD_DISK)
        # The same seed would repeat the warming run's requests.
        return run_servers(larder, bench.seconds(8), io_size="1g", rate_iops=15, randrepeat=0)


def run(bench):
    alone = quiet_hit_percent(bench, 0)
    for noisy_bytes, label in ((256 * MIB, "256 MiB"), (16 * GIB, "16 GiB")):
        beside = quiet_hit_percent(bench, noisy_bytes)
        bench.figure(f"Hits that a quiet volume keeps beside random reads of {label}",
                     100 * beside / alone, "%", at_least=95, basis=COUNTED,
                     detail=f"{beside:.1f}% against {alone:.1f}%")

    bare, cached = response_times(bench, False), response_times(bench, True)
    for name in SERVERS:
        bench.ratio(f"Mean response time without a cache against with one: {name}",
                    bare[name] / 1000, cached[name] / 1000, "ms", at_least=1.2, basis=MODELLED)
