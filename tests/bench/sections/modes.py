"""Write policies

The Loris paper's three workloads, at a quarter of their size, are turned into the block requests of
a journalling file system, and fio plays them at depth 8. One SSD of 384 MiB stands before a modelled
disk. Each run is warmed at the speed of memory, which brings write-back to its dirty limit in the
first two workloads, and is then timed over the disk. "Around" is `write-allocate=false`. Flushes do
not count as requests.

| Workload | Files | Each step | FLUSH |
|---|---|---|---|
| Mail | 10,000 of 4 to 28 KiB | reads or appends to one, creates one, deletes one | every 8 steps |
| File server | 2,500 of 64 to 192 KiB | creates one, deletes one, appends to one, reads one | every 32 steps |
| Web server | 6,250 of 8 to 56 KiB | reads ten, appends 16 KiB to a log | never |

Those runs send no trims, like a file system mounted without `discard`. To show what trims save, the
file server is played with and without one for each deletion, under `destage=lazy`, and then drained.
"""

import itertools

from harness import COUNTED, MIB, MODELLED, fio, require

from ._common import Script, slow_down, write_log
from ._file_workloads import file_server, mail, web_server

ORDER = 55
SSD_BYTES = 384 * MIB
TRIM_REQUESTS = 12_000
# Each with the number of requests that warm it.
WORKLOADS = {"Mail": (mail, 25_000), "File server": (file_server, 6_000),
             "Web server": (web_server, 0)}
POLICIES = {
    "Write-back": ["mode=writeback"],
    "Write-back, around": ["mode=writeback", "write-allocate=false"],
    "Write-through": ["mode=writethrough"],
    "Write-through, around": ["mode=writethrough", "write-allocate=false"],
    "Ordered": ["mode=ordered"],
}


def serve(bench, files, *keys):
    return bench.serve(f"backend={bench.image(files.size_bytes)}", "fault=true", "destage=lazy",
                       *bench.array(1, SSD_BYTES), *keys)


def without_trims(requests):
    return (request for request in requests if request[0] != "trim")


def play(bench, workload, warming_requests):
    """Gives each policy's requests a second."""
    files, requests = workload()
    requests = without_trims(requests)
    warming = bench.folder() / "warming"
    write_log(warming, [*files.existing(), *itertools.islice(requests, warming_requests)])
    timed = Script(bench, requests, bench.seconds(2.5))

    iops = {}
    for name, keys in POLICIES.items():
        with bench.scope():
            larder = serve(bench, files, *keys)
            fio(larder, read_iolog=warming)
            slow_down(larder)
            status = larder.status()
            require(name != "Write-back" or not warming_requests or
                    status["dirty_bytes"] > 0.6 * status["array"]["dirty_limit_bytes"],
                    "write-back is not near its dirty limit")
            larder.call("set", settings=["destage=idle"])
            with larder.counting() as change:
                iops[name] = timed.play(larder, iodepth=8).iops
            require("writethrough" not in keys[0] or larder.status()["dirty_bytes"] == 0,
                    "write-through left dirty data")
            require(change.volume["written_blocks"] > 0, "the workload wrote nothing")
    return iops


def send(larder, requests):
    """fio drops the trims of a log."""
    with larder.connect() as client:
        for action, offset, size in requests:
            if action == "write":
                client.pwrite(b"w" * size, offset)
            elif action == "trim":
                client.trim(size, offset)
            elif action == "sync":
                client.flush()


def backend_mib(bench, with_trims):
    files, requests = file_server()
    requests = itertools.islice(requests, TRIM_REQUESTS)
    with bench.scope():
        larder = serve(bench, files)
        send(larder, requests if with_trims else without_trims(requests))
        larder.call("drain")
        volume = larder.volume()
    require((volume["trimmed_dirty_bytes"] > 0) == with_trims, "the trims did not arrive")
    return volume["backend_written_bytes"] / MIB


def run(bench):
    iops = {name: play(bench, *workload) for name, workload in WORKLOADS.items()}
    for name, by_policy in iops.items():
        bench.ratio(f"{name}: write-back against write-through", by_policy["Write-back"],
                    by_policy["Write-through"], "IOPS", basis=MODELLED,
                    at_least=4.1 if name == "File server" else None)
    for name, by_policy in iops.items():
        bench.ratio(f"{name}: ordered against write-back", by_policy["Ordered"],
                    by_policy["Write-back"], "IOPS", basis=MODELLED)

    trimmed, untrimmed = backend_mib(bench, True), backend_mib(bench, False)
    bench.figure("File server: backend writes that trims save", 100 * (1 - trimmed / untrimmed), "%",
                 detail=f"{trimmed:.0f} against {untrimmed:.0f} MiB", basis=COUNTED)
    bench.table("Requests a second", ["Policy", *iops],
                [[policy, *(row[policy] for row in iops.values())] for policy in POLICIES])
    bench.bars("Write policies over a modelled disk", "times write-through", iops,
               {policy: [row[policy] / row["Write-through"] for row in iops.values()]
                for policy in POLICIES})
