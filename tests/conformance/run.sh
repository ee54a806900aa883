#!/bin/bash
# Usage: tests/conformance/run.sh BUILD
# Runs the outside judges on the programs in BUILD. docs/posix.md lists the settings.
set -euo pipefail

here=$(realpath "$(dirname "$0")")
build=$(realpath "$1")
read -ra parts <<<"${PARTS:-pjdfstest fsx fsstress xfstests}"

refuse() {
    echo "conformance: $*" >&2
    exit 2
}

require_built() {
    local setting=$1 program=$2
    [[ -n ${!setting:-} && -x ${!setting}/$program ]] ||
        refuse "set $setting to a built copy, one that holds $program"
}

((EUID == 0)) || refuse "the judges change users and mount, so they need root"
for part in "${parts[@]}"; do
    case $part in
    pjdfstest) require_built PJDFSTEST pjdfstest ;;
    fsx | fsstress) require_built XFSTESTS "ltp/$part" ;;
    xfstests) require_built XFSTESTS check && require_built XFSTESTS ltp/fsx ;;
    *) refuse "no part is named '$part'; choose from pjdfstest, fsx, fsstress and xfstests" ;;
    esac
done

results=$(realpath -m "${RESULTS:-$build/conformance}")
work=$(mktemp -d /var/tmp/shalefs-conformance-XXXXXX)

# unshare passes on no signal, so an interrupt goes to its child.
clean_up() {
    for job in $(jobs -rp); do
        xargs -r kill <"/proc/$job/task/$job/children"
    done
    wait
    rm -rf "$work"
}
trap clean_up EXIT

failed=0
for part in "${parts[@]}"; do
    modes=${CACHE:-writeback writethrough}
    [[ $part == fsstress || $part == xfstests ]] && modes=${CACHE:-writeback}
    for mode in $modes; do
        out=$results/$part-$mode
        rm -rf "$out" "$work/stores"
        mkdir -p "$out"
        began=$SECONDS verdict=ok
        unshare --mount --pid --net --ipc --fork --kill-child \
            "$here/confine.sh" "$build" "$work" "$out" judge.sh "$part" "$mode" &
        wait $! || verdict="FAILED (see $out)" failed=1
        echo "$part, cache=$mode: $verdict, $((SECONDS - began)) s"
    done
done
((failed == 0))
