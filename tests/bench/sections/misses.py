"""Reads that all miss

No block is read twice. Three SSDs of 256 MiB start empty, so the cache also pays for admitting what
it reads. The bare backend is the same stack with no SSD. The backend is a modelled disk, and then a
file in memory: nobody would cache that, but it lays bare what a miss costs in processor time.
"""

import itertools

from harness import GIB, MIB, MODELLED, TIMED, fio, hard_disk, require

ORDER = 30
WINDOW_BYTES = 16 * GIB
LOADS = {
    "Random 4 KiB": {"rw": "randread", "iodepth": 16, "norandommap": 0},
    "Sequential 128 KiB": {"rw": "read", "bs": "128k"},
}


def measure(bench, disk, keys, **target):
    seconds = bench.seconds(1 if keys else 0.5)
    window_bytes = WINDOW_BYTES * max(round(seconds), 1)
    image = bench.image(len(LOADS) * bench.rounds * window_bytes)
    larder = bench.serve(f"backend={image}", *keys, *bench.array(3, 256 * MIB))
    bare = bench.serve(f"backend={bench.image(image.stat().st_size)}", *keys)
    windows = {server: itertools.count(0, window_bytes) for server in (larder, bare)}

    for name, options in LOADS.items():
        def reader(server, options=options):
            return lambda: fio(server, seconds, offset=next(windows[server]), size=window_bytes,
                               **options).mib_s

        with larder.counting() as change:
            speed = bench.in_turn(larder=reader(larder), bare=reader(bare))
        require(change.hit_percent < 1, f"{change.hit_percent:.1f}% of the misses were hits")
        bench.ratio(f"{name} misses, against the bare {disk}", speed["larder"], speed["bare"],
                    "MiB/s", **target)


def run(bench):
    with bench.scope():
        measure(bench, "disk", hard_disk("backend"), at_least=0.95, basis=MODELLED)
    measure(bench, "file in memory", [], basis=TIMED)
