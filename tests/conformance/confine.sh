#!/bin/bash
# Usage: confine.sh BUILD WORK RESULTS SCRIPT [ARGUMENT...]
# Furnishes new mount, process and network namespaces, and runs a script of this folder in them.
# The judges run as root and expect a machine of their own. They get these, and change nothing else:
#
#   /mnt/{pjdfstest,xfstests}   the outside copies, under an overlay that takes all changes
#   /mnt/{stores,results}       on the host
#   /mnt/{test,scratch}         mount points
#
# /mnt is a tmpfs, so if a mount fails, a test can fill, freeze or shut down no real filesystem.
set -euo pipefail

if (($$ != 1)); then
    echo "confine.sh is for run.sh to start" >&2
    exit 2
fi
build=$1 work=$2 results=$3 script=$4
shift 4

bind() {
    mkdir -p "$3"
    mount --bind -o "$1" "$2" "$3"
}

overlay() {
    mkdir "$2" "$2.upper" "$2.work"
    mount -t overlay -o "lowerdir=$1,upperdir=$2.upper,workdir=$2.work" overlay "$2"
}

lay_out_mnt() {
    local root=$work/root

    mkdir -p "$root" "$work/stores"
    mount -t tmpfs -o size=256M,mode=755 tmpfs "$root"
    mkdir "$root"/{bin,etc,home,test,scratch}
    cp "$build"/{,mkfs.,fsck.}shalefs "$root/bin"
    cp -r "$(dirname "$0")" "$root/conformance"
    bind rw "$work/stores" "$root/stores"
    bind rw "$results" "$root/results"
    [[ -z ${PJDFSTEST:-} ]] || overlay "$PJDFSTEST" "$root/pjdfstest"
    [[ -z ${XFSTESTS:-} ]] || overlay "$XFSTESTS" "$root/xfstests"
    mount --move "$root" /mnt
    cd /mnt

    # mount(8) gives its helpers the default PATH.
    bind ro /mnt/bin /usr/local/bin
    mount -t tmpfs -o size=2G tmpfs /tmp
}

add_users() {
    local name id=61000

    cp /etc/passwd /etc/group /mnt/etc
    for name in fsgqa fsgqa2 123456-fsgqa; do
        grep -q "^$name:" /etc/passwd && continue
        echo "$name:*:$((++id)):$id::/mnt/home/$name:/bin/bash" >>/mnt/etc/passwd
        echo "$name:*:$id:" >>/mnt/etc/group
        install -d -o $id -g $id "/mnt/home/$name"
    done
    mount --bind /mnt/etc/passwd /etc/passwd
    mount --bind /mnt/etc/group /etc/group
}

# The new /proc/locks would omit a lock whose taker has ended.
mount_proc() {
    touch /mnt/etc/locks
    mount --bind -o ro /proc/locks /mnt/etc/locks
    mount -t proc proc /proc
    mount --bind /mnt/etc/locks /proc/locks
}

# Two things stay writable: many tests drop clean caches, and the daemon tunes its own mount.
shield_kernel() {
    bind ro /proc/sys /proc/sys
    mount --bind -o rw /proc/sys/vm/drop_caches /proc/sys/vm/drop_caches
    mount -o remount,bind,rw /proc/sys/vm/drop_caches

    bind rw /sys/devices/virtual/bdi /sys/devices/virtual/bdi
    mount -o remount,bind,ro /sys
    for dir in /sys/fs/cgroup /sys/kernel/{debug,tracing}; do
        [[ ! -d $dir ]] || mount -t tmpfs -o ro tmpfs "$dir"
    done

    touch /mnt/etc/kmsg
    [[ ! -e /dev/kmsg ]] || mount --bind -o ro /mnt/etc/kmsg /dev/kmsg
}

# This namespace's copies of other mounts would keep their daemons from ending.
umount --all --lazy --no-canonicalize --types fuse.shalefs,fuseblk.shalefs || true

lay_out_mnt
add_users
mount_proc
shield_kernel
export PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
ip link set lo up # the tests of locks talk to each other over it

# When this process ends the kernel kills the rest, and a daemon may then wait for its own mount.
trap 'umount --force --lazy --no-canonicalize /mnt/test /mnt/scratch 2>/dev/null || true' EXIT
trap 'exit 1' TERM
env --default-signal setpriv --bounding-set -sys_module,-sys_time,-sys_boot \
    "/mnt/conformance/$script" "$@" &
wait $!
