"""larder serve: starting, readiness, restarts and stopping."""

import os
import select
import shutil
import signal
import socket

import pytest

from cli_tools import as_json, one_line, spawn_larder
from harness import LARDER, MIB, PATIENCE_S, PLUGIN, connect, error_of, wait_until
from model import Model


def private_state(site):
    return f"state-dir={site.state_dir}"


def served_uri(process):
    word, uri = process.stdout.readline().split()
    assert word == "serving"
    return uri


def fake_nbdkit(site, body, version=None):
    """Gives the environment in which `body` stands in for nbdkit, and logs each start."""
    version = version or site.run("nbdkit", "--version").stdout.split()[1]
    site.path("bin").mkdir()
    site.path("bin/nbdkit").write_text(
        f'#!/bin/bash\n[[ $1 == --version ]] && exec echo nbdkit {version}\n'
        f'echo "$@" >>starts\n{body}\n')
    site.path("bin/nbdkit").chmod(0o755)
    return {"PATH": f"{site.path('bin')}:{site.env['PATH']}"}


def starts(site):
    return site.path("starts").read_text().splitlines() if site.path("starts").exists() else []


def test_the_printed_uri_works_at_once_and_commands_find_the_lone_server(site):
    model = Model(MIB)
    process = spawn_larder(site, "serve", *site.cached(model), private_state(site))
    model.verify(connect(served_uri(process)))

    status = as_json(site.larder("status", "--json"))
    assert os.path.basename(status["run_dir"]) == status["array"]["uuid"]
    assert os.stat(status["run_dir"]).st_mode & 0o777 == 0o700
    process.stdout.close()
    process.send_signal(signal.SIGINT)
    assert process.wait(PATIENCE_S) == 0
    assert "no " in one_line(site.larder("status", status=1))


def test_with_two_servers_a_command_must_be_told_which(site):
    servers = [site.serve(f"backend={site.disk(name + '.img', MIB)}", name=name) for name in "ab"]
    assert "--run-dir" in one_line(site.larder("status", status=1))
    run_dir, pid = servers[1].run_dir, servers[1].status()["pid"]
    for arguments, env in [(["--run-dir", run_dir, "status"], {}),
                           (["status", f"run-dir={run_dir}"], {}),
                           (["status"], {"LARDER_RUN_DIR": str(run_dir)})]:
        assert as_json(site.larder(*arguments, "--json", env=env))["pid"] == pid


def test_a_file_is_served_from_any_directory_and_keys_override_it(site):
    model = Model(MIB)
    site.path("my disks").mkdir()
    site.disk("my disks/slow", data=model.data)
    site.array(1, prefix="my disks/ssd")
    site.path("my disks/a.conf").write_text(
        "ssd = ssd0\n[volume db]\nbackend = slow\nmode = ordered")
    server = site.serve("my disks/a.conf", "volume.db.mode=writethrough")
    model.verify(server.connect("db"))
    assert server.volume("db")["mode"] == "writethrough"


def test_systemd_hears_of_readiness_only_when_requests_work(site):
    model = Model(MIB)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(site.path("notify")))
        systemd.settimeout(PATIENCE_S)
        site.env["NOTIFY_SOCKET"] = str(site.path("notify"))
        site.larder("serve", "backend=absent", private_state(site), status=1)
        assert not select.select([systemd], [], [], 0)[0]

        server = site.serve(f"backend={site.disk('backend', data=model.data)}", start=False)
        process = site.spawn(*server.command)
        assert b"READY=1" in systemd.recv(256)
        model.verify(server.connect())
        process.terminate()
        assert systemd.recv(256) == b"STOPPING=1"
        assert process.wait(PATIENCE_S) == 0


def test_nbdkit_is_restarted_however_often_it_dies(site):
    model = Model(MIB)
    server = site.serve(*site.cached(model))
    for i in range(7):
        model.write(server.connect(), i * 5000, 9000)
        server.crash()
    model.verify(server.connect())
    assert server.log().count("died of signal 9") == 7


def test_nbdkit_is_restarted_after_an_upgrade_has_replaced_the_command(site):
    model = Model(MIB)
    server = site.serve(f"backend={site.disk('backend', data=model.data)}", start=False)
    server.command[0] = str(shutil.copy(LARDER, site.path("larder")))
    site.path("nbdkit-larder-plugin.so").symlink_to(PLUGIN)
    site.path("liblarder.so").symlink_to(LARDER.parent / "liblarder.so")
    server.start()
    os.replace(shutil.copy(LARDER, site.path("new")), site.path("larder"))
    model.verify(server.crash().connect())


def test_sigterm_with_an_idle_client_leaves_nothing_in_the_run_directory(site):
    model = Model(MIB)
    server = site.serve(*site.cached(model), "destage=lazy")
    idle = server.connect()
    model.write(idle, 0, MIB)
    server.stop()
    assert not site.path("run/staging").exists()
    model.verify(server.start().connect())


def test_a_crash_during_the_stop_still_ends_with_everything_durable(site):
    model = Model(MIB)
    server = site.serve(*site.cached(model), "destage=lazy")
    model.write(server.connect(), 0, MIB)
    server.process.send_signal(signal.SIGSTOP)
    os.kill(server.status()["pid"], signal.SIGKILL)
    server.process.terminate()
    server.process.send_signal(signal.SIGCONT)
    assert server.process.wait(PATIENCE_S) == 0
    shutil.rmtree(server.run_dir)
    model.verify(server.start().connect())


