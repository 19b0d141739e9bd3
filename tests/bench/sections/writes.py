"""Writes and flushes

- **Absorbed:** 4 KiB random writes to 64 MiB, before three SSDs of 512 MiB. Each is kept
  three times.
- **With FLUSH:** fio sends a FLUSH after each write. One SSD file is on the real disk, as is the
  file of `nbdkit file`. Over the modelled disk, the peer is nbdkit's cache filter, which must write
  to that disk at each FLUSH. Larder then waits only for its SSDs, so it runs on both kinds.
- **Sustained:** 4 KiB random writes at depth 16 to ten times the flash of three 32 MiB SSDs, over a
  modelled disk. The run begins once the dirty limit is reached, and any growth of dirty data during
  it is taken off the result.
- **Memory:** four connections write 128 KiB at depth 16, with flushes, to three SSD files of 1 GiB
  on the real disk. Such SSDs have time-outs, for which each write works on a copy.
"""

import time

from harness import BLOCK, COUNTED, HARD_DISK, MIB, MODELLED, Load, fio, hard_disk, require

from ._common import compare, iops_in_turn, stock_servers

ORDER = 20
VOLUME_BYTES = 64 * MIB


def require_cached(change):
    require(change.volume["bypassed_blocks"] <= change.volume["written_blocks"] / 100,
            f"{change.volume['bypassed_blocks']} blocks went round the cache")


def absorbed(bench):
    larder = bench.serve(f"backend={bench.image(VOLUME_BYTES, filled=True)}",
                         *bench.array(3, 512 * MIB))
    # A tmpfs pays for each page when it is first written, which the peers' files already are.
    fio(larder, rw="randwrite", bs="64k", iodepth=4, loops=8)
    servers = {"Larder": larder, **stock_servers(bench, VOLUME_BYTES)}
    with larder.counting() as change:
        iops = iops_in_turn(bench, servers, 1, rw="randwrite", iodepth=16)
    require_cached(change)
    bench.ratio("Absorbed 4 KiB writes, depth 16, against nbdkit file", iops["Larder"],
                iops["nbdkit file"], "IOPS", at_least=0.7)
    compare(bench, "Writes beside other servers", {"4 KiB, depth 16": iops})


def flushed(bench):
    larder = bench.serve(f"backend={bench.image(VOLUME_BYTES)}",
                         *bench.array(1, 512 * MIB, on_disk=True))
    plain = bench.nbdkit("file", bench.image(VOLUME_BYTES, filled=True, on_disk=True))
    for depth in (1, 16):
        commits = larder.status()["array"]["commits"]
        with larder.counting() as change:
            iops = iops_in_turn(bench, {"Larder": larder, "plain": plain}, 1, rw="randwrite",
                                iodepth=depth, fsync=1)
        require_cached(change)
        commits = larder.status()["array"]["commits"] - commits
        require(commits >= change.volume["written_blocks"] / depth / 2,
                "the writes were not flushed")
        bench.ratio(f"4 KiB write + FLUSH on the real disk, depth {depth}, against nbdkit file",
                    iops["Larder"], iops["plain"], "IOPS", at_least=0.8)


def flushed_over_hard_disk(bench):
    size_bytes = 1024 * MIB
    arrays = {"three SSDs in memory": bench.array(3, 512 * MIB),
              "one SSD on the real disk": bench.array(1, 512 * MIB, on_disk=True)}
    servers = {name: bench.serve(f"backend={bench.image(size_bytes)}", *hard_disk("backend"), *ssds)
               for name, ssds in arrays.items()}
    stock = bench.nbdkit("--filter=cache",
                         f"--filter={bench.build / 'nbdkit-larder-fault-filter.so'}", "file",
                         bench.image(size_bytes), "cache=writeback",
                         f"fault-rule=backend {HARD_DISK}")
    iops = iops_in_turn(bench, {**servers, "stock": stock}, 1, rw="randwrite", fsync=1)
    require(iops["stock"] < 1000, "the modelled disk is not in the stock filter's way")
    for name in arrays:
        bench.ratio(f"4 KiB write + FLUSH over a hard disk, {name}, against nbdkit's cache filter",
                    iops[name], iops["stock"], "IOPS", at_least=25, basis=MODELLED)


def sustained(bench):
    size_bytes = 10 * 3 * 32 * MIB
    load = {"rw": "randwrite", "iodepth": 16}
    bare = bench.serve(f"backend={bench.image(size_bytes)}", *hard_disk("backend"))
    bare_iops = fio(bare, bench.seconds(4), **load).iops

    larder = bench.serve(f"backend={bench.image(size_bytes)}", *hard_disk("backend"),
                         *bench.array(3, 32 * MIB))
    filling = fio(larder, 5, randseed=1, **load)
    status = larder.status()
    require(status["dirty_bytes"] > status["array"]["dirty_limit_bytes"] / 2,
            "the cache is not near its dirty limit")
    with larder.counting() as change:
        steady = fio(larder, bench.seconds(12), randseed=2, **load)

    lasting_blocks = steady.write.requests - max(change.total["dirty_bytes"], 0) / BLOCK
    bench.ratio("Sustained random writes, against the bare disk", lasting_blocks / steady.seconds,
                bare_iops, "IOPS", at_least=2, basis=MODELLED)
    bench.figure("The longest wait of those writes",
                 max(filling.write.max_us, steady.write.max_us) / 1e6, "s", at_most=1,
                 basis=MODELLED)


def memory(bench):
    larder = bench.serve(f"backend={bench.image(4 * VOLUME_BYTES)}",
                         *bench.array(3, 1024 * MIB, on_disk=True))
    with larder.counting() as change, Load(
            larder, bench.seconds(4), jobs=[{"randseed": seed} for seed in range(4)],
            rw="randwrite", bs="128k", iodepth=16, fsync=256) as load:
        peak_bytes = 0
        while load.running():
            peak_bytes = max(peak_bytes, larder.memory_bytes())
            time.sleep(0.1)
        load.result()
    require_cached(change)
    bench.figure("Memory at its peak under writes to the real disk", peak_bytes / MIB, "MiB",
                 at_most=128, basis=COUNTED)


def run(bench):
    for part in (absorbed, flushed, flushed_over_hard_disk, sustained, memory):
        with bench.scope():
            part(bench)
