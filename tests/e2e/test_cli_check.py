"""larder check, and the sample configurations."""

import os
import shlex

import pytest

from cli_tools import as_json, one_line
from harness import GIB, MIB, REPO, keys
from model import Model

SAMPLES = sorted((REPO / "conf").glob("*.conf"))
SSDS = keys("ssd", "abc")


def check(site, *arguments):
    return as_json(site.larder("check", "--json", *arguments))


def modules(report):
    return [word.split("nbdkit-larder-")[1].split("-")[0].split(".")[0]
            for word in report["nbdkit"] if "nbdkit-larder-" in word]


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_each_sample_is_valid_alone_and_after_a_file_of_devices(site, sample):
    assert site.larder("check", sample).stderr == ""
    if not any(line.startswith("ssd") for line in sample.read_text().splitlines()):
        report = check(site, REPO / "conf/vm-host.conf", sample)
        assert f"class1 = {report['array']['classes'][1]['setting']}" in sample.read_text()


def test_a_file_from_a_windows_editor_gives_the_same_report(site):
    clean = (REPO / "conf/vm-host.conf").read_text()
    site.path("clean.conf").write_text(clean)
    site.path("saved.conf").write_text(
        clean.replace("mode = writeback", '  MODE = "Write-Back"  ; schnell'),
        encoding="utf-16", newline="\r\n")
    assert site.larder("check", "saved.conf").stdout == site.larder("check", "clean.conf").stdout


def test_no_device_is_opened_and_nothing_is_made(site):
    for name in ("backend", "a"):
        os.mkfifo(site.path(name))
    out = site.larder("check", "backend=backend", *SSDS, "run-dir=run", "state-dir=state").stdout
    assert f"ssd={site.path('b')} does not exist here" in out
    assert sorted(path.name for path in site.folder.iterdir()) == ["a", "backend"]


def test_the_forecast_is_what_the_server_then_has(site):
    settings = [*site.cached(Model(MIB), ssds=2, ssd_size=64 * MIB), "class1=mirror:3"]
    forecast = check(site, *settings)["array"]
    status = site.serve(*settings).status()
    assert forecast["flash_bytes"] == status["array"]["flash_bytes"]
    dirty_limit = status["array"]["dirty_limit_bytes"]
    assert forecast["dirty_limit_bytes"] == pytest.approx(dirty_limit, 0.15)
    assert ([each["protection"] for each in forecast["classes"]][1:]
            == [each["protection"] for each in status["classes"]][1:]
            == ["mirror:2", "parity:1", "none"])


@pytest.mark.parametrize("settings, share", [
    ([], 0.8),
    (["class2=none"], 1),
    (["class2=parity:2", "class3=parity:2", "parity-budget=100"], 0.6),
    (["class2=mirror:all", "class3=mirror:all", "parity-budget=100"], 0.2)])
def test_usable_space_follows_the_protection(site, settings, share):
    array = check(site, "backend=x", *keys("ssd", "abcde"), "--ssd-size=100G", *settings)["array"]
    assert array["flash_bytes"] == pytest.approx(500 * GIB, 0.05)
    assert array["usable_bytes"] == pytest.approx(share * array["flash_bytes"], 0.001)


def test_domains_and_a_log_change_what_dirty_data_survives(site):
    def survives(*settings):
        return check(site, "backend=x", *settings)["array"]["classes"][1]["tolerated_failures"]

    assert survives(*SSDS) == 2
    assert survives("ssd=a", "domain=x", "ssd=b", "domain=x", "ssd=c") == 1
    assert survives("ssd=a", "log=l") == 1
    assert "one failed SSD would lose" in site.larder("check", "backend=x", "ssd=a").stdout


@pytest.mark.parametrize("settings, stack", [
    (["backend=x"], ["plugin"]),
    (["backend=x", "fault=yes"], ["fault", "plugin"]),
    (["backend=x", *SSDS], ["array", "cache", "plugin"]),
    (["member=x", *SSDS, "fault=on"], ["array", "cache", "delta", "fault", "plugin"]),
    (["member=x", *SSDS, "delta=no"], ["array", "cache", "plugin"]),
    (["member=x"], ["plugin"]),
])
def test_the_stack_has_the_layers_that_the_keys_need(site, settings, stack):
    assert modules(check(site, *settings)) == stack


def test_the_printed_line_serves_when_pasted_into_a_shell(site):
    model = Model(MIB)
    site.disk("it's a $disk", data=model.data)
    site.array(2)
    site.path("run").mkdir(0o700)
    site.path("a.conf").write_text("backend = it's a $disk\nssd = ssd0\nssd = ssd1\n"
                                   "run-dir = run\nstate-dir = state\n")
    line = site.larder("check", "a.conf").stdout.splitlines()[-1]
    site.run("sh", "-c", line + " --run " + shlex.quote('nbdcopy "$uri" copy'))
    model.verify_file(site.path("copy"))


@pytest.mark.parametrize("line, words", [
    ("ssd=a", "nothing to serve"),
    ("backend=x volume.db.mode=ordered", 'volume "db" has no backend'),
    ("backend=x ssd=x", "as backend= and as ssd="),
    ("backend=x ssd=a delta=true", "needs a RAID"),
    ("backend=x fault-rule=backend:fail", "add fault=true"),
    ("backend=x fault=true fault-rule=backend:explode", "explode"),
    ("backend=x ssd=a --ssd-size=1T memory-limit=1G", "raise memory-limit"),
    ("backend=x listen=0.0.0.0:10809", "allow-plaintext=true"),
    ("backend=x listen=:10809", "allow-plaintext=true"),
    ("backend=x listen=[::]:10809 tls=on tls-psk=k", "allow-plaintext=true"),
    ("backend=x -- -p 10809", "allow-plaintext=true"),
    ("backend=x listen=127.0.0.1:10809 -- --ipaddr 0.0.0.0", "allow-plaintext=true"),
    ("absent.conf", "No such file"),
])
def test_what_cannot_work_is_refused_with_the_way_out(site, line, words):
    assert words in one_line(site.larder("check", *line.split(), status=1))


@pytest.mark.parametrize("line, words", [
    ("listen=127.0.0.2:1", ["--ipaddr=127.0.0.2", "--port=1"]),
    ("listen=[::1]:1", ["--ipaddr=::1"]),
    ("listen=:1 allow-plaintext=yes", ["--port=1"]),
    ("listen=:1 tls-psk=/k", ["--tls=require", "--tls-psk=/k"]),
    ("-- -p1 --tls require --tls-psk=/k -r", ["--port=1", "--tls=require", "--readonly"]),
    ("-- -D nbdkit.backend.datapath=0 -v", ["--debug=nbdkit.backend.datapath=0", "-v"]),
])
def test_listening_and_options_reach_nbdkit(site, line, words):
    assert set(words) <= set(check(site, "backend=x", *line.split())["nbdkit"])


def test_a_key_without_its_layer_gets_a_warning(site):
    result = site.larder("check", "backend=x", "mode=ordered")
    assert "mode has no effect without ssd=" in result.stderr
