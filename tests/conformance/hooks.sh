# shellcheck shell=bash
# Follows xfstests' common/rc and replaces a few of its functions, since it knows no way to make or
# check a FUSE filesystem. The tests and their expected output stay as they are.

# ---- Making and checking stores ----

_fs_type() {
    findmnt -n -f -o FSTYPE -S "$1" | sed 's/^fuse\.shalefs$/fuse/'
}

# umount(8) would take a store for a mount point.
_test_unmount() {
    _unmount "$TEST_DIR"
}

_scratch_unmount() {
    _unmount "$SCRATCH_MNT"
}

_scratch_mkfs() {
    mkfs.shalefs -f --size "$STORE_SIZE" "$SCRATCH_DEV"
}

_try_scratch_mkfs_sized() {
    local said
    said=$(mkfs.shalefs -f --size "$1" "$SCRATCH_DEV" 2>&1) || _notrun "$said"
}

# Usage: check_store test|scratch [FSCK_OPTION...]. Leaves the store mounted if it was.
check_store() {
    local name=$1 was_mounted said status=0

    was_mounted=$(_fs_type "/mnt/stores/$name")
    [[ -z $was_mounted ]] || "_${name}_unmount" || return
    said=$(fsck.shalefs -n "${@:2}" "/mnt/stores/$name" 2>&1) || status=1
    ((status == 0)) || _log_err "fsck.shalefs finds fault with the $name store: $said"
    [[ -z $was_mounted ]] || "_${name}_mount" || return
    return $status
}

_check_test_fs() {
    check_store test
}

_check_scratch_fs() {
    check_store scratch --data
}

# ---- What belongs to the whole machine ----

export LOGGER_PROG=true

_require_scratch_swapfile() {
    _notrun "FUSE cannot hold a swap file"
}

_require_scsi_debug() {
    _notrun "needs a block device from a kernel module"
}

# ---- Limits ----

# In a container, root may be unable to raise a hard limit again. The soft one has the same effect.
ulimit() {
    [[ $1 != -f ]] || set -- -S "$@"
    builtin ulimit "$@" || _notrun "the machine refuses ulimit $*"
}

# Where it can, check starts each test as `systemd-run --quiet --unit NAME --scope COMMAND...`.
systemd-run() {
    timeout -v -k 10 "$TEST_SECONDS" "${@:5}"
}

systemctl() {
    :
}
