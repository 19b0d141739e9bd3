#!/bin/bash
# A qemu guest whose disk is a Larder export goes on writing while the server is killed, and then
# while it is stopped and started. The guest is the emulated one that `make test-guest` sets up.
#
# usage: qemu-guest.sh [raw|qcow2]
source "$(dirname "$0")/common.sh"
source "$examples/writer.sh"
need qemu-img qemu-system-x86_64
format=${1:-raw}

say "Serve a volume through three SSDs, and make a $format image in it."
run larder format --size 64M ssd{0,1,2}.img
run truncate --size 256M disk.img
serve=(larder serve backend=disk.img ssd=ssd{0,1,2}.img)
start_server "${serve[@]}"
[[ $format == raw ]] || run qemu-img create -q -f "$format" "$uri" 200M

say "Boot a guest that writes and syncs files. reconnect-delay makes it wait for the server."
mkdir job
touch job/synced
ln -s job/synced synced
nbd=file.driver=nbd,file.server.type=unix,file.server.path=$socket,file.reconnect-delay=300
background "$examples/../tests/guest/boot" job \
    -blockdev "node-name=disk,driver=$format,discard=unmap,$nbd" -device virtio-blk-pci,drive=disk \
    -- "$examples/../tests/guest/jobs/write-on-disk"
writer=$!
wait_for_more_files

say "Kill nbdkit."
crash_server
wait_for_more_files

say "Stop the server altogether and start it again, as for an upgrade."
stop_server
start_server "${serve[@]}"
wait_for_more_files

say "The guest mounts its disk afresh, checks every file, and powers off."
touch job/enough
wait "$writer" || fail "the guest met an error"

say "Drain and stop. The backend alone holds a clean file system."
run larder drain
stop_server
[[ $format == raw ]] || run qemu-img check -f "$format" disk.img
run qemu-img convert -f "$format" disk.img plain.img
run e2fsck -f -n plain.img

passed "a guest on a $format image lived through a crash and a restart"
