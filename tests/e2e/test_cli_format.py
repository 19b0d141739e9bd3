"""larder format and larder format-raid."""

import os
import random
import stat

import pytest

from cli_tools import as_json, one_line
from harness import LARDER, MIB, keys
from model import Model


def make_ext4(site, path):
    site.run("mke2fs", "-q", "-t", "ext4", path)


def make_gpt(site, path):
    site.run("sh", "-c", 'echo "label: gpt" | sfdisk -q "$0"', path)


def make_array(site, path):
    site.larder("format", path)


def make_raid(site, path):
    site.larder("format-raid", "--level=5", "--size=16M", path, "m1", "m2")


def test_size_makes_sparse_private_files_named_in_order(site):
    out = site.larder("format", "b disk", "a", "--size=64mib").stdout
    assert [line.split()[0] for line in out.splitlines()[1:]] == ["ssd0", "ssd1"]
    for name in ("b disk", "a"):
        status = site.path(name).stat()
        assert (status.st_size, stat.S_IMODE(status.st_mode)) == (64 * MIB, 0o600)
        assert status.st_blocks * 512 < 8 * MIB
    devices = as_json(site.larder("inspect", "--json", "a", "b disk"))["sets"][0]["devices"]
    assert [(each["name"], each["path"]) for each in devices] == [("ssd0", "b disk"), ("ssd1", "a")]


def test_the_largest_ssd_gets_a_superblock_that_can_be_read(site):
    site.larder("format", "--size=14T", "huge")
    assert "a Larder array" in one_line(site.larder("format", "huge", status=1))
    assert "intact" not in site.larder("inspect", "huge", status=None).stderr


@pytest.mark.parametrize("command", [["format"], ["format-raid", "--level", "5"]])
@pytest.mark.parametrize("fill, words", [(make_ext4, "ext4 file system"),
                                         (make_gpt, "partition table"),
                                         (make_array, "a Larder array"),
                                         (make_raid, "a member of a Larder RAID")])
def test_a_used_device_needs_force_and_until_then_none_is_touched(site, command, fill, words):
    first = site.disk("first", 16 * MIB, random.Random(1).randbytes(MIB))
    used = site.disk("used", 16 * MIB)
    fill(site, used)
    before = [first.read_bytes(), used.read_bytes()]

    arguments = [*command, "--size", "16M", first, "new", used]
    line = one_line(site.larder(*arguments, status=1))
    assert str(used) in line and words in line and "--force" in line
    untouched = [first.read_bytes(), used.read_bytes()] == before
    assert untouched and not site.path("new").exists()

    site.larder(*arguments, "--force")
    site.run("blkid", "-p", used, status=2)
    assert len(as_json(site.larder("inspect", "--json", first, "new", used))["sets"]) == 1


def test_a_served_ssd_or_backend_is_refused_even_with_force(site):
    model = Model(MIB)
    server = site.serve(*site.cached(model))
    model.write(server.connect(), 0, MIB)
    for name in ("ssd1", "backend"):
        assert "in use" in one_line(site.larder("format", "--force", name, status=1))
    model.verify(server.stop().start().connect())


@pytest.mark.parametrize("arguments, words", [
    (["a", "b"], "pass --size to create"),
    (["--size", "16M", "a", "./a"], "twice"),
    (["--size", "4K", "a", "b"], "too small"),
    (["--size", "16M", "a", "nowhere/b"], "cannot create"),
    (["--size", "16M", "--key-file", "absent", "a"], "absent"),
    (["--size", "16M", *(f"s{i}" for i in range(17))], "at most 16"),
])
def test_a_failure_leaves_no_file_behind(site, arguments, words):
    assert words in one_line(site.larder("format", *arguments, status=1))
    assert not list(site.folder.iterdir())


def test_a_limit_on_file_sizes_leaves_no_file_behind(site):
    result = site.run("sh", "-c", 'ulimit -f 64; exec "$0" format --size 16M a', LARDER, status=1)
    assert "too large" in one_line(result) and not site.path("a").exists()


def test_a_message_never_lands_on_a_device_when_the_standard_streams_are_closed(site):
    used = site.disk("used", 16 * MIB)
    make_ext4(site, used)
    before = used.read_bytes()
    site.run("sh", "-c", 'exec "$0" format "$1" "$2" "$3" <&- >&- 2>&-', LARDER,
             site.disk("a", 16 * MIB), site.disk("b", 16 * MIB), used, status=1)
    untouched = used.read_bytes() == before and not site.path("a").read_bytes().strip(b"\0")
    assert untouched and not site.path("b").read_bytes().strip(b"\0")


def test_one_file_under_two_names_is_refused(site):
    os.link(site.disk("a", 16 * MIB), site.path("b"))
    assert "same device" in one_line(site.larder("format", "a", "b", status=1))


@pytest.mark.parametrize("line", [
    "--domain left a b --domain right c",
    "a b --domain left c --domain right",
    "a b c --domains left,left,right",
    "ssd=a domain=left ssd=b domain=left ssd=c domain=right",
    "--config domains.conf",
])
def test_each_way_to_label_domains_gives_the_same_array(site, line):
    site.path("domains.conf").write_text(
        "ssd=a\ndomain=left\nssd=b\ndomain=left\nssd=c\ndomain=right")
    site.larder("format", "--size", "16M", *line.split())
    server = site.serve(f"backend={site.disk('backend', MIB)}", *keys("ssd", "cab"))
    assert [server.device(f"ssd{i}")["domain"] for i in range(3)] == ["left", "left", "right"]


def test_chunk_and_journal_sizes_reach_the_array(site):
    ssds = site.array(2, 32 * MIB, "--chunk-size", "128K", "--journal-size", "2M")
    array = as_json(site.larder("inspect", "--json", *ssds))["sets"][0]
    assert (array["chunk_bytes"], array["journal_bytes"]) == (MIB // 8, 2 * MIB)


def test_a_remote_device_is_checked_like_a_local_one(site):
    disk = site.disk("node.img", 16 * MIB)
    make_ext4(site, disk)
    uri = site.remote("node", "file", disk).uri()
    assert "ext4" in one_line(site.larder("format", uri, status=1))
    site.larder("format", "-f", uri)
    site.larder("inspect", uri)

    server = site.serve(f"backend={site.disk('backend', MIB)}", f"ssd={uri}")
    assert "in use by process" in one_line(site.larder("format", "-f", uri, status=1))
    server.stop()
    site.larder("format", "-f", uri)
