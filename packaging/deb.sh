#!/bin/bash
# Builds the Debian package into build/, and fails unless lintian accepts it without a warning.
# It works on a copy, since dpkg-buildpackage cleans the tree and writes beside it.
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022

readonly work=build/deb

rm -rf "$work" build/shalefs_*.deb
mkdir -p "$work/shalefs"
tar -c --exclude=./build --exclude=./.git . | tar -x --no-same-permissions -C "$work/shalefs"

# The package gets Debian's flags and places, whatever the calling make was given.
echo "Building the package; the log is $work/log"
if ! env -i -C "$work/shalefs" PATH="$PATH" HOME="${HOME:-/}" ${CI:+"CI=$CI"} \
    DEB_BUILD_OPTIONS="${DEB_BUILD_OPTIONS:-}" dpkg-buildpackage -b --no-sign >"$work/log" 2>&1; then
    tail -n 30 "$work/log" >&2
    exit 1
fi

lintian --allow-root --fail-on error,warning "$work"/*.changes
cp "$work"/shalefs_*.deb build/
ls build/shalefs_*.deb
