"""Time to restore dirty data's protection

Five SSDs are half full of clean data, beside some dirty data. One fails, and the clock runs until
classes 0 and 1 are whole again. The backend is a modelled disk, so destage is no short cut. The time
should follow the amount of dirty data, and not the size of the SSDs.
"""

import functools
import time

from harness import MIB, fio, require, wait_until

from ._common import slow_down

ORDER = 52
SSDS = 5
CASES = {"base": (256, 32), "larger SSDs": (1024, 32), "more dirty data": (1024, 128)}


def whole_again(larder):
    status = larder.status()
    return (any(device["state"] == "failed" for device in status["devices"]) and
            not any(row["degraded_bytes"] for row in status["classes"][:2]))


def repair_ms(bench, ssd_mib, dirty_mib):
    clean_bytes = SSDS * ssd_mib * MIB // 2
    with bench.scope():
        larder = bench.serve(f"backend={bench.image(clean_bytes + dirty_mib * MIB)}", "fault=true",
                             "destage=lazy", *bench.array(SSDS, ssd_mib * MIB))
        fio(larder, rw="randread", bs="1m", iodepth=4, size=clean_bytes)
        slow_down(larder)
        fio(larder, rw="randwrite", bs="64k", offset=clean_bytes, end_fsync=1)
        require(larder.status()["dirty_bytes"] == dirty_mib * MIB, "the data did not stay dirty")

        larder.call("fault", name="ssd1", action="fail")
        with larder.connect() as client:
            began = time.monotonic()
            # Nothing notices a dead SSD until it is asked for something.
            client.pwrite(bytes(range(256)) * 16, clean_bytes)
            client.flush()
        wait_until(lambda: whole_again(larder), "the rebuild", interval_s=0.002)
        elapsed_s = time.monotonic() - began
        require(larder.status()["classes"][1]["rebuilt_bytes"] > 0, "no dirty data was rebuilt")
        return 1000 * elapsed_s


def run(bench):
    times = bench.in_turn(**{name: functools.partial(repair_ms, bench, *case)
                             for name, case in CASES.items()})
    bench.ratio("Time with SSDs four times as large", times["larger SSDs"], times["base"], "ms",
                at_most=1.5)
    bench.ratio("Time with four times the dirty data", times["more dirty data"],
                times["larger SSDs"], "ms")
