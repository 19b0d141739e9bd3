"""A benchmark that does not measure what it says must fail, not print a figure."""

import subprocess
import time


class BenchError(Exception):
    pass


def require(condition, message):
    if not condition:
        raise BenchError(message)


def wait_until(condition, what, timeout_s=120, interval_s=0.02):
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        require(time.monotonic() < deadline, f"waited {timeout_s} s in vain for {what}")
        time.sleep(interval_s)
    return value


def output_of(*command, timeout_s=600):
    """Runs a program that must succeed."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True,
                              timeout=timeout_s, check=False)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BenchError(f"{words[0]}: {error}") from error
    require(done.returncode == 0,
            f"{' '.join(words)[:400]} failed: {(done.stderr or done.stdout).strip()[-800:]}")
    return done.stdout
