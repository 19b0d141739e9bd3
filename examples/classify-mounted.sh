#!/bin/bash
# `larder classify --mounted` pins a file of a file system that is mounted on a partition of the
# volume. It needs root and the nbd module.
#
# usage: classify-mounted.sh [ext4|xfs]
source "$(dirname "$0")/common.sh"
source "$examples/mounted.sh"
need sfdisk

say "Serve a disk with one partition, attach it, and mount the partition."
run truncate --size 320M disk.img
echo 'start=2MiB' | run sfdisk --quiet disk.img
serve_disk
attach_disk
whole_disk=$device
device+=p1
wait_for "$attacher" test -b "$device"
make_file_system
mount_file_system
make_data mnt/index 1 1
make_data mnt/other 1 2
run sync --file-system mnt

say "Pin one file. The tagged ranges of the volume hold that file, and nothing else."
larder classify --mounted --pin mnt/index --json >tags.json
run larder tag --list
jq --raw-output '.tags[].ranges[] | "\(.[0] / 4096) \(.[1] / 4096)"' tags.json |
    while read -r first count; do
        dd if="$whole_disk" bs=4k skip="$first" count="$count" iflag=direct status=none
    done | sort | cmp - mnt/index || fail "the tags are not on the file's blocks"
expect '.volumes[0].tags > 0'

if [[ $file_system == ext4 ]]; then
    say "ext4's metadata can be given class 0 while it is mounted, too."
    tags=$(status .volumes[0].tags)
    run larder classify
    expect ".volumes[0].tags > $tags"
fi
detach_disk

passed "a mounted file was found and pinned"
