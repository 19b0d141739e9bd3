#!/bin/bash
# Bytes change silently on two SSDs. Clients never see them, and a scrub puts them right.
source "$(dirname "$0")/common.sh"

# rot SSD PATTERN changes a byte in each line on the SSD that matches.
rot() {
    local offset
    grep --text --byte-offset --only-matching --extended-regexp "$2" "$1" | cut -d: -f1 >offsets ||
        fail "$1 holds none of the data"
    while read -r offset; do
        printf X | dd of="$1" bs=1 seek="$offset" conv=notrunc,fsync status=none
    done <offsets
    echo "changed $(wc -l <offsets) bytes on $1"
}

say "Write 8 MiB through three SSDs, and stop, so that it is all on flash."
run larder format --size 64M ssd{0,1,2}.img
run truncate --size 16M disk.img
serve=(larder serve backend=disk.img ssd=ssd{0,1,2}.img "${keep_dirty[@]}")
start_server "${serve[@]}"
make_data data.img 8 1
run nbdcopy --flush data.img "$uri"
stop_server

say "Let the same few blocks rot on two of the three."
rot ssd0.img '101000000[1-4]00000'
rot ssd1.img '101000000[1-4]00000'

say "Every read is verified, and a bad block is taken from another copy."
start_server "${serve[@]}"
expect_data data.img "$uri"

say "A scrub repairs the copies that no client happened to read. A second one finds nothing."
run larder scrub
run larder wait
expect '([.devices[].checksum_errors] | add) > 0 and .lost_bytes == 0'
errors=$(status '[.devices[].checksum_errors] | add')
run larder scrub
expect "([.devices[].checksum_errors] | add) == $errors"
expect_data data.img "$uri"

passed "rotten blocks were noticed, never served, and repaired"
