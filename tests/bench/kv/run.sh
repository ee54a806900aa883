#!/bin/bash
# Usage: [SETTING=VALUE...] tests/bench/kv/run.sh BUILD_DIR [CASE...]
# Compares our kv with RocksDB and LevelDB, and each technique on with off. Writes Markdown tables
# and a plot to BUILD_DIR/bench/results, and fails if a target is missed. docs/engine.md gives the
# method and the settings.
set -euo pipefail
shopt -s inherit_errexit
export LC_ALL=C
here=$(realpath "$(dirname "$0")")
# shellcheck source=tests/bench/common.sh
source "$here/../common.sh"

readonly cases=(ycsb load ycsb-small burst silk triad overlap accordion prefetch crowd)
readonly percent=${PERCENT:-100} count=${COUNT:-device}
read -ra peers <<<"${PEERS-rocksdb blobdb leveldb}"
readonly engines=(shalefs logged "${peers[@]}")
read -ra extra <<<"${SETTINGS:-}"
readonly ycsb=(a b c f d e) # the two that insert come last
readonly triad_off=(triad_mem=off triad_disk=off triad_log=off)
declare -A titles=([shalefs]=shalefs [logged]="shalefs, values in the log"
    [rocksdb]=RocksDB [blobdb]="RocksDB, blobs" [leveldb]=LevelDB)
missed=0

# ---- Figures ----

scaled() { echo $((($1 * percent + 99) / 100)); }

# Usage: calc PLACES EXPRESSION
calc() { awk "BEGIN { printf \"%.$1f\", ($2) }"; }

# Usage: figure RUN WORKLOAD FIGURE
figure() {
    awk -v workload="$2" -v figure="$3" \
        '$1 == workload && $2 == figure { print $3; found = 1 } END { exit !found }' "$results/$1.txt"
}

# Usage: ratio RUN OTHER_RUN WORKLOAD FIGURE
ratio() { calc 3 "$(figure "$1" "$3" "$4") / $(figure "$2" "$3" "$4")"; }

# Usage: saved RUN OTHER_RUN WORKLOAD tree|device|own
saved() { calc 0 "100 - 100 * $(ratio "$1" "$2" "$3" "$4_mib")"; }

factor() { echo "$(calc 2 "$1") ×"; }
rate() { echo "$(calc 1 "$(figure "$1" "$2" rate) / 1000")k/s"; }
mib() { echo "$(calc 0 "$(figure "$@")") MiB"; }
ms() { echo "$(calc 2 "$(figure "$1" burst "$2") / 1000") ms"; }
amplification() { calc 3 "$(figure "$1" "$2" "${count}_mib") / $(figure "$1" "$2" user_mib)"; }
has_peer() { [[ " ${peers[*]} " == *" $1 "* ]]; }

# Usage: measure RUN ENGINE ARGUMENT...
# A run of that name may have been made already: YCSB starts with a load.
measure() {
    local engine=$2 settings=() workloads=() argument

    [[ ! -e $results/$1.txt ]] || return 0
    echo "Running $1" >&2
    [[ $engine != logged ]] || engine=shalefs settings=(inline_max=512)
    for argument in "${@:3}"; do
        if [[ $argument == *=* ]]; then settings+=("$argument"); else workloads+=("$argument"); fi
    done
    sync -f .
    kvbench "$engine" store "${settings[@]}" "${extra[@]}" "${workloads[@]}" >"$results/$1.txt"
    rm -r store
}

# ---- Tables ----

# Usage: row TABLE CELL...
row() {
    printf '| %s ' "${@:2}" >>"$results/$1.md"
    echo '|' >>"$results/$1.md"
}

# Usage: heading TABLE CELL...
heading() {
    local cells=("${@:2}")

    [[ ! -e $results/$1.md ]] || return 0
    row "$@"
    row "$1" "${cells[@]/*/---}"
}

# Usage: judge CASE MEASURED TARGET CONDITION
judge() {
    local verdict=met

    (($(calc 0 "$4"))) || verdict=MISSED missed=1
    heading targets Case Measured Target Verdict
    row targets "$1" "$2" "$3" "$verdict"
}

# Usage: compare CASE RUN_SUFFIX COMMAND...
# A row with a cell for each engine, which the command prints when given the run as first argument.
compare() {
    local engine names=() cells=()

    for engine in "${engines[@]}"; do
        names+=("${titles[$engine]}")
        [[ -e $results/$engine-$2.txt ]] || { cells+=("") && continue; }
        cells+=("$("$3" "$engine-$2" "${@:4}")")
    done
    heading engines Case "${names[@]}"
    row engines "$1" "${cells[@]}"
}

