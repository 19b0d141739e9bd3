"""larder status and larder top."""

import re
import termios

from cli_tools import Terminal, as_json, one_line
from harness import KIB, MIB, PATIENCE_S, keys, wait_until
from model import Model


def answers(server):
    lines = server.larder("status").stdout.splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 100
    return {line[:10].strip(): line[12:] for line in lines[:lines.index("")]}


def test_the_screen_answers_the_four_questions_as_ssds_fail(site):
    model = Model(4 * MIB)
    server = site.serve(*site.cached(model), "destage=lazy", "fault=true")
    client = server.connect()
    model.write_blocks(client, 0, MIB)
    model.read_blocks(client, 0, MIB)
    client.flush()

    screen = answers(server)
    assert screen["Data safe?"].startswith("yes: 1 MiB is dirty")
    assert screen["May fail"].startswith("2 more SSDs")
    assert screen["Helping?"].startswith("yes: read hits 100.0%")
    assert screen["To do"] == "nothing"

    server.fault("ssd1", "fail")
    model.write(client, 0, 64 * KIB)
    client.flush()
    wait_until(lambda: server.status()["state"] == "degraded")
    screen = answers(server)
    assert screen["May fail"].startswith("1 more SSD may")
    assert screen["To do"] == "ssd1 has failed: larder replace ssd1 DEVICE"


def test_many_volumes_still_fit_a_screen(site):
    volumes = [f"volume.v{i}.backend={site.disk(f'disk{i}', MIB)}" for i in range(40)]
    server = site.serve(*volumes, *keys("ssd", site.array(2)))
    short = server.larder("status").stdout
    assert len(short.splitlines()) < 36 and "and 35 more" in short
    assert len(re.findall(r"^v\d+ ", server.larder("status", "--all").stdout, re.MULTILINE)) == 40
    narrowed = as_json(server.larder("status", "v7", "--json"))
    assert [each["name"] for each in narrowed["volumes"]] == ["v7"]
    assert 'no volume "v40"' in one_line(server.larder("status", "v40", status=1))


def test_a_path_cannot_steer_the_terminal(site):
    server = site.serve(f"backend={site.disk('a' + chr(27) + '[2J' + chr(10) + 'b', MIB)}")
    assert r"a\x1b[2J\x0ab" in server.larder("status").stdout


def test_a_range_is_told_apart_into_cached_and_uncached(site):
    model = Model(4 * MIB)
    server = site.serve(*site.cached(model), "destage=lazy")
    model.write(server.connect(), MIB, 64 * KIB)
    found = as_json(server.larder("status", "--range", "1M+1M", "--json"))
    assert (found["cached_bytes"], found["uncached_bytes"]) == (64 * KIB, 960 * KIB)
    assert re.search(r"dirty +64 KiB", server.larder("status", "1M", "1M").stdout)


def test_top_shows_each_interval_by_itself(site):
    model = Model(4 * MIB)
    server = site.serve(*site.cached(model))
    client = server.connect()
    for _ in range(4):
        model.read_blocks(client, 0, MIB)
    out = server.larder("top", "-n", "2", "--interval", "10ms").stdout
    first, second = (line.split() for line in out.splitlines() if line.startswith("(default)"))
    assert first[1] == "75.0%" and int(first[2]) > 0
    assert second[1:4] == ["-", "0", "-"]
    assert out.count("ssd2 ") == 2 and "\033" not in out


def test_top_on_a_terminal_sits_out_a_restart_and_leaves_on_q(site):
    server = site.serve(f"backend={site.disk('backend', MIB)}")
    with Terminal(server, "top", "-d", "20ms") as terminal:
        terminal.expect("\033[H", 2)
        server.crash()
        terminal.expect("VOLUME", terminal.screen.count("VOLUME") + 8)
        terminal.quit_with("q")
        assert terminal.process.wait(PATIENCE_S) == 0
        assert termios.tcgetattr(terminal.slave)[3] & termios.ECHO