def test_nbdkit_does_not_outlive_a_killed_supervisor(site):
    model = Model(MIB)
    server = site.serve(*site.cached(model))
    idle = server.connect()
    model.write(idle, 0, MIB)
    child = os.pidfd_open(server.status()["pid"])
    server.process.kill()
    assert select.select([child], [], [], PATIENCE_S)[0]
    os.close(child)
    server.process.wait()
    model.verify(server.start().connect())


def test_under_nohup_a_hangup_does_not_stop_the_server(site):
    server = site.serve(f"backend={site.disk('backend', MIB)}", start=False)
    process = site.spawn("nohup", *server.command)
    pid = wait_until(server.answers)["pid"]
    os.killpg(process.pid, signal.SIGHUP)
    for _ in range(20):
        assert as_json(server.larder("status", "--json"))["pid"] == pid
    process.terminate()
    assert process.wait(PATIENCE_S) == 0


def test_a_refusal_is_one_line_and_is_not_retried(site):
    server = site.serve(f"backend={site.disk('backend', MIB)}",
                        f"ssd={site.disk('blank', 16 * MIB)}", start=False)
    assert "larder format" in site.refusal(server)


def test_a_server_that_can_no_longer_start_is_given_up(site):
    server = site.serve(f"backend={site.disk('backend', MIB)}")
    # The control socket answers a moment before nbdkit reports that it is ready, and NBD after.
    server.connect().shutdown()
    site.path("backend").unlink()
    os.kill(server.status()["pid"], signal.SIGKILL)
    assert server.process.wait(PATIENCE_S) == 1
    assert "giving up" in server.log()


def test_crashes_at_start_do_not_loop_for_ever(site):
    result = site.larder("serve", "backend=x", env=fake_nbdkit(site, "kill -KILL $$"), status=1)
    assert "giving up" in result.stderr and len(starts(site)) == 6


def test_only_starts_that_fail_in_a_row_count_towards_giving_up(site):
    env = fake_nbdkit(site, 'count=$(wc -l <starts); ((count == 9)) && exit 0; '
                            '((count % 4 == 1)) && echo ready >&"$LARDER_READY_FD"; kill -KILL $$')
    site.larder("serve", "backend=x", "run-dir=run", env=env)
    assert len(starts(site)) == 9


def test_a_restart_does_not_repeat_the_consent_to_lose_data(site):
    env = fake_nbdkit(site, '[[ -e ran ]] && exit 0; touch ran; '
                            'echo ready >&"$LARDER_READY_FD"; exit 9')
    site.larder("serve", "backend=x", "ssd=y", "salvage=true", "backend-changed=discard",
                "run-dir=run", env=env)
    first, second = starts(site)
    assert "salvage=true" in first and "backend-changed=discard" in first
    assert "salvage" not in second and "discard" not in second


def test_a_stop_during_a_slow_start_ends_it(site):
    process = site.spawn(LARDER, "serve", "backend=x", env=fake_nbdkit(site, "exec sleep 600"))
    wait_until(lambda: starts(site))
    process.terminate()
    assert process.wait(PATIENCE_S) == 0


def test_another_version_of_nbdkit_is_explained(site):
    env = fake_nbdkit(site, "exit 1", version="1.0.99")
    line = one_line(site.larder("serve", "backend=x", "ssd=y", env=env, status=1))
    assert "version 1.0.99" in line and "rebuild" in line and not starts(site)


def test_the_users_filters_lie_outside_and_their_keys_reach_them(site):
    model = Model(MIB)
    server = site.serve(*site.cached(model), options=["--filter=offset", "offset=4096", "-r"])
    client = server.connect()
    assert client.pread(512, 0) == model.data[4096:4608]
    assert client.is_read_only() and error_of(client.pwrite, b"x", 0)


def test_a_command_that_nbdkit_runs_gives_the_exit_status(site):
    site.larder("serve", f"backend={site.disk('backend', MIB)}", private_state(site), "--", "--run",
                'nbdinfo --size "$uri" >size; exit 3', status=3)
    assert site.path("size").read_text() == f"{MIB}\n"


def test_a_socket_of_the_users_choice_outlives_a_crash_and_replaces_no_file(site):
    model = Model(MIB)
    backend = site.disk("backend", data=model.data)
    mistaken = site.serve(f"backend={backend}", "socket=backend", start=False)
    assert "is no socket" in site.refusal(mistaken)
    server = site.serve(f"backend={backend}", "socket=my.sock")
    server.socket = site.path("my.sock")
    model.verify(server.crash().connect())


@pytest.mark.parametrize("tls", [False, True])
def test_tcp_on_loopback_serves_with_and_without_tls(site, tls):
    model = Model(MIB)
    site.path("keys.psk").write_text("alice:" + "5a" * 32 + "\n")
    with socket.socket() as placeholder:
        # Bound but not listening, it keeps the port from other tests and lets nbdkit have it.
        placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        placeholder.bind(("127.0.0.1", 0))
        address = "127.0.0.1:%d" % placeholder.getsockname()[1]
        server = site.serve(f"backend={site.disk('backend', data=model.data)}", f"listen={address}",
                            *(["tls-psk=keys.psk"] if tls else []))
    wait_until(lambda: f"serving nbd{'s' * tls}://{address}" in server.log())
    site.run("nbdinfo", f"nbd://{address}", status=int(tls))
    uri = f"nbds://alice@{address}/?tls-psk-file=keys.psk" if tls else f"nbd://{address}"
    site.run("nbdcopy", uri, "copy")
    model.verify_file(site.path("copy"))
