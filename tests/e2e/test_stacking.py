"""The filters by hand: over stock plugins, among stock filters, and in stacks that cannot work."""

import functools
import http.server
import os
import signal
import threading

import pytest

from harness import BLOCK, LARDER, MIB, PLUGIN, Refused, filter_option, keys, wait_until
from model import Load, Model

CACHE = ["larder-array", "larder-cache"]


def exercise(server, model, backend):
    model.mix(server.connect(), 150)
    model.verify(server.stop().start().connect())
    server.control("drain")
    model.verify_file(backend)


@pytest.mark.parametrize("beneath, settings", [
    ([], []),
    (["larder-fault"], []),
    (["delay", "log"], ["rdelay=0", "logfile=/dev/null"]),
    (["noparallel"], []),
    (["retry"], []),
    (["nozero", "noextents"], []),
    (["blocksize-policy"], ["blocksize-minimum=4096", "blocksize-preferred=4096",
                            "blocksize-maximum=64K", "blocksize-error-policy=error"]),
])
@pytest.mark.parametrize("plugin", ["file", "larder"])
def test_the_cache_works_over_stock_filters(site, plugin, beneath, settings):
    model = Model(4 * MIB)
    backend = site.disk("backend", data=model.data)
    server = site.stack(["larder-cache", *beneath], plugin, backend, *settings,
                        *keys("ssd", site.array(1, 4 * MIB)))
    exercise(server, model, backend)


def test_the_cache_works_over_the_nbd_plugin(site):
    model = Model(4 * MIB)
    backend = site.disk("backend", data=model.data)
    nas = site.remote("nas", "file", backend)
    exercise(site.stack(CACHE, "nbd", f"socket={nas.socket}", *keys("ssd", site.array(2))), model,
             backend)


@pytest.mark.threads
def test_a_plugin_that_is_not_parallel_is_given_one_request_at_a_time(site):
    model = Model(6 * MIB, blank=True)
    server = site.stack(["larder-cache", "noparallel"], "memory", "6M",
                        *keys("ssd", site.array(1, 4 * MIB)))
    with Load(model, server.connect) as load:
        load.advance(200)


class RangeHandler(http.server.BaseHTTPRequestHandler):
    def __init__(self, data, requests, *arguments):
        self.data, self.requests = data, requests
        super().__init__(*arguments)

    def log_message(self, *_):
        pass

    def do_HEAD(self):
        self.send_response(200)
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Content-Length", len(self.data))
        self.end_headers()

    def do_GET(self):
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        body = self.data[first:last + 1]
        self.requests.append(first)
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {first}-{first + len(body) - 1}/{len(self.data)}")
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)


def test_a_web_server_gets_a_read_cache(site):
    model = Model(2 * MIB + 77)
    requests = []
    handler = functools.partial(RangeHandler, model.data, requests)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as web:
        threading.Thread(target=web.serve_forever, args=[0.01], daemon=True).start()
        site.env["no_proxy"] = "127.0.0.1"
        server = site.stack(["larder-cache"], "curl", f"http://127.0.0.1:{web.server_port}/disk",
                            *keys("ssd", site.array(1)))
        client = server.connect()
        assert client.is_read_only()
        model.read_blocks(client, 0, model.size)
        fetched = len(requests)
        model.read_blocks(client, 0, model.size)
        assert len(requests) == fetched
        server.stop()
        web.shutdown()


def test_named_volumes_are_told_apart_through_a_stock_filter(site):
    models = {name: Model(MIB, seed=i) for i, name in enumerate("ab")}
    server = site.stack([*CACHE, "delay"], "larder", *keys("ssd", site.array(2)),
                        f"volume.a.backend={site.disk('a', data=models['a'].data)}")
    server.control("add-volume", volume="b",
                   settings=[f"backend={site.disk('b', data=models['b'].data)}"])
    for name, model in models.items():
        model.mix(server.connect(name), 50)
    server.control("drain")
    for name, model in models.items():
        model.verify_file(site.path(name))


def test_a_stock_filter_above_writes_its_report_though_a_client_is_idle(site):
    report = site.path("stats")
    server = site.stack(["stats", *CACHE], "larder", *site.cached(model := Model(MIB)),
                        f"statsfile={report}")
    client = server.connect()
    model.write(client, 0, BLOCK)
    server.stop()
    assert "write: 1 ops" in report.read_text()
    assert server.log() == ""


def test_a_stop_that_another_filter_asks_for_is_clean(site):
    model = Model(MIB)
    server = site.stack(["exitlast", *CACHE], "larder", *site.cached(model), "destage=lazy")
    client = server.connect()
    model.write(client, 0, BLOCK)
    client.shutdown()
    assert server.process.wait() == 0
    assert not list(server.run_dir.iterdir())
    model.verify(server.start().connect())


