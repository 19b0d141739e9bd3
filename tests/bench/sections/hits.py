"""Read hits

Three SSDs of 256 MiB hold all of a 128 MiB volume of random data, and fio reads it at random.
`nbdkit file` serves the same data from the same medium with no cache and no checksums, so it is the
most that the transport gives. nbdkit's cache filter runs without `cache-max-size`, because with it
the filter drops dirty blocks.
"""

from harness import MIB, fio

from ._common import compare, iops_in_turn, stock_servers, warm

ORDER = 10
VOLUME_BYTES = 128 * MIB

# Name, fio's options, target, and whether every peer runs it.
LOADS = [
    ("4 KiB, depth 1", {"iodepth": 1}, 0.9, False),
    ("4 KiB, depth 16", {"iodepth": 16}, 0.9, True),
    ("4 KiB, depth 1, 4 connections", {"iodepth": 1, "numjobs": 4}, 0.9, False),
    ("4 KiB, depth 16, 4 connections", {"iodepth": 16, "numjobs": 4}, 0.9, False),
    ("1 MiB, depth 4", {"iodepth": 4, "bs": "1m"}, 0.8, True),
]


def run(bench):
    larder = bench.serve(f"backend={bench.image(VOLUME_BYTES, filled=True)}",
                         *bench.array(3, 256 * MIB))
    warm(larder, VOLUME_BYTES)
    servers = {"Larder": larder, **stock_servers(bench, VOLUME_BYTES)}
    fio(servers["nbdkit cache filter"], rw="read", bs="1m")

    with_peers = {}
    for name, options, target, all_peers in LOADS:
        chosen = servers if all_peers else {key: servers[key] for key in ("Larder", "nbdkit file")}
        with larder.only_hits():
            iops = iops_in_turn(bench, chosen, 1, rw="randread", **options)
        bench.ratio(f"Hits of {name}, against nbdkit file", iops["Larder"], iops["nbdkit file"],
                    "IOPS", at_least=target)
        if all_peers:
            with_peers[name] = iops
    compare(bench, "Read hits beside other servers", with_peers)
