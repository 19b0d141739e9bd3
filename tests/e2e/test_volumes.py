"""Several volumes on one array."""

import nbd
import pytest

from harness import BLOCK, KIB, MIB, Refused, error_of, keys, wait_until
from model import Load, Model


def serve(site, names, *settings, size=2 * MIB):
    models = {name: Model(size, seed=i) for i, name in enumerate(names)}
    backends = [f"volume.{name}.backend={site.disk(name, data=model.data)}"
                for name, model in models.items()]
    return models, site.serve(*backends, *keys("ssd", site.array(2, 8 * MIB)), *settings)


def exports(server):
    client = nbd.NBD()
    client.set_opt_mode(True)
    client.connect_uri(server.uri())
    names = []
    client.opt_list(lambda name, _description: names.append(name))
    client.opt_abort()
    return names


def test_volumes_are_listed_and_keep_their_own_data_and_settings(site):
    models, server = serve(site, ["db", "web.1"], "volume.web.1.mode=writethrough", "destage=lazy")
    assert exports(server) == ["db", "web.1"]
    for name, model in models.items():
        model.write_blocks(server.connect(name), 0, MIB)
    assert [(each["mode"], each["dirty_bytes"]) for each in server.status()["volumes"]] == [
        ("writeback", MIB), ("writethrough", 0)]
    for name in ("", "other"):
        assert error_of(server.connect, name)

    server.crash()
    for name, model in models.items():
        model.verify(server.connect(name))
    server.larder("drain", "db")
    models["db"].verify_file(site.path("db"))


@pytest.mark.threads
def test_volumes_come_and_go_beside_a_load(site):
    models, server = serve(site, ["busy"], "destage=lazy")
    with Load(models["busy"], lambda: server.connect("busy")) as load:
        for seed in range(3):
            load.advance(20)
            model = Model(MIB, seed=10 + seed)
            backend = site.disk(f"guest{seed}", data=model.data)
            server.larder("volume", "add", "guest", f"backend={backend}")
            client = server.connect("guest")
            model.mix(client, 30)
            client.shutdown()
            server.larder("volume", "remove", "guest")
            model.verify_file(backend)
    assert exports(server) == ["busy"]


def test_added_and_removed_volumes_outlive_a_crash_but_not_a_stop(site):
    _, server = serve(site, ["first", "second"], "destage=lazy")
    model = Model(MIB, seed=7)
    server.larder("volume", "add", "third", f"backend={site.disk('third', data=model.data)}",
                  "mode=ordered")
    server.larder("volume", "remove", "first")
    model.write(server.connect("third"), 0, 64 * KIB)

    assert exports(server.crash().crash()) == ["second", "third"]
    assert server.volume("third")["mode"] == "ordered"
    model.verify(server.connect("third"))
    assert exports(server.stop().start()) == ["first", "second"]


def test_dirty_data_of_a_volume_left_out_is_kept_and_reported(site):
    models, server = serve(site, ["kept", "left"], "destage=lazy")
    models["left"].write(server.connect("left"), 0, 64 * KIB)
    server.stop()
    server.command = [word for word in server.command if "volume.left." not in word]

    left = server.start().volume("left")
    assert (left["attached"], left["dirty_bytes"]) == (False, 64 * KIB)
    assert '"left"' in server.log()
    server.larder("drain", status=1)
    server.larder("volume", "remove", "left", status=1)
    server.larder("volume", "add", "left", f"backend={site.path('left')}")
    server.larder("drain")
    models["left"].verify_file(site.path("left"))


def test_a_checkpoint_of_everything_fails_while_a_backend_lacks_its_dirty_data(site):
    models, server = serve(site, ["here", "late"], "destage=lazy")
    models["late"].write(server.connect("late"), 0, BLOCK)
    server.stop()
    site.path("late").rename(site.path("away"))

    server.start().larder("checkpoint", "--", "touch", "snapshot", status=1)
    assert not site.path("snapshot").exists()
    server.larder("checkpoint", "here", "--", "true")


def test_writes_under_a_second_name_void_what_is_cached_under_the_first(site):
    model = Model(2 * MIB)
    nas = site.remote("nas", "file", site.disk("disk", data=model.data))
    ssds = keys("ssd", site.array(1))
    first = site.serve(f"volume.first.backend={nas.uri()}", *ssds)
    model.verify(first.connect("first"))
    first.stop()

    second = site.serve(f"volume.second.backend={nas.uri()}", *ssds, "mode=passthrough")
    client = second.connect("second")
    model.write(client, 333 * BLOCK, BLOCK)
    client.flush()
    second.power_cut()
    model.verify(first.start().connect("first"))


