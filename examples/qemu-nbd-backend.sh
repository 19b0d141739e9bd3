#!/bin/bash
# qemu-nbd serves a qcow2 image as Larder's backend.
source "$(dirname "$0")/common.sh"
need qemu-img qemu-nbd

say "Export a qcow2 image. --persistent lets Larder connect again after a restart."
run qemu-img create -q -f qcow2 disk.qcow2 64M
background qemu-nbd --format=qcow2 --persistent --shared=4 --discard=unmap \
    --socket="$work/qemu.sock" --pid-file="$work/qemu.pid" disk.qcow2
qemu_nbd=$!
wait_for "$qemu_nbd" test -s qemu.pid

say "Cache it, and write through the cache."
run larder format --size 64M ssd{0,1}.img
start_server larder serve backend="nbd+unix:///?socket=$work/qemu.sock" ssd=ssd{0,1}.img
make_data data.img 8 1
run nbdcopy --flush data.img "$uri"
expect_data data.img "$uri"

say "Drain and stop both. The image is sound, and has the data."
run larder drain
stop_server
run kill "$qemu_nbd"
wait "$qemu_nbd"
run qemu-img check disk.qcow2
run qemu-img compare -f raw -F qcow2 data.img disk.qcow2

passed "a qcow2 image was cached through qemu-nbd"
