#!/bin/bash
# Usage: tests/bench/fsck.sh BUILD_DIR [FILE_COUNT...]
# Times fsck.shalefs beside e2fsck on the same tree, and a mount after kill -9 under load.
# It works in $TMPDIR (by default /var/tmp), and needs about 5 GiB there for a million files.
set -euo pipefail
# shellcheck source=tests/bench/common.sh
source "$(dirname "$0")/common.sh"

enter_work_dir "${1:?usage: $0 BUILD_DIR [FILE_COUNT...]}"
shift
(($#)) || set -- 100000 1000000

# Prints the seconds and the peak MiB of a command, as two cells.
measure() {
    if ! command time -o usage -f '%e %M' "$@" >output 2>&1; then
        cat output >&2
        return 1
    fi
    awk '{ printf "%.2f | %.0f", $1, $2 / 1024 }' usage
}

# Both checkers start cold: only these files leave the page cache.
evict() {
    local file

    sync "$@"
    for file; do
        dd if="$file" iflag=nocache count=0 status=none
    done
}

make_trees() {
    local count=$1

    mkfs.shalefs store >/dev/null
    start_daemon defaults
    populate mnt/tree "$count"
    mke2fs -q -t ext4 -b 4096 -N $((count + count / 10 + 100)) -d mnt ext4.img \
        $((count * 3 + 65536))k >/dev/null
    stop_daemon
}

kill_under_load() {
    local writer

    start_daemon defaults
    populate mnt/more 100000000 2>/dev/null &
    writer=$!
    sleep 5
    kill -KILL "$daemon"
    wait "$daemon" "$writer" 2>/dev/null || true
    daemon=
    shalefs umount mnt 2>/dev/null || ! mountpoint -q mnt
}

echo '| Files | fsck.shalefs, s | MiB | with --data, s | MiB | e2fsck -fn, s | MiB |' \
    'mount after kill -9, s |'
echo '|--:|--:|--:|--:|--:|--:|--:|--:|'
for count; do
    make_trees "$count"
    evict store/* ext4.img
    check=$(measure fsck.shalefs -n store)
    evict store/*
    data=$(measure fsck.shalefs -n --data store)
    ext4=$(measure e2fsck -fn ext4.img)

    kill_under_load
    evict store/*
    mount=$(measure shalefs mount store mnt)
    shalefs umount mnt
    fsck.shalefs -n store >/dev/null

    echo "| $count | $check | $data | $ext4 | ${mount% |*} |"
    rm -r store ext4.img
done
