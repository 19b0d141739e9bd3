#!/bin/bash
# nbdkit's partition filter serves one partition of a cached disk.
source "$(dirname "$0")/common.sh"
need sfdisk nbdinfo

say "Make a disk with two partitions. The second starts at 9 MiB and is 4 MiB long."
run truncate --size 16M disk.img
printf 'label: gpt\nstart=1MiB, size=8MiB\nstart=9MiB, size=4MiB\n' | run sfdisk --quiet disk.img

say "Put the partition filter outside the cache, which then sees the whole disk."
run larder format --size 64M ssd.img
start_stack --filter=partition --filter="$cache_filter" file disk.img partition=2 ssd=ssd.img
[[ $(run nbdinfo --size "$uri") == $((4 << 20)) ]] || fail "the export is not the partition"
make_data data.img 4 1
run nbdcopy --flush data.img "$uri"
expect_data data.img "$uri"

say "After a drain the data is at the partition's place on the disk."
run larder drain
stop_server
run cmp --ignore-initial=0:9M --bytes=4M data.img disk.img
run sfdisk --verify disk.img

passed "one partition was served through the cache"
