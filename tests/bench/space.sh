#!/bin/bash
# Usage: [PERCENT=100] [ROUNDS=3] tests/bench/space.sh BUILD_DIR [CASE...]
# Measures how space comes back, and fails if a target is missed. docs/space.md gives the method.
# PERCENT scales the sizes. At 100 it needs about 8 GiB in $TMPDIR (by default /var/tmp).
set -euo pipefail
shopt -s inherit_errexit
export LC_ALL=C
# shellcheck source=tests/bench/table.sh
source "$(dirname "$0")/table.sh"

readonly cases=(delete-small delete-large delete-mixed write-large write-random fsync copied
    busy-small busy-large cap defrag)

pack_bytes() { find store -name 'pack-*' -printf '%s\n' | awk '{ n += $1 } END { print n + 0 }'; }

# Like daemon_written, with the host's journal and all else that uses the device. 0 if it has none.
device_written() {
    local counters sectors=0

    counters=/sys/dev/block/$(stat -c %Hd:%Ld .)/stat
    sync -f .
    [[ ! -r $counters ]] || read -r _ _ _ _ _ _ sectors _ <"$counters"
    echo $((sectors * 512))
}

# ---- Cases ----

# Usage: delete_most WHAT COUNT LEAST_BYTES MOST_BYTES
delete_most() {
    local files=(mnt/files "${@:2}") made deleted limit began took size

    new_store
    made=$(fileset make "${files[@]}")
    sync mnt
    deleted=$(fileset thin "${files[@]}")
    limit=$(((made - deleted) * 11 / 10 + 64 * MIB))

    began=$(now_ms)
    while size=$(store_bytes) took=$(($(now_ms) - began)) && ((size > limit && took < 30000)); do
        sleep 0.1
    done
    report "Delete 90% of $2 files $1" "$(mib "$size") after $(quotient "$took" 1000 1) s" \
        "$(mib "$limit") within 30 s" $((size <= limit))
    rest
    report "  at rest" "$(mib "$(store_bytes)") for $(mib $((made - deleted))) live"
    remount
    fileset check "${files[@]}" >/dev/null
    end_store
}

case_delete-small() { delete_most "of 2 KiB" "$(scaled 200000)" $((2 * KIB)) $((2 * KIB)); }
case_delete-large() { delete_most "of 256 KiB" "$(scaled 8000)" $((256 * KIB)) $((256 * KIB)); }
case_delete-mixed() { delete_most "of 256 B to 1 MiB" "$(scaled 20000)" 256 "$MIB"; }

# Usage: amplification WHAT BYTES TARGET_PERCENT COMMAND...
amplification() {
    local by_daemon by_device

    by_device=$(device_written)
    by_daemon=$(daemon_written)
    "${@:4}"
    rest
    by_daemon=$(($(daemon_written) - by_daemon))
    by_device=$(($(device_written) - by_device))
    report "Bytes written per byte, $1" "$(quotient "$by_daemon" "$2" 3)" \
        "at most $(quotient "$3" 100 2)" $((by_daemon >= $2 && 100 * by_daemon <= $3 * $2))
    ((!by_device)) || report "  by the device's own counter" "$(quotient "$by_device" "$2" 3)"
}

