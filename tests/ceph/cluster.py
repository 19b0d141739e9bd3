"""A real Ceph cluster on loopback: one monitor, and one OSD that keeps its objects in memory."""

import socket
import subprocess
import uuid

from harness import MIB, PATIENCE_S

POOL = "larder"

CONFIG = """
[global]
fsid = {fsid}
mon host = [{monitor}]
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
run dir = {folder}
crash dir = {folder}
admin socket = ""
log file = {folder}/$name.log
mon cluster log file = {folder}/cluster.log
mon data = {folder}/mon
mon data avail crit = 0
mon allow pool size one = true
paxos propose interval = 0.05
osd data = {folder}/osd
osd objectstore = memstore
memstore device bytes = {capacity}
osd pool default size = 1
osd pool default pg autoscale mode = off
osd crush chooseleaf type = 0
# The objects are saved only in an orderly shutdown.
osd fast shutdown = false
# How long the lock of a dead client stands.
osd client watch timeout = 6
objecter tick interval = 1
"""


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Cluster:
    def __init__(self, site):
        self.site = site
        self.config = site.path("ceph.conf")
        self.osd = None
        site.env["CEPH_CONF"] = str(self.config)
        site.env.pop("CEPH_ARGS", None)

    def start(self):
        run, fsid, monitor = self.site.run, uuid.uuid4(), f"v2:127.0.0.1:{_free_port()}"
        self.config.write_text(CONFIG.format(fsid=fsid, monitor=monitor, folder=self.site.folder,
                                             capacity=1024 * MIB))
        run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", f"[{monitor}]", "monmap")
        run("ceph-mon", "--id", "a", "--mkfs", "--monmap", "monmap")
        self._spawn("ceph-mon", "a")

        osd_id = uuid.uuid4()
        run("ceph", "osd", "new", osd_id)
        self.site.path("osd").mkdir()
        run("ceph-osd", "--id", 0, "--mkfs", "--osd-uuid", osd_id)
        self.start_osd()
        run("ceph", "osd", "pool", "create", POOL, 4)
        self.rbd("pool", "init", POOL)

    def _spawn(self, daemon, name):
        return self.site.spawn(daemon, "--foreground", "--id", name, stdout=subprocess.DEVNULL,
                               stderr=subprocess.DEVNULL)

    def start_osd(self):
        self.osd = self._spawn("ceph-osd", 0)

    def stop_osd(self):
        self.osd.terminate()
        self.osd.wait(PATIENCE_S)

    def rbd(self, *arguments, **options):
        return self.site.run("rbd", *arguments, **options)

    def create_image(self, name, data):
        """Gives the name under which Larder knows it. Its objects are of 1 MiB."""
        self.rbd("import", "--object-size", "1M", self.site.disk(name, data=data), f"{POOL}/{name}")
        return f"rbd:{POOL}/{name}"

    def export_image(self, name):
        path = self.site.path(f"{name}.exported")
        path.unlink(missing_ok=True)
        self.rbd("export", f"{POOL}/{name}", path)
        return path