# Usage: effect CASE RUN WORKLOAD
effect() {
    heading techniques Case Rate "Flushed and compacted" "Written in all" Size
    row techniques "$1" "$(rate "$2" "$3")" "$(mib "$2" "$3" tree_mib)" \
        "$(mib "$2" "$3" "${count}_mib")" "$(mib "$2" "$3" store_mib)"
}

# ---- Against the peers ----

# The data is five times the memory, so a tree that holds the values is far larger than its cache.
readonly large=("memory=$(scaled 64)M" "data=$(scaled 320)M" "run_ms=${RUN_MS:-$(scaled 10000)}")
readonly small_values=("memory=$(scaled 32)M" "data=$(scaled 96)M"
    "run_ms=${RUN_MS:-$(scaled 1500)}")

# Usage: measure_all VALUE_SIZE ARGUMENT...
# Values of 100 bytes never go to the log, so the second engine is not run with those.
measure_all() {
    local engine

    for engine in "${engines[@]}"; do
        [[ $engine == logged && $1 == 100 ]] || measure "$engine-$1" "$engine" "value=$1" "${@:2}"
    done
}

device_mib_per_second() {
    fio --name=device --size="$(scaled 1024)M" --rw=write --bs=1M --direct=1 --ioengine=libaio \
        --iodepth=4 --iomem_align=2M --end_fsync=1 --unlink=1 --output-format=terse |
        awk -F';' '{ print $48 / 1024 }'
}

load_cell() {
    echo "$(rate "$1" load), $(calc 2 "$(amplification "$1" load)") × written, $(mib "$1" load store_mib)"
}

case_load() {
    local kib device share over_plain over_blobs amplified

    device=$(device_mib_per_second)
    for kib in 1 4; do
        local name="Random load, $kib KiB" run=logged-${kib}K
        measure_all "${kib}K" "${large[@]}" load
        compare "$name" "${kib}K" load_cell
        name+=" in the log"
        amplified=$(amplification "$run" load)
        judge "$name: write amplification" "$amplified" "at most 1.15" "$amplified <= 1.15"
        has_peer rocksdb || continue
        has_peer blobdb || continue

        over_plain=$(ratio "$run" "rocksdb-${kib}K" load rate)
        over_blobs=$(ratio "$run" "blobdb-${kib}K" load rate)
        share=$(calc 0 "100 * $(figure "$run" load user_mib) / $(figure "$run" load seconds) / $device")
        judge "$name" \
            "$(factor "$over_plain") RocksDB, $(factor "$over_blobs") with blobs, $share% of $(calc 0 "$device") MiB/s" \
            "3 × and 2 ×, or 80% of the device" "$over_plain >= 3 && $over_blobs >= 2 || $share >= 80"
    done
}

# Usage: ycsb_cell RUN WORKLOAD
# The rate counts the work that was left over, and here is how long that took.
ycsb_cell() { echo "$(rate "$@") ($(calc 1 "$(figure "$@" leftover_seconds)") s)"; }

# Usage: written_cell RUN WORKLOAD
written_cell() { echo "$(calc 2 "$(amplification "$@")") × written"; }

# Usage: read_cell RUN WORKLOAD
read_cell() { echo "$(calc 0 "1024 * $(figure "$@" read_mib) / $(figure "$@" operations)") KiB"; }

