"""Runs real servers for the end-to-end tests.

    def test_flushed_data_survives_a_power_cut(site):
        model = Model(16 * MIB)
        server = site.serve(*site.cached(model))
        client = server.connect()
        model.write(client, 0, 64 * KIB)
        client.flush()
        server.power_cut()
        model.verify(server.start().connect())

LARDER_BUILD names the build folder. Each Site has its own run and state directories, and ends the
processes that it started. A failing test shows every server's log.
"""

import contextlib
import errno
import functools
import json
import os
import re
import select
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import urllib.parse
from pathlib import Path

import nbd

KIB = 1024
MIB = 1024 * KIB
GIB = 1024 * MIB
BLOCK = 4 * KIB

REPO = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("LARDER_BUILD", REPO / "build")).resolve()
LARDER = BUILD / "larder"
PLUGIN = BUILD / "nbdkit-larder-plugin.so"
SANITIZED = bool(os.environ.get("LARDER_VARIANT"))
# The search for leaks takes longer than a format, whose own tests make it.
SET_UP_ENV = {"ASAN_OPTIONS": os.environ.get("ASAN_OPTIONS", "") + ":detect_leaks=0"}

# Only a failing test ever waits this long.
PATIENCE_S = 120
# For a test that waits it out. It also holds while the remote is alive, and the machine may stall.
SHORT_BACKEND_TIMEOUT = "backend-timeout=3s"


def filter_option(name):
    """--filter= for a stock filter, or for "larder-NAME" of this build."""
    ours = name.startswith("larder-")
    return f"--filter={BUILD}/nbdkit-{name}-filter.so" if ours else f"--filter={name}"


def keys(key, values):
    """keys("ssd", paths) gives ["ssd=...", "ssd=..."]."""
    return [f"{key}={value}" for value in values]


def wait_until(condition, what="the condition"):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + PATIENCE_S
    pause = 0.002
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(pause)
        pause = min(pause * 1.5, 0.05)
    return value


def error_of(request, *arguments):
    """The errno with which an NBD request fails, or 0."""
    try:
        request(*arguments)
    except nbd.Error as error:
        return error.errnum or errno.ECONNRESET
    return 0


def connect(uri):
    """A libnbd handle that can ask for extents, and sends whatever it is told to."""
    client = nbd.NBD()
    client.add_meta_context("base:allocation")
    client.set_strict_mode(0)
    client.connect_uri(uri)
    return client


class Refused(Exception):
    """The server's refusal of a control request."""


class Control:
    """One connection to a control socket."""

    def __init__(self, run_dir):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(PATIENCE_S)
        folder = os.open(run_dir, os.O_PATH)
        try:
            self.socket.connect(f"/proc/self/fd/{folder}/control")
        except OSError:
            self.socket.close()
            raise
        finally:
            os.close(folder)
        self.replies = self.socket.makefile("rb")

    def send(self, command, **arguments):
        line = json.dumps({"command": command, **arguments}, default=str)
        self.socket.sendall(line.encode() + b"\n")

    def receive(self):
        line = self.replies.readline()
        if not line:
            raise ConnectionResetError("the server hung up")
        reply = json.loads(line)
        if not reply["ok"]:
            raise Refused(reply["error"])
        return reply

    def call(self, command, **arguments):
        self.send(command, **arguments)
        return self.receive()

    def close(self):
        self.replies.close()
        self.socket.close()


class Server:
    """A process that listens on a Unix socket, and can be started again after it has ended."""

    def __init__(self, site, name, command, socket_path):
        self.site = site
        self.command = [str(word) for word in command]
        self.socket = socket_path
        self.log_path = site.path(f"{name}.log")
        self.process = None

    def uri(self, volume=""):
        return f"nbd+unix:///{volume}?socket={urllib.parse.quote(str(self.socket))}"

    def connect(self, volume=""):
        return connect(self.uri(volume))

    def log(self):
        return self.log_path.read_text(errors="replace")

    def _spawn(self, extra, **options):
        assert not self.running(), "the server is still running"
        with open(self.log_path, "ab") as log:
            self.process = self.site.spawn(*self.command, *extra, stdout=log, stderr=log, **options)

    def _wait_ready(self, is_ready):
        wait_until(lambda: not self.running() or is_ready(), "the server to start")
        assert self.running(), f"the server did not start:\n{self.log()}"
        return self

    def start(self, *extra):
        pid_file = self.log_path.with_suffix(".pid")
        for path in (self.socket, pid_file):
            path.unlink(missing_ok=True)
        self._spawn([*extra, "--pidfile", pid_file])
        return self._wait_ready(pid_file.exists)

    def running(self):
        return self.process is not None and self.process.poll() is None

    def stop(self):
        """SIGTERM, which must succeed."""
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0, self.log()
        return self

    def kill(self):
        """kill -9 of the server and all its children."""
        os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        return self


