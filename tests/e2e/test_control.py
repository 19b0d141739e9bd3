"""The run directory, the control socket and the operator's command."""

import contextlib
import os
import socket
import stat

import pytest

from harness import BLOCK, MIB, PLUGIN, Control, Refused, connect, wait_until
from model import Model

NOBODY = 65534
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs a second user")


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def bare(site):
    return site.stack([], "larder", site.disk("backend", MIB))


def test_only_the_owner_can_reach_staging_and_control(site):
    site.path("run").mkdir(0o755)
    server = site.serve(*site.cached(Model(MIB)))
    assert mode_of(server.run_dir) == 0o700
    assert [mode_of(server.run_dir / name) for name in ("staging", "control")] == [0o600] * 2


@as_root
def test_another_user_is_not_answered_even_if_the_modes_allow_it(site, bare):
    for path in (site.folder, bare.run_dir, bare.run_dir / "control"):
        path.chmod(0o777)
    with socket.socket(socket.AF_UNIX) as client:
        os.seteuid(NOBODY)
        try:
            client.connect(str(bare.run_dir / "control"))
        finally:
            os.seteuid(0)
        assert b"only the user who runs the server" in client.recv(BLOCK)
        assert client.recv(BLOCK) == b""


@as_root
def test_a_run_directory_that_someone_else_owns_is_refused(site):
    site.path("run").mkdir(0o700)
    os.chown(site.path("run"), NOBODY, NOBODY)
    backend = site.disk("backend", MIB)
    for server in (site.stack([], "larder", backend, start=False),
                   site.serve(f"backend={backend}", start=False)):
        assert "another user" in site.refusal(server)
    assert not list(site.path("run").iterdir())


def test_a_shared_folder_is_not_made_a_run_directory(site):
    site.path("run").mkdir()
    site.path("run").chmod(0o1777)
    assert "of its own" in site.refusal(
        site.stack([], "larder", site.disk("backend", MIB), start=False))
    assert mode_of(site.path("run")) == 0o1777


def test_a_run_directory_that_a_live_server_holds_is_refused(site, bare):
    second = site.stack([], "larder", site.disk("other", MIB), f"run-dir={bare.run_dir}",
                        name="second", start=False)
    assert "running server" in site.refusal(second)
    assert bare.status()["pid"] == bare.process.pid


def test_commands_find_a_lone_server_and_list_several(site, bare):
    assert site.larder_json("status", "--json")["pid"] == bare.process.pid
    second = site.stack([], "larder", site.disk("other", MIB), name="second")
    complaint = site.larder("status", status=1).stderr
    assert str(bare.run_dir) in complaint and str(second.run_dir) in complaint
    bare.kill()
    assert site.larder_json("status", "--json")["pid"] == second.process.pid


def test_servers_with_no_array_do_not_collide_in_the_default_folder(site):
    backend = site.disk("backend", MIB)
    for name in ("first", "second"):
        site.spawn("nbdkit", "--exit-with-parent", "-r", "--unix", name, PLUGIN, backend)
    wait_until(lambda: "2 servers" in site.larder("status", status=None).stderr, "both servers")


def test_a_run_directory_too_long_for_a_socket_works(site):
    run_dir = site.path("a long name, & more " * 8)
    model = Model(MIB)
    server = site.serve(f"backend={site.disk('backend', data=model.data)}", f"run-dir={run_dir}")
    model.verify(connect(site.larder_json("status", "--json")["volumes"][0]["uri"]))
    server.stop()


def test_a_path_that_is_not_utf_8_leaves_the_status_valid(site):
    backend = site.disk(os.fsdecode(b'caf\xe9 "\n'), MIB)
    server = site.stack([], "larder", f"backend={backend}")
    assert server.volume()["backend"].endswith('caf\ufffd "\n')


@pytest.mark.parametrize("line, complaint", [
    (b"not json", "not a JSON object"),
    (b"[1]", "not a JSON object"),
    (b"[" * 100000, "not a JSON object"),
    (b'{"command": "reboot"}', "no command"),
    (b'{"command": "drain", "volumes": "a"}', "not an argument"),
    (b'{"command": "query", "offset": -1}', "not negative"),
    (b'{"command": "query", "offset": 9223372036854775807}', "past the end"),
    (b'{"command": "set", "settings": [1]}', "list of strings"),
    (b'{"command": "replace", "name": "ssd0"}', 'needs "device"'),
    (b'{"command": "replace", "name": "member9", "device": "/"}', "no RAID member"),
    (b'{"command": "hold"}', "no cache"),
], ids=lambda value: value if isinstance(value, str) else "")
def test_a_bad_request_is_refused_and_the_connection_goes_on(bare, line, complaint):
    with contextlib.closing(Control(bare.run_dir)) as control:
        control.socket.sendall(line + b"\n")
        with pytest.raises(Refused, match=complaint):
            control.receive()
        assert control.call("status")["status"]["state"] == "healthy"


def test_a_request_without_end_is_cut_off(bare):
    with contextlib.closing(Control(bare.run_dir)) as control:
        with pytest.raises(OSError):
            control.socket.sendall(b" " * (32 * MIB))
        with pytest.raises(Refused, match="too large"):
            control.receive()
    assert bare.status()


def test_silent_connections_hold_up_neither_commands_nor_the_stop(bare):
    silent = [Control(bare.run_dir) for _ in range(8)]
    silent[0].socket.sendall(b'{"command":')
    assert bare.status()
    bare.stop()
    for control in silent:
        control.close()


def test_a_caller_that_closes_its_sending_side_still_gets_the_reply(bare):
    with contextlib.closing(Control(bare.run_dir)) as control:
        control.send("drain")
        control.socket.shutdown(socket.SHUT_WR)
        assert control.receive()["ok"]


def answered(server):
    """A control connection that the server has taken, or None."""
    control = Control(server.run_dir)
    try:
        control.call("release")
    except (Refused, OSError):
        control.close()
        return None
    return control


def test_a_long_command_is_cancelled_when_its_caller_goes(site):
    model = Model(4 * MIB)
    server = site.serve(*site.cached(model), "destage=lazy", "fault=true")
    model.write_blocks(server.connect(), 0, MIB)
    server.fault("backend", "hang")
    # Each drain that went on waiting would keep one of the 64 connections.
    for _ in range(80):
        with contextlib.closing(wait_until(lambda: answered(server), "a connection")) as caller:
            caller.send("drain")
    with contextlib.closing(wait_until(lambda: answered(server), "a connection")) as caller:
        assert caller.call("status")["status"]["dirty_bytes"] == MIB


def test_the_operator_s_command_hears_of_events_as_text(site):
    hook = 'printf "%s %s\\n" "$LARDER_EVENT" "$LARDER_MESSAGE" >>events'
    server = site.serve(f"backend={site.disk('backend', MIB)}", f"on-event={hook}")
    awkward = site.disk("it's $(a) `name`", MIB)
    server.control("add-volume", volume="db", settings=[f"backend={awkward}"])
    events = site.path("events")
    wait_until(lambda: events.exists() and events.read_text().endswith("\n"), "the command")
    assert events.read_text() == f'volume-added volume "db" is served from {awkward}\n'
    assert str(awkward) in server.log()
