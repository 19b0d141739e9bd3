"""Steps that several sections take."""

import functools
import itertools

from harness import HARD_DISK, fio, require
from harness.bench import in_turn


def warm(server, size_bytes, offset=0, bs="1m"):
    """Reads a range, in random order so that it is no stream, until all of it is cached."""
    for attempt in range(5):
        fio(server, rw="randread", bs=bs, iodepth=4, offset=offset, size=size_bytes,
            randseed=attempt + 1)
        cached = server.call("query", offset=offset, size_bytes=size_bytes)["range"]["cached_bytes"]
        if cached == size_bytes:
            return
    require(False, f"only {cached} of {size_bytes} bytes were cached after five passes")


def iops_in_turn(bench, targets, seconds, **options):
    """The median requests a second of each named target under the same load.

    A shared machine changes its speed from one second to the next, so the turns are many and short.
    """
    def run(target):
        return fio(target, bench.seconds(seconds / 2), **options).iops

    return in_turn({name: functools.partial(run, target) for name, target in targets.items()},
                   3 * bench.rounds)


def stock_servers(bench, size_bytes):
    """What people use today, each over its own file in memory."""
    def image():
        return bench.image(size_bytes, filled=True)

    # With cache-max-size the stock filter drops dirty blocks, so it runs without a limit.
    return {"nbdkit file": bench.nbdkit("file", image()),
            "nbdkit cache filter": bench.nbdkit("--filter=cache", "file", image(),
                                                "cache=writeback", "cache-on-read=true"),
            "qemu-nbd": bench.qemu_nbd(image())}


def compare(bench, title, results):
    """Shows {load: {server: IOPS}} as a table, and as a chart of ratios to `nbdkit file`."""
    names = list(next(iter(results.values())))
    bench.table(f"{title}, in requests a second", ["Load", *names],
                [[load, *iops.values()] for load, iops in results.items()])
    bench.bars(title, "times nbdkit file", results,
               {name: [iops[name] / iops["nbdkit file"] for iops in results.values()]
                for name in names})


def slow_down(server):
    """Makes the backend a modelled disk from now on. The server needs fault=true."""
    server.call("fault", name="backend", action=HARD_DISK)


def speed_up(server):
    server.call("fault", name="backend", action="clear")


def write_log(path, requests):
    """Saves (action, offset, size) rows for fio's read_iolog."""
    with open(path, "w", encoding="ascii") as log:
        log.write("fio version 2 iolog\nvolume add\nvolume open\n")
        log.writelines(f"volume {action} {offset} {size}\n" for action, offset, size in requests)
        log.write("volume close\n")


class Script:
    """Enough of an endless stream of requests to keep fio busy for `seconds`.

    At the end of a log fio hangs up with requests in flight, which can abort nbdkit before 1.34.
    So the clock ends these runs, and other logs are played at depth 1.
    """

    MOST_IOPS = 200_000

    def __init__(self, bench, requests, seconds):
        self._path = bench.folder() / "requests"
        self._seconds = seconds
        write_log(self._path, itertools.islice(requests, int(seconds * self.MOST_IOPS)))

    def play(self, server, iodepth):
        result = fio(server, read_iolog=self._path, iodepth=iodepth,
                     runtime=f"{round(self._seconds * 1000)}ms")
        require(result.seconds > 0.95 * self._seconds, "the script ran out; raise MOST_IOPS")
        return result
