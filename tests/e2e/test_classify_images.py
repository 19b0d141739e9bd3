"""`larder classify` on images, with no server, against what debugfs finds in them."""

import json
import os
import random
import shutil
import struct
import subprocess
from pathlib import Path

import pytest

from ext_images import (BLOCK, FS_BYTES, MIB, TOOLS, FileSystem, blocks_of,
                        gpt_with_4k_sectors, make_tree, partition, patch, tool)

LARDER = Path(os.environ.get("LARDER_BUILD", Path(__file__).parents[2] / "build")) / "larder"
TWO_PARTITIONS = "label: gpt\n1M,24M\n26M,24M\n"


@pytest.fixture(name="tree", scope="module")
def fixture_tree(tmp_path_factory):
    return make_tree(tmp_path_factory.mktemp("tree"))


@pytest.fixture(name="image")
def fixture_image(tmp_path):
    return tmp_path / "image"


def dry_run(image, *arguments):
    return subprocess.run([LARDER, "classify", "--dry-run", "--read", image, *arguments],
                          capture_output=True, text=True, timeout=60, check=False)


def plan(image, *arguments):
    done = dry_run(image, "--json", *arguments)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def refusal(image, *arguments, status=1):
    done = dry_run(image, *arguments)
    assert (done.returncode, done.stdout) == (status, ""), done.stderr
    assert status == 2 or len(done.stderr.splitlines()) == 1
    return done.stderr


def tagged(result, **fields):
    return blocks_of(piece for group in result["tags"] if fields.items() <= group.items()
                     for piece in group["ranges"])


def class_0(result):
    return tagged(result, **{"class": 0}) - tagged(result, what="partition table")


@pytest.mark.parametrize("offset", [0, MIB], ids=["bare", "partitioned"])
@pytest.mark.parametrize("block_bytes", [1024, 4096])
@pytest.mark.parametrize("kind", ["ext2", "ext3", "ext4"])
def test_metadata_and_files_agree_with_debugfs(image, tree, kind, block_bytes, offset):
    if offset:
        partition(image, 26 * MIB, f"label: {'gpt' if kind == 'ext4' else 'dos'}\n1M,24M\n")
    fs = FileSystem(image, tree, kind, block_bytes, offset)
    expected = fs.metadata()
    assert expected["extent blocks"] and bool(expected["journal"]) == (kind != "ext2")

    result = plan(image)
    assert [(p["type"], p["offset"]) for p in result["partitions"]] == [(kind, offset)]
    assert class_0(result) == set().union(*expected.values())
    if block_bytes == BLOCK:
        for what in expected.keys() - {"superblocks"}:
            assert tagged(result, what=what) == expected[what], what
    assert tagged(plan(image, "--pin", "/db"), pin=True) == fs.data("db")


@pytest.mark.parametrize("options", [
    ["-O", "meta_bg,^resize_inode"], ["-O", "^flex_bg,^64bit,^metadata_csum"],
    ["-O", "inline_data"], ["-O", "sparse_super2"], ["-O", "bigalloc", "-C", "16384"]],
    ids=lambda options: options[1])
def test_other_layouts_agree_with_debugfs(image, tree, options):
    fs = FileSystem(image, tree, options=options)
    assert class_0(plan(image)) == fs.all_metadata()


def test_logical_partitions_are_found_off_block_boundaries(image, tree):
    partition(image, 60 * MIB, "label: dos\n63,49152\n49300,,5\n51400,2048\n56001,49152\n")
    first = FileSystem(image, tree, "ext3", offset=63 * 512)
    logical = FileSystem(image, tree, offset=56001 * 512)
    result = plan(image)
    assert [p["number"] for p in result["partitions"]] == [1, 5, 6]
    assert result["notes"] == ["partition 5 holds no known file system; it was passed over"]
    table = tagged(result, what="partition table")
    assert class_0(result) == (first.all_metadata() | logical.all_metadata()) - table
    assert class_0(plan(image, "--partition", "6")) == logical.all_metadata()


def test_a_gpt_with_4k_sectors_is_found(image, tree):
    gpt_with_4k_sectors(image, 26 * MIB, MIB)
    fs = FileSystem(image, tree, offset=MIB)
    assert class_0(plan(image)) == fs.all_metadata()


def test_a_chain_of_boot_records_that_loops_ends(image, tree):
    partition(image, 40 * MIB, "label: dos\n1M,24M\n26M,,5\n27M,2M\n31M,2M\n")
    fs = FileSystem(image, tree, offset=MIB)
    link = image.read_bytes()[26 * MIB + 462:26 * MIB + 478]
    patch(image, 26 * MIB + 512 * struct.unpack_from("<I", link, 8)[0] + 462, link)
    assert class_0(plan(image)) == fs.all_metadata()