# The daemon keeps at most half of its limit open on the store, however many files that has.
report_descriptors() {
    local files=(store/*) open

    remount
    read_file mnt/file
    open=("/proc/$daemon/fd/"*)
    report "  open descriptors after reading it all" "${#open[@]}, for ${#files[@]} files"
}

# The summary that filefrag prints would count the extents on both sides of a hole as one.
report_extents() {
    local most

    most=$(filefrag -e store/log-* 2>/dev/null |
        awk -F: '$1 + 1 > most && NF > 3 { most = $1 + 1 } END { print most }') || most=unknown
    report "  extents in the most punched segment" "$most"
}

case_write-large() {
    local size

    size=$(scaled_mib 4096)
    new_store
    amplification "a file of $((size / MIB)) MiB" "$size" 105 write_file mnt/file "$size"
    report_descriptors
    end_store
}

case_write-random() {
    local size

    size=$(scaled_mib 512)
    new_store
    write_file mnt/file "$size"
    rest
    amplification "4 KiB overwrites of $((size / MIB)) MiB" "$size" 115 \
        "${overwrite[@]}" --bs=4k --io_size="$size"
    report "  at rest" "$(mib "$(store_bytes)") for $(mib "$size") live"
    report_extents
    end_store
}

case_fsync() {
    local count half before first second grown

    count=$(scaled 100000)
    half=("${overwrite[@]}" --bs=4k --io_size=$((count * 2 * KIB)) --fsync=1)
    new_store
    write_file mnt/file "$MIB"
    before=$(store_bytes)
    first=$(peak store "${half[@]}")
    second=$(peak store "${half[@]}")
    rest
    grown=$(($(store_bytes) - before))
    report "$count fsynced overwrites: growth at rest" "$(mib "$grown")" "at most 1 MiB" \
        $((grown <= MIB))
    report "  peak in the first half, and in the second" "$(mib "$first"), $(mib "$second")" \
        "a segment more at most" $((second <= first + 32 * MIB))
    end_store
}

# Counts all that is written, the deletes themselves included, so the copies are less still.
case_copied() {
    local files=(mnt/files "$(scaled 16000)" $((64 * KIB)) $((256 * KIB))) written freed

    new_store
    fileset make "${files[@]}" >/dev/null
    sync mnt
    rest
    written=$(daemon_written)
    freed=$(store_bytes)
    fileset thin "${files[@]}" >/dev/null
    rest
    written=$(($(daemon_written) - written))
    freed=$((freed - $(store_bytes)))
    report "Bytes written to free files of 64 to 256 KiB" \
        "$(share "$written" "$freed" 2) of $(mib "$freed")" "under 1%" $((100 * written < freed))
    report "  copied into packs" "$(mib "$(pack_bytes)")"
    fileset check "${files[@]}" >/dev/null
    end_store
}

# Usage: busy_round on|off BLOCK FILE_BYTES WRITTEN_BYTES
# Sets `rate` and `grown`. The first run lets garbage pile up to where the collector holds it.
busy_round() {
    new_store "gc=$1"
    write_file mnt/file "$3"
    "${overwrite[@]}" --bs="$2" --io_size=$((3 * $3 + 512 * MIB))
    grown=$(store_bytes)
    "${overwrite[@]}" --bs="$2" --io_size="$4" --end_fsync=1
    grown=$(($(store_bytes) - grown))
    rate=$(write_rate)
    end_store
}

# Usage: busy BLOCK FILE_BYTES WRITTEN_BYTES
busy() {
    local round rate grown rates_on=() rates_off=() on off written=$((rounds * $3)) freed

    freed=$written
    for ((round = 0; round < rounds; round++)); do
        busy_round off "$@"
        rates_off+=("$rate")
        busy_round on "$@"
        rates_on+=("$rate")
        freed=$((freed - grown))
    done
    on=$(median "${rates_on[@]}")
    off=$(median "${rates_off[@]}")
    report "Overwrites of ${1%k} KiB beside GC, against gc=off" \
        "$(share "$on" "$off"): $on against $off MiB/s" "at least 75%" $((100 * on >= 75 * off))
    report "  freed meanwhile, of what was overwritten" "$(share "$freed" "$written")" \
        "at least 90%" $((10 * freed >= 9 * written))
}

case_busy-small() { busy 4k "$(scaled_mib 128)" "$(scaled_mib 1024)"; }
case_busy-large() { busy 256k "$(scaled_mib 512)" "$(scaled_mib 4096)"; }

case_cap() {
    local cap most outcome="no error" failed=0

    cap=$(scaled_mib 256)
    ((cap >= 64 * MIB)) || cap=$((64 * MIB))
    new_store "" --size "$cap"
    write_file mnt/file $((cap / 2))
    most=$(peak store "${overwrite[@]}" --bs=4k --io_size=$((10 * cap)) --end_fsync=1) ||
        outcome=failed failed=1
    report "4 KiB overwrites, ten times a cap of $((cap / MIB)) MiB" \
        "$outcome, peak $(mib "$most"), $(write_rate) MiB/s" "no error, under the cap" \
        $((!failed && most <= cap))
    end_store
}

case_defrag() {
    local size round scattered rates_fresh=() rates_mended=() fresh mended

    size=$(scaled_mib 512)
    new_store
    write_file mnt/file "$size"
    "${overwrite[@]}" --bs=4k --io_size="$size"
    remount
    read_file mnt/file
    scattered=$(read_rate)
    shalefs defrag mnt/file >/dev/null
    write_file mnt/fresh "$size"
    rest
    for ((round = 0; round < 2 * rounds + 1; round++)); do
        remount
        read_file mnt/fresh
        rates_fresh+=("$(read_rate)")
        remount
        read_file mnt/file
        rates_mended+=("$(read_rate)")
    done
    fresh=$(median "${rates_fresh[@]}")
    mended=$(median "${rates_mended[@]}")
    report "Sequential read after defrag, against a fresh file" \
        "$(share "$mended" "$fresh"): $mended against $fresh MiB/s" "at least 90%" \
        $((10 * mended >= 9 * fresh))
    report "  before defrag" "$(share "$scattered" "$fresh"): $scattered MiB/s"
    end_store
}

run_cases "$@"
