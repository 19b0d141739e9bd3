"""What a volume should hold, and seeded loads that check it. No two writes have the same data."""

import contextlib
import errno
import random
import threading

import nbd

from harness import BLOCK, KIB, MIB, error_of, wait_until


def read_all(client, offset, size):
    return b"".join(client.pread(min(MIB, offset + size - at), at)
                    for at in range(offset, offset + size, MIB))


def first_difference(found, wanted):
    """None for equal bytes. A plain comparison would make pytest print megabytes."""
    if found == wanted:
        return None
    at = next((at for at in range(0, len(wanted), BLOCK)
               if found[at:at + BLOCK] != wanted[at:at + BLOCK]), len(wanted))
    return next((i for i in range(at, at + BLOCK) if found[i:i + 1] != wanted[i:i + 1]), at)


def extents(client, offset, size):
    """Gives (offset, size, flags) for the whole range."""
    found = []
    end = offset + size

    def collect(_context, at, entries, _error):
        for length, flags in zip(entries[::2], entries[1::2]):
            if at < end:
                found.append((at, min(length, end - at), flags))
            at += length

    while offset < end:
        client.block_status(end - offset, offset, collect)
        offset = found[-1][0] + found[-1][1]
    return found


class Model:
    """The bytes of a volume. Threads may share it if they keep to ranges of their own."""

    def __init__(self, size, seed=1, blank=False):
        self.random = random.Random(seed)
        self.size = size
        self.data = bytearray(size if blank else self.random.randbytes(size))

    def write(self, client, offset, size, flags=0):
        data = self.random.randbytes(size)
        client.pwrite(data, offset, flags)
        self.data[offset:offset + size] = data

    def write_blocks(self, client, offset, size, piece=64 * KIB):
        """Fills the range in shuffled pieces, so that it is not taken for a stream."""
        for at in self._shuffled(offset, size, piece):
            self.write(client, at, min(piece, offset + size - at))

    def read_blocks(self, client, offset, size, piece=64 * KIB):
        """Verifies the range in shuffled pieces, so that the cache admits it."""
        for at in self._shuffled(offset, size, piece):
            self.verify(client, at, min(piece, offset + size - at))

    def _shuffled(self, offset, size, piece):
        offsets = list(range(offset, offset + size, piece))
        self.random.shuffle(offsets)
        return offsets

    def verify(self, client, offset=0, size=None):
        size = self.size - offset if size is None else size
        at = first_difference(read_all(client, offset, size), self.data[offset:offset + size])
        assert at is None, f"wrong data at {offset + at}"

    def verify_file(self, path):
        at = first_difference(path.read_bytes(), self.data)
        assert at is None, f"{path} has wrong data at {at}"

    def unreadable_blocks(self, client, offset, size):
        """The offsets of the blocks that give EIO. The others must be right."""
        failed = []
        for at in range(offset, offset + size, BLOCK):
            code = error_of(self.verify, client, at, BLOCK)
            assert code in (0, errno.EIO)
            failed += [at] if code else []
        return failed

    def mix(self, client, count, seed=2):
        """Requests of every kind, at any offset and length."""
        choose = random.Random(seed)
        for _ in range(count):
            unit = choose.choice([1, 512, BLOCK, BLOCK])
            size = min(unit * choose.randint(1, choose.choice([4, 256 * KIB // unit])), self.size)
            offset = choose.choice([choose.randint(0, self.size - size) // unit * unit] * 15
                                   + [self.size - size])
            flags = nbd.CMD_FLAG_FUA if choose.random() < 0.05 else 0
            step = choose.choice([self._read] * 6 + [self.write] * 8 + [
                self._zero, self._fast_zero, self._trim, self._prefetch, self._map, self._flush])
            step(client, offset, size, flags)

    def _read(self, client, offset, size, _flags):
        self.verify(client, offset, size)

    def _zero(self, client, offset, size, flags):
        client.zero(size, offset, flags | self.random.choice([0, nbd.CMD_FLAG_NO_HOLE]))
        self.data[offset:offset + size] = bytes(size)

    def _fast_zero(self, client, offset, size, flags):
        code = error_of(self._zero, client, offset, size, flags | nbd.CMD_FLAG_FAST_ZERO)
        assert code in (0, errno.ENOTSUP)
        self.verify(client, offset, size)

    def _trim(self, client, offset, size, flags):
        """The range is undefined until it is written again."""
        client.trim(size, offset, flags)
        self.write(client, offset, size)

    def _prefetch(self, client, offset, size, _flags):
        client.cache(size, offset)

    def _map(self, client, offset, size, _flags):
        for at, length, flags in extents(client, offset, size):
            if flags & nbd.STATE_ZERO:
                assert self.data.count(0, at, at + length) == length, f"data at {at} mapped as zero"

    def _flush(self, client, _offset, _size, _flags):
        client.flush()


class _Writer(threading.Thread):
    def __init__(self, model, client, offset, size, seed):
        super().__init__(daemon=True)
        self.model, self.client, self.offset, self.size = model, client, offset, size
        self.random = random.Random(seed)
        self.requests = 0
        self.stopping = False
        self.in_doubt = None
        self.failure = None

    def run(self):
        try:
            while not self.stopping:
                self._step()
                self.requests += 1
        except (nbd.Error, AssertionError) as failure:
            self.failure = failure

    def _step(self):
        size = 512 * self.random.choice([1, 7, 8, 8, 8, 32, 129])
        offset = self.offset + self.random.randrange(0, self.size - size, 512)
        roll = self.random.random()
        if roll < 0.02:
            self.client.flush()
        elif roll < 0.4:
            self.model.verify(self.client, offset, size)
        else:
            data = self.random.randbytes(size)
            self.in_doubt = offset, data
            self.client.pwrite(data, offset)
            self.model.data[offset:offset + size] = data
            self.in_doubt = None


class Load:
    """Verified reads and writes on several connections, each in its own part of the volume.

    As a context, it fails the test if a request fails or reads wrong data. With `may_drop`, the
    server may go away under it, though it may still not answer with an error.
    """

    def __init__(self, model, connect, connections=3, seed=3, may_drop=False, size=None):
        share = (size or model.size) // connections // BLOCK * BLOCK
        self.model = model
        self.may_drop = may_drop
        self.writers = [_Writer(model, connect(), i * share, share, seed * 100 + i)
                        for i in range(connections)]

    def __enter__(self):
        for writer in self.writers:
            writer.start()
        return self

    def advance(self, requests=50):
        """Returns once every connection has made that many more requests."""
        for writer, goal in [(each, each.requests + requests) for each in self.writers]:
            wait_until(lambda: writer.failure or writer.requests >= goal, "the load to go on")
            if writer.failure:
                raise writer.failure

    def __exit__(self, raised, *_):
        for writer in self.writers:
            writer.stopping = True
        for writer in [] if raised else self.writers:
            writer.join()
            dropped = isinstance(writer.failure, nbd.Error) and not writer.client.aio_is_ready()
            if writer.failure and not (self.may_drop and dropped):
                raise writer.failure
            with contextlib.suppress(nbd.Error):
                writer.client.shutdown()

    def settle(self, client):
        """After a drop: each sector of an unanswered write must be old or new. Learns which."""
        for offset, new in (writer.in_doubt for writer in self.writers if writer.in_doubt):
            found = client.pread(len(new), offset)
            for at in range(0, len(new), 512):
                old = self.model.data[offset + at:offset + at + 512]
                assert found[at:at + 512] in (old, new[at:at + 512]), f"garbage at {offset + at}"
            self.model.data[offset:offset + len(new)] = found