def test_the_budget_goes_to_the_structure_before_the_journal(image, tree):
    fs = FileSystem(image, tree)
    expected = fs.metadata()
    result = plan(image, "--budget", "1M", "--write-through")
    assert len(class_0(result)) == MIB // BLOCK
    assert class_0(result) >= expected["bitmaps"] | expected["inode tables"] | expected["directory"]
    assert tagged(result, over_budget=True) == fs.all_metadata() - class_0(result)
    assert tagged(result, mode="writethrough") == fs.all_metadata()
    assert not class_0(plan(image, "--budget", "0"))


def test_the_plain_listing_has_the_same_ranges(image, tree):
    FileSystem(image, tree)
    rows = [line.split() for line in dry_run(image).stdout.splitlines()]
    listed = [(int(row[0]), int(row[1])) for row in rows if "".join(row[:2]).isdigit()]
    assert blocks_of(listed) == class_0(plan(image))


def test_a_deeper_rule_adds_to_its_folders_rule(image, tree):
    fs = FileSystem(image, tree)
    result = plan(image, "--mode", "Write-Through:db//log/./current", "--class", "2:/db/",
                  "--never-cache", "/db/sparse", "--prefetch", "/site")
    assert tagged(result, never_cache=True) == fs.data("db/sparse")
    assert tagged(result, mode="writethrough") == fs.data("db/log/current")
    assert tagged(result, **{"class": 2}) == fs.data("db") - fs.data("db/sparse")
    assert tagged(result, prefetch=True) == fs.data("www")
    assert not tagged(result, source="metadata")


def test_a_path_that_climbs_out_of_a_folder_does_not_get_its_rule(image, tree):
    fs = FileSystem(image, tree)
    result = plan(image, "--pin", "/db", "--class", "2:/db/../www")
    assert tagged(result, pin=True) == fs.data("db")
    assert tagged(result, **{"class": 2}) == fs.data("www")


def test_metadata_wins_a_block_that_it_shares_with_a_file(image, tree):
    fs = FileSystem(image, tree, block_bytes=1024)
    assert fs.data() & fs.all_metadata()
    result = plan(image, "--metadata", "--never-cache", "/")
    assert tagged(result, never_cache=True) == fs.data() - fs.all_metadata()


def test_a_path_needs_a_partition_when_there_are_several(image, tree):
    partition(image, 52 * MIB, TWO_PARTITIONS)
    FileSystem(image, tree, offset=MIB)
    second = FileSystem(image, tree, offset=26 * MIB)
    assert "--partition" in refusal(image, "--pin", "/db")
    assert "no partition 3" in refusal(image, "--partition", "3")
    assert tagged(plan(image, "--partition", "2", "--pin", "/db")) == second.data("db")


@pytest.mark.parametrize("arguments, status, words", [
    (["--pin", "/nowhere"], 1, "/nowhere is not in the file system"),
    (["--pin", "/db/table/below"], 1, "is not in the file system"),
    (["--pin", "/loop"], 1, "loop of symbolic links"),
    (["--partition", "1"], 1, "no partition table"),
    (["--mounted", "--pin", "/proc/version"], 1, "not on a disk"),
    (["--class", "4:/db"], 2, "from 0 to 3"),
    (["--mode", "ordered:/db"], 2, "writeback, writethrough or passthrough"),
    (["--pin", ""], 2, "takes a path"),
    (["--pin", "/db", "--never-cache", "db/"], 2, "cannot have both"),
    (["--budget", "101%"], 2, "--budget takes"),
    (["--budget", "20"], 2, "less than one block"),
    (["--budget", "nan%"], 2, "--budget takes"),
    (["--clear", "--pin", "/db"], 2, "--clear"),
    (["--mounted"], 2, "needs a rule"),
])
def test_a_wrong_request_is_explained(image, tree, arguments, status, words):
    FileSystem(image, tree)
    assert words in refusal(image, *arguments, status=status)


@pytest.mark.parametrize("kind", ["ext4", "xfs", "btrfs"])
def test_mounted_files_are_found_where_their_data_lies(image, tmp_path, kind):
    """The mount is made in a namespace of its own, and so ends with the script."""
    if not shutil.which(f"mkfs.{kind}", path=TOOLS["PATH"]):
        pytest.skip(f"mkfs.{kind} is not installed")
    image.touch()
    os.truncate(image, 320 * MIB)
    tool(f"mkfs.{kind}", "-q", *(["-b", BLOCK] if kind == "ext4" else []), image)
    data = random.Random(1).randbytes(300 * BLOCK)
    (tmp_path / "data").write_bytes(data)
    script = """mkdir mnt && mount -o loop image mnt || exit
                touch mounted && mkdir mnt/in && cat data >mnt/in/file && echo other >mnt/out
                "$0" classify --dry-run --json --read image --mounted --pin mnt/in; umount mnt"""
    done = subprocess.run(["unshare", "--mount", "sh", "-c", script, LARDER.resolve()], cwd=tmp_path,
                          capture_output=True, text=True, timeout=120, check=False)
    if not (tmp_path / "mounted").exists():
        pytest.skip(f"cannot mount {kind} here: {done.stderr}")

    assert done.stdout, done.stderr
    with open(image, "rb") as disk:
        found = {os.pread(disk.fileno(), BLOCK, block * BLOCK)
                 for block in tagged(json.loads(done.stdout), pin=True, files=1)}
    assert found == {data[at:at + BLOCK] for at in range(0, len(data), BLOCK)}


