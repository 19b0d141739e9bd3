#!/bin/bash
# An array's key keeps data secret on the SSDs. The backend stays a plain disk.
source "$(dirname "$0")/common.sh"

say "Make a key that only its owner can read, and an encrypted array."
(umask 077 && head --bytes=32 /dev/urandom >key && head --bytes=32 /dev/urandom >other-key)
run larder format --size 64M --key-file key ssd{0,1}.img
run truncate --size 16M disk.img
serve=(larder serve backend=disk.img ssd=ssd{0,1}.img "${keep_dirty[@]}")

say "Write some text. None of it can be found on the SSDs."
start_server "${serve[@]}" key-file=key
make_data data.img 4 1
run nbdcopy --flush data.img "$uri"
expect '.dirty_bytes == 4 * 1048576'
stop_server
! run grep --count --text 101000000 ssd{0,1}.img || fail "an SSD holds plain text"

say "Another key is refused, and the right one gives the data back."
! run timeout 60 "${serve[@]}" key-file=other-key "${private[@]}" -- --run true ||
    fail "a wrong key was accepted"
start_server "${serve[@]}" key-file=key
expect_data data.img "$uri"

say "The backend gets plain text. To cover it too, see stack-luks.sh."
run larder drain
expect_data data.img disk.img

passed "the SSDs held only cipher text"