def test_the_whole_stack_defers_parity_and_drains_it(site):
    server = site.stack([*CACHE, "larder-delta", "larder-fault"], "larder", "mode=writethrough",
                        *keys("member", site.raid(5, 3, 4 * MIB)), *keys("ssd", site.array(2)),
                        "destage=lazy")
    assert server.status()["layers"] == ["array", "cache", "delta", "fault", "plugin"]
    client = server.connect()
    model = Model(client.get_size(), blank=True)
    model.write_blocks(client, 0, MIB)
    for offset in range(0, MIB, 16 * BLOCK):
        model.write(client, offset, 512)
    assert server.status()["stale_stripes"] > 0
    server.control("drain")
    assert server.status()["stale_stripes"] == 0
    server.fault("member0", "fail")
    model.verify(client)


def test_dirty_data_never_goes_to_another_file_of_the_stock_plugin(site):
    model = Model(MIB)
    ssds = keys("ssd", site.array(1))
    first, twin = site.disk("first", data=model.data), site.disk("twin", data=model.data)
    server = site.stack(["larder-cache"], "file", first, *ssds, "destage=lazy")
    model.write(server.connect(), 64 * BLOCK, BLOCK)
    server.stop()
    assert "twin" in site.refusal(site.stack(["larder-cache"], "file", twin, *ssds, start=False))


@pytest.mark.parametrize("filters, plugin, settings, cause, advice", [
    (["larder-cache"], "larder", ["backend=b", "ssd=x", "ssd=y"], "one SSD",
     "--filter=larder-array --filter=larder-cache larder"),
    (["larder-array"], "memory", ["1M", "ssd=x"], "needs larder-cache",
     "--filter=larder-array --filter=larder-cache memory"),
    (["larder-cache", "stats", "larder-array"], "memory", ["1M", "ssd=x", "statsfile=s"],
     "beneath it", "--filter=larder-array --filter=larder-cache --filter=stats memory"),
    (["larder-delta"], "larder", ["member=a"], "needs larder-cache above",
     "--filter=larder-cache --filter=larder-delta larder"),
    (["larder-cache", "larder-delta"], "memory", ["1M", "ssd=x"], "not the memory plugin",
     "--filter=larder-delta larder member="),
    (["larder-cache", "larder-delta", "delay"], "larder", ["member=a", "ssd=x"], "the delay filter",
     "--filter=delay --filter=larder-cache --filter=larder-delta larder"),
    (["larder-cache", "larder-delta"], "larder", ["backend=b", "ssd=x"], "no RAID",
     "nbdkit --filter=larder-cache larder"),
    (["larder-cache"], "memory", ["1M"], "needs an SSD", "memory ... ssd=DEVICE"),
    (["larder-cache"], "file", ["dir=.", "ssd=x"], "dir=", "larder volume.NAME.backend="),
    (["larder-cache"], "file", ["backend=b", "ssd=x"], "needs the larder plugin", "larder backend="),
    ([], "larder", ["backend=b", "ssd=x"], "needs the cache", "--filter=larder-cache larder"),
    ([], "larder", ["bakend=b"], "bakend", "backend"),
    ([], "larder", [], "nothing to serve", "backend=DEVICE"),
])
def test_a_stack_that_cannot_work_is_refused_with_one_that_can(site, filters, plugin, settings,
                                                               cause, advice):
    line = site.refusal(site.stack(filters, plugin, *settings, start=False))
    assert cause in line and advice in line


def test_the_cache_alone_takes_no_second_ssd_while_serving(site):
    server = site.stack(["larder-cache"], "memory", "1M", *keys("ssd", site.array(1)))
    with pytest.raises(Refused, match="larder-array"):
        server.control("add", device=site.disk("new", 16 * MIB))


def background_command(site, *settings):
    return ["nbdkit", "--unix", site.path("sock"), *map(filter_option, CACHE), PLUGIN, *settings,
            f"state-dir={site.state_dir}"]


def test_in_the_background_nbdkit_returns_only_with_the_verdict(site):
    site.cached(Model(MIB), 1)
    refused = site.run(*background_command(site, "backend=backend", "ssd=backend"), status=1)
    assert len(refused.stderr.splitlines()) == 1
    refused = site.run(*background_command(site, "backend=absent", "ssd=ssd0"), status=1)
    assert "absent" in refused.stderr and not site.path("sock").exists()

    site.run(*background_command(site, "backend=backend", "ssd=ssd0"))
    (run_dir,) = site.path("base").iterdir()
    pid = site.larder_json("status", "--json")["pid"]
    try:
        assert run_dir.name == site.larder_json("status", "--json")["array"]["uuid"]
    finally:
        os.kill(pid, signal.SIGTERM)
    wait_until(lambda: not run_dir.exists(), "the server to stop")


def test_a_run_command_finds_the_server_ready_or_never_starts(site):
    settings = site.cached(Model(MIB), 1)
    assert "healthy" in site.run(*background_command(site, *settings), "--run",
                                 f"'{LARDER}' status --json").stdout
    site.path("sock").unlink(missing_ok=True)
    site.path("backend").unlink()
    site.run(*background_command(site, *settings), "--run", "touch started", status=1)
    assert not site.path("started").exists()