class LarderServer(Server):
    """`larder serve`, or nbdkit with Larder's modules stacked by hand."""

    def __init__(self, site, name, command, socket_path, run_dir):
        super().__init__(site, name, command, socket_path)
        self.run_dir = run_dir
        self.supervised = self.command[0] == str(LARDER)

    def start(self, *extra):
        """`extra` are further keys, for this start only."""
        if self.supervised:
            self._start_supervised(extra)
        else:
            self._start_by_hand(extra)
        return self._wait_ready(self.answers)

    def _start_supervised(self, extra):
        whole = self.command
        self.command = [*whole[:2], *extra, *whole[2:]]
        try:
            self._spawn([])
        finally:
            self.command = whole

    def _start_by_hand(self, extra):
        self.socket.unlink(missing_ok=True)
        reader, writer = os.pipe()
        self._spawn(extra, pass_fds=[writer], env={"LARDER_READY_FD": str(writer)})
        os.close(writer)
        select.select([reader], [], [], PATIENCE_S)
        os.close(reader)

    def answers(self):
        """The status, or None while no server answers."""
        try:
            return self.status()
        except OSError:
            return None

    def control(self, command, **arguments):
        """One request on the control socket. Raises Refused."""
        with contextlib.closing(Control(self.run_dir)) as control:
            return control.call(command, **arguments)

    def larder(self, command, *arguments, **options):
        """Runs a larder command against this server, as Site.run() does."""
        return self.site.larder(command, "--run-dir", self.run_dir, *arguments, **options)

    def status(self):
        return self.control("status")["status"]

    def volume(self, name=""):
        return next(each for each in self.status()["volumes"] if each["name"] == name)

    def device(self, name):
        return next(each for each in self.status()["devices"] if each["name"] == name)

    def fault(self, name, action):
        self.control("fault", name=name, action=action)

    def crash(self):
        """kill -9 of nbdkit alone; returns once `larder serve` has a new one."""
        pid = self.status()["pid"]
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: (self.answers() or {"pid": pid})["pid"] != pid, "the restart")
        return self

    def kill(self):
        status = self.answers() if self.supervised else None
        super().kill()
        if status:
            _end_process(status["pid"])
        return self

    def power_cut(self):
        """Loses the process and its staging. The devices keep what they were given."""
        self.kill()
        shutil.rmtree(self.run_dir)
        return self


def _end_process(pid):
    """For a grandchild, which cannot be waited for in the usual way."""
    with contextlib.suppress(ProcessLookupError):
        handle = os.pidfd_open(pid)
        try:
            signal.pidfd_send_signal(handle, signal.SIGKILL)
            select.select([handle], [], [], PATIENCE_S)
        finally:
            os.close(handle)


@functools.cache
def _remote_options():
    """With several threads, nbdkit before 1.34 can abort when a test kills its client."""
    config = subprocess.run(["nbdkit", "--dump-config"], capture_output=True, text=True, check=True)
    version = re.search(r"^version=(\d+)\.(\d+)", config.stdout, re.MULTILINE)
    return ["--threads=1"] if tuple(map(int, version.groups())) < (1, 34) else []


def _scratch_folder(in_memory):
    roomy = os.path.isdir("/dev/shm") and shutil.disk_usage("/dev/shm").free > 2 * GIB
    return tempfile.mkdtemp(prefix="larder-", dir="/dev/shm" if in_memory and roomy else None)


