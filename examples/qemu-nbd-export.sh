#!/bin/bash
# A Larder volume holds a qcow2 image, and qemu-nbd exports the disk inside it.
source "$(dirname "$0")/common.sh"
need qemu-img qemu-nbd

say "Serve a volume, and make a qcow2 image in it."
run larder format --size 64M ssd{0,1}.img
run truncate --size 64M disk.img
start_server larder serve backend=disk.img ssd=ssd{0,1}.img
run qemu-img create -q -f qcow2 "$uri" 32M

say "Export it with qemu-nbd. reconnect-delay makes requests wait while Larder restarts."
image=driver=qcow2,file.driver=nbd,file.server.type=unix,file.server.path=$socket
background qemu-nbd --persistent --shared=4 --socket="$work/qemu.sock" --pid-file="$work/qemu.pid" \
    --image-opts "$image,file.reconnect-delay=120"
qemu_nbd=$!
wait_for "$qemu_nbd" test -s qemu.pid
inner="nbd+unix:///?socket=$work/qemu.sock"

say "Write without a flush, kill the server, and read."
make_data data.img 8 1
run nbdcopy data.img "$inner"
crash_server
expect_data data.img "$inner"

say "Drain and stop both. The bare backend is a sound qcow2 image."
run kill "$qemu_nbd"
wait "$qemu_nbd"
run larder drain
stop_server
run qemu-img check -f qcow2 disk.img
run qemu-img compare -f raw -F qcow2 data.img disk.img

passed "qemu-nbd exported a Larder volume, through a crash of the server"
