"""Arrays and RAID members that earlier releases wrote open, whole, in this one."""

import hashlib
import json
from pathlib import Path

import pytest

from harness import REPO

FIXTURES = REPO / "tests" / "fixtures"
KINDS = ("dirty", "degraded", "encrypted", "deltas", "volumes")
VERSIONS = (1,)


def digest(client):
    return hashlib.sha256(client.pread(client.get_size(), 0)).hexdigest()


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_an_array_of_a_released_format_opens_whole(site, kind, version):
    if kind == "encrypted" and "aes" not in Path("/proc/cpuinfo").read_text().split():
        pytest.skip("the fixture uses AES-GCM, which this CPU lacks")
    site.run("tar", "--extract", "--no-same-owner", "--file", FIXTURES / f"{kind}-v{version}.tar.xz")
    manifest = json.loads(site.path("manifest.json").read_text())
    settings = manifest["settings"]
    if "backend" in manifest:
        # An unpacked file is another file. Behind NBD, it is recognised by its contents.
        settings.append(f"backend={site.remote('nas', 'file', manifest['backend']).uri()}")

    server = site.serve(*settings)
    client = server.connect()
    assert server.volume()["tags"] == manifest["tags"]
    offset, size = manifest["clean"]
    client.pread(size, offset)
    assert server.volume()["read_miss_blocks"] == 0
    assert digest(client) == manifest["sha256"]
    for name, sha256 in manifest.get("others", {}).items():
        assert digest(server.connect(name)) == sha256

    server.larder("scrub")
    server.larder("drain")
    assert server.status()["lost_bytes"] == 0
    server.larder("set", "mode=passthrough")
    assert digest(client) == manifest["sha256"]
