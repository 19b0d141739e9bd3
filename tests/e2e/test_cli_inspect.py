"""larder inspect."""

import pytest

from cli_tools import as_json, one_line
from harness import BLOCK, MIB, keys
from model import Model


@pytest.fixture
def model():
    return Model(4 * MIB)


@pytest.fixture
def ssds(site, model):
    """A stopped array with a MiB of dirty data."""
    server = site.serve(*site.cached(model), "destage=lazy")
    model.write_blocks(server.connect(), 0, MIB)
    server.stop()
    return [site.path(f"ssd{i}") for i in range(3)]


def flip_a_bit_of(block, paths):
    for path in paths:
        data = bytearray(path.read_bytes())
        assert block in data
        at = 0
        while (at := data.find(block, at) + 1):
            data[at] ^= 1
        path.write_bytes(data)


def test_a_sound_array_is_described_and_left_untouched(site, ssds):
    before = [path.read_bytes() for path in ssds]
    report = as_json(site.larder("inspect", "--json", *reversed(ssds)))
    assert report["sound"] and report["sets"][0]["volumes"][0]["dirty_bytes"] == MIB
    assert report["sets"][0]["verified_bytes"] >= MIB
    assert "ssd2  missing" in site.larder("inspect", *ssds[:2]).stdout
    untouched = [path.read_bytes() for path in ssds] == before
    assert untouched


@pytest.mark.parametrize("copies, words", [(1, "can be repaired"), (3, "cannot be repaired")])
def test_one_wrong_bit_is_found_and_not_mended(site, model, ssds, copies, words):
    flip_a_bit_of(model.data[BLOCK:2 * BLOCK], ssds[:copies])
    for _ in range(2):
        assert words in site.larder("inspect", *ssds, status=1).stderr
    site.larder("inspect", "--quick", *ssds)


def test_a_crash_is_no_damage_and_hides_none(site, model):
    server = site.serve(*site.cached(model), "destage=lazy")
    client = server.connect()
    model.write(client, 0, BLOCK)
    client.flush()
    server.kill()
    ssds = [site.path(f"ssd{i}") for i in range(3)]
    assert "4 KiB dirty" in site.larder("inspect", *ssds).stdout
    flip_a_bit_of(model.data[:BLOCK], ssds[:1])
    assert "1 damaged block can be" in site.larder("inspect", *ssds, status=1).stderr


def test_a_device_without_labels_is_named_and_the_rest_is_still_read(site, ssds):
    site.disk("ssd1", 16 * MIB)
    result = site.larder("inspect", *ssds, status=1)
    assert "ssd1 belongs to no Larder array" in result.stderr and "1 MiB dirty" in result.stdout


def test_a_served_array_is_refused(site, model):
    site.serve(*site.cached(model))
    assert "in use" in one_line(site.larder("inspect", "ssd0", status=1))


def test_a_raid_with_wrong_parity_fails(site):
    members = site.raid(5, 3)
    server = site.serve(*keys("member", members))
    model = Model(MIB)
    model.write(server.connect(), 0, MIB)
    server.larder("wait")
    server.stop()
    assert "RAID-5" in site.larder("inspect", *members).stdout

    block = model.data[:BLOCK]
    flip_a_bit_of(block, [path for path in members if block in path.read_bytes()])
    assert not as_json(site.larder("inspect", "--json", *members, status=1))["sound"]
