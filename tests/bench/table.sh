# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154 # the script that sources this uses the settings, and has `cases`
# For a benchmark that prints a table of targets. It lists its `cases`, has a function case_NAME for
# each, and ends with run_cases.

# shellcheck source=tests/bench/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

readonly KIB=1024 MIB=$((1024 * 1024))
readonly percent=${PERCENT:-100} rounds=${ROUNDS:-3}
readonly quiet_ms=5500 # longer than any pause in the daemon's background work
missed=0

# ---- Figures ----

scaled() { echo $(($1 * percent / 100)); }
scaled_mib() { echo $((MIB * (($1 * percent + 99) / 100))); }
now_ms() { echo $((${EPOCHREALTIME/./} / 1000)); }
quotient() { awk -v a="$1" -v b="$2" -v places="$3" 'BEGIN { printf "%.*f", places, a / b }'; }
mib() { echo "$(quotient "$1" "$MIB" 1) MiB"; }
share() { echo "$(quotient $((100 * $1)) "$2" "${3:-0}")%"; }
median() { printf '%s\n' "$@" | sort -n | sed -n "$((($# + 1) / 2))p"; }

# Usage: time_us COMMAND...
time_us() {
    local began=${EPOCHREALTIME/./}

    "$@"
    echo $((${EPOCHREALTIME/./} - began))
}

print_row() { printf '| %-52s | %-38s | %-23s | %-6s |\n' "$@"; }

# Usage: report CASE MEASURED [TARGET IS_MET]
report() {
    local verdict=

    if (($# > 2)); then
        verdict=met
        (($4)) || verdict=MISSED missed=1
    fi
    print_row "$1" "$2" "${3:-}" "$verdict"
}

# ---- The store, from outside ----

new_store() {
    mkfs.shalefs "${@:2}" store >/dev/null
    start_daemon "${1:-}"
}

end_store() {
    stop_daemon
    fsck.shalefs -n store >/dev/null
    rm -r store
}

# Also empties every cache: the store is read with O_DIRECT.
remount() {
    stop_daemon
    start_daemon
}

store_bytes() { peak store true; }

# All that the daemon's threads sent to the device, or made dirty in the host's own metadata.
daemon_written() { awk '$1 == "write_bytes:" { print $2 }' "/proc/$daemon/io"; }

# Waits until the daemon has stopped writing and freeing.
rest() {
    local state before='' since

    while :; do
        state="$(daemon_written) $(store_bytes)"
        [[ $state == "$before" ]] || before=$state since=$(now_ms)
        (($(now_ms) - since < quiet_ms)) || return 0
        sleep 0.25
    done
}

# ---- Work ----

readonly fio=(fio --name=job --thread --minimal --output=fio.out --fallocate=none --randrepeat=0)

# Direct, or the kernel would merge the writes and the daemon see far fewer.
readonly overwrite=("${fio[@]}" --filename=mnt/file --rw=randwrite --norandommap --direct=1)

# Of the last run of fio, in MiB/s.
read_rate() { awk -F';' '{ printf "%.0f", $7 / 1024 }' fio.out; }
write_rate() { awk -F';' '{ printf "%.0f", $48 / 1024 }' fio.out; }

# Usage: write_file PATH BYTES
write_file() { "${fio[@]}" --filename="$1" --size="$2" --rw=write --bs=1M --end_fsync=1; }
read_file() { "${fio[@]}" --filename="$1" --rw=read --bs=1M; }

# ---- The whole ----

# Usage: run_cases BUILD_DIR [CASE...]
run_cases() {
    local build=${1:?usage: $0 BUILD_DIR [CASE...]} name

    shift
    (($#)) || set -- "${cases[@]}"
    for name; do
        if ! declare -F "case_$name" >/dev/null; then
            echo "There is no case '$name'; choose from: ${cases[*]}" >&2
            exit 2
        fi
    done

    enter_work_dir "$build"
    print_row Case Measured Target Result
    echo '|---|---|---|---|'
    for name; do
        "case_$name"
    done
    ((!missed))
}