# Usage: judge_ycsb VALUE_SIZE TITLE
judge_ycsb() {
    local workload peer lead

    ((${#peers[@]})) || return 0
    for workload in {a..f}; do
        lead=$(for peer in "${peers[@]}"; do
            echo "$(ratio "shalefs-$1" "$peer-$1" "$workload" rate) ${titles[$peer]}"
        done | sort -n | sed -n 1p)
        judge "YCSB ${workload^}, $2" "$(factor "${lead%% *}") the best peer (${lead#* })" \
            "ahead of all" "${lead%% *} > 1"
    done
}

# Usage: compare_ycsb VALUE_SIZE TITLE SETTING...
compare_ycsb() {
    local workload

    measure_all "$1" "${@:3}" load "${ycsb[@]}"
    for workload in {a..f}; do
        compare "YCSB ${workload^}, $2" "$1" ycsb_cell "$workload"
    done
    compare "Bytes in YCSB A, $2" "$1" written_cell a
    compare "Read for each scan, $2" "$1" read_cell e
    compare "Peak memory in YCSB, $2" "$1" mib e memory_mib
    compare "Size after YCSB, $2" "$1" mib e store_mib
    judge_ycsb "$1" "$2"
}

case_ycsb() { compare_ycsb 1K "1 KiB" "${large[@]}"; }
case_ycsb-small() { compare_ycsb 100 "100 bytes" "${small_values[@]}"; }

# ---- Bursts ----

# Usage: run_burst RUN ENGINE SECONDS [SWITCH...]
run_burst() {
    (($3)) || return 0
    measure "burst-$1" "$2" "${large[@]}" "burst_s=$3" "${@:4}" load burst
    sed -n 's/^second //p' "$results/burst-$1.txt" >"$1"
    plotted+=("$1")
    heading bursts Engine Seconds p50 p99 p99.9 Worst "Seconds with a stall"
    row bursts "$1" "$3" "$(ms "burst-$1" p50_us)" "$(ms "burst-$1" p99_us)" \
        "$(ms "burst-$1" p999_us)" "$(ms "burst-$1" max_us)" \
        "$(calc 0 "$(figure "burst-$1" burst stalled_seconds)")"
}

# Usage: judge_p99 RUN PEERS_RUN CASE
judge_p99() {
    local lower

    [[ -e $1 && -e $2 ]] || return 0
    lower=$(ratio "burst-$2" "burst-$1" burst p99_us)
    judge "Bursty writes: $3" "$(ms "burst-$1" p99_us), $(factor "$lower") lower than RocksDB's" \
        "10 × lower" "$lower >= 10"
}

case_burst() {
    local plotted=() seconds=${BURST_SHALEFS:-600} stalls
    local logged=shalefs-with-values-in-the-log

    run_burst shalefs shalefs "$seconds"
    run_burst "$logged" logged "${BURST_LOGGED:-60}"
    run_burst shalefs-without-SILK shalefs "${BURST_NO_SILK:-30}" silk=off
    run_burst RocksDB rocksdb "${BURST_ROCKSDB:-60}"
    run_burst RocksDB-with-blobs blobdb "${BURST_BLOBDB:-0}"
    run_burst LevelDB leveldb "${BURST_LEVELDB:-0}"
    run_burst no-engine floor "${BURST_FLOOR:-10}"
    gnuplot -e "svg='$results/latency.svg'; runs='${plotted[*]}'" "$here/latency.gnuplot"
    run_burst shalefs-polling shalefs "${BURST_POLLING:-30}" poll_ns=1G
    run_burst RocksDB-polling rocksdb "${BURST_POLLING:-30}" poll_ns=1G

    [[ -e shalefs ]] || return 0
    stalls=$(calc 0 "$(figure burst-shalefs burst stalled_seconds)")
    judge "Bursty writes: stalls of 100 ms" "in $stalls of $seconds seconds" "none in 10 minutes" \
        "$stalls == 0 && $seconds >= 600"
    judge_p99 shalefs RocksDB p99
    judge_p99 "$logged" RocksDB "p99, values in the log"
    judge_p99 shalefs-polling RocksDB-polling "p99, with a client that never sleeps"
}

# ---- Each technique, on and off ----

readonly small=(memory=16M "data=$(scaled 64)M" "written=$(scaled 192)M")

# Single runs differ by more than the target allows, so it takes turns and sums the times.
case_silk() {
    local round state run cost
    local -A seconds=([off]=0 [on]=0)

    for ((round = 1; round <= ${ROUNDS:-3}; round++)); do
        for state in off on; do
            run=silk-$state-$round
            measure "$run" shalefs memory=32M "data=$(scaled 128)M" "written=$(scaled 384)M" \
                "silk=$state" load uniform
            effect "Uniform updates, 1 KiB: SILK $state, round $round" "$run" uniform
            seconds[$state]=$(calc 3 "${seconds[$state]} + $(figure "$run" uniform seconds)")
        done
    done
    cost=$(calc 1 "100 - 100 * ${seconds[off]} / ${seconds[on]}")
    judge "SILK's cost in throughput" "$cost%" "at most 7%" "$cost <= 7"
}

# Usage: run_triad WORKLOAD TITLE PART [SETTING...]
# Accordion is off, as it would do some of the same work.
run_triad() {
    measure "triad-$1-$3" shalefs "${small[@]}" value=255 accordion=off "${triad_off[@]}" "${@:4}" \
        load "$1"
    effect "$2 updates, 255 bytes: TRIAD $3" "triad-$1-$3" "$1"
}

case_triad() {
    local fewer

    run_triad hot Skewed off
    run_triad hot Skewed MEM triad_mem=on
    run_triad hot Skewed LOG triad_log=on
    run_triad hot Skewed on "${triad_off[@]/off/on}"
    fewer=$(ratio triad-hot-off triad-hot-on hot tree_mib)
    judge "TRIAD, skewed: flushed and compacted" \
        "$(factor "$fewer") fewer bytes ($(saved triad-hot-on triad-hot-off hot "$count")% in all)" \
        "4 × fewer" "$fewer >= 4"
    run_triad uniform Uniform off
    run_triad uniform Uniform on "${triad_off[@]/off/on}"
    fewer=$(saved triad-uniform-on triad-uniform-off uniform tree)
    judge "TRIAD, uniform: flushed and compacted" "$fewer% fewer bytes" "30% fewer" "$fewer >= 30"
}

# Writers at full speed pile level 0 up anyway, so these keep a pace that compaction can follow.
case_overlap() {
    local paced=("data=$(scaled 24)M" peak_rate=20000 valley_rate=20000 "burst_s=$(scaled 12)")
    local fewer

    run_triad burst "Paced uniform" off "${paced[@]}"
    run_triad burst "Paced uniform" DISK "${paced[@]}" triad_disk=on
    fewer=$(saved triad-burst-DISK triad-burst-off burst tree)
    judge "TRIAD-DISK, paced uniform: flushed and compacted" "$fewer% fewer bytes" "5% fewer" "$fewer >= 5"
}

case_accordion() {
    local policy fewer in_all speed

    for policy in off basic eager adaptive; do
        measure "accordion-$policy" shalefs "${small[@]}" value=100 "${triad_off[@]}" \
            "accordion=$policy" load zipfian
        effect "Zipfian updates, 100 bytes: Accordion $policy" "accordion-$policy" zipfian
    done
    fewer=$(saved accordion-adaptive accordion-off zipfian tree)
    in_all=$(saved accordion-adaptive accordion-off zipfian "$count")
    speed=$(ratio accordion-adaptive accordion-off zipfian rate)
    judge "Accordion: bytes written" "$in_all% fewer ($fewer% without the log)" "25% fewer" "$in_all >= 25"
    judge "Accordion: rate" "$(factor "$speed")" "no slower" "$speed >= 1"
}

case_prefetch() {
    local state speed

    for state in off on; do
        measure "prefetch-$state" logged "${large[@]}" "prefetch=$state" load e
        effect "YCSB E, 1 KiB in the log: prefetch $state" "prefetch-$state" e
    done
    speed=$(ratio prefetch-on prefetch-off e rate)
    judge "Prefetch: YCSB E" "$(factor "$speed") as fast" "2 × as fast" "$speed >= 2"
}

# ---- Through the mount ----

# The kernel is taken to hold every inode, as it does unless memory is short.
case_crowd() {
    local files peak allowed kept emptied new

    files=$(scaled 1000000)
    echo "Running crowd" >&2
    mkfs.shalefs store >/dev/null
    start_daemon memory=64M
    crowd mnt/crowd "$files" >"$results/crowd.txt"
    peak=$(awk '$1 == "VmHWM:" { printf "%.1f", $2 / 1024 }' "/proc/$daemon/status")
    stop_daemon
    rm -r store

    allowed=$(calc 1 "64 + 32 + 32 * $files / 2^20")
    judge "$files files in a directory: peak memory" "$peak MiB" "at most $allowed MiB" "$peak <= $allowed"
    kept=$(calc 0 "100 * $(figure crowd tenth10 rate) / $(figure crowd tenth1 rate)")
    judge "The last tenth's rate" "$(rate crowd tenth10), $kept% of the first's" "80%" "$kept >= 80"
    emptied=$(figure crowd emptied median_us)
    new=$(figure crowd new median_us)
    judge "Listing it once emptied" \
        "$emptied µs (at first $(figure crowd emptied first_us) µs); a new one $new µs" \
        "as quick, within a half" "$emptied <= 1.5 * $new"
}

# ---- Running ----

chosen=("${@:2}")
((${#chosen[@]})) || chosen=("${cases[@]}")
for name in "${chosen[@]}"; do
    [[ " ${cases[*]} " == *" $name "* ]] || {
        echo "There is no case named $name. The cases are: ${cases[*]}" >&2
        exit 2
    }
done

results=$(realpath "$1")/bench/results
rm -rf "$results"
mkdir -p "$results"
enter_work_dir "$1"
if [[ $count == device && ! -e /sys/dev/block/$(stat -c %Hd:%Ld .)/stat ]]; then
    echo "$work is on no block device: set TMPDIR, or COUNT=own to count by process" >&2
    exit 2
fi

for name in "${chosen[@]}"; do
    "case_$name"
done
for table in engines bursts techniques targets; do
    [[ ! -e $results/$table.md ]] || { echo && cat "$results/$table.md"; }
done
echo
echo "The tables and all figures are in $results" >&2
((missed == 0))
