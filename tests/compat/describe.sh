#!/bin/bash
# Usage: tests/compat/describe.sh DIR
# Prints all that a user can learn of a tree: names in listing order, inodes, attributes, contents.
set -euo pipefail
export LC_ALL=C TZ=UTC QUOTING_STYLE=c
cd "$1"

# A directory's size and blocks are made up, and no part of the format.
find . -type d -print0 | xargs -0 stat -c '%N %i %A %h %u:%g %.9X %.9Y %.9Z'
find . ! -type d -print0 | xargs -0 stat -c '%N %i %A %h %u:%g %.9X %.9Y %.9Z %s %t:%T'
find . -type f -print0 | xargs -0 sha256sum
find . -print0 | xargs -0 getfattr -h -d -m - -e hex | while IFS= read -r line; do
    if ((${#line} > 150)); then echo "${line%%=*} $(sha256sum <<<"$line")"; else echo "$line"; fi
done
