"""SSDs that are other servers' exports, and the lease that guards them."""

import signal
import subprocess
import uuid

import pytest

from harness import MIB, SANITIZED, error_of, keys, wait_until
from model import Load, Model


@pytest.fixture
def model():
    return Model(12 * MIB)


def start_node(site, number, size=16 * MIB):
    return site.remote(f"node{number}", "file", site.disk(f"node{number}.img", size))


def form_array(site, model, nodes, *options):
    """Gives the keys that serve it."""
    uris = [node.uri() for node in nodes]
    site.larder("format", *options, *uris)
    return [f"backend={site.disk('backend', data=model.data)}", *keys("ssd", uris)]


def await_state(server, name, *states):
    wait_until(lambda: server.device(name)["state"] in states, f"{name} to be {states}")


@pytest.mark.threads
def test_nodes_are_killed_frozen_and_added_under_load(site, model):
    nodes = [start_node(site, i) for i in range(3)]
    server = site.serve(*form_array(site, model, nodes), "rejoin-wait=1s")
    with Load(model, server.connect) as load:
        load.advance()
        nodes[0].kill()
        await_state(server, "ssd0", "failed")
        load.advance()

        server.larder("set", "ssd-timeout=2s")
        nodes[1].process.send_signal(signal.SIGSTOP)
        await_state(server, "ssd1", "failed")
        server.larder("set", "ssd-timeout=60s")
        load.advance()

        server.larder("add", start_node(site, 3).uri())
        load.advance()
        nodes[1].process.send_signal(signal.SIGCONT)
        await_state(server, "ssd1", "online")
        load.advance()
    server.larder("wait")

    # The node that was there throughout is no longer needed.
    server.connect().flush()
    server.power_cut()
    nodes[2].kill()
    model.verify(server.start().connect())
    server.larder("drain")
    model.verify_file(site.path("backend"))


def test_a_node_that_lost_unflushed_writes_is_not_trusted_for_them(site, model):
    site.env["TMPDIR"] = str(site.folder)
    nodes = [site.remote(f"node{i}", "--filter=cache", "file", site.disk(f"node{i}.img", 24 * MIB),
                         "cache=writeback") for i in range(2)]
    server = site.serve(*form_array(site, model, nodes), "destage=lazy")
    client = server.connect()
    for _ in range(3):
        model.write_blocks(client, 0, MIB)
        nodes[0].kill().start()
        client.flush()
    await_state(server, "ssd0", "online")
    server.larder("wait")

    server.power_cut()
    nodes[1].kill()
    nodes[0].kill().start()
    model.verify(server.start().connect())


def test_qemu_nbd_serves_as_a_node(site, model):
    path = site.path("qemu.sock")
    site.spawn("qemu-nbd", "--format=raw", "--persistent", "--shared=0", f"--socket={path}",
               f"--pid-file={site.path('qemu.pid')}", site.disk("node.img", 8 * MIB))
    wait_until(site.path("qemu.pid").exists, "qemu-nbd")
    uri = f"nbd+unix:///?socket={path}"
    site.larder("format", uri)
    server = site.serve(f"backend={site.disk('backend', data=model.data)}", f"ssd={uri}")
    model.mix(server.connect(), 200)
    model.verify(server.crash().connect())
    assert server.device("ssd0")["read_bytes"] > MIB


def test_a_node_that_was_away_catches_up(site, model):
    nodes = [start_node(site, i) for i in range(2)]
    server = site.serve(*form_array(site, model, nodes), "destage=lazy")
    client = server.connect()
    model.write_blocks(client, 0, 2 * MIB)
    client.flush()
    nodes[0].kill()
    model.write_blocks(client, MIB, MIB)
    client.flush()
    await_state(server, "ssd0", "failed")

    nodes[0].start()
    await_state(server, "ssd0", "online")
    server.larder("wait")
    server.power_cut()
    nodes[1].kill()
    model.verify(server.start().connect())


