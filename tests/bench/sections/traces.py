"""Real traces

Five public block traces, from a cold start on one SSD with default settings: two Windows NT
workstations (Hsu, Smith and Young, as used in the ARC paper), a virtual machine (CloudPhysics), an
OLTP volume (FlashSim) and a file server with little reuse. `BENCH_TRACES` names the folder that has
them as `NAME.trace.xz`, in the plain format. Requests go one at a time without pauses, each widened
to whole blocks. The hit targets are about those of an ideal LRU with no overhead, and the write
targets are half of what bcache writes, or all of it on the OLTP trace.

The figures with targets come from a live server, which has every sector that it returns checked.
The virtual machine's trace is also played and checked as it is, unaligned. The comparison of
policies comes from `larder replay`. FUE is bytes read from flash per byte written.
"""

import lzma
import os
import resource
import shutil
import statistics
import subprocess
from pathlib import Path

from harness import COUNTED, GIB, MIB, require

from ._replay import replay

ORDER = 60

# Flash in MiB, least hits in percent, most MiB written.
TRACES = {
    "arc_p3": (64, 48.5, 362),
    "arc_p12": (160, 58.7, 1126),
    "cloudphysics": (256, 30, None),
    "flashsim_oltp": (64, 90, 1387),
    "msn_fs": (128, None, None),
}
UNALIGNED_TRACE = "cloudphysics"
REPLAY_OPTIONS = ("--align", "--no-pauses")


def unpack(bench, packed):
    path = bench.folder() / "trace"
    with lzma.open(packed) as source, open(path, "wb") as target:
        shutil.copyfileobj(source, target)
    return path


def play_trace(bench, trace, *arguments):
    with open(trace, "rb") as requests:
        done = subprocess.run([bench.build / "bench" / "play-trace", *arguments], stdin=requests,
                              capture_output=True, text=True, check=False)
    require(done.returncode == 0, done.stderr.strip())


def play_live(bench, trace, flash_bytes, how="aligned"):
    image = bench.folder(room_bytes=3 * GIB) / "image"
    play_trace(bench, trace, "fill", image)
    larder = bench.serve(f"backend={image}", *bench.array(1, flash_bytes))
    with larder.counting() as change:
        play_trace(bench, trace, how, larder.uri)
    return change


def cpu_s_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(bench, name, packed):
    flash_mib, least_hits, most_written = TRACES[name]
    trace = unpack(bench, packed)
    if name == UNALIGNED_TRACE:
        with bench.scope():
            play_live(bench, trace, flash_mib * MIB, "play")
    live = play_live(bench, trace, flash_mib * MIB)
    bench.figure(f"{name} on {flash_mib} MiB: hits", live.hit_percent, "%", at_least=least_hits,
                 basis=COUNTED)
    bench.figure(f"{name} on {flash_mib} MiB: written to flash", live.flash_written_bytes / MIB,
                 "MiB", at_most=most_written, basis=COUNTED)

    began = cpu_s_of_children()
    results = replay(bench, trace, flash_mib * MIB, *REPLAY_OPTIONS)
    blocks = sum(live.volume[key]
                 for key in ("read_hit_blocks", "read_miss_blocks", "written_blocks"))
    speed = blocks / (cpu_s_of_children() - began)
    error = abs(100 * results["adaptive"]["hit_ratio"] - live.hit_percent)
    results |= replay(bench, trace, flash_mib * MIB, *REPLAY_OPTIONS, "eviction=pannier,s2lru,lru")
    return results, speed, error


def compare_policies(bench, results):
    # Gains in percent mean little on a trace that gives no policy any hits.
    reused = [each for each in results.values() if each["lru"]["hit_ratio"] > 0.05]
    for policy, targets in (("pannier", (9, 34)), ("adaptive", (None, None))):
        for key, what, target in zip(("hit_ratio", "fue"), ("more hits", "better FUE"), targets):
            gains = [100 * (each[policy][key] / each["lru"][key] - 1) for each in reused]
            if gains:
                bench.figure(f"{policy} against container LRU: {what}", statistics.mean(gains), "%",
                             at_least=target, detail=f"mean of {len(gains)} traces", basis=COUNTED)
    bench.table("Policies compared", ["Trace and policy", "Hits, %", "Written, MiB", "FUE"],
                [[f"{name}, {policy}", 100 * result["hit_ratio"],
                  result["flash_written_bytes"] / MIB, result["fue"]]
                 for name, each in results.items() for policy, result in each.items()])


def run(bench):
    folder = os.environ.get("BENCH_TRACES")
    results, speeds, errors = {}, [], []
    for name in TRACES:
        packed = Path(folder or "") / f"{name}.trace.xz"
        if not folder or not packed.exists():
            print(f"  skipped {name}: set BENCH_TRACES to a folder that has {packed.name}")
            continue
        with bench.scope():
            results[name], speed, error = measure(bench, name, packed)
        speeds.append(speed)
        errors.append(error)
    if not results:
        return

    compare_policies(bench, results)
    bench.figure("larder replay against the live server: hits, at worst", max(errors), "points",
                 at_most=1, basis=COUNTED)
    bench.figure("larder replay: blocks per CPU second, at worst", min(speeds), "",
                 at_least=500_000)
