#!/bin/bash
# nbdkit's stats filter counts what reaches the backend, and its rate filter limits a client.
source "$(dirname "$0")/common.sh"

make_data disk.img 4 1
run larder format --size 64M ssd.img

say "Put the stats filter beneath the cache, and read a 4 MiB disk five times."
start_stack --filter="$cache_filter" --filter=stats file disk.img ssd=ssd.img statsfile=stats.txt \
    sequential-cutoff=off
for _ in 1 2 3 4 5; do
    expect_data disk.img "$uri"
done
stop_server

say "Of the 20 MiB, the backend was asked for little more than the first 4."
run grep ^read: stats.txt
awk '/^read:/ && $7 == "MiB," && $6 >= 4 && $6 < 8 { found = 1 } END { exit !found }' stats.txt ||
    fail "the cache did not spare the backend"

say "Put the rate filter outside the cache: 8 Mbit/s, after a burst of two seconds' worth."
start_stack --filter=rate --filter="$cache_filter" file disk.img ssd=ssd.img rate=8M
started_ms=$(date +%s%3N)
expect_data disk.img "$uri"
took_ms=$(($(date +%s%3N) - started_ms))
echo "4 MiB took $took_ms ms"
((took_ms >= 1000)) || fail "the rate filter did not slow the client"
expect '.volumes[0] | .read_hit_blocks == 1024 and .read_miss_blocks == 0'

passed "stock filters work on both sides of the cache"
