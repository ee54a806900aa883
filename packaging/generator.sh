#!/bin/bash
# Usage: shalefs-generator DIR...
# systemd runs this at boot and at each reload. It ties each shalefs line of fstab to the
# shalefs@.service of its store, which thereby stops after the mount and before the host.
set -euo pipefail

readonly units=${1:?name the directory for the units}

# Usage: unit_of OPTION PATH, where the path is escaped as findmnt --raw does it.
unit_of() {
    systemd-escape --path "$1" "$(realpath -m "$(printf %b "$2")")"
}

while read -r store dir; do
    [[ $store == /* && $dir == /* ]] || continue
    # A name that is too long for a unit must not cost the other lines theirs.
    service=$(unit_of --template=shalefs@.service "$store") || continue
    mount=$(unit_of --suffix=mount "$dir") || continue

    mkdir -p "$units/$mount.d"
    printf '[Unit]\nRequires=%s\nAfter=%s\n' "$service" "$service" >"$units/$mount.d/shalefs.conf"
done < <(findmnt --fstab --tab-file "${SYSTEMD_FSTAB:-/etc/fstab}" --types shalefs,fuse.shalefs \
    --noheadings --raw --output SOURCE,TARGET 2>/dev/null)
