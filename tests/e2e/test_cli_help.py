"""Help, wrong usage, the generated reference and shell completion."""

import re
import shlex

import pytest

from cli_tools import one_line
from harness import LARDER, MIB, REPO


def command_names(site):
    return re.findall(r"^  ([a-z-]+)  +[a-z]", site.larder("--help").stdout, re.MULTILINE)


def test_every_command_has_help_with_an_example_that_uses_its_own_options(site):
    names = command_names(site)
    assert {"format", "format-raid", "serve", "status", "top", "drain", "set", "add", "remove",
            "replace", "wait", "scrub", "lost", "fault", "tag", "classify", "inspect", "replay",
            "check", "checkpoint"} <= set(names)
    for name in names:
        text = site.larder(name, "--help").stdout
        reference, examples = text.split("Example:\n")
        assert f"larder {name}" in examples
        for used in re.findall(rf"larder {name} ([^|&\n]*)", examples):
            for option in re.findall(r"(?<!\S)--[a-z-]+", used.split(" -- ")[0]):
                assert option in reference, f"larder {name} {option}"


@pytest.mark.parametrize("line, words", [
    ("stauts", 'the nearest is "status"'),
    ("restart", 'unknown command "restart" (see'),
    ("status --jsn", "the nearest is --json"),
    ("status --json=1", "--json takes no value"),
    ("status --json --prometheus", "--prometheus goes with neither"),
    ("status --range 1G", "is not a range"),
    ("drain a b", 'unexpected argument "b"'),
    ("drain --run-dir", "--run-dir needs a value"),
    ("wait --timeout soon", "expected a time"),
    ("replace ssd0", "usage: larder replace NAME DEVICE"),
    ("format", "give the SSDs"),
    ("format --size 99999999999T a", "too large"),
    ("format --domains a,b --size 16M x y z", "one label for each"),
    ("format-raid a b c", "give --level 5 or --level 6"),
    ("format-raid --level 4 a b c", 'no level "4"'),
    ("serve", "give a configuration file"),
    ("serve bakend=x", 'nearest known key is "backend"'),
    ("serve --backend=x", "give it as backend=VALUE"),
    ("set", "give KEY=VALUE"),
    ("set mode=fast", "expected writeback"),
    ("volume add db mode=ordered", "needs backend=DEVICE"),
    ("tag 0 1M", "such as --class 0, or --clear"),
    ("tag --class 0", "give a range"),
    ("tag 0 0 --pin", "the range is empty"),
    ("tag 0 1M --class 4", 'no class "4"'),
    ("tag 0 1M --mode ordered", "only a whole volume"),
    ("checkpoint --", "give the command"),
    ("fault ssd0", "name and an action"),
    ("fault ssd0 explode", "is not a fault"),
    ("fault ssd0 fail rate=often", "rate= takes"),
    ("format --size 16M --chunk-size 48K a", "power of two from 16"),
    ("format-raid --level 5 --size 16M --chunk-size 2M a b c", "power of two from 4"),
    ("replay --chunk-size 4K trace", "power of two from 16"),
])
def test_wrong_usage_gets_one_line_and_status_2(site, line, words):
    assert words in one_line(site.larder(*line.split(), status=2))
    assert not list(site.folder.iterdir())


def test_control_characters_in_an_argument_do_not_reach_the_terminal(site):
    assert r"a\x0a\x1b[2J" in one_line(site.larder("a\n\033[2J", status=2))


def test_output_that_cannot_be_written_is_a_failure(site):
    assert re.fullmatch(r"larder \d+\.\d+\.\d+\n", site.larder("--version").stdout)
    full = site.run("sh", "-c", '"$0" --version >/dev/full', LARDER, status=1)
    assert "No space left" in one_line(full)


@pytest.mark.parametrize("page", ["commands.md", "configuration.md"])
def test_the_reference_in_the_manual_is_current(site, page):
    path = REPO / "docs" / page
    current = site.run(REPO / "scripts/update-reference", LARDER, path).stdout == path.read_text()
    assert current, "run make docs"


def complete(site, line):
    line = f"{LARDER} {line}"
    script = (f"source {shlex.quote(str(REPO / 'conf/larder.bash'))}; "
              f"COMP_LINE={shlex.quote(line)} COMP_POINT={len(line)}; "
              '_larder; echo "${COMPREPLY[@]}"')
    return site.run("bash", "-c", script).stdout.split()


@pytest.mark.parametrize("line, words", [
    ("form", ["format", "format-raid"]),
    ("format --ch", ["--chunk-size"]),
    ("format-raid --level ", ["5", "6"]),
    ("format --key-file ", []),
    ("serve backend=/dev/x write-", ["write-allocate="]),
    ("serve mode=write", ["writeback", "writethrough"]),
    ("set ssd", ["ssd-timeout="]),
    ("tag --class=", ["0", "1", "2", "3"]),
    ("volume r", ["remove"]),
])
def test_completion_offers_what_the_help_declares(site, line, words):
    assert complete(site, line) == words


def test_completion_asks_the_server_for_names(site):
    server = site.serve(f"volume.db.backend={site.disk('backend', MIB)}")
    assert complete(site, f"drain --run-dir {server.run_dir} ") == ["db"]
