"""larder status --prometheus and the alert rules. `make test-metrics` fetches promtool."""

import re
import shutil

import pytest

from harness import BUILD, MIB, REPO, keys
from model import Model

PROMTOOL = shutil.which(BUILD / "tools/promtool") or shutil.which("promtool")
needs_promtool = pytest.mark.skipif(not PROMTOOL, reason="make test-metrics fetches promtool")


@pytest.fixture
def server(site):
    """It has every part that has metrics, and has been used."""
    server = site.serve(*keys("volume.db.member", site.raid()), *keys("ssd", site.array()),
                        "destage=lazy")
    model = Model(MIB)
    client = server.connect("db")
    model.write_blocks(client, 0, MIB)
    model.read_blocks(client, 0, MIB)
    return server


def test_every_metric_has_a_sample_and_the_values_are_the_servers(server):
    text = server.larder("status", "--prometheus").stdout
    samples = dict(line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    names = {re.sub(r"(_bucket)?(\{.*)?$", "", sample) for sample in samples}
    assert set(re.findall(r"# TYPE (\S+)", text)) <= names
    assert samples["larder_dirty_bytes"] == str(MIB)
    assert samples['larder_volume_read_hit_blocks_total{volume="db"}'] == "256"
    assert samples['larder_request_duration_seconds_count{volume="db",op="write"}'] == "16"

    for page in ("conf/alerts.yml", "docs/monitoring.md"):
        assert set(re.findall(r"larder_\w+[a-z]\b(?!\*)", (REPO / page).read_text())) <= names | {
            "larder_request_duration_seconds_bucket"}


@needs_promtool
def test_promtool_accepts_the_metrics(site, server):
    site.path("metrics").write_text(
        server.larder("status", "--prometheus", "--label", 'at="a\\b"\n').stdout)
    with open(site.path("metrics")) as metrics:
        site.run(PROMTOOL, "check", "metrics", stdin=metrics)


@needs_promtool
def test_each_alert_fires_for_its_cause_and_none_for_a_healthy_server(site):
    site.run(PROMTOOL, "test", "rules", REPO / "tests/e2e/alerts-test.yml")
