# shellcheck shell=bash
#
# A load of small synced files in mnt/, whose checksums are listed in the file `synced`.

# A file's checksum is listed only once the file and its name are synced.
write_files() {
    local name sum
    until [[ -e enough ]]; do
        name=mnt/file-$EPOCHREALTIME
        sum=$(head --bytes=$((20000 + RANDOM * 4)) /dev/urandom | tee "$name" | md5sum)
        sync "$name" mnt
        echo "${sum%-}$name" >>synced
    done
}

has_synced() {
    (($(wc -l <synced) >= $1))
}

wait_for_more_files() {
    wait_for "$writer" has_synced $(($(wc -l <synced) + 6))
}

start_writer() {
    touch synced
    background write_files
    writer=$!
    wait_for_more_files
}

stop_writer() {
    touch enough
    wait "$writer" || fail "the writer met an error"
}

check_files() {
    run md5sum --check --quiet synced
    echo "all $(wc -l <synced) synced files have their checksums"
}
