# shellcheck shell=bash disable=SC2034 # the examples use the variables
#
# What the examples share. An example works in a temporary folder, which goes when it ends, as does
# every process that it started. It uses the build folder if there is one, else the installed Larder.
set -euo pipefail

examples=$(realpath "$(dirname "${BASH_SOURCE[0]}")")
build=$(realpath -m "${LARDER_BUILD:-$examples/../build}")
PATH=$PATH:/usr/sbin:/sbin
if [[ -x $build/larder ]]; then
    PATH=$build:$PATH
    plugin=$build/nbdkit-larder-plugin.so
    array_filter=$build/nbdkit-larder-array-filter.so
    cache_filter=$build/nbdkit-larder-cache-filter.so
else
    plugin=larder array_filter=larder-array cache_filter=larder-cache
fi

work=$(mktemp -d)
cd "$work"
export LARDER_RUN_BASE=$work/servers LARDER_RUN_DIR=$work/run
socket=$work/run/nbd
uri="nbd+unix:///?socket=$socket"
private=(run-dir=run state-dir=state)

# Newest first, so that a client goes before its server.
clean_up() {
    local pid
    [[ ! -d $work/mnt ]] || ! mountpoint -q "$work/mnt" || umount "$work/mnt" || return
    [[ -z ${connected_device:-} ]] || nbd-client -d "$connected_device"
    for pid in $(jobs -p | tac); do
        kill "$pid" 2>/dev/null || true
        wait "$pid" || true
    done
    rm -rf "$work"
}
trap clean_up EXIT

say() {
    printf '\n## %s\n' "$*"
}

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

passed() {
    printf '\nPASSED: %s\n' "$*"
}

need() {
    local program
    for program in "$@"; do
        command -v "$program" >/dev/null || fail "this example needs $program; see examples/README.md"
    done
}

# Shows a command, and runs it.
run() {
    echo "\$ $*" >&2
    "$@"
}

# Shows a command, and starts it. $! is its process.
background() {
    echo "\$ $* &" >&2
    "$@" &
}

# wait_for PID COMMAND... returns once COMMAND succeeds, and fails if process PID ends first.
wait_for() {
    local pid=$1 deadline=$((SECONDS + 240))
    shift
    until "$@" >/dev/null 2>&1; do
        kill -0 "$pid" 2>/dev/null || "$@" || fail "process $pid ended before: $*"
        ((SECONDS < deadline)) || fail "gave up waiting for: $*"
        sleep 0.1
    done
}

# Starts `larder serve`, or nbdkit with a stack of Larder's, and returns when it serves.
start_server() {
    background "$@" "${private[@]}"
    server=$!
    wait_for "$server" larder status --json
}

# Starts a stack that is written out for nbdkit, on the socket that `larder serve` would use.
start_stack() {
    mkdir -p run
    rm -f "$socket"
    start_server nbdkit --foreground --unix "$socket" "$@"
}

stop_server() {
    run kill "$server"
    wait "$server"
}

# Kills nbdkit, and returns when `larder serve` has started another.
crash_server() {
    local pid
    pid=$(status .pid)
    run kill -9 "$pid"
    wait_for "$server" status_is ".pid != $pid"
}

status() {
    larder status --json | jq --raw-output "$1"
}

status_is() {
    [[ $(status "$1") == true ]]
}

# expect JQ-CONDITION
expect() {
    echo "checking the status: $1"
    status_is "$1" || fail "the status does not have $1: $(larder status --json)"
}

# make_data FILE MIB VERSION writes 16-byte lines that occur in no other place and no other version.
make_data() {
    local first=$((($3 + 100) * 10 ** 12))
    seq "$first" $((first + $2 * 65536 - 1)) >"$1"
}

# expect_data FILE URI-OR-FILE checks that the second starts with the contents of the first.
expect_data() {
    run nbdcopy "$2" read-back.img
    run cmp --bytes="$(stat --format=%s "$1")" "$1" read-back.img || fail "$2 differs from $1"
    rm read-back.img
}

# Keys that keep written data dirty on flash, where the backend cannot stand in for it.
keep_dirty=(destage=lazy sequential-cutoff=off)

need larder nbdkit nbdcopy jq
