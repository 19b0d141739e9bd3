#!/bin/bash
# The power fails, and two of three SSDs never come back. Every flushed write is still there.
source "$(dirname "$0")/common.sh"

say "Serve a disk through three SSDs, and write 8 MiB. Dirty data has three copies."
run larder format --size 64M ssd{0,1,2}.img
run truncate --size 16M disk.img
stack=(--filter="$array_filter" --filter="$cache_filter" "$plugin" backend=disk.img
    ssd=ssd{0,1,2}.img "${keep_dirty[@]}")
start_stack "${stack[@]}"
make_data data.img 8 1
run nbdcopy --flush data.img "$uri"
expect '.dirty_bytes == 8 * 1048576 and .classes[1].tolerated_failures == 2'

say "Cut the power: the server dies, and what it had in memory goes with it. Two SSDs are gone."
run kill -9 "$server"
wait "$server" || true
run rm -r run ssd0.img ssd2.img
! cmp --quiet --bytes=4096 data.img disk.img || fail "the backend already had the data"

say "Start again with the same command. The last SSD has everything."
start_stack "${stack[@]}"
run larder status
expect '.state != "healthy" and .lost_bytes == 0'
expect_data data.img "$uri"

say "Drain, and the backend has it too."
run larder drain
stop_server
expect_data data.img disk.img

passed "a power cut and two dead SSDs cost no flushed write"