class Site:
    """A private folder, with the devices and the processes of one test."""

    def __init__(self, in_memory=True):
        self.folder = Path(_scratch_folder(in_memory))
        self.state_dir = self.path("state")
        self.env = {**os.environ, "LARDER_RUN_BASE": str(self.path("base"))}
        self.env["PATH"] += ":/usr/sbin:/sbin"
        for name in ("LARDER_RUN_DIR", "NOTIFY_SOCKET"):
            self.env.pop(name, None)
        self.servers = []
        self.processes = []

    def close(self):
        for server in self.servers:
            if server.running():
                server.kill()
            if server.log_path.exists():
                print(f"--- {' '.join(server.command)}\n{server.log()}")
        for process in self.processes:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        shutil.rmtree(self.folder)

    def path(self, name):
        return self.folder / name

    # Processes

    def spawn(self, *command, env=None, **options):
        """Starts a process that ends with the test at the latest."""
        options.setdefault("stdin", subprocess.DEVNULL)
        process = subprocess.Popen([str(word) for word in command], cwd=self.folder,
                                   env={**self.env, **(env or {})}, start_new_session=True,
                                   **options)
        self.processes.append(process)
        return process

    def run(self, *command, status=0, **options):
        """Gives the CompletedProcess, with text. `status` is what it must exit with, or None."""
        process = self.spawn(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
                             errors="replace", **options)
        out, err = process.communicate(timeout=PATIENCE_S)
        assert status in (None, process.returncode), f"{process.args}:\n{out}{err}"
        return subprocess.CompletedProcess(process.args, process.returncode, out, err)

    def larder(self, *arguments, **options):
        return self.run(LARDER, *arguments, **options)

    def larder_json(self, *arguments):
        return json.loads(self.larder(*arguments).stdout)

    # Devices

    def disk(self, name, size=None, data=b""):
        """A sparse file that starts with `data`."""
        path = self.path(name)
        with open(path, "wb") as file:
            file.write(data)
            file.truncate(len(data) if size is None else size)
        return path

    def array(self, count=3, size=16 * MIB, *options, prefix="ssd"):
        """Formats ssd0, ssd1, ... and gives their paths."""
        paths = [self.disk(f"{prefix}{i}", size) for i in range(count)]
        self.larder("format", *options, *paths, env=SET_UP_ENV)
        return paths

    def raid(self, level=5, count=4, size=8 * MIB, *options, prefix="member"):
        """Formats member0, member1, ... and gives their paths."""
        paths = [self.disk(f"{prefix}{i}", size) for i in range(count)]
        self.larder("format-raid", "--level", level, *options, *paths, env=SET_UP_ENV)
        return paths

    def cached(self, model, ssds=3, ssd_size=16 * MIB):
        """The keys of a new array before the file "backend", which holds the model's data."""
        backend = self.disk("backend", data=model.data)
        return [f"backend={backend}", *keys("ssd", self.array(ssds, ssd_size))]

    # Servers

    def _private_keys(self, name, settings):
        wanted = {"run-dir": self.path(name), "state-dir": self.state_dir}
        given = dict(str(each).split("=", 1) for each in settings if "=" in str(each))
        added = [f"{key}={value}" for key, value in wanted.items() if key not in given]
        return Path(given.get("run-dir", wanted["run-dir"])), added

    def _add(self, server, start):
        self.servers.append(server)
        return server.start() if start else server

    def serve(self, *settings, options=(), name="run", start=True):
        """`larder serve`. `options` go to nbdkit. Servers of one name share a run directory."""
        run_dir, added = self._private_keys(name, settings)
        command = [LARDER, "serve", *settings, *added, *(["--", *options] if options else [])]
        return self._add(LarderServer(self, name, command, run_dir / "nbd", run_dir), start)

    def stack(self, filters, plugin, *settings, options=(), name="run", start=True):
        """nbdkit by hand, as in stack(["larder-cache"], "file", path, "ssd=...")."""
        run_dir, added = self._private_keys(name, settings)
        path = self.path(f"{name}.sock")
        command = ["nbdkit", "--exit-with-parent", "--unix", path, *options,
                   *map(filter_option, filters), PLUGIN if plugin == "larder" else plugin,
                   *settings, *added]
        return self._add(LarderServer(self, name, command, path, run_dir), start)

    def remote(self, name, *arguments):
        """A stock nbdkit, as in remote("nas", "file", path). Its uri() is a device."""
        path = self.path(f"{name}.sock")
        command = ["nbdkit", "--exit-with-parent", "--unix", path, *_remote_options(), *arguments]
        return self._add(Server(self, name, command, path), True)

    def refusal(self, server, *extra):
        """The one line with which a server that is not running refuses to start."""
        if not server.supervised:
            server.socket.unlink(missing_ok=True)
        lines = self.run(*server.command, *extra, status=1).stderr.splitlines()
        lines = [line for line in lines if not line.startswith("larder: warning: ")]
        assert len(lines) == 1, lines
        return lines[0]
