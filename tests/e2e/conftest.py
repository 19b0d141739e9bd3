"""Fixtures for the end-to-end tests. harness.py has the tools."""

import pytest

pytest.register_assert_rewrite("harness", "model")

from harness import Site  # noqa: E402


def pytest_configure(config):
    config.addinivalue_line("markers", "threads: concurrent load, also run under ThreadSanitizer")


def _site(**options):
    site = Site(**options)
    yield site
    site.close()


@pytest.fixture
def site():
    """A private folder, in memory where there is room, and the servers that run in it."""
    yield from _site()


@pytest.fixture
def disk_site():
    """The same on a disk, where SSD files get O_DIRECT."""
    yield from _site(in_memory=False)