def test_what_is_not_ext_is_named(image):
    image.write_bytes(b"")
    assert "empty" in refusal(image)
    image.write_bytes(random.Random(1).randbytes(MIB + 1))
    assert "no known file system" in refusal(image)
    tool("mkswap", "--force", image)
    assert "holds swap, not ext2" in refusal(image)


def cut_short(fs):
    os.truncate(fs.image, FS_BYTES // 2)


def spoil_superblock(fs):
    fs.patch(0, b"label", skip=1024 + 120)


def shrink_groups(fs):
    fs.patch(0, struct.pack("<I", 8), skip=1024 + 32)


def spoil_descriptors(fs):
    fs.patch(1, b"\xff" * 256)


def spoil_extent_block(fs):
    fs.patch(fs.fs_blocks("/db/sparse")[1][0], b"\xff" * 64)


def point_outside(fs):
    fs.debugfs("set_inode_field /www/index.html block[5] 0x7fffffff", write=True)


def erase_root(fs):
    fs.debugfs("clri <2>", write=True)


@pytest.mark.parametrize("damage", [cut_short, spoil_superblock, shrink_groups, spoil_descriptors,
                                    spoil_extent_block, point_outside, erase_root])
def test_damage_is_reported(image, tree, damage):
    damage(FileSystem(image, tree))
    message = refusal(image)
    assert "the file system on the volume is damaged" in message and "e2fsck" in message


def test_damage_in_one_partition_leaves_a_way_to_the_other(image, tree):
    partition(image, 52 * MIB, TWO_PARTITIONS)
    spoil_descriptors(FileSystem(image, tree, offset=MIB))
    second = FileSystem(image, tree, offset=26 * MIB)
    assert "partition 1 is damaged" in refusal(image)
    assert class_0(plan(image, "--partition", "2")) == second.all_metadata()


def test_a_mounted_file_system_may_be_inconsistent(image, tree):
    fs = FileSystem(image, tree)
    expected = fs.all_metadata()
    fs.debugfs("feature needs_recovery", write=True)
    spoil_extent_block(fs)
    result = plan(image)
    assert "is mounted" in result["notes"][0]
    assert class_0(result) == expected


def test_a_directory_that_contains_its_parent_is_walked_once(image, tree):
    fs = FileSystem(image, tree)
    fs.debugfs("link /db /db/log/up", write=True)
    assert tagged(plan(image, "--pin", "/db")) == fs.data("db")


def test_an_indirect_block_that_points_at_itself_ends(image, tree):
    """Followed blindly, it makes a directory of a billion blocks."""
    fs = FileSystem(image, tree, "ext2")
    spare = FS_BYTES // BLOCK - 1
    fs.patch(spare, struct.pack("<I", spare) * 1024)
    fs.debugfs(f"set_inode_field /www block[TIND] {spare}", write=True)
    assert "used twice" in refusal(image)
    assert "used twice" in refusal(image, "--pin", "/www")
    assert "damaged" in refusal(image, "--pin", "/www/absent")


@pytest.mark.parametrize("kind", ["ext2", "ext4"])
def test_random_damage_gives_a_plan_or_one_line(image, tree, kind):
    """Checksums are off, so that the damage gets as far as it can."""
    fs = FileSystem(image, tree, kind, options=["-O", "^metadata_csum,^has_journal"])
    clean = image.read_bytes()
    spots = [offset for block in sorted(fs.all_metadata())
             for offset in range(block * BLOCK, (block + 1) * BLOCK, 4) if clean[offset]]
    outcomes = set()
    for seed in range(25):
        dice = random.Random(seed)
        chosen = dice.sample(spots, 12) + dice.sample(spots[:60], seed % 2)
        for offset in chosen:
            patch(image, offset, dice.choice([b"\0\0\0\0", b"\xff" * 4, dice.randbytes(2)]))
        done = dry_run(image, "--json", "--metadata", "--pin", "/")
        outcomes.add(done.returncode)
        if done.returncode == 0:
            assert max(tagged(json.loads(done.stdout))) < FS_BYTES // BLOCK, seed
        else:
            assert len(done.stderr.splitlines()) == 1 and "died" not in done.stderr, seed
        for offset in chosen:
            patch(image, offset, clean[offset:offset + 4])
    assert outcomes == {0, 1}
