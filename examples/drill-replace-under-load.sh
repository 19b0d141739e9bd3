#!/bin/bash
# A working SSD is swapped for a larger one while fio writes and verifies.
source "$(dirname "$0")/common.sh"
need fio

say "Serve a disk through three SSDs."
run larder format --size 64M ssd{0,1,2}.img
run truncate --size 32M disk.img
start_server larder serve backend=disk.img ssd=ssd{0,1,2}.img

# Each round writes the disk at random and reads it all back.
load() {
    local round=0
    until [[ -e enough ]]; do
        fio --name=load --ioengine=nbd --uri="$uri" --rw=randwrite --bs=16k --iodepth=8 --size=8M \
            --verify=crc32c --verify_fatal=1 --randseed=$((++round)) --output=fio.log ||
            fail "fio met an error: $(cat fio.log)"
    done
    echo "fio verified $round rounds"
}

say "Start the load."
background load
load=$!
wait_for "$load" status_is '.volumes[0].written_blocks > 2048'

say "Replace ssd1. The old one can be pulled as soon as the command returns."
run truncate --size 96M new.img
run larder replace ssd1 new.img
run shred --iterations=0 --zero ssd1.img

say "Let the load go on for a while, then see that it met no error and the array is whole."
wait_for "$load" status_is ".volumes[0].written_blocks > $(status .volumes[0].written_blocks) + 2048"
touch enough
wait "$load"
run larder wait
run larder status
expect '.state == "healthy" and .lost_bytes == 0'
expect '.devices[] | select(.name == "ssd1") | .path | endswith("new.img")'

passed "an SSD was replaced under verified load"
