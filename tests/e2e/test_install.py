"""What `make` and `make install` produce."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("LARDER_BUILD", ROOT / "build"))
FILTERS = ["array", "cache", "delta", "fault"]

pytestmark = pytest.mark.skipif(
    bool(os.environ.get("LARDER_VARIANT")), reason="a sanitizer's build is never installed"
)


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def make(*arguments):
    """Runs a goal on the build as it is: other tests are using it, so nothing may be rebuilt."""
    build = os.path.relpath(BUILD, ROOT)
    frozen = ["--old-file=all", f"--old-file={build}/config.mk"]
    return output("make", "-s", *frozen, f"BUILD={build}", *arguments, cwd=ROOT)


def exported(name):
    return output("nm", "--dynamic", "--defined-only", "-j", BUILD / name).split()


def nbdkit_folder(kind):
    lines = output("nbdkit", "--dump-config").splitlines()
    return dict(line.split("=", 1) for line in lines)[kind].lstrip("/")


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prefix")
    make("install", f"PREFIX={folder}")
    return folder


def test_no_exported_name_can_clash_with_another_library():
    names = exported("liblarder.so")
    assert "larder_engine_open" in names
    assert [name for name in names if not name.startswith(("larder_", "_"))] == []
    for module, entry in [("plugin", "plugin_init")] + [(f"{f}-filter", "filter_init") for f in FILTERS]:
        names = exported(f"nbdkit-larder-{module}.so")
        assert [name for name in names if not name.startswith("_")] == [entry]


def test_a_staged_install_serves_through_the_command_and_through_nbdkit_folders(tmp_path):
    make("install", f"DESTDIR={tmp_path}/stage", "PREFIX=/usr")
    root = (tmp_path / "stage").rename(tmp_path / "moved")
    with open(tmp_path / "disk", "wb") as disk:
        disk.truncate(1 << 20)
    here = dict(cwd=tmp_path, env=dict(os.environ, LARDER_RUN_BASE=tmp_path / "servers"))
    keys = ["backend=disk", "ssd=ssd", "state-dir=state"]
    probe = ["--run", 'nbdinfo --size "$uri" && grep liblarder /proc/$PPID/maps']

    output(root / "usr/bin/larder", "format", "--size", "64M", "ssd", **here)
    cache = root / nbdkit_folder("filterdir") / "nbdkit-larder-cache-filter.so"
    plugin = root / nbdkit_folder("plugindir") / "nbdkit-larder-plugin.so"
    for command in (
        [root / "usr/bin/larder", "serve", *keys, "--"],
        ["nbdkit", "-U", "-", f"--filter={cache}", plugin, *keys],
    ):
        printed = output(*command, *probe, **here)
        assert "1048576" in printed.splitlines()
        assert f"{root}/usr/lib/larder/liblarder.so" in printed


def test_uninstall_removes_every_file(tmp_path):
    make("install", f"DESTDIR={tmp_path}")
    assert (tmp_path / "usr/local/share/bash-completion/completions/larder").is_file()
    make("uninstall", f"DESTDIR={tmp_path}")
    assert [path for path in tmp_path.rglob("*") if path.is_symlink() or path.is_file()] == []


def test_a_private_prefix_leaves_nbdkit_folders_alone(tmp_path):
    make("install", f"DESTDIR={tmp_path}", "PREFIX=/home/someone/.local")
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


@pytest.mark.parametrize(
    "page, word",
    [
        ("man1/larder.1", "format-raid"),
        ("man5/larder.conf.5", "parity-budget"),
        ("man1/nbdkit-larder-plugin.1", "backend-timeout"),
        ("man1/nbdkit-larder-array-filter.1", "class1"),
        ("man1/nbdkit-larder-cache-filter.1", "dirty-limit"),
        ("man1/nbdkit-larder-delta-filter.1", "delta-sync"),
        ("man1/nbdkit-larder-fault-filter.1", "fault-seed"),
    ],
)
def test_a_man_page_has_its_reference_and_formats_cleanly(prefix, page, word):
    command = ["groff", "-man", "-ww", "-k", "-Tutf8", "-P-cbou", "-rLL=5000n"]
    done = subprocess.run([*command, prefix / "share/man" / page], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert word in done.stdout


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_units(prefix):
    folder = prefix / "lib/systemd/system"
    command = ["systemd-analyze", "verify", "--man=no", "larder@a.service", "larder-attach@a.service"]
    environment = dict(os.environ, SYSTEMD_UNIT_PATH=f"{folder}:")
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "larder" not in done.stderr


def test_the_attach_unit_starts_the_server_but_is_not_restarted_with_it(prefix):
    lines = (prefix / "lib/systemd/system/larder-attach@.service").read_text().splitlines()
    naming_it = {line.split("=")[0] for line in lines if "larder@%i.service" in line}
    assert naming_it == {"Wants", "After"}


@pytest.mark.parametrize(
    "path, line, allowed",
    [
        ("cli/a.c", '#include "common/a.h"', True),
        ("plugin/a.c", "#include <nbdkit-plugin.h>", True),
        ("common/a.c", '#include "cli/a.h"', False),
        ("common/a.c", '#include "common/../cli/a.h"', False),
        ("common/a.c", '#include "a.h"', False),
        ("common/a.c", "#include <nbdkit-plugin.h>", False),
    ],
)
def test_the_include_check_allows_only_earlier_folders(tmp_path, path, line, allowed):
    (tmp_path / path).parent.mkdir()
    (tmp_path / path).write_text(line + "\n")
    command = [ROOT / "scripts/check-includes", "common", "plugin", "cli"]
    assert (subprocess.run(command, cwd=tmp_path).returncode == 0) == allowed
