# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
#
# What the examples with a mounted file system share. The script's argument is ext4 or xfs.

source "$examples/writer.sh"

file_system=${1:-ext4}
((EUID == 0)) || fail "this example mounts a file system, so it needs root"
need "mkfs.$file_system"
[[ -e /sys/block/nbd0 ]] || run modprobe nbd

device=
for candidate in /sys/block/nbd*; do
    [[ $device || -e $candidate/pid ]] || device=/dev/${candidate##*/}
done
[[ $device ]] || fail "every NBD device is in use"

serve_disk() {
    run larder format --size 128M ssd{0,1,2}.img
    run truncate --size 320M disk.img
    serve=(larder serve backend=disk.img ssd=ssd{0,1,2}.img fault=true "${keep_dirty[@]}")
    start_server "${serve[@]}"
}

# With a drive's own sector size, what is made on the device also works on the drained drive.
attach_disk() {
    local sector_bytes=512
    [[ ! -b disk.img ]] || sector_bytes=$(blockdev --getss disk.img)
    rm -f attached
    background larder attach --sector-size "$sector_bytes" "$device" >attached 2> >(tee attach.log >&2)
    attacher=$!
    wait_for "$attacher" test -s attached
}

detach_disk() {
    run umount mnt
    run kill "$attacher"
    wait "$attacher"
}

# On so small a disk ext4 would choose 1 KiB blocks, which straddle Larder's.
make_file_system() {
    case $file_system in
    xfs) run mkfs.xfs -q "$device" ;;
    *) run "mkfs.$file_system" -q -b 4096 "$device" ;;
    esac
}

mount_file_system() {
    mkdir -p mnt
    run mount -t "$file_system" "$device" mnt
}

check_bare_backend() {
    say "Drain and stop. The backend alone holds a clean file system."
    run larder drain
    stop_server
    case $file_system in
    xfs) run xfs_repair -n -f disk.img 2>repair.log || fail "$(cat repair.log)" ;;
    *) run e2fsck -f -n disk.img ;;
    esac
}
