"""What a section is given: files, servers, the length of its runs, and a place for results."""

import contextlib
import os
import random
import shutil
import statistics
import tempfile
from pathlib import Path

from .checks import output_of, require
from .results import Results
from .servers import Larder, Server
from .units import GIB, MIB


class Bench(Results):
    """Files and servers last until the innermost scope() ends. A section is one scope."""

    def __init__(self, build, memory_dir, disk_dir, scale, rounds):
        super().__init__()
        self.build = build
        self.scale = scale
        self.rounds = rounds
        self._memory_dir = memory_dir
        self._disk_dir = disk_dir
        self._scope = None

    def seconds(self, by_default):
        """The length of a timed run."""
        return by_default * self.scale

    def in_turn(self, **runs):
        return in_turn(runs, self.rounds)

    @contextlib.contextmanager
    def scope(self):
        outer = self._scope
        try:
            with contextlib.ExitStack() as self._scope:
                yield
        finally:
            self._scope = outer

    def folder(self, on_disk=False, room_bytes=0):
        """A new folder, in memory unless `on_disk`."""
        parent = self._disk_dir if on_disk else self._memory_dir
        require(shutil.disk_usage(parent).free >= room_bytes,
                f"{parent} needs {room_bytes / GIB:.1f} GiB free; set "
                f"{'BENCH_DISK_DIR' if on_disk else 'BENCH_MEMORY_DIR'}")
        path = Path(tempfile.mkdtemp(prefix="larder-bench-", dir=parent))
        self._scope.callback(shutil.rmtree, path, ignore_errors=True)
        return path

    def image(self, size_bytes, filled=False, on_disk=False):
        """A sparse file, or one that is `filled` with random data."""
        path = self.folder(on_disk, size_bytes if filled else 0) / "image"
        with open(path, "wb") as file:
            file.truncate(size_bytes)
            if filled:
                piece = random.Random(size_bytes).randbytes(MIB)
                for offset in range(0, size_bytes, MIB):
                    file.write(piece[:size_bytes - offset])
                file.flush()
                os.fsync(file.fileno())
        return path

    def larder(self, *arguments):
        """Runs a command that needs no server, and gives its output."""
        return output_of(self.build / "larder", *arguments)

    def array(self, count, ssd_bytes, *format_options, on_disk=False):
        """Formats new SSD files, and gives their ssd= keys."""
        folder = self.folder(on_disk, count * ssd_bytes)
        paths = [folder / f"ssd{index}" for index in range(count)]
        self.larder("format", "--size", ssd_bytes, *format_options, *paths)
        return [f"ssd={path}" for path in paths]

    def serve(self, *keys):
        return self._keep(Larder(self.build / "larder", self.folder(), keys))

    def nbdkit(self, *arguments):
        folder = self.folder()
        command = ["nbdkit", "--foreground", "--exit-with-parent", "--unix", folder / "nbd"]
        return self._keep(Server([*command, *arguments], folder, folder / "nbd"))

    def qemu_nbd(self, image, *options):
        folder = self.folder()
        command = ["qemu-nbd", "--persistent", "--shared=16", "--format=raw", *options,
                   "--socket", folder / "nbd", image]
        return self._keep(Server(command, folder, folder / "nbd"))

    def _keep(self, server):
        def stop(failure, *_):
            server.stop()
            if failure and (log := server.log()):
                print(*(f"  | {line}" for line in log.splitlines()[-8:]), sep="\n")

        self._scope.push(stop)
        return server


def in_turn(runs, rounds):
    """Calls each of `runs` once a round, so that drift touches all alike. Gives their medians."""
    samples = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            samples[name].append(run())
    return {name: statistics.median(values) for name, values in samples.items()}
