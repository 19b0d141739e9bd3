#!/bin/bash
# A file system on a device from `larder attach` stays mounted, and sees no error, while the server
# is killed and restarted. It needs root and the nbd module.
#
# usage: attach.sh [ext4|xfs]
source "$(dirname "$0")/common.sh"
source "$examples/mounted.sh"

say "Serve a disk through three SSDs, attach it as $device, and mount it."
serve_disk
attach_disk
make_file_system
mount_file_system

say "Kill nbdkit while files are being written. The writer only pauses."
start_writer
crash_server
wait_for_more_files

say "Stop the server altogether and start it again, as for an upgrade."
stop_server
start_server "${serve[@]}"
wait_for_more_files
stop_writer

say "Mount afresh, so that the files come from the server and not from memory."
run umount mnt
mount_file_system
check_files
detach_disk

check_bare_backend
passed "$file_system stayed mounted through a crash and a restart"
