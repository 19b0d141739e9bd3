"""Write policies

The Loris paper's three workloads, at a quarter of their size, are turned into the block requests of
a journalling file system, and fio plays them at depth 8. One SSD of 384 MiB stands before a modelled
disk. Each run is warmed at the speed of memory, until write-back is at its dirty limit, and is then
timed over the disk. "Around" is `write-allocate=false`. Reads and writes count as requests; trims
and flushes do not.

| Workload | Files | Each step | FLUSH |
|---|---|---|---|
| Mail | 10,000 of 4 to 28 KiB | reads or appends to one, creates one, deletes one | every 8 steps |
| File server | 2,500 of 64 to 192 KiB | creates one, deletes one, appends to one, reads one | every 32 steps |
| Web server | 6,250 of 8 to 56 KiB | reads ten, appends 16 KiB to a log | never |

A deletion is a trim. To show what trims save, the file server's requests are played with and without
them under `destage=lazy`, and then drained.
"""

import itertools

from harness import COUNTED, MIB, MODELLED, fio, require

from ._common import slow_down, write_log
from ._file_workloads import file_server, mail, web_server

ORDER = 55
SSD_BYTES = 384 * MIB
WARMING_REQUESTS = 20_000
TIMED_REQUESTS = 100_000
WORKLOADS = {"Mail": mail, "File server": file_server, "Web server": web_server}
POLICIES = {
    "Write-back": ["mode=writeback"],
    "Write-back, around": ["mode=writeback", "write-allocate=false"],
    "Write-through": ["mode=writethrough"],
    "Write-through, around": ["mode=writethrough", "write-allocate=false"],
    "Ordered": ["mode=ordered"],
}


def serve(bench, files, *keys):
    return bench.serve(f"backend={bench.image(files.size_bytes)}", "fault=true",
                       *bench.array(1, SSD_BYTES), *keys)


def play(bench, workload):
    """Gives each policy's requests a second."""
    files, requests = workload()
    warming, timed = bench.folder() / "warming", bench.folder() / "timed"
    write_log(warming, [*files.existing(), *itertools.islice(requests, WARMING_REQUESTS)])
    write_log(timed, itertools.islice(requests, int(bench.seconds(TIMED_REQUESTS))))

    iops = {}
    for name, keys in POLICIES.items():
        with bench.scope():
            larder = serve(bench, files, *keys)
            fio(larder, read_iolog=warming, iodepth=8)
            slow_down(larder)
            with larder.counting() as change:
                iops[name] = fio(larder, read_iolog=timed, iodepth=8,
                                 runtime=f"{round(bench.seconds(3000))}ms").iops
            require("writethrough" not in keys[0] or larder.status()["dirty_bytes"] == 0,
                    "write-through left dirty data")
            require(change.volume["written_blocks"] > 0, "the workload wrote nothing")
    return iops


def backend_mib(bench, with_trims):
    files, requests = file_server()
    log = bench.folder() / "requests"
    write_log(log, (request for request in itertools.islice(requests, WARMING_REQUESTS)
                    if with_trims or request[0] != "trim"))
    with bench.scope():
        larder = serve(bench, files, "destage=lazy")
        fio(larder, read_iolog=log)
        larder.call("drain")
        volume = larder.volume()
    require((volume["trimmed_dirty_bytes"] > 0) == with_trims, "the trims did not arrive")
    return volume["backend_written_bytes"] / MIB


def run(bench):
    iops = {name: play(bench, workload) for name, workload in WORKLOADS.items()}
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
