"""Load from fio. Keyword arguments are fio's own options; True makes a flag."""

import json
import signal
import subprocess
from dataclasses import dataclass

from .checks import BenchError, require
from .units import MIB

PATIENCE_S = 300  # beyond the time asked for, before a run counts as hung


@dataclass(frozen=True)
class Direction:
    """The reads or the writes of a run. Times run from submission to completion."""

    requests: int
    bytes: int
    iops: float
    mib_s: float
    mean_us: float
    p99_us: float
    max_us: float

    @classmethod
    def parse(cls, part):
        latency = part["lat_ns"]
        return cls(requests=part["total_ios"], bytes=part["io_bytes"], iops=part["iops"],
                   mib_s=part["bw_bytes"] / MIB, mean_us=latency["mean"] / 1000,
                   p99_us=latency.get("percentile", {}).get("99.000000", 0) / 1000,
                   max_us=latency["max"] / 1000)


@dataclass(frozen=True)
class Result:
    read: Direction
    write: Direction
    flushes: int
    seconds: float

    @property
    def iops(self):
        return self.read.iops + self.write.iops

    @property
    def mib_s(self):
        return self.read.mib_s + self.write.mib_s

    @property
    def mean_us(self):
        parts = (self.read, self.write)
        return sum(p.mean_us * p.requests for p in parts) / sum(p.requests for p in parts)


def _arguments(options):
    return [f"--{key}" if value is True else f"--{key}={value}" for key, value in options.items()]


class Load:
    """A run of fio in the background, on a server, an NBD URI or a file.

    With `seconds` it runs for that long, and otherwise once over its range. `jobs` lists the
    options of jobs that run together, each on its own connection; the result is their sum.
    """

    def __init__(self, target, seconds=None, jobs=({},), **options):
        target = str(getattr(target, "uri", target))
        if target.startswith(("nbd:", "nbd+")):
            shared = {"ioengine": "nbd", "uri": target}
        else:
            shared = {"ioengine": "libaio", "filename": target.replace(":", r"\:")}
        shared |= {"thread": True, "group_reporting": True, "bs": "4k", "lat_percentiles": 1,
                   "percentile_list": 99}
        if seconds:
            shared |= {"time_based": True, "runtime": f"{round(seconds * 1000)}ms",
                       "norandommap": True}
        command = ["fio", "--output-format=json"]
        for index, job in enumerate(jobs):
            command += [f"--name=job{index}", *_arguments(shared | options | job)]
        self._timeout_s = (seconds or 0) + PATIENCE_S
        self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, text=True,
                                         stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.running():
            self._process.kill()
            self._process.communicate()

    def running(self):
        return self._process.poll() is None

    def stop(self):
        """Ends the run early, and gives its result so far."""
        self._process.send_signal(signal.SIGINT)
        return self.result()

    def result(self):
        try:
            output, errors = self._process.communicate(timeout=self._timeout_s)
        except subprocess.TimeoutExpired as error:
            raise BenchError(f"fio was still running after {self._timeout_s:.0f} s") from error
        # The nbd engine prints a greeting before the report.
        require("{" in output, f"fio failed: {errors.strip() or output.strip()}")
        job = json.JSONDecoder().raw_decode(output[output.index("{"):])[0]["jobs"][0]
        require(job["error"] == 0, f"fio met error {job['error']}: {errors.strip()[-400:]}")
        result = Result(Direction.parse(job["read"]), Direction.parse(job["write"]),
                        job["sync"]["total_ios"],
                        max(job[part]["runtime"] for part in ("read", "write", "trim")) / 1000)
        require(result.iops > 0 or job["trim"]["total_ios"] > 0, f"fio did nothing: {errors}")
        return result


def fio(target, seconds=None, **options):
    """Runs a Load to its end."""
    with Load(target, seconds, **options) as load:
        return load.result()
