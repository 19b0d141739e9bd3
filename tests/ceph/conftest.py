"""One cluster serves all the tests here. They share the harness of the end-to-end tests."""

import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "e2e"))
pytest.register_assert_rewrite("harness", "model")

from cluster import Cluster  # noqa: E402
from harness import Site  # noqa: E402


@pytest.fixture(scope="session")
def cluster():
    home = Site()
    try:
        cluster = Cluster(home)
        cluster.start()
        yield cluster
    finally:
        home.close()


@pytest.fixture
def site(cluster):
    site = Site()
    site.env["CEPH_CONF"] = str(cluster.config)
    site.env.pop("CEPH_ARGS", None)
    yield site
    site.close()
