"""Servers under test. Each listens on a Unix socket in a private folder."""

import contextlib
import itertools
import json
import os
import select
import signal
import socket
import subprocess
import time
from pathlib import Path
from urllib.parse import quote

import nbd

from .checks import output_of, require, wait_until


HARD_DISK = "hdd"


def hard_disk(*devices):
    """The keys that make each named device a modelled hard disk."""
    return ["fault=true", *(f"fault-rule={device} {HARD_DISK}" for device in devices)]


class Server:
    """A process that serves NBD. It answers by the time that the constructor returns."""

    def __init__(self, command, folder, socket_path):
        self.command = [str(word) for word in command]
        self.folder = folder
        self.socket = socket_path
        self.uri = self.export_uri("")
        self.process = None
        self.start()

    def export_uri(self, name):
        return f"nbd+unix:///{quote(name)}?socket={quote(str(self.socket))}"

    def start(self):
        """Returns the seconds until the first answer."""
        self.socket.unlink(missing_ok=True)
        began = time.monotonic()
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(self.command, stdin=subprocess.DEVNULL, stdout=log,
                                            stderr=log, start_new_session=True,
                                            env=os.environ | {"TMPDIR": str(self.folder),
                                                              "LARDER_RUN_BASE": str(self.folder)})
        try:
            wait_until(self._answers, f"{self.command[0]} to start", interval_s=0.002)
        except BaseException:
            self.kill()
            raise
        return time.monotonic() - began

    def _answers(self):
        require(self.process.poll() is None, f"{self.command[0]} has ended: {self.log()[-800:]}")
        handle = nbd.NBD()
        handle.set_opt_mode(True)
        try:
            handle.connect_unix(str(self.socket))
            handle.opt_abort()
        except nbd.Error:
            return False
        return True

    @contextlib.contextmanager
    def connect(self, name=""):
        """Yields a libnbd handle."""
        client = nbd.NBD()
        client.connect_uri(self.export_uri(name))
        yield client
        client.shutdown()

    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def stop(self):
        if self.process.poll() is None:
            self.process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(timeout=10)
        self.kill()

    def kill(self):
        """Kills the server with its children, and waits until they have let go of their files."""
        if self.process.poll() is not None:
            return
        pids = self.pids()
        # One that saw the other die would stop cleanly, or start a new one.
        for signal_number, pid in itertools.product((signal.SIGSTOP, signal.SIGKILL), pids):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal_number)
        self.process.wait()
        wait_until(lambda: not any(_lives(pid) for pid in pids), "the killed server to end")

    def crash(self):
        """Kills the child of a server that restarts it. Returns the seconds until it answers."""
        [child] = self.pids()[1:]
        began = time.monotonic()
        os.kill(child, signal.SIGKILL)
        wait_until(lambda: not _lives(child) and self._answers(), "the restart", interval_s=0.002)
        return time.monotonic() - began

    def pids(self):
        return [self.process.pid, *(pid for pid in _all_pids()
                                    if _stat(pid)[1:2] == [str(self.process.pid)])]

    def _sum_of(self, field):
        return sum(int(line.split()[1]) for pid in self.pids()
                   for line in Path(f"/proc/{pid}/status").read_text().splitlines()
                   if line.startswith(field + ":"))

    def memory_bytes(self, with_staging=True):
        """Resident memory, without the libraries' code."""
        return (self._sum_of("RssAnon") + with_staging * self._sum_of("RssShmem")) * 1024

    def threads(self):
        return self._sum_of("Threads")

    def descriptors(self):
        return sum(len(os.listdir(f"/proc/{pid}/fd")) for pid in self.pids())

    def cpu_s(self):
        # Each process has a CPU clock, which is finer than the ticks in /proc.
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self.pids())

    def idle_cpu_percent(self, seconds):
        time.sleep(seconds / 2)  # lets the work that the last requests left come to an end
        before = self.cpu_s()
        time.sleep(seconds)
        return 100 * (self.cpu_s() - before) / seconds


def _all_pids():
    return [int(name) for name in os.listdir("/proc") if name.isdigit()]


def _stat(pid):
    """The fields of /proc/PID/stat from the state on, or none if the process is gone."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return []


def _lives(pid):
    fields = _stat(pid)
    return bool(fields) and (fields[0] != "Z" or int(fields[17]) > 1)


class Larder(Server):
    """`larder serve`, with its own run and state folders."""

    def __init__(self, program, folder, keys):
        self.program = program
        self.run_dir = folder / "run"
        super().__init__([program, "serve", *keys, f"run-dir={self.run_dir}",
                          f"state-dir={folder / 'state'}"], folder, self.run_dir / "nbd")

    def larder(self, command, *arguments):
        return output_of(self.program, command, "--run-dir", self.run_dir, *arguments)

    def send(self, command, **arguments):
        """Starts a request on the control socket, which is quicker than running `larder`."""
        return Request(self.run_dir / "control", {"command": command, **arguments})

    def call(self, command, **arguments):
        with self.send(command, **arguments) as request:
            return request.reply()

    def status(self):
        return self.call("status")["status"]

    def volume(self, name=""):
        return next(volume for volume in self.status()["volumes"] if volume["name"] == name)

    @contextlib.contextmanager
    def counting(self, name=""):
        """Yields a Change, which is filled in when the block ends."""
        change = Change()
        before = self.status()
        yield change
        change.measure(before, self.status(), name)

    @contextlib.contextmanager
    def only_hits(self, name=""):
        with self.counting(name) as change:
            yield change
        require(change.hit_percent >= 99.9,
                f"reads that should all be hits were {change.hit_percent:.2f}% hits")


class Request:
    """A command that runs in the server until it is answered, or this is closed."""

    def __init__(self, path, message):
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(600)
        self._socket.connect(str(path))
        self._socket.sendall(json.dumps(message).encode() + b"\n")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()

    def answered(self, within_s):
        return bool(select.select([self._socket], [], [], within_s)[0])

    def reply(self):
        with self._socket.makefile() as stream:
            reply = json.loads(stream.readline() or "{}")
        require(reply.get("ok"), f"the server refused: {reply.get('error', 'it has gone')}")
        return reply


class Change:
    """By how much the numbers of `status --json` grew: `total`, `volume` and `devices[name]`."""

    def __init__(self):
        self.total = self.volume = self.devices = None

    def measure(self, before, after, name):
        def by_name(part):
            old = {row["name"]: row for row in before[part]}
            return {row["name"]: _growth(old.get(row["name"], {}), row) for row in after[part]}

        self.total = _growth(before, after)
        self.volume = by_name("volumes")[name]
        self.devices = by_name("devices")

    @property
    def hit_percent(self):
        hits, misses = self.volume["read_hit_blocks"], self.volume["read_miss_blocks"]
        require(hits + misses > 0, "the server counted no reads")
        return 100 * hits / (hits + misses)

    @property
    def flash_written_bytes(self):
        return sum(device["written_bytes"] for name, device in self.devices.items()
                   if name.startswith("ssd"))


def _growth(before, after):
    return {key: value - before.get(key, 0) for key, value in after.items()
            if isinstance(value, (int, float))}
