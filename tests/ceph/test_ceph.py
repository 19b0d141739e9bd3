"""Larder before a real Ceph image."""

import errno

import nbd

from cluster import POOL
from harness import MIB, PLUGIN, error_of, keys, wait_until
from model import Load, Model, extents


def test_an_image_takes_every_kind_of_request(cluster, site):
    model = Model(8 * MIB)
    server = site.serve(f"backend={cluster.create_image('plain', model.data)}")
    model.mix(server.connect(), 300)
    server.stop()
    model.verify_file(cluster.export_image("plain"))


def test_a_trim_frees_objects_and_extents_show_it(cluster, site):
    model = Model(8 * MIB)
    client = site.serve(f"backend={cluster.create_image('sparse', model.data)}").connect()
    client.trim(4 * MIB, 2 * MIB)
    model.data[2 * MIB:6 * MIB] = bytes(4 * MIB)
    model.write(client, 4 * MIB + 100, 1)

    holes = [(at, size) for at, size, flags in extents(client, 5, 8 * MIB - 5)
             if flags & nbd.STATE_HOLE]
    assert holes == [(2 * MIB, 2 * MIB), (5 * MIB, MIB)]
    model.verify(client)


def test_data_survives_a_restart_of_the_osd_under_load(cluster, site):
    model = Model(48 * MIB)
    server = site.serve(f"backend={cluster.create_image('cached', model.data)}",
                        *keys("ssd", site.array(3, 8 * MIB)), "backend-timeout=100s")
    with Load(model, server.connect) as load:
        load.advance(200)
        cluster.stop_osd()
        cluster.start_osd()
        load.advance(200)
    model.verify(server.connect())
    server.larder("drain")
    model.verify_file(cluster.export_image("cached"))


def test_an_outage_past_the_timeout_gives_eio_and_then_passes(cluster, site):
    model = Model(2 * MIB)
    server = site.serve(f"backend={cluster.create_image('outage', model.data)}",
                        "backend-timeout=1s")
    client = server.connect()
    cluster.stop_osd()
    code = error_of(client.pread, 512, 0)
    cluster.start_osd()
    assert code == errno.EIO
    wait_until(lambda: not error_of(model.write, client, 0, MIB), "the OSD")
    wait_until(lambda: not error_of(model.verify, client), "the OSD")


def test_the_lock_refuses_a_second_server_and_passes_on_from_a_dead_one(cluster, site):
    model = Model(2 * MIB)
    backend = f"backend={cluster.create_image('locked', model.data)}"
    first = site.serve(backend)
    model.write(first.connect(), 0, MIB)
    second = site.serve(backend, name="second", start=False)
    assert "in use by another client" in site.refusal(second)
    first.kill()
    model.verify(second.start().connect())


def test_an_image_is_served_after_nbdkit_forks(cluster, site):
    model = Model(2 * MIB)
    image = cluster.create_image("forked", model.data)
    del site.env["CEPH_CONF"]
    site.run("nbdkit", "--unix", "-", PLUGIN, f"backend={image}:conf={cluster.config}",
             f"run-dir={site.path('run')}", f"state-dir={site.state_dir}",
             "--run", 'nbdcopy "$uri" copy')
    model.verify_file(site.path("copy"))


def test_a_snapshot_is_served_read_only(cluster, site):
    model = Model(2 * MIB)
    image = cluster.create_image("past", model.data)
    cluster.rbd("snap", "create", f"{POOL}/past@then")
    site.serve(f"backend={image}", name="present").connect().zero(MIB, 0)
    client = site.serve(f"backend={image}@then").connect()
    assert client.is_read_only()
    model.verify(client)


def test_a_wrong_name_gets_one_clear_line(cluster, site):
    for name, words in [(f"rbd:{POOL}/absent", "cannot open the image"),
                        ("rbd:absent/image", "cannot open the pool"),
                        ("rbd:image", "rbd:POOL/IMAGE"),
                        (f"rbd:{POOL}/image:conf={site.path('absent')}", "cannot read")]:
        assert words in site.refusal(site.serve(f"backend={name}", start=False))
