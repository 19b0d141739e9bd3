"""Images of ext file systems and partition tables, and what e2fsprogs says is in them.

Places are sets of the numbers of Larder's 4 KiB blocks.
"""

import os
import random
import re
import struct
import subprocess
import uuid
import zlib
from collections import defaultdict

BLOCK = 4096
MIB = 1 << 20
FS_BYTES = 24 * MIB
TOOLS = os.environ | {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin", "LC_ALL": "C"}


def tool(*command, text=None):
    return subprocess.run([str(word) for word in command], input=text, env=TOOLS, check=True,
                          capture_output=True, encoding="utf-8", errors="replace").stdout


def make_tree(root):
    """Enough to need extent blocks, double indirection and directories of several blocks."""
    data = random.Random(1)
    for folder in ("db/log", "www", "many", "empty"):
        (root / folder).mkdir(parents=True)
    (root / "db/table").write_bytes(data.randbytes(400_000))
    (root / "db/log/current").write_bytes(data.randbytes(70_000))
    (root / "www/index.html").write_bytes(data.randbytes(30_000))
    with open(root / "db/sparse", "wb") as sparse:
        for piece in range(12):
            sparse.seek(piece * 500_000)
            sparse.write(data.randbytes(5_000))
    for index in range(120):
        (root / f"many/{'n' * 60}{index}").write_bytes(data.randbytes(1 + index * 20))
    (root / "site").symlink_to("www")
    (root / "loop").symlink_to("loop")
    os.link(root / "db/table", root / "db/log/table-again")
    return root


def blocks_of(ranges):
    return {block for offset, size in ranges
            for block in range(offset // BLOCK, -(-(offset + size) // BLOCK))}


class FileSystem:
    """One made by mke2fs at `offset` in `image`."""

    def __init__(self, image, tree, kind="ext4", block_bytes=BLOCK, offset=0, options=()):
        self.image, self.tree, self.block_bytes, self.offset = image, tree, block_bytes, offset
        image.touch()
        os.truncate(image, max(image.stat().st_size, offset + FS_BYTES))
        tool("mke2fs", "-qF", "-t", kind, "-b", block_bytes, "-g", 2048, "-N", 400, "-d", tree,
             "-E", f"offset={offset},nodiscard", *options, image, f"{FS_BYTES // 1024}k")

    def debugfs(self, *commands, write=False):
        return tool("debugfs", *["-w"] * write, "-f", "-", f"{self.image}?offset={self.offset}",
                    text="".join(f"{command}\n" for command in commands))

    def place(self, fs_blocks):
        return blocks_of((self.offset + block * self.block_bytes, self.block_bytes)
                         for block in fs_blocks)

    def fs_blocks(self, *paths):
        """Gives the data blocks and the index blocks of some files, in the file system's units."""
        data, index = [], []
        listing = self.debugfs(*(f'stat "{path}"' for path in paths))
        for label, first, last in re.findall(r"\(([\w\[\]-]+)\):(\d+)(?:-(\d+))?", listing):
            (data if label[0].isdigit() else index).extend(range(int(first), int(last or first) + 1))
        return data, index

    def paths(self, below="", folders=False):
        top = self.tree / below
        return [f"/{path.relative_to(self.tree)}" for path in (top, *top.rglob("*"))
                if not path.is_symlink() and path.is_dir() == folders]

    def data(self, below=""):
        return self.place(self.fs_blocks(*self.paths(below))[0])

    def _inode_tables(self, layout):
        starts = [int(start) for start in re.findall(r"inode table at (\d+)", layout)]
        names = [*self.paths(), *self.paths(folders=True), "/site", "/loop"]
        ends = defaultdict(int)
        for group, block in re.findall(r"block group (\d+)\s+located at block (\d+)",
                                       self.debugfs(*(f'imap "{name}"' for name in names))):
            ends[int(group)] = max(ends[int(group)], int(block))
        return [block for group, end in ends.items() for block in range(starts[group], end + 1)]

    def metadata(self):
        """Gives the place of each kind, in the order of their claims on the budget."""
        layout = self.debugfs("stats")
        # From 1.47.2 on, dumpe2fs takes no offset.
        alone = f"{self.image}.alone"
        tool("dd", f"if={self.image}", f"of={alone}", "bs=64k", "iflag=skip_bytes",
             f"skip={self.offset}", "conv=sparse")
        groups = tool("dumpe2fs", alone)
        os.unlink(alone)
        superblocks = [block for first, last in re.findall(
            r"(?:superblock|Group descriptors?) at (\d+)(?:-(\d+))?", groups)
            for block in range(int(first), int(last or first) + 1)]
        folders, folder_index = self.fs_blocks("/lost+found", *self.paths(folders=True))
        journal, journal_index = self.fs_blocks("<8>")
        kinds = {
            "superblocks": superblocks,
            "bitmaps": map(int, re.findall(r"bitmap at (\d+)", layout)),
            "inode tables": self._inode_tables(layout),
            "directory": folders,
            "extent blocks": folder_index + journal_index + self.fs_blocks(*self.paths())[1],
            "journal": journal,
        }
        return {kind: self.place(blocks) for kind, blocks in kinds.items()}

    def all_metadata(self):
        return set().union(*self.metadata().values())

    def patch(self, fs_block, data, skip=0):
        patch(self.image, self.offset + fs_block * self.block_bytes + skip, data)


def patch(image, offset, data):
    with open(image, "r+b") as file:
        file.seek(offset)
        file.write(data)


def partition(image, size_bytes, script):
    """Makes a table with sfdisk."""
    image.touch()
    os.truncate(image, size_bytes)
    tool("sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", image, text=script)


def gpt_with_4k_sectors(image, size_bytes, offset):
    """One partition of FS_BYTES. Older sfdisk cannot choose the sector size of a file."""
    image.touch()
    os.truncate(image, size_bytes)
    last = size_bytes // BLOCK - 1
    linux = uuid.UUID("0fc63daf-8483-4772-8e79-3d69d8477de4").bytes_le
    entries = struct.pack("<16s16sQQ", linux, b"p" * 16, offset // BLOCK,
                          (offset + FS_BYTES) // BLOCK - 1).ljust(128 * 128, b"\0")

    def header(checksum):
        return struct.pack("<8sIIIIQQQQ16sQIII", b"EFI PART", 0x10000, 92, checksum, 0, 1, last, 6,
                           last - 5, b"d" * 16, 2, 128, 128, zlib.crc32(entries))

    patch(image, 446, struct.pack("<4xB3xII48x2s", 0xEE, 1, last, b"\x55\xaa"))
    patch(image, BLOCK, header(zlib.crc32(header(0))))
    patch(image, 2 * BLOCK, entries)