def test_a_volume_in_use_is_not_removed(site):
    models, server = serve(site, ["db"])
    client = server.connect("db")
    with pytest.raises(Refused, match="in use"):
        server.control("remove-volume", volume="db")
    models["db"].verify(client)


@pytest.mark.parametrize("mode", ["writeback", "ordered"])
def test_a_volume_with_a_dead_backend_is_removed_only_by_discarding(site, mode):
    models, server = serve(site, ["dead", "alive"], "fault=true", "destage=lazy", f"mode={mode}")
    server.fault("dead.backend", "fail")
    for name, model in models.items():
        client = server.connect(name)
        for _ in range(2):
            model.write(client, 0, 16 * KIB)
            client.flush()
        client.shutdown()
    dirty_bytes = server.volume("alive")["dirty_bytes"]

    server.larder("volume", "remove", "dead", status=1)
    models["dead"].verify(server.connect("dead"), 0, 16 * KIB)
    server.larder("volume", "remove", "dead", "--discard")
    assert "of dirty data is given up" in server.log()
    assert server.status()["dirty_bytes"] == dirty_bytes
    assert [volume["name"] for volume in server.crash().status()["volumes"]] == ["alive"]

    server.larder("volume", "remove", "alive", "--discard")
    models["alive"].verify_file(site.path("alive"))


def test_discarding_saves_what_was_written_since_a_drain_met_a_bad_sector(site):
    models, server = serve(site, ["worn"], "fault=true", "destage=lazy")
    server.fault("worn.backend", "write-error range=0+4K")
    client = server.connect("worn")
    client.pwrite(b"x" * 4 * KIB, 0)
    server.larder("drain", status=1)
    models["worn"].write(client, 64 * KIB, 16 * KIB)
    client.shutdown()

    server.larder("volume", "remove", "worn", "--discard")
    models["worn"].verify_file(site.path("worn"))


def test_a_bad_addition_changes_nothing(site):
    _, server = serve(site, ["db"])
    free = site.disk("free", MIB)
    for name, settings, complaint in [
        ("db", [f"backend={free}"], "already"),
        ("a b", [f"backend={free}"], "cannot name"),
        ("new", ["mode=ordered"], "needs backend"),
        ("new", [f"backend={free}", "mode=fast"], "not valid"),
        ("new", [f"backend={free}", "class1=none"], "whole server"),
        ("new", [f"backend={site.path('db')}"], "one role"),
        ("new", [f"backend={site.path('ssd0')}"], "one role"),
        ("new", [f"backend={site.path('absent')}"], "absent"),
    ]:
        with pytest.raises(Refused, match=complaint):
            server.control("add-volume", volume=name, settings=settings)
    assert exports(server.crash()) == ["db"]
    server.control("add-volume", volume="new", settings=[f"backend={free}"])


def test_a_dead_backend_does_not_stall_the_other_volumes(site):
    models, server = serve(site, ["dead", "alive"], "fault=true", size=16 * MIB)
    server.fault("dead.backend", "hang")
    stuck = server.connect("dead")
    models["dead"].write_blocks(stuck, 0, 512 * KIB)
    stuck.aio_pread(nbd.Buffer(BLOCK), 8 * MIB)

    client = server.connect("alive")
    models["alive"].write_blocks(client, 0, 16 * MIB)
    client.flush()
    server.larder("drain", "alive")
    models["alive"].verify_file(site.path("alive"))


def test_the_others_are_served_while_one_backend_is_missing_at_the_start(site):
    models, server = serve(site, ["here", "late"], "destage=lazy")
    models["late"].write(server.connect("late"), 0, BLOCK)
    server.stop()
    site.path("late").rename(site.path("away"))

    assert exports(server.start()) == ["here"]
    assert server.status()["state"] == "degraded"
    assert server.device("late.backend")["state"] == "missing"
    site.path("away").rename(site.path("late"))
    wait_until(lambda: "late" in exports(server), "the backend")
    models["late"].verify(server.connect("late"))


def test_a_volume_stays_within_its_maximum(site):
    models, server = serve(site, ["small"], "volume.small.max-cache=1M", size=6 * MIB)
    models["small"].read_blocks(server.connect("small"), 0, 6 * MIB)
    wait_until(lambda: server.volume("small")["cached_bytes"] <= MIB, "eviction")


def test_a_thousand_volumes_are_served(site):
    names = [f"v{i}" for i in range(1000)]
    backends = [f"volume.{name}.backend={site.disk(name, 64 * KIB)}" for name in names]
    server = site.serve(*backends, *keys("ssd", site.array(1, 256 * MIB)))
    assert exports(server) == names
    for name in names[::50]:
        server.connect(name).pwrite(name.encode(), 0)
    server.crash().control("drain")
    assert all(site.path(name).read_bytes().startswith(name.encode()) for name in names[::50])
