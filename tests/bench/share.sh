#!/bin/bash
# Usage: [PERCENT=100] [ROUNDS=3] [HEADERS=/usr/include] tests/bench/share.sh BUILD_DIR [CASE...]
# Measures clones and compression, and fails if a target is missed. docs/sharing.md gives the method.
# PERCENT scales the sizes. At 100 it needs about 12 GiB in $TMPDIR (by default /var/tmp).
set -euo pipefail
shopt -s inherit_errexit
export LC_ALL=C
# shellcheck source=tests/bench/table.sh
source "$(dirname "$0")/table.sh"

readonly headers=${HEADERS:-/usr/include}
readonly codecs=(none lz4 zstd)
readonly cases=(clone headers stream)

ms() { echo "$(quotient "$1" 1000 0) ms"; }

# Usage: rate BYTES MICROSECONDS
rate() { quotient $(($1 * 1000000 / MIB)) "$2" 0; }

# Usage: settled_bytes [OPTIONS]
# Sets `bytes` to the store's size while it is unmounted, when it holds no room for work under way.
settled_bytes() {
    stop_daemon
    bytes=$(store_bytes)
    start_daemon "${1:-}"
}

# ---- Clones ----

# The host gets every advantage: its source is in the page cache, and its copy is never synced.
time_host_copy() {
    local times=() round

    write_file source "$1"
    cat source >/dev/null
    for ((round = 0; round < rounds; round++)); do
        times+=("$(time_us cp --reflink=never source copy)")
        rm copy
    done
    rm source
    median "${times[@]}"
}

case_clone() {
    local size host times=() round bytes before grown took

    size=$(scaled_mib 4096)
    host=$(time_host_copy "$size")
    new_store
    write_file mnt/source "$size"
    settled_bytes
    before=$bytes
    for ((round = 0; round < rounds; round++)); do
        times+=("$(time_us cp mnt/source "mnt/$round")")
        settled_bytes
        grown=${grown:-$((bytes - before))}
    done
    took=$(median "${times[@]}")
    report "cp of $(mib "$size"), against the host" \
        "$(quotient "$host" "$took" 1) x: $(ms "$took") against $(ms "$host")" "at least 20 x" \
        $((host >= 20 * took))
    report "  the first copy" "$(ms "${times[0]}")"
    report "  new space for that" "$(share "$grown" "$size" 2): $(mib "$grown")" "under 1%" \
        $((100 * grown < size))
    end_store
}

# ---- Compression ----

unpack() {
    tar -xf headers.tar -C mnt
    sync mnt
}

pack() { tar -cf - -C mnt . | cat >/dev/null; } # to /dev/null itself, tar would read nothing

case_headers() {
    local codec bytes empty taken plain wrote read

    tar -cf headers.tar -C "$headers" .
    for codec in "${codecs[@]}"; do
        new_store
        settled_bytes "compress=$codec"
        empty=$bytes
        wrote=$(time_us unpack)
        shalefs gc mnt >/dev/null
        settled_bytes
        taken=$((bytes - empty))
        plain=${plain:-$taken}
        read=$(time_us pack)
        if [[ $codec == zstd ]]; then
            report "C headers, $codec" "$(share "$taken" "$plain"): $(mib "$taken")" \
                "at most 50% of none" $((2 * taken <= plain))
        else
            report "C headers, $codec" "$(share "$taken" "$plain"): $(mib "$taken")"
        fi
        report "  unpack and sync; read" "$(ms "$wrote"); $(ms "$read")"
        end_store
    done
    rm headers.tar
}

# Usage: stream_in FILE
# Prints the rate in MiB/s.
stream_in() {
    rate "$(stat -c %s "$1")" "$(time_us dd if="$1" of="mnt/$1" bs=1M conv=fsync status=none)"
}

# Usage: random_rate read|write
# Prints the operations a second. What it writes compresses by half.
random_rate() {
    "${fio[@]}" --filename=mnt/text --rw="rand$1" --bs=4k --direct=1 --runtime=1 \
        --buffer_compress_percentage=50
    awk -F';' '{ print $8 + $49 }' fio.out
}

case_stream() {
    local size codec wrote noise

    size=$(scaled_mib 256)
    : >text
    until (($(stat -c %s text) >= size)); do
        tar -cf - -C "$headers" . >>text
    done
    truncate -s "$size" text
    head -c "$size" /dev/urandom >noise
    sync text noise
    for codec in "${codecs[@]}"; do
        new_store "compress=$codec"
        wrote=$(stream_in text)
        noise=$(stream_in noise)
        stop_daemon
        start_daemon "compress=$codec"
        read_file mnt/text
        report "One file of headers, $codec: write; read" "$wrote; $(read_rate) MiB/s"
        report "  4 KiB at random: read; write" "$(random_rate read); $(random_rate write) a second"
        report "  write of noise" "$noise MiB/s"
        end_store
    done
    rm text noise
}

run_cases "$@"
