"""Describes the machine that the figures come from."""

import os
import platform
from pathlib import Path

from .checks import output_of
from .units import GIB


def describe(memory_dir, disk_dir):
    memory_bytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    cpu = _cpu_facts()
    virtual = ", in a virtual machine" if "hypervisor" in cpu.get("flags", "") else ""
    return {
        "Processor": f"{cpu.get('model name', platform.machine())}, "
                     f"{len(os.sched_getaffinity(0))} cores{virtual}",
        "Memory": f"{memory_bytes / GIB:.0f} GiB",
        "Files in memory": _file_system(memory_dir),
        "The real disk": _file_system(disk_dir),
        "Software": ", ".join([f"Linux {platform.release().split('-')[0]}", _version("nbdkit", 2),
                               _version("qemu-nbd", 2), _version("fio", 1)]),
    }


def _cpu_facts():
    lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    return {key.strip(): value.strip() for key, _, value in lines}


def _file_system(path):
    line = output_of("findmnt", "--noheadings", "--output", "FSTYPE,SOURCE", "--target", path)
    kind, source = line.splitlines()[-1].split()[:2]
    if source.startswith("/dev/vd"):
        return f"{kind} on a virtio disk"
    return f"{kind} on {Path(source).name}" if source.startswith("/dev/") else kind


def _version(program, words):
    return " ".join(output_of(program, "--version").split()[:words])
