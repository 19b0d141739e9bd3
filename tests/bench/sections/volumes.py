"""Many volumes

One array of three 512 MiB SSDs serves 1, 100 and 1,000 volumes, each on a sparse file of 100 GiB:
nearly 100 TiB in all. Every volume gets 64 KiB written, flushed and read back before the server is
measured, with no client connected. Memory is what is resident, apart from staging, whose size is
fixed. The cost of a connection is the mean of 50 idle ones, each of which has served a read.
"""

import contextlib
import random
import time

from harness import COUNTED, GIB, KIB, MIB, require, wait_until

ORDER = 85
COUNTS = (1, 100, 1000)
CONNECTIONS = 50


def usage(larder):
    return {"memory": larder.memory_bytes(with_staging=False) / KIB, "threads": larder.threads(),
            "descriptors": larder.descriptors()}


def wait_for_connections(larder, count):
    wait_until(lambda: sum(row["connections"] for row in larder.status()["volumes"]) == count,
               f"{count} connections", interval_s=0.1)


def serve(bench, names):
    folder = bench.folder()
    with open(folder / "volumes.conf", "w", encoding="ascii") as config:
        for name in names:
            with open(folder / name, "wb") as image:
                image.truncate(100 * GIB)
            config.write(f"[volume {name}]\nbackend = {name}\n")
    return bench.serve(folder / "volumes.conf", *bench.array(3, 512 * MIB))


def exercise(larder, names):
    for name in names:
        data = random.Random(name).randbytes(64 * KIB)
        with larder.connect(name) as client:
            client.pwrite(data, GIB)
            client.flush()
            require(client.pread(len(data), GIB) == data, f"volume {name} gave wrong data")
    larder.call("drain")
    wait_for_connections(larder, 0)


def connection_cost(larder, names):
    before = usage(larder)
    with contextlib.ExitStack() as stack:
        for name in names[:CONNECTIONS]:
            stack.enter_context(larder.connect(name)).pread(64 * KIB, GIB)
        after = usage(larder)
    return {key: (after[key] - before[key]) / CONNECTIONS for key in before}


def measure(bench, count):
    names = [f"v{index}" for index in range(count)]
    larder = serve(bench, names)
    exercise(larder, names)
    row = usage(larder)
    row["idle"] = larder.idle_cpu_percent(bench.seconds(2))
    began = time.monotonic()
    larder.larder("status")
    row["status"] = 1000 * (time.monotonic() - began)
    if count >= CONNECTIONS:
        row["connection"] = connection_cost(larder, names)
    larder.stop()
    row["start"] = 1000 * larder.start()
    return row


def run(bench):
    rows = {}
    for count in COUNTS:
        with bench.scope():
            rows[count] = measure(bench, count)

    few, many = rows[COUNTS[-2]], rows[COUNTS[-1]]
    parts = (("memory", "KiB"), ("threads", ""), ("descriptors", ""))
    for key, unit in parts:
        bench.figure(f"Each further volume: {key}",
                     (many[key] - few[key]) / (COUNTS[-1] - COUNTS[-2]), unit, basis=COUNTED)
    for key, unit in parts:
        bench.figure(f"Each connection: {key}", many["connection"][key], unit, basis=COUNTED)
    bench.table("What the server takes", ["Volumes", "Memory, MiB", "Threads", "Descriptors",
                                          "Idle CPU, %", "Start-up, ms", "`larder status`, ms"],
                [[count, row["memory"] / KIB, row["threads"], row["descriptors"], row["idle"],
                  row["start"], row["status"]] for count, row in rows.items()])
