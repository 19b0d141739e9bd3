"""All that a section of `make bench` imports. README.md shows how to write one."""

from .bench import Bench, in_turn
from .checks import BenchError, output_of, require, wait_until
from .fio import Load, fio
from .results import COUNTED, MODELLED, TIMED
from .servers import HARD_DISK, Larder, Server, hard_disk
from .units import BLOCK, GIB, KIB, MIB, TIB

__all__ = [
    "BLOCK", "COUNTED", "GIB", "HARD_DISK", "KIB", "MIB", "MODELLED", "TIB", "TIMED",
    "Bench", "BenchError", "Larder", "Load", "Server",
    "fio", "hard_disk", "in_turn", "output_of", "require", "wait_until",
]
