"""Read hits from the real disk

One SSD file of 512 MiB on the real disk, opened with O_DIRECT, holds all of a 256 MiB volume. Beside
it, fio reads a file on that disk by itself, with O_DIRECT and libaio. The difference is the cost of
NBD and Larder together. To tell the two apart, qemu-nbd serves that file with O_DIRECT too.
"""

import os
from pathlib import Path

from harness import MIB, require

from ._common import iops_in_turn, warm

ORDER = 15
VOLUME_BYTES = 256 * MIB
LOADS = {
    "4 KiB, depth 1": {"iodepth": 1},
    "4 KiB, depth 16": {"iodepth": 16},
    "1 MiB, depth 4": {"iodepth": 4, "bs": "1m"},
}


def opened_direct(server, path):
    for pid in server.pids():
        for link in Path(f"/proc/{pid}/fd").iterdir():
            if os.path.realpath(link) == path:
                flags = Path(f"/proc/{pid}/fdinfo/{link.name}").read_text().split()[3]
                if int(flags, 8) & os.O_DIRECT:
                    return True
    return False


def run(bench):
    [ssd] = bench.array(1, 512 * MIB, on_disk=True)
    larder = bench.serve(f"backend={bench.image(VOLUME_BYTES, filled=True)}", ssd)
    require(opened_direct(larder, ssd.removeprefix("ssd=")),
            "the SSD is not open with O_DIRECT; set BENCH_DISK_DIR to a folder on a real disk")
    warm(larder, VOLUME_BYTES)
    image = bench.image(VOLUME_BYTES, filled=True, on_disk=True)
    targets = {"Larder": larder, "fio on the disk alone": image,
               "qemu-nbd": bench.qemu_nbd(image, "--cache=none", "--aio=native")}

    for name, options in LOADS.items():
        with larder.only_hits() as change:
            iops = iops_in_turn(bench, targets, 0.7, rw="randread", direct=1, **options)
        require(change.devices["ssd0"]["read_bytes"] > 0.9 * 4096 * change.volume["read_hit_blocks"],
                "the hits did not come from the SSD")
        for peer in list(targets)[1:]:
            bench.ratio(f"Hits of {name}, against {peer}", iops["Larder"], iops[peer], "IOPS")
