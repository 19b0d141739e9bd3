"""`larder classify` and `larder lost` against a server."""

import json
import os
import random

import pytest

from ext_images import FS_BYTES, FileSystem, blocks_of, make_tree, partition
from harness import BLOCK, MIB, keys, wait_until


@pytest.fixture(name="tree", scope="module")
def fixture_tree(tmp_path_factory):
    return make_tree(tmp_path_factory.mktemp("tree"))


@pytest.fixture(name="fs")
def fixture_fs(site, tree):
    return FileSystem(site.path("backend"), tree)


def serve(site, *settings, ssd_bytes=64 * MIB):
    return site.serve(f"backend={site.path('backend')}", *keys("ssd", site.array(3, ssd_bytes)),
                      *settings)


def tagged(server, volume="", **fields):
    return blocks_of(piece for group in server.control("tags", volume=volume)["tags"]
                     if fields.items() <= group.items() for piece in group["ranges"])


def query(server, block):
    return server.control("query", offset=block * BLOCK, size_bytes=BLOCK)["range"]


def cached(server, blocks):
    return {block for block in blocks if query(server, block)["cached_bytes"]}


def test_metadata_goes_to_class_0_and_stays_there(site, fs):
    server = serve(site)
    server.larder("classify")
    server.power_cut().start()
    assert tagged(server, source="metadata", **{"class": 0}) == fs.all_metadata()

    block = min(fs.metadata()["journal"])
    server.connect().pwrite(b"j" * BLOCK, block * BLOCK)
    assert query(server, block)["class_bytes"] == [BLOCK, 0, 0, 0]


def test_a_share_of_the_flash_counts_the_copies(site, fs):
    server = serve(site)
    server.larder("classify", "--budget", "2%")
    budget_bytes = server.status()["array"]["flash_bytes"] * 0.02 / 3
    assert len(fs.all_metadata()) > len(tagged(server)) == budget_bytes // BLOCK


def test_metadata_can_be_written_through(site, fs):
    server = serve(site, "destage=lazy")
    server.larder("classify", "--write-through", "--budget", "64K")
    metadata, data = max(fs.metadata()["journal"]), min(fs.data())
    client = server.connect()
    for block in (metadata, data):
        client.pwrite(b"w" * BLOCK, block * BLOCK)
    backend = fs.image.read_bytes()
    assert backend[metadata * BLOCK:][:BLOCK] == b"w" * BLOCK
    assert backend[data * BLOCK:][:BLOCK] != b"w" * BLOCK


def test_files_are_fetched_or_kept_out(site, fs):
    server = serve(site)
    server.larder("classify", "--pin", "/www", "--prefetch", "/db/sparse", "--never-cache",
                  "/db/log/current")
    fetched, kept_out = fs.data("www") | fs.data("db/sparse"), fs.data("db/log/current")
    wait_until(lambda: cached(server, fetched) == fetched, "the files to be fetched")

    client = server.connect()
    for block in kept_out:
        client.pwrite(client.pread(BLOCK, block * BLOCK), block * BLOCK)
    assert not cached(server, kept_out)


def test_a_run_replaces_only_its_own_kind_of_tags(site, fs):
    server = serve(site)
    own = {min(fs.metadata()["journal"]), min(fs.data("www"))}
    for block in own:
        server.larder("tag", block * BLOCK, BLOCK, "--class", "3")
    server.larder("classify")
    server.larder("classify", "--class", "2:/db")
    server.larder("classify", "--class", "2:/www")
    assert tagged(server, source="files") == fs.data("www") - own
    server.larder("classify", "--keep", "--class", "2:/many")
    assert tagged(server, source="files") == (fs.data("www") | fs.data("many")) - own
    assert tagged(server, source="metadata") == fs.all_metadata() - own

    before = tagged(server)
    server.larder("classify", "--clear", "--dry-run")
    server.larder("classify", "--metadata", "--pin", "/absent", status=1)
    assert tagged(server) == before
    server.larder("classify", "--clear")
    assert tagged(server) == tagged(server, source="operator") == own


def test_stale_tags_cost_no_data_and_a_new_run_follows_the_cache(site, fs, tree):
    """The new file system is only on flash, so the command must read it through the server."""
    server = serve(site, "destage=lazy", "sequential-cutoff=off")
    server.larder("classify", "--metadata", "--pin", "/db", "--never-cache", "/www")
    newer = FileSystem(site.path("newer"), tree, "ext2", 1024)
    client = server.connect()
    client.pwrite(newer.image.read_bytes(), 0)
    assert client.pread(FS_BYTES, 0) == newer.image.read_bytes()
    assert fs.image.read_bytes() != newer.image.read_bytes()

    server.larder("classify", "--metadata", "--pin", "/db")
    assert tagged(server, source="metadata") == newer.all_metadata()
    assert tagged(server, source="files") == newer.data("db") - newer.all_metadata()


