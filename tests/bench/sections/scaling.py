"""Memory, start-up and idling

Arrays of three SSDs with 1, 3 and 10 GiB in all are filled by reads. Hits on each are taken in turn
with hits on the smallest. Memory is what is resident once the cache is full of cold blocks, with
staging. The part for each block is the slope between the two larger arrays, which have the same chunk
size and so the same staging. It is taken after reads of 64 KiB, because those of 1 MiB leave 15 to
30 MiB of nbdkit's buffers behind, by chance. The fixed part, and the table, count those too, and the
buffers of a scrub. Copies of hot or dirty blocks lower the total, but raise the part for each block,
as the hash table and the sieve are sized by the flash.

Start-up follows 32 MiB of flushed writes, and runs from
starting `larder serve` to its first NBD answer: after SIGTERM, after `kill -9`, and after `kill -9`
with the run directory removed, which equals a power cut. On the smallest array, nbdkit alone is then
killed ten times in a row, as an abort would end it, and `larder serve` brings it back.
"""

import shutil
import statistics

from harness import BLOCK, COUNTED, GIB, MIB, fio, require

from ._common import warm

ORDER = 90
FLASH_GIB = (1, 3, 10)
HIT_BYTES_PER_GIB = 700 * MIB  # leaves room for the copies of blocks that grow hot
FILL_BYTES = "64k"
STOPS = ("a clean stop", "kill -9", "a power cut")


def fill(bench, flash_gib):
    larder = bench.serve(f"backend={bench.image(flash_gib * GIB)}", "destage=lazy",
                         *bench.array(3, flash_gib * GIB // 3 // MIB * MIB))
    warm(larder, flash_gib * HIT_BYTES_PER_GIB, bs=FILL_BYTES)
    return larder


def restart_ms(larder, stop):
    fio(larder, rw="randwrite", iodepth=16, size=32 * MIB, end_fsync=1)
    cached_bytes = larder.status()["cached_bytes"]
    if stop == "a clean stop":
        larder.stop()
    else:
        larder.kill()
    if stop == "a power cut":
        shutil.rmtree(larder.run_dir)
    elapsed_s = larder.start()
    require(larder.status()["cached_bytes"] >= 0.95 * cached_bytes,
            f"the cache is cold after {stop}")
    return 1000 * elapsed_s


def hits(bench, larder, flash_gib):
    with larder.only_hits():
        return fio(larder, bench.seconds(0.7), rw="randread", iodepth=16,
                   size=flash_gib * HIT_BYTES_PER_GIB).iops


def hits_in_turn(bench, larder, flash_gib, smallest):
    return bench.in_turn(smallest=lambda: hits(bench, smallest, FLASH_GIB[0]),
                         iops=lambda: hits(bench, larder, flash_gib))


def measure_memory(larder, flash_gib):
    fio(larder, rw="randread", bs=FILL_BYTES, iodepth=4, offset=flash_gib * HIT_BYTES_PER_GIB)
    row = {"memory": larder.memory_bytes(), "cached": larder.status()["cached_bytes"]}
    fio(larder, rw="randread", bs="1m", iodepth=16, size=HIT_BYTES_PER_GIB)
    larder.call("scrub")
    return row | {"with buffers": larder.memory_bytes()}


def measure_restarts(bench, larder):
    return {stop: statistics.median(restart_ms(larder, stop) for _ in range(bench.rounds))
            for stop in STOPS}


def report(bench, rows):
    small, large = rows[FLASH_GIB[-2]], rows[FLASH_GIB[-1]]
    per_byte = (large["memory"] - small["memory"]) / (large["cached"] - small["cached"])
    bench.figure("Memory for each cached block", per_byte * BLOCK, "B", at_most=24, basis=COUNTED)
    bench.figure("The fixed part of memory",
                 (large["with buffers"] - per_byte * large["cached"]) / MIB, "MiB", at_most=128,
                 basis=COUNTED)
    for stop in STOPS:
        bench.figure(f"Start-up for each cached GiB, after {stop}",
                     large[stop] / (large["cached"] / GIB), "ms", at_most=50,
                     detail=f"{large[stop]:.0f} ms for {large['cached'] / GIB:.1f} GiB")
    bench.ratio("4 KiB hits on 10 GiB of flash, against 1 GiB", large["iops"], large["smallest"],
                "IOPS", at_least=0.9)
    bench.figure("CPU when idle, with 10 GiB of flash", large["idle"], "%", at_most=0.5)

    bench.table("By size of the array",
                ["Flash, GiB", "Cached, GiB", "Hits a second", "Memory, MiB",
                 *(f"Start-up after {stop}, ms" for stop in STOPS)],
                [[size, row["cached"] / GIB, row["iops"], row["with buffers"] / MIB,
                  *(row[stop] for stop in STOPS)] for size, row in rows.items()])
    bench.bars("Start-up", "ms", [f"{size} GiB of flash" for size in rows],
               {f"After {stop}": [row[stop] for row in rows.values()] for stop in STOPS})


def run(bench):
    rows = {size: {} for size in FLASH_GIB}
    for size in FLASH_GIB:
        with bench.scope():
            larder = fill(bench, size)
            rows[size] = measure_memory(larder, size)
            if size == FLASH_GIB[-1]:
                rows[size]["idle"] = larder.idle_cpu_percent(bench.seconds(4))
            rows[size] |= measure_restarts(bench, larder)

    smallest = fill(bench, FLASH_GIB[0])
    for size in FLASH_GIB[1:]:
        with bench.scope():
            rows[size] |= hits_in_turn(bench, fill(bench, size), size, smallest)
    rows[FLASH_GIB[0]]["iops"] = rows[FLASH_GIB[-1]]["smallest"]
    report(bench, rows)
    bench.figure("The longest outage in a run of crashes of nbdkit, with 1 GiB of flash",
                 1000 * max(smallest.crash() for _ in range(10)), "ms", at_most=1000)
