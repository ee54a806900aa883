#!/bin/bash
# Usage: tests/gluster.sh BUILD_DIR
# Keeps a store on a replicated GlusterFS volume with two clients. The servers have namespaces of
# their own, so they see only a loopback device and nothing outlives the test. It needs root.
set -Eeuo pipefail

if [[ ${1:-} != --inside ]]; then
    ((EUID == 0)) || { echo "Only root can start GlusterFS; use sudo" >&2 && exit 1; }
    PATH=$(realpath "${1:?name the build folder}"):$PATH:/usr/sbin:/sbin
    scratch=$(mktemp -d /var/tmp/shalefs-test-XXXXXX)
    trap 'rm -rf --one-file-system "$scratch"' EXIT
    timeout -s KILL 900 unshare --mount --net --uts --pid --fork --kill-child --mount-proc \
        "$0" --inside "$scratch"
    echo "A store works on GlusterFS"
    exit
fi

cd "$2"
trap 'echo "Failed at line $LINENO: $BASH_COMMAND" >&2' ERR

readonly server=127.0.1.1 # Gluster refuses 127.0.0.1 for a brick
readonly tree=/usr/include/linux

# Usage: eventually COMMAND...
eventually() {
    local tries
    for ((tries = 0; tries < 600; tries++)); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.1
    done
    "$@"
}

start_volume() {
    local folder

    ip link set lo up
    ip address add "$server/8" dev lo
    hostname "$server"
    for folder in /run /var/lib/glusterd /var/log/glusterfs; do
        mount -t tmpfs tmpfs "$folder"
    done
    glusterd
    eventually gluster volume list
    gluster --mode=script volume create host replica 3 "$server:$PWD"/brick{1,2,3} force
    gluster --mode=script volume start host
}

# Usage: start_client DIR
start_client() {
    mkdir -p "$1"
    glusterfs --volfile-server="$server" --volfile-id=host --pid-file="$PWD/$1.pid" "$PWD/$1"
    eventually touch "$1/.seen-by-$1"
}

# Usage: random_writes [FIO_OPTION]
random_writes() {
    fio --name=job --filename=mnt/fio.data --size=128M --rw=randwrite --bsrange=1k-256k \
        --verify=crc32c --verify_state_save=0 --end_fsync=1 --output=fio.log "$@" ||
        { cat fio.log && false; }
}

compare_all() {
    diff -r --no-dereference "$tree" mnt/tree
    random_writes --verify_only
}

brick_mib() {
    du -sm brick1/store | cut -f1
}

try_work() {
    mkfs.shalefs one/store
    shalefs mount one/store mnt
    cp -a "$tree" mnt/tree
    random_writes
    shalefs umount mnt
    shalefs mount one/store mnt
    compare_all
}

# The two files share segments, so removing whole files of the store would not do.
try_gc() {
    local before

    fio --rw=write --bs=256k --size=64M --direct=1 --end_fsync=1 --output=fio.log \
        --name=kept --filename=mnt/kept --name=dropped --filename=mnt/dropped
    sha256sum mnt/kept >kept.sum
    shalefs gc mnt
    before=$(brick_mib)
    rm mnt/dropped
    shalefs gc mnt
    echo "A brick held $before MiB, and $(brick_mib) after 64 were deleted"
    (($(brick_mib) <= before - 56))
}

# Usage: refused COMMAND...
refused() {
    if "$@" 2>refusal; then
        return 1
    fi
    grep 'in use' refusal
}

try_second_client() {
    refused shalefs mount two/store other
    refused shalefs mount -o ro two/store other
    refused fsck.shalefs -y two/store
    refused mkfs.shalefs -f two/store
    shalefs umount mnt
    fsck.shalefs -n --data two/store
    shalefs mount two/store mnt
    compare_all
    sha256sum --quiet --check kept.sum
    shalefs umount mnt
}

# The first machine dies: its client goes first, so the daemon can say no goodbye.
try_failover() {
    local daemon

    shalefs mount -f one/store mnt &
    daemon=$!
    eventually mountpoint mnt
    head -c 8M /dev/urandom >noise
    dd if=noise of=mnt/last bs=1M conv=fsync status=none
    kill -KILL "$(<one.pid)" "$daemon"
    wait "$daemon" 2>/dev/null || true
    umount -l mnt one

    shalefs mount two/store mnt
    cmp noise mnt/last
    compare_all
    shalefs umount mnt
    fsck.shalefs -n --data two/store
}

mkdir mnt other
start_volume
start_client one
start_client two
try_work
try_gc
try_second_client
try_failover
