#!/bin/bash
# One of four SSDs dies while it holds dirty data. Nothing is lost, and a spare takes its place.
source "$(dirname "$0")/common.sh"

say "Serve a disk through four SSDs, with a spare, and with the fault filter for the drill."
run larder format --size 64M ssd{0,1,2,3}.img
run truncate --size 64M spare.img
run truncate --size 16M disk.img
start_server larder serve backend=disk.img ssd=ssd{0,1,2,3}.img spare=spare.img fault=true \
    "${keep_dirty[@]}"

say "Write 8 MiB. It is on the SSDs only."
make_data first.img 8 1
run nbdcopy --flush first.img "$uri"
expect '.dirty_bytes == 8 * 1048576'

say "Kill ssd1. Every block still reads right, and writes go on."
run larder fault ssd1 fail
expect_data first.img "$uri"
make_data second.img 8 2
run nbdcopy --flush second.img "$uri"

say "The spare is taken, and redundancy is rebuilt."
wait_for "$server" status_is 'all(.devices[]; .state != "spare")'
run larder wait
run larder status
expect '.state == "healthy" and .lost_bytes == 0'
expect 'any(.devices[]; .role == "ssd" and .state == "online" and (.path | endswith("spare.img")))'
expect_data second.img "$uri"

passed "an SSD died, no data was lost, and the array is whole again"
