#!/bin/bash
# Usage: tests/lint.sh COMPILER_FLAG...
# Checks the layers, the formatting, the scripts and the C. Runs every check even if one fails.
set -uo pipefail
cd "$(dirname "$0")/.." || exit

# The folders whose headers each folder may include.
declare -A may_include=(
    [base]="base"
    [vlog]="base vlog"
    [kv]="base vlog kv"
    [fs]="base vlog kv fs"
    [fs/fuse]="base vlog kv fs fs/fuse"
    [fs/cli]="base vlog kv fs fs/fuse fs/cli"
    [mkfs]="base vlog kv fs mkfs"
    [fsck]="base vlog kv fs fsck"
)

mapfile -t sources < <(find base vlog kv fs mkfs fsck tests -name '*.[ch]' | sort)
mapfile -t scripts < <(find .ci/run packaging tests -name '*.sh' -o -name '*.bash' -o -name run | sort)
mapfile -t modules < <(find tests -name '*.py' | sort)

check_layers() {
    local file line text folder header result=0

    while IFS=: read -r file line text; do
        folder=${file%/*}
        header=${text#*[\"<]}
        header=${header%%[\">]*}
        if [[ $folder == tests/* ]]; then
            continue
        elif [[ $text == *\"* || -e $header ]]; then
            [[ " ${may_include[$folder]:-} " == *" ${header%/*} "* ]] && continue
        elif [[ $header != *fuse* || $folder == fs/fuse ]]; then
            continue
        fi
        echo "$file:$line: $folder/ may not include $header"
        result=1
    done < <(grep -Hn '^ *# *include' "${sources[@]}")
    return "$result"
}

check_format() {
    clang-format --dry-run --Werror "${sources[@]}"
}

check_scripts() {
    shellcheck "${scripts[@]}"
}

check_python() {
    flake8 --max-line-length=100 "${modules[@]}" &&
        mypy --strict --no-error-summary --cache-dir=/dev/null "${modules[@]}"
}

# Without the analyzer's long stories: clang-tidy on the one file tells them.
check_c() {
    printf '%s\n' "${sources[@]}" | grep '\.c$' |
        xargs -P "$(nproc)" -I{} clang-tidy --quiet {} -- "$@" -fno-caret-diagnostics |
        sed -n '/error: /p'
}

status=0
check_layers || status=1
check_format || status=1
check_scripts || status=1
check_python || status=1
check_c "$@" || status=1
((status == 0)) && echo "${#sources[@]} C files and $((${#scripts[@]} + ${#modules[@]})) scripts are clean"
exit "$status"
