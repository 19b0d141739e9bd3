"""The Loris paper's three workloads at a quarter of their size, as the block requests that a
journalling file system would make of them. Each is a seeded, endless stream of (action, offset,
size) for fio to play."""

import itertools
import random

from harness import BLOCK, KIB, MIB

JOURNAL_BYTES = 16 * MIB
COMMIT_BYTES = 16 * KIB


class FileSet:
    """Files in slots of `slot_bytes` after a journal. Some slots are always free for new ones."""

    def __init__(self, files, slot_bytes, sizes):
        self.random = random.Random(files)
        self.slot_bytes = slot_bytes
        self.new_size = lambda: self.random.choice(sizes)
        slots = list(range(files + files // 8))
        self.random.shuffle(slots)
        self.live = [[slot, self.new_size()] for slot in slots[:files]]
        self.free = slots[files:]
        self.size_bytes = JOURNAL_BYTES + len(slots) * slot_bytes
        self._journal = itertools.cycle(range(0, JOURNAL_BYTES, COMMIT_BYTES))

    def _offset(self, slot):
        return JOURNAL_BYTES + slot * self.slot_bytes

    def existing(self):
        """Reads every file once."""
        return [("read", self._offset(slot), size) for slot, size in self.live]

    def read(self):
        slot, size = self.random.choice(self.live)
        yield "read", self._offset(slot), size

    def append(self, size_bytes):
        file = self.random.choice(self.live)
        if file[1] + size_bytes <= self.slot_bytes:
            yield "write", self._offset(file[0]) + file[1], size_bytes
            file[1] += size_bytes

    def replace(self):
        """Creates one file, and deletes another."""
        index = self.random.randrange(len(self.live))
        old_slot, old_size = self.live[index]
        self.live[index] = [self.free.pop(0), self.new_size()]
        self.free.append(old_slot)
        yield "write", self._offset(self.live[index][0]), self.live[index][1]
        yield "trim", self._offset(old_slot), old_size

    def log(self):
        yield "write", next(self._journal), COMMIT_BYTES

    def commit(self):
        yield from self.log()
        yield "sync", 0, 0


def mail():
    files = FileSet(10_000, 32 * KIB, range(4 * KIB, 28 * KIB + 1, BLOCK))

    def requests():
        while True:
            for _ in range(8):
                yield from files.read() if files.random.random() < 0.5 else files.append(BLOCK)
                yield from files.replace()
            yield from files.commit()

    return files, requests()


def file_server():
    files = FileSet(2_500, 256 * KIB, range(64 * KIB, 192 * KIB + 1, BLOCK))

    def requests():
        while True:
            for _ in range(32):
                yield from files.replace()
                yield from files.append(16 * KIB)
                yield from files.read()
            yield from files.commit()

    return files, requests()


def web_server():
    files = FileSet(6_250, 64 * KIB, range(8 * KIB, 56 * KIB + 1, BLOCK))

    def requests():
        while True:
            for _ in range(10):
                yield from files.read()
            yield from files.log()

    return files, requests()
