"""The engine without NBD

One thread calls the library directly, one request at a time, on three SSDs in memory that hold a
128 MiB volume. Beside it stand a plain read of a file on the same medium, and the same request
through NBD at depth 1.
"""

import json
import statistics

from harness import MIB, fio, output_of

from ._common import warm

ORDER = 16
VOLUME_BYTES = 128 * MIB
# Name, the keys in engine-alone's output, and fio's options.
REQUESTS = [
    ("4 KiB hit", "hit_4k_ns", "file_4k_ns", {"rw": "randread"}),
    ("1 MiB hit", "hit_1m_ns", "file_1m_ns", {"rw": "randread", "bs": "1m"}),
    ("4 KiB write", "write_4k_ns", None, {"rw": "randwrite"}),
]


def run(bench):
    backend = bench.image(VOLUME_BYTES, filled=True)
    ssds = [bench.image(512 * MIB, filled=True) for _ in range(3)]
    runs = [json.loads(output_of(bench.build / "bench/engine-alone", bench.seconds(0.3), backend,
                                 *ssds)) for _ in range(bench.rounds)]
    alone_us = {key: statistics.median(run[key] for run in runs) / 1000 for key in runs[0]}

    larder = bench.serve(f"backend={backend}", *bench.array(3, 512 * MIB))
    warm(larder, VOLUME_BYTES)
    rows = []
    for name, key, file_key, options in REQUESTS:
        served_us = 1e6 / fio(larder, bench.seconds(0.7), **options).iops
        rows.append([name, alone_us.get(file_key, ""), alone_us[key], served_us])
        bench.figure(f"The engine's share of a {name} through NBD", 100 * alone_us[key] / served_us,
                     "%")
    bench.table("Microseconds for each request",
                ["Request", "A plain file", "The engine", "Through NBD"], rows)
