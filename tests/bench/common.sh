# shellcheck shell=bash
# What the benchmarks share: a directory under $TMPDIR (by default /var/tmp), and in it a daemon
# that serves `store` on `mnt`. Both go when the script ends, however it does.

daemon=

# Usage: enter_work_dir BUILD_DIR
enter_work_dir() {
    local build

    build=$(realpath "$1")
    PATH=$build:$build/bench:$PATH:/usr/sbin:/sbin
    work=$(mktemp -d "${TMPDIR:-/var/tmp}/shalefs-bench.XXXXXX")
    trap clean_up EXIT
    cd "$work" || exit
    mkdir mnt
}

clean_up() {
    if [[ $daemon ]]; then
        kill -KILL "$daemon" || true
    fi
    fusermount3 -quz "$work/mnt" || true
    rm -rf --one-file-system "$work"
}

# Usage: start_daemon [OPTIONS]
# In front, so that it can be watched and killed by its id.
start_daemon() {
    shalefs mount -f -o "${1:-}" store mnt &
    daemon=$!
    until mountpoint -q mnt; do
        kill -0 "$daemon"
        sleep 0.05
    done
}

stop_daemon() {
    shalefs umount mnt
    wait "$daemon"
    daemon=
}
