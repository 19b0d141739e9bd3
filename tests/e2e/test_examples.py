"""The scripts in examples/, and the demo of `make run`."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path

import nbd
import pytest

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("LARDER_BUILD", ROOT / "build"))
GUEST_TESTS = (ROOT / "tests/guest/test_guests.py").read_text()
EXAMPLES = [
    script.name
    for script in sorted((ROOT / "examples").glob("*.sh"))
    if os.access(script, os.X_OK) and f'"{script.name}"' not in GUEST_TESTS
]


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_passes_its_own_checks(name):
    done = subprocess.run([ROOT / "examples" / name], stdout=subprocess.PIPE, text=True)
    assert done.returncode == 0, done.stdout
    assert done.stdout.splitlines()[-1].startswith("PASSED: ")


@contextlib.contextmanager
def demo_client(folder):
    environment = dict(os.environ, DEMO_DIR=folder / "my demo", LARDER_RUN_BASE=folder / "run")
    command = [ROOT / "scripts/demo", BUILD]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as demo:
        try:
            hint = next(line for line in demo.stdout if "nbdinfo" in line)
            client = nbd.NBD()
            client.connect_uri(hint.split("'")[1])
            yield client
            client.shutdown()
        finally:
            demo.send_signal(signal.SIGINT)
            demo.stdout.read()
    assert demo.returncode == 0


def test_a_second_run_of_the_demo_finds_the_data(tmp_path):
    data = bytes(number % 251 for number in range(20000))
    with demo_client(tmp_path) as client:
        client.pwrite(data, 12345)
    with demo_client(tmp_path) as client:
        assert client.pread(len(data), 12345) == data
