"""The RAID backend and the delta filter, through real servers and the fault filter."""

import errno

import pytest

from harness import BLOCK, KIB, MIB, error_of, keys, wait_until
from model import Load, Model

HOT_BYTES = 512 * KIB


class Rig:
    """A served RAID, with an array before it unless `ssds` is 0, and a model of its first 2 MiB."""

    def __init__(self, site, *settings, level=5, ssds=3, mode="writethrough"):
        self.site = site
        self.members = site.raid(level, 5, 2 * MIB)
        self.ssds = site.array(ssds) if ssds else []
        cache = [*keys("ssd", self.ssds), f"mode={mode}", "destage=lazy"] if ssds else []
        self.server = site.serve(*keys("member", self.members), *cache, "fault=true", *settings)
        self.client = self.server.connect()
        self.model = Model(2 * MIB, blank=True)
        self.model.write_blocks(self.client, 0, self.model.size)
        self.server.control("drain")

    def change_blocks(self, size=HOT_BYTES, start=0):
        """Rewrites each block with an eighth of it changed."""
        for offset in range(start, start + size, BLOCK):
            block = self.model.data[offset:offset + BLOCK]
            block[512:1024] = self.model.random.randbytes(512)
            self.client.pwrite(bytes(block), offset)
            self.model.data[offset:offset + BLOCK] = block

    def make_stale(self, start=0):
        self.change_blocks(start=start)
        self.client.flush()
        assert self.stale_stripes() > 0
        return self

    def stale_stripes(self):
        return self.server.status()["stale_stripes"]

    def start(self):
        self.client = self.server.start().connect()

    def member_requests(self):
        members = [each for each in self.server.status()["devices"] if "member" in each["name"]]
        return sum(each["reads"] for each in members), sum(each["writes"] for each in members)

    def verify_from_the_raid(self):
        """Keeps the cache from answering for it."""
        self.server.larder("set", "mode=passthrough")
        self.model.verify(self.client)

    def bare(self, without=()):
        """Serves the members with no filter."""
        members = [path for i, path in enumerate(self.members) if i not in without]
        return self.site.stack([], "larder", *keys("member", members),
                               f"state-dir={self.site.path('elsewhere')}", name="bare")

    def assert_parity_is_current(self, without=(1,)):
        self.server.stop()
        self.model.verify(self.bare(without).connect())

    def cut_power(self):
        """Drops and tears some unflushed writes. Gives the last flushed contents."""
        self.server.fault("all", "write-cache")
        self.change_blocks()
        self.client.flush()
        flushed = bytes(self.model.data)
        self.change_blocks(HOT_BYTES // 2)
        self.model.write(self.client, MIB, 3 * BLOCK)
        self.server.fault("all", "power-cut keep=50% tear=50%")
        self.server.power_cut()
        return flushed

    def blocks_lost_in_the_cut(self, flushed):
        """Each sector that can be read must be the flushed one or the newest."""
        lost = []
        for offset in range(0, self.model.size, BLOCK):
            if code := error_of(self.client.pread, BLOCK, offset):
                assert code == errno.EIO
                lost.append(offset)
                continue
            block = self.client.pread(BLOCK, offset)
            for at in range(offset, offset + BLOCK, 512):
                assert block[at - offset:at - offset + 512] in (flushed[at:at + 512],
                                                                self.model.data[at:at + 512])
            self.model.data[offset:offset + BLOCK] = block
        return lost


@pytest.mark.threads
def test_raid6_members_fail_and_are_replaced_under_load(site):
    rig = Rig(site, level=6)
    with Load(rig.model, rig.server.connect) as load:
        for name in ("member1", "member3"):
            load.advance()
            rig.server.fault(name, "fail")
        load.advance()
        assert rig.server.status()["state"] == "degraded"
        for i in (1, 3):
            rig.members[i] = site.disk(f"new{i}", 2 * MIB)
            rig.server.larder("replace", f"member{i}", rig.members[i])
        rig.server.larder("wait")
        load.advance()
    rig.server.larder("drain")
    rig.assert_parity_is_current(without=(0, 4))


def test_members_may_be_remote_and_in_any_order(site):
    remotes = [site.remote(f"nas{i}", "file", site.disk(f"disk{i}", 2 * MIB)) for i in range(3)]
    uris = [remote.uri() for remote in remotes]
    site.larder("format-raid", "--level", 5, *uris)
    server = site.serve(*keys("member", reversed(uris)))
    client = server.connect()
    model = Model(client.get_size(), blank=True)
    model.mix(client, 100)
    client.flush()
    server.stop()
    remotes[0].kill()
    model.verify(server.start().connect())
    assert server.device("member0")["state"] == "missing"


def test_parity_is_made_right_on_used_disks(site):
    members = [site.disk(f"member{i}", data=Model(2 * MIB, seed=i).data) for i in range(4)]
    site.larder("format-raid", "--level", 5, *members)
    server = site.serve(*keys("member", members), "fault=true")
    wait_until(lambda: server.status()["stale_stripes"] == 0, "the first resync")
    client = server.connect()
    before = client.pread(4 * MIB, 0)
    server.fault("member2", "fail")
    assert client.pread(4 * MIB, 0) == before


def test_a_raid5_scrub_names_the_data_that_may_be_corrupt(site):
    members = site.raid(5, 4, 2 * MIB)
    server = site.serve(*keys("member", members))
    block = Model(BLOCK, seed=1).data
    server.connect().pwrite(bytes(block), 2 * BLOCK)
    server.stop()
    with open(members[0], "r+b") as member:
        member.seek(member.read().index(block))
        member.write(b"rot")

    place = f"3 blocks that begin at byte {2 * BLOCK} and lie 64 KiB apart"
    assert place in site.larder("inspect", *members, status=1).stderr
    assert "may be corrupt" in server.start().larder("scrub").stdout
    assert place in server.log()
    assert server.control("scrub")["scrub"]["mismatched_rows"] == 0


def test_a_degraded_raid_alone_loses_nothing_to_a_kill(site):
    rig = Rig(site, ssds=0)
    rig.server.fault("member0", "fail")
    rig.model.verify(rig.client)
    with Load(rig.model, rig.server.connect, may_drop=True) as load:
        load.advance()
        rig.server.kill()
    rig.start()
    load.settle(rig.client)
    rig.model.verify(rig.client)


def crash_and_lose_a_member(server, members, how):
    server.connect().pwrite(b"unflushed", 0)
    getattr(server, how)()
    members[1].unlink()
    return server.start()


def test_a_stop_succeeds_without_a_member_and_leaves_the_doubt_to_the_next_flush(site):
    members = site.raid(5, 5, 2 * MIB)
    server = site.serve(*keys("member", members))
    crash_and_lose_a_member(server, members, "kill").stop()
    assert error_of(server.start().connect().flush) == errno.EIO


@pytest.mark.parametrize("how, fails", [("kill", True), ("power_cut", False)])
def test_a_cache_reports_an_absent_members_unflushed_writes_only_after_a_kill(site, how, fails):
    members = site.raid(5, 5, 2 * MIB)
    server = site.stack(["larder-cache"], "larder", *keys("member", members),
                        *keys("ssd", site.array(1)), "mode=writethrough")
    client = crash_and_lose_a_member(server, members, how).connect()
    assert bool(error_of(client.flush)) == fails
    client.flush()


def watch_reads(rig):
    """Gives a function that counts the members' reads from now on, but for the first and last row.

    The cache reads those for its fingerprint of the backend, whenever writes pause for a second.
    """
    data_bytes = rig.client.get_size() // (len(rig.members) - 1)
    first_row = rig.members[0].stat().st_size - data_bytes
    for i in range(len(rig.members)):
        for offset, size in (0, first_row), (first_row + BLOCK, data_bytes - 2 * BLOCK):
            rig.server.fault(f"member{i}", f"delay 1us on=read range={offset}+{size}")
    return lambda: sum(each["fired"] for each in rig.server.control("fault")["faults"])


def test_a_write_hit_takes_one_disk_write_and_little_flash(site):
    rig = Rig(site, ssds=1).make_stale(start=MIB)
    reads = watch_reads(rig)
    writes = rig.member_requests()[1]
    flash = rig.server.device("ssd0")["written_bytes"]
    for _ in range(8):
        rig.change_blocks(start=MIB)
    assert reads() == 0
    assert 1024 <= rig.member_requests()[1] - writes < 1100
    rig.model.verify(rig.client, MIB, HOT_BYTES)
    assert reads() == 0
    rig.client.flush()
    assert rig.server.device("ssd0")["written_bytes"] - flash < 8 * HOT_BYTES / 2
    rig.verify_from_the_raid()
    assert reads() > 0


def test_the_cleaner_runs_when_idle_unless_it_is_lazy(site):
    rig = Rig(site).make_stale()
    rig.server.larder("set", "destage=idle")
    wait_until(lambda: rig.stale_stripes() == 0, "the cleaner")
    rig.assert_parity_is_current()


def test_write_back_gathers_full_stripes_and_defers_the_rest(site):
    rig = Rig(site, mode="writeback")
    assert rig.member_requests()[0] < 20
    rig.model.read_blocks(rig.client, 0, HOT_BYTES)
    for offset in range(0, HOT_BYTES, 8 * BLOCK):
        rig.model.write(rig.client, offset, BLOCK)
    rig.server.larder("drain")
    assert rig.server.volume()["delta"]["deferred_writes"] > 0
    assert rig.stale_stripes() == 0
    rig.assert_parity_is_current()


@pytest.mark.parametrize("level, lost", [(5, [2]), (6, [0, 3])])
@pytest.mark.parametrize("how", ["stop", "kill"])
def test_members_lost_under_stale_parity_cost_nothing(site, level, lost, how):
    rig = Rig(site, level=level).make_stale()
    getattr(rig.server, how)()
    for i in lost:
        rig.members[i].unlink()
    rig.start()
    rig.verify_from_the_raid()


def test_a_member_and_an_ssd_lost_together_cost_nothing(site):
    rig = Rig(site).make_stale()
    rig.server.fault("ssd0", "fail")
    rig.server.fault("member1", "fail")
    rig.verify_from_the_raid()
    rig.members[1] = site.disk("new", 2 * MIB)
    rig.server.larder("replace", "member1", rig.members[1])
    assert rig.stale_stripes() == 0
    wait_until(lambda: rig.server.device("member1")["state"] == "online", "the rebuild")
    rig.assert_parity_is_current(without=(2,))


def test_parity_is_resynced_when_every_ssd_is_lost(site):
    rig = Rig(site).make_stale()
    for i in range(3):
        rig.server.fault(f"ssd{i}", "fail")
    rig.model.verify(rig.client)
    rig.change_blocks(16 * BLOCK)
    wait_until(lambda: rig.stale_stripes() == 0, "parity to catch up")
    rig.server.fault("member0", "fail")
    rig.model.verify(rig.client)


def test_stale_members_started_without_their_array_are_resynced(site):
    rig = Rig(site).make_stale()
    rig.server.stop()
    degraded = rig.bare(without=(0,))
    assert rig.model.unreadable_blocks(degraded.connect(), 0, HOT_BYTES)
    degraded.stop()

    whole = rig.bare()
    wait_until(lambda: whole.status()["stale_stripes"] == 0, "the resync")
    whole.stop()
    rig.model.verify(rig.bare(without=(0,)).connect())


def test_writes_to_the_members_without_their_array_are_noticed(site):
    rig = Rig(site)
    rig.model.read_blocks(rig.client, 0, rig.model.size)
    rig.server.stop()
    bare = rig.bare()
    rig.model.write(bare.connect(), MIB, BLOCK)
    bare.stop()
    rig.start()
    rig.model.verify(rig.client)


def test_stale_stripes_are_put_right_after_a_power_cut(site):
    rig = Rig(site)
    flushed = rig.cut_power()
    rig.start()
    assert rig.blocks_lost_in_the_cut(flushed) == []
    rig.server.larder("drain")
    rig.assert_parity_is_current()


def test_with_delta_sync_a_member_may_be_lost_in_a_power_cut(site):
    rig = Rig(site, "delta-sync=true")
    flushed = rig.cut_power()
    rig.members[1].unlink()
    rig.start()
    rig.server.larder("set", "mode=passthrough")
    assert rig.blocks_lost_in_the_cut(flushed) == []


def test_without_delta_sync_such_a_member_gives_eio_until_the_loss_is_accepted(site):
    rig = Rig(site)
    flushed = rig.cut_power()
    rig.members[1].unlink()
    rig.start()
    rig.server.larder("set", "mode=passthrough")
    lost = rig.blocks_lost_in_the_cut(flushed)
    assert lost and rig.server.status()["state"] == "failed"

    rig.server.larder("lost", "--accept")
    assert rig.server.status()["lost_bytes"] == 0
    assert not any(error_of(rig.client.pread, BLOCK, offset) for offset in lost)


def test_accepting_a_loss_leaves_no_cached_block_to_make_a_delta_against(site):
    rig = Rig(site)
    rig.model.read_blocks(rig.client, 0, rig.model.size)
    rig.server.fault("member0", "fail")
    rig.server.fault("member1", "read-error range=512K+64K")
    rig.members[0] = site.disk("new", 2 * MIB)
    rig.server.larder("replace", "member0", rig.members[0])
    rig.server.larder("wait")
    rig.server.fault("member1", "clear")
    lost = rig.server.control("lost")["volumes"][0]["ranges"]
    assert lost

    rig.server.larder("lost", "--accept")
    for offset, size in lost:
        rig.model.data[offset:offset + size] = bytes(size)
    rig.model.verify(rig.client)
    rig.change_blocks(rig.model.size)
    rig.server.larder("drain")
    rig.assert_parity_is_current(without=(2,))


def test_a_loss_on_the_raid_can_be_accepted_with_no_ssd_left(site):
    rig = Rig(site)
    flushed = rig.cut_power()
    rig.members[1].unlink()
    rig.start()
    for i in range(3):
        rig.server.fault(f"ssd{i}", "fail")
    lost = rig.blocks_lost_in_the_cut(flushed)
    assert lost
    rig.server.larder("lost", "--accept")
    assert not any(error_of(rig.client.pread, BLOCK, offset) for offset in lost)


def test_a_degraded_raid_works_as_with_delta_sync(site):
    rig = Rig(site).make_stale()
    rig.server.fault("member1", "fail")
    flushed = rig.cut_power()
    rig.start()
    rig.server.larder("set", "mode=passthrough")
    assert rig.blocks_lost_in_the_cut(flushed) == []
