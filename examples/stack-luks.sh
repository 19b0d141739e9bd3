#!/bin/bash
# nbdkit's luks filter, outside the cache, keeps plain text from the backend, the SSDs and staging.
source "$(dirname "$0")/common.sh"
need qemu-img

say "Make a LUKS disk. A real one needs a real passphrase, and the default iter-time."
(umask 077 && printf 'an example' >passphrase)
secret=(--object 'secret,id=key,file=passphrase')
run qemu-img create -q -f luks "${secret[@]}" -o key-secret=key,iter-time=10,hash-alg=sha512 \
    disk.luks 1M

say "Stack the luks filter outside Larder's, and write some text."
run larder format --size 64M ssd{0,1}.img
start_stack --filter=luks --filter="$array_filter" --filter="$cache_filter" "$plugin" \
    backend=disk.luks ssd=ssd{0,1}.img passphrase=+passphrase "${keep_dirty[@]}"
make_data data.img 1 1
run nbdcopy --flush data.img "$uri"
expect '.dirty_bytes >= 1048576'
expect_data data.img "$uri"

say "Larder only ever saw cipher text."
run larder drain
! run grep --count --text 101000000 disk.luks ssd{0,1}.img run/staging || fail "found plain text"
stop_server

say "The drained backend is an ordinary LUKS disk."
run qemu-img convert "${secret[@]}" --image-opts driver=luks,key-secret=key,file.filename=disk.luks \
    plain.img
expect_data data.img plain.img

passed "the data was encrypted everywhere beneath the luks filter"
