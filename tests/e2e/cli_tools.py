"""What the tests of the larder command share."""

import json
import os
import pty
import select
import subprocess

from harness import LARDER, PATIENCE_S, wait_until


def one_line(result):
    """The only line on standard error."""
    lines = result.stderr.splitlines()
    assert len(lines) == 1 and lines[0].startswith("larder: "), lines
    return lines[0]


def as_json(result):
    return json.loads(result.stdout)


class Terminal:
    """Runs a larder command against a server on a pseudo-terminal."""

    def __init__(self, server, command, *arguments):
        self.master, self.slave = pty.openpty()
        self.process = server.site.spawn(LARDER, command, "--run-dir", server.run_dir, *arguments,
                                         stdin=self.slave, stdout=self.slave, stderr=self.slave)
        self.screen = ""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self.master)
        os.close(self.slave)

    def expect(self, text, count=1):
        while self.screen.count(text) < count:
            assert select.select([self.master], [], [], PATIENCE_S)[0], self.screen
            self.screen += os.read(self.master, 65536).decode()

    def quit_with(self, keys):
        """Reads on until the command ends, which a full terminal would keep it from."""
        os.write(self.master, keys.encode())
        wait_until(self._ended, "the command to end")

    def _ended(self):
        if select.select([self.master], [], [], 0)[0]:
            os.read(self.master, 65536)
        return self.process.poll() is not None


def spawn_larder(site, *arguments, **options):
    """For a command whose output is read while it runs."""
    return site.spawn(LARDER, *arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
                      **options)
