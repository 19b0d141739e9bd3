"""RAID with deltas

The KDD paper's synthetic workload at a 64th of its size: 16,384 requests of 4 KiB, 16 in flight, on
25 MiB of blocks chosen by Zipf's law (1.0001). Five modelled disks form a RAID-5 with 64 KiB chunks,
behind one SSD of 16 MiB that starts empty. Every run has its own server and disks.

A write puts noise in 12%, 25% or 50% of its block. As in the paper, that is also how far the block
differs from its cached version, since each block changes in the same place every time. The row
"anywhere" moves the change with each write, so that a busy block's delta grows until it is the whole
block. "Whole blocks" is the paper's LeavO: parity is deferred, but nothing is compressed.

Each run ends with `drain`. Its time is charged to all 16 clients, and its flash writes are counted.
"""

import collections
import concurrent.futures
import shutil
import time

from harness import BLOCK, COUNTED, MIB, MODELLED, hard_disk, require
from harness.checks import output_of

ORDER = 70
MEMBERS = [f"member{index}" for index in range(5)]
MEMBER_BYTES = 7 * MIB
SSD_BYTES = 16 * MIB
BLOCKS = 25 * MIB // BLOCK
REQUESTS = 16_384
DEPTH = 16
READ_PERCENTS = [0, 25, 50, 75]

Policy = collections.namedtuple("Policy", "keys change_percent place", defaults=[25, "fixed"])
Result = collections.namedtuple("Result", "response_ms flash_mib")

THROUGH = ["mode=writethrough", "delta=false"]
DEFERRED = ["mode=writethrough", "delta=true"]
POLICIES = {
    "No cache": Policy([]),
    "Write-around": Policy([*THROUGH, "write-allocate=false"]),
    "Write-through": Policy(THROUGH),
    "Whole blocks": Policy([*DEFERRED, "delta-whole-blocks=true"]),
    "Deltas, 50%": Policy(DEFERRED, 50),
    "Deltas, 25%": Policy(DEFERRED, 25),
    "Deltas, 12%": Policy(DEFERRED, 12),
    "Deltas, 25% anywhere": Policy(DEFERRED, 25, "moving"),
}


def drive(bench, server, *arguments):
    return output_of(bench.build / "bench" / "change-blocks", server.uri, BLOCKS, *arguments)


def filled_members(bench):
    paths = [bench.image(MEMBER_BYTES) for _ in MEMBERS]
    bench.larder("format-raid", "--level", 5, *paths)
    with bench.scope():
        drive(bench, bench.serve(*(f"member={path}" for path in paths)), "fill")
    return paths


def serve(bench, originals, policy):
    folder = bench.folder(room_bytes=len(MEMBERS) * MEMBER_BYTES)
    members = [f"member={shutil.copy(path, folder / name)}"
               for name, path in zip(MEMBERS, originals)]
    ssds = bench.array(1, SSD_BYTES) if policy.keys else []
    return bench.serve(*members, *ssds, *policy.keys, *hard_disk(*MEMBERS))


def measure(bench, server, policy, read_percent):
    # Without a cache nothing warms up, so a shorter run gives the same mean.
    requests = round(bench.seconds(REQUESTS if policy.keys else REQUESTS // 4))
    with server.counting() as change:
        response_s = float(drive(bench, server, requests, read_percent, policy.change_percent,
                                 policy.place))
        began = time.monotonic()
        server.call("drain")
        response_s += (time.monotonic() - began) * DEPTH / requests

    deferred = server.volume().get("delta", {}).get("deferred_writes", 0)
    require((deferred > 0) == ("delta=true" in policy.keys), f"{deferred} writes were deferred")
    require(server.status()["stale_stripes"] == 0, "drain left stale parity")
    return Result(1000 * response_s, change.flash_written_bytes / MIB)


def side_by_side(bench, originals, read_percents):
    with bench.scope():
        servers = {(name, reads): serve(bench, originals, policy)
                   for name, policy in POLICIES.items() for reads in read_percents}
        with concurrent.futures.ThreadPoolExecutor(len(servers)) as pool:
            runs = {(name, reads): pool.submit(measure, bench, server, POLICIES[name], reads)
                    for (name, reads), server in servers.items()}
        return {key: each.result() for key, each in runs.items()}


def run_all(bench):
    """The runs mostly wait for their disks. All at once, they would wait for two cores instead."""
    originals = filled_members(bench)
    return side_by_side(bench, originals, [0, 75]) | side_by_side(bench, originals, [25, 50])


def saving(bench, name, ours, theirs, unit, **options):
    bench.figure(name, 100 * (1 - ours / theirs), "%",
                 detail=f"{ours:.1f} against {theirs:.1f} {unit}", **options)


def show(bench, title, unit, results, field):
    series = {name: [getattr(results[name, reads], field) for reads in READ_PERCENTS]
              for name in POLICIES}
    labels = [f"{reads}% reads" for reads in READ_PERCENTS]
    bench.table(f"{title}, in {unit}", ["Policy", *labels],
                [[name, *values] for name, values in series.items()])
    bench.bars(title, unit, labels, series)


def run(bench):
    results = run_all(bench)
    deltas = results["Deltas, 25%", 0]
    saving(bench, "25% changed, no reads: response time below no cache", deltas.response_ms,
           results["No cache", 0].response_ms, "ms", at_least=50, basis=MODELLED)
    saving(bench, "25% changed, no reads: flash writes below write-through", deltas.flash_mib,
           results["Write-through", 0].flash_mib, "MiB", at_least=44, basis=COUNTED)
    for percent in (50, 25, 12):
        bench.ratio(f"{percent}% changed, no reads: flash writes of whole blocks against deltas",
                    results["Whole blocks", 0].flash_mib,
                    results[f"Deltas, {percent}%", 0].flash_mib, "MiB", basis=COUNTED)
    show(bench, "Mean response time", "ms", results, "response_ms")
    show(bench, "Flash written", "MiB", results, "flash_mib")
