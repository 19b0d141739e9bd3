"""What a live server admits: scans, streams, the wear limit and the volumes' limits."""

import random

from harness import BLOCK, KIB, MIB, keys, wait_until
from model import Model

PIECE = 32 * KIB


def serve(site, model, *settings):
    return site.serve(*site.cached(model, ssds=1, ssd_size=16 * MIB), *settings)


def read_shuffled(client, model, start, end):
    offsets = list(range(start, end, PIECE))
    random.Random(start).shuffle(offsets)
    for offset in offsets:
        assert client.pread(PIECE, offset) == model.data[offset:offset + PIECE]


def cached_bytes(server, start, end):
    return server.control("query", offset=start, size_bytes=end - start)["range"]["cached_bytes"]


def test_a_scan_does_not_flush_the_working_set(site):
    model = Model(64 * MIB)
    server = serve(site, model)
    client = server.connect()
    for _ in range(3):
        read_shuffled(client, model, 0, 8 * MIB)
    read_shuffled(client, model, 8 * MIB, 64 * MIB)
    assert cached_bytes(server, 0, 8 * MIB) >= 0.95 * 8 * MIB


def test_interleaved_streams_bypass_the_cache(site):
    model = Model(32 * MIB)
    server = serve(site, model, "sequential-cutoff=1M")
    client = server.connect()
    for offset in range(0, 8 * MIB, PIECE):
        client.pread(PIECE, offset)
        client.pread(PIECE, 8 * MIB + offset)
        model.write(client, 16 * MIB + offset, PIECE)
    assert server.volume()["cached_bytes"] == 3 * MIB
    model.verify(client)


def test_writes_over_the_wear_limit_go_round_and_the_debt_survives_a_restart(site):
    model = Model(8 * MIB)
    server = serve(site, model)
    read_shuffled(server.connect(), model, 0, 4 * MIB)
    server.larder("set", "wear-limit=0.01")
    client = server.connect()
    for offset in range(0, 8 * MIB, 16 * BLOCK):
        model.write(client, offset, BLOCK)
        client.flush()
    assert server.volume()["bypassed_blocks"] > 100
    model.verify(client)

    client = server.stop().start("wear-limit=0.01").connect()
    model.write(client, BLOCK, BLOCK)
    assert server.volume()["bypassed_blocks"] == 1
    model.verify(client)


def test_a_volume_shrinks_to_a_new_maximum_and_its_neighbour_keeps_its_data(site):
    models = {name: Model(4 * MIB) for name in ("big", "other")}
    server = site.serve(*keys("ssd", site.array(1, 16 * MIB)),
                        *(f"volume.{name}.backend={site.disk(name, data=model.data)}"
                          for name, model in models.items()))
    for name, model in models.items():
        read_shuffled(server.connect(name), model, 0, 4 * MIB)
    server.larder("set", "volume.big.max-cache=1M")
    wait_until(lambda: server.volume("big")["cached_bytes"] <= MIB, "the volume to shrink")
    assert server.volume("other")["cached_bytes"] >= 0.95 * 4 * MIB
    for name, model in models.items():
        model.verify(server.connect(name))
