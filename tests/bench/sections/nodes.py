"""Cache nodes and encryption

Four cache nodes of unequal size, each an `nbdkit file` process, take 1 GiB of clean data: 40% of
their space, so that none fills and passes its share on. For encryption, two arrays of three SSDs
hold the same 128 MiB, and one of them has a key.
"""

import os

from harness import COUNTED, GIB, MIB, fio, require

from ._common import iops_in_turn, warm

ORDER = 80
NODE_MIB = (256, 512, 768, 1024)
VOLUME_BYTES = 128 * MIB


def used_bytes(larder):
    return [device["used_bytes"] for device in larder.status()["devices"] if device["role"] == "ssd"]


def ring(bench):
    nodes = [bench.nbdkit("file", bench.image(size * MIB)).uri for size in NODE_MIB]
    bench.larder("format", *nodes)
    larder = bench.serve(f"backend={bench.image(GIB)}", *(f"ssd={node}" for node in nodes))
    fio(larder, rw="randread", bs="1m", iodepth=4)
    used = used_bytes(larder)
    require(sum(used) >= 0.9 * GIB, "the nodes did not take the data")

    weights = [100 * size / sum(NODE_MIB) for size in NODE_MIB]
    shares = [100 * part / sum(used) for part in used]
    bench.figure("The furthest that a node's share is from its weight",
                 max(100 * abs(share / weight - 1) for share, weight in zip(shares, weights)), "%",
                 at_most=10, basis=COUNTED)
    bench.bars("Shares of four cache nodes", "%", [f"{size} MiB" for size in NODE_MIB],
               {"Weight": weights, "Data held": shares})


def encryption(bench):
    key = bench.folder() / "key"
    key.touch(mode=0o600)
    key.write_bytes(os.urandom(32))
    plain = bench.serve(f"backend={bench.image(VOLUME_BYTES, filled=True)}",
                        *bench.array(3, 256 * MIB))
    sealed = bench.serve(f"backend={bench.image(VOLUME_BYTES, filled=True)}", f"key-file={key}",
                         *bench.array(3, 256 * MIB, "--key-file", key))
    cipher = sealed.status()["array"]["cipher"]
    require(cipher, "the array is not encrypted")
    for server in (plain, sealed):
        warm(server, VOLUME_BYTES)
    with plain.only_hits(), sealed.only_hits():
        iops = iops_in_turn(bench, {"plain": plain, "sealed": sealed}, 1, rw="randread", iodepth=16)
    bench.ratio(f"Encrypted 4 KiB hits ({cipher}), depth 16, against plain ones", iops["sealed"],
                iops["plain"], "IOPS", at_least=0.8)


def run(bench):
    with bench.scope():
        ring(bench)
    encryption(bench)