@pytest.mark.parametrize("lost", [(0, 1), (2, 3)])
def test_a_whole_failure_domain_can_be_lost(site, model, lost):
    nodes = [start_node(site, i) for i in range(4)]
    server = site.serve(*form_array(site, model, nodes, "--domains", "left,left,right,right"),
                        "class1=mirror:2", "destage=lazy")
    client = server.connect()
    model.write_blocks(client, 0, 6 * MIB)
    client.flush()
    assert server.status()["dirty_bytes"] == 6 * MIB

    server.power_cut()
    for number in lost:
        nodes[number].kill()
    model.verify(server.start().connect())


def test_nodes_hold_their_share_and_a_new_one_is_sent_no_more(site):
    """The ring is random. Small chunks are so many that chance moves a share by a point or two."""
    model = Model(32 * MIB)
    nodes = [start_node(site, i, (i + 1) * 16 * MIB) for i in range(4)]
    server = site.serve(*form_array(site, model, nodes, "--chunk-size", "16K"), "class2=none")
    client = server.connect()
    model.read_blocks(client, 0, model.size)
    client.flush()

    def shares_are_fair():
        ssds = [each for each in server.status()["devices"] if each["role"] == "ssd"]
        used, size = (sum(each[key] for each in ssds) for key in ("used_bytes", "size_bytes"))
        return all(0.9 < each["used_bytes"] / each["size_bytes"] * size / used < 1.1 for each in ssds)

    assert server.volume()["cached_bytes"] == model.size
    assert shares_are_fair()
    held = sum(server.device(f"ssd{i}")["used_bytes"] for i in range(4))
    written = server.status()["array"]["flash_written_bytes"]
    server.larder("add", start_node(site, 4, 40 * MIB).uri())
    server.larder("wait")
    wait_until(shares_are_fair, "the old chunks to be freed")
    # Its share is a fifth.
    assert server.status()["array"]["flash_written_bytes"] - written < 0.28 * held
    model.verify(client)


def test_a_second_server_on_this_host_is_refused_until_the_first_dies(site, model):
    settings = form_array(site, model, [start_node(site, i) for i in range(2)])
    nas = site.remote("nas", "file", site.path("backend"))
    settings[0] = f"backend={nas.uri()}"
    first = site.serve(*settings, "destage=lazy")
    client = first.connect()
    model.write_blocks(client, 0, MIB)
    client.flush()

    second = site.serve(*settings, f"state-dir={site.path('other')}", name="second", start=False)
    assert "in use" in site.refusal(second)
    first.power_cut()
    model.verify(second.start().connect())


def as_another_host(site, server):
    """Gives the server a boot ID of its own, in a private mount namespace."""
    boot_id = site.disk("boot_id", data=f"{uuid.uuid4()}\n".encode())
    prefix = ["unshare", "--map-root-user", "--mount", "sh", "-c",
              'mount --bind "$0" /proc/sys/kernel/random/boot_id && exec "$@"', str(boot_id)]
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("this user cannot make a mount namespace")
    server.command = [*prefix, *server.command]
    return server


@pytest.mark.skipif(SANITIZED, reason="it mostly waits")
def test_another_host_takes_over_only_from_a_silent_owner_which_then_stays_off(site, model):
    settings = form_array(site, model, [start_node(site, i) for i in range(2)])
    nas = site.remote("nas", "file", site.path("backend"))
    settings[0] = f"backend={nas.uri()}"
    owner = site.stack(["larder-array", "larder-cache"], "larder", *settings, "destage=lazy")
    client = owner.connect()
    model.write_blocks(client, 0, MIB)
    client.flush()

    heir = as_another_host(site, site.stack(
        ["larder-array", "larder-cache"], "larder", *settings, f"state-dir={site.path('other')}",
        name="heir", start=False))
    assert "in use" in site.run(*heir.command, status=1).stderr
    owner.process.send_signal(signal.SIGSTOP)
    model.write_blocks(heir.start().connect(), MIB // 2, MIB)
    heir.larder("drain")

    owner.process.send_signal(signal.SIGCONT)
    wait_until(lambda: "taken the array over" in owner.log(), "the old owner to notice")
    assert error_of(client.pwrite, b"stale", 0) and error_of(client.pread, 512, MIB // 2)
    owner.kill()
    model.verify(heir.connect())
    model.verify_file(site.path("backend"))
