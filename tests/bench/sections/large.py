"""A simulated 1 TiB array

The real engine and its threads run on three simulated SSDs that keep superblocks, journal and
summaries but no data, before a backend sixteen times their size: 16 TiB for the largest. Reads of
1 MiB, spread evenly over the backend, fill 92% of the flash. Times are those of the processor alone,
without copying, checksums or I/O, so they show how the index and the policy scale. Memory is what
the process gives back when the engine stops. A machine with too little memory stops at a smaller
array.

A hit follows the same few pointers at every size, but each takes longer in more memory, most of all
in a virtual machine. So the run also times reads at random places in as much memory as the engine
took, each of which waits for the one before. Hits slow down more than those reads do. By `perf`, the
index takes under half of a hit at both ends of the range, and at 1 TiB the simulated SSDs' own table
takes a fifth.
"""

import json
from pathlib import Path

from harness import BLOCK, COUNTED, GIB, MIB, output_of, require

ORDER = 92
FLASH_GIB = (16, 64, 1024)
# The engine's, and that of the journal and the summaries on the simulated SSDs.
NEEDED_BYTES_PER_BLOCK = 72


def available_bytes():
    lines = Path("/proc/meminfo").read_text(encoding="ascii").splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith("MemAvailable:"))


def run(bench):
    limit_gib = available_bytes() / NEEDED_BYTES_PER_BLOCK * BLOCK / GIB
    # A trial run, with timed runs cut short, also leaves out the size that takes minutes to fill.
    sizes = [size for size in FLASH_GIB[:None if bench.scale >= 1 else -1] if size <= limit_gib]
    require(len(sizes) >= 2, "there is not enough memory for two sizes")
    rows = {size: json.loads(output_of(bench.build / "bench/engine-large", bench.seconds(1), size))
            for size in sizes}

    small, large = rows[sizes[0]], rows[sizes[-1]]
    at = f"at {sizes[-1]:,} GiB"
    memory_bytes, cached_bytes = (large[key] - small[key] for key in ("memory_bytes", "cached_bytes"))
    bench.figure(f"Memory for each further cached block, up to {sizes[-1]:,} GiB",
                 memory_bytes / cached_bytes * BLOCK, "B", at_most=24, basis=COUNTED)
    bench.figure(f"Start-up for each cached GiB {at}",
                 1000 * large["start_s"] / (large["cached_bytes"] / GIB), "ms", at_most=50)
    for name, key in (("hit", "hit_ns"), ("write", "write_ns")):
        bench.ratio(f"Time for a 4 KiB {name} {at}, against {sizes[0]} GiB", large[key], small[key],
                    "ns")
    bench.ratio(f"Time for a read of memory {at}, against {sizes[0]} GiB", large["memory_read_ns"],
                small["memory_read_ns"], "ns")
    bench.table("By size of the simulated array",
                ["Flash, GiB", "Cached, GiB", "Memory, MiB", "Miss, ns a block", "Hit, ns",
                 "Write, ns", "Read of memory, ns", "Start-up, s"],
                [[size, row["cached_bytes"] / GIB, row["memory_bytes"] / MIB,
                  1e9 * row["fill_s"] * BLOCK / row["cached_bytes"], row["hit_ns"], row["write_ns"],
                  row["memory_read_ns"], row["start_s"]] for size, row in rows.items()])