def test_a_run_on_one_partition_leaves_the_other_its_tags_and_budget(site, tree):
    partition(site.path("backend"), 52 * MIB, "label: gpt\n1M,24M\n26M,24M\n")
    first, second = (FileSystem(site.path("backend"), tree, offset=at * MIB) for at in (1, 26))
    server = serve(site)
    server.larder("classify", "--partition", "1")
    for _ in range(2):
        server.larder("classify", "--partition", "2", "--budget", "5M")
        assert tagged(server) - second.all_metadata() == first.all_metadata()
        assert len(tagged(server)) == 5 * MIB // BLOCK


def test_the_named_volume_is_classified(site, fs):
    server = site.serve(f"volume.db.backend={fs.image}",
                        f"volume.raw.backend={site.disk('raw', MIB)}",
                        *keys("ssd", site.array(3, 64 * MIB)))
    assert "name one of the volumes" in server.larder("classify", status=1).stderr
    assert "no known file system" in server.larder("classify", "raw", status=1).stderr
    assert 'no volume "dv"' in server.larder("classify", "dv", status=1).stderr
    server.larder("classify", "db")
    assert (tagged(server, "db"), tagged(server, "raw")) == (fs.all_metadata(), set())


def test_an_export_with_other_offsets_is_refused(site, tree):
    partition(site.path("backend"), 26 * MIB, "label: gpt\n1M,24M\n")
    FileSystem(site.path("backend"), tree, offset=MIB)
    server = site.stack(["partition", "larder-array", "larder-cache"], "larder", "partition=1",
                        f"backend={site.path('backend')}", *keys("ssd", site.array()))
    assert "offsets in it are not the volume's" in server.larder("classify", status=1).stderr


def lose(site, blocks):
    """Gives a server on which exactly these blocks are lost."""
    server = serve(site, "fault=true", "destage=lazy", "class1=none", ssd_bytes=8 * MIB)
    client = server.connect()
    for block in blocks:
        client.pwrite(random.Random(block).randbytes(BLOCK), block * BLOCK)
    client.flush()
    server.stop()
    for index in range(3):
        spoil_data(site.path(f"ssd{index}"), blocks)
    server.start().control("scrub")
    assert server.status()["lost_bytes"] == len(blocks) * BLOCK
    return server


def spoil_data(ssd, blocks):
    contents = bytearray(ssd.read_bytes())
    for block in blocks:
        data = random.Random(block).randbytes(BLOCK)
        contents = contents.replace(data, bytes(BLOCK))
    ssd.write_bytes(contents)


def owners(server):
    [volume] = json.loads(server.larder("lost", "--json", status=None).stdout)["volumes"]
    return {(o["partition"], o["kind"], o["name"], o["bytes"]) for o in volume["owners"]}, volume


def test_lost_names_the_files_as_text(site, tmp_path):
    tree = make_tree(tmp_path / "tree")
    (tree / os.fsdecode(b"www/a\n\x1b[2J\"%s\xff")).write_bytes(b"odd" * 1000)
    partition(site.path("backend"), 26 * MIB, "label: dos\n1M,24M\n")
    fs = FileSystem(site.path("backend"), tree, offset=MIB)
    odd = fs.image.read_bytes().index(b"odd" * 1000) // BLOCK
    journal = max(fs.place(fs.fs_blocks("<8>")[0]))
    server = lose(site, {*sorted(fs.data("db/log/current"))[3:5], odd, journal})

    assert owners(server)[0] == {(1, "file", "/db/log/current", 2 * BLOCK),
                                 (1, "file", '/www/a\\x0a\\x1b[2J"%s\\xff', BLOCK),
                                 (1, "journal", "journal", BLOCK)}
    text = server.larder("lost", status=None).stdout
    assert "/db/log/current" in text and "\x1b" not in text


def test_lost_names_what_it_can_when_a_folder_is_lost_too(site, fs):
    folder = fs.place(fs.fs_blocks("/www")[0])
    server = lose(site, folder | {min(fs.data("www")), min(fs.data("db/sparse"))})
    found, volume = owners(server)
    assert {(kind, name.split()[0]) for _, kind, name, _ in found} == {
        ("directory", "/www"), ("file", "inode"), ("file", "/db/sparse")}
    assert "could not be read" in volume["notes"][0]
