#!/bin/bash
# A file system on /dev/nbdN through nbd-client lives through a dead SSD, and keeps every synced
# file through a dead server. It needs root and the nbd module.
#
# usage: nbd-client.sh [ext4|xfs]
source "$(dirname "$0")/common.sh"
source "$examples/mounted.sh"
need nbd-client fstrim

connect() {
    run nbd-client -unix "$socket" "$device" -connections 4 -block-size 512
    connected_device=$device
    wait_for "$server" status_is '.volumes[0].connections == 4'
}

disconnect() {
    run umount mnt
    run nbd-client -d "$device"
    connected_device=
    wait_for "$server" test ! -e "/sys/block/${device#/dev/}/pid"
}

say "Serve a disk through three SSDs, and connect $device to it with four sockets."
serve_disk
connect
make_file_system
mount_file_system

say "fstrim tells the cache what was deleted, so that it is never written to the backend."
head --bytes=4M /dev/urandom >mnt/junk
run sync mnt/junk
trimmed=$(status .volumes[0].trimmed_dirty_bytes)
run rm mnt/junk
run umount mnt
mount_file_system
run fstrim --verbose mnt
expect ".volumes[0].trimmed_dirty_bytes - $trimmed >= 4 * 1048576"

say "An SSD dies while files are being written. The writer notices nothing."
start_writer
run larder fault ssd1 fail
wait_for_more_files
expect '(.devices[] | select(.name == "ssd1") | .state) == "failed" and .lost_bytes == 0'

say "The server is killed too. nbd-client cannot hold requests meanwhile, so the writer fails."
crash_server
wait "$writer" || true

say "Connect and mount again. Every file that was synced is there."
disconnect
connect
mount_file_system
check_files
disconnect

check_bare_backend
passed "$file_system on nbd-client kept every synced file"
