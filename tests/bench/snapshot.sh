#!/bin/bash
# Usage: [PERCENT=100] [ROUNDS=3] [SNAPSHOTS=100] tests/bench/snapshot.sh BUILD_DIR [CASE...]
# Measures what snapshots cost, and fails if a target is missed. docs/snapshots.md gives the method.
# PERCENT scales the sizes. At 100 it needs about 4 GiB in $TMPDIR (by default /var/tmp).
set -euo pipefail
shopt -s inherit_errexit
export LC_ALL=C
# shellcheck source=tests/bench/table.sh
source "$(dirname "$0")/table.sh"

readonly snapshots=${SNAPSHOTS:-100}
readonly cases=(create kept)

ms() { echo "$(quotient "$1" 1000 2) ms"; }

# ---- Creating one ----

# The mean time of appending a block to a file of the host and syncing it.
host_fsync_us() {
    local took

    took=$(time_us dd if=/dev/zero of=appended bs=4k count=500 oflag=sync status=none)
    rm appended
    echo $((took / 500))
}

# Starts the program and reaches the daemon, as a create does, and is then refused.
round_trip() { ! shalefs snapshot delete mnt absent 2>/dev/null; }

# Usage: time_creates FILES
# Sets `create_us`. Each snapshot follows a small change, or there would be nothing to keep.
time_creates() {
    local round creates=() trips=()

    new_store ""
    populate mnt/files "$1"
    sync mnt
    rest
    for ((round = 0; round < 10 * rounds + 1; round++)); do
        echo "$round" >mnt/note
        sync mnt/note
        sleep 0.05
        trips+=("$(time_us round_trip)")
        creates+=("$(time_us shalefs snapshot create mnt "$round")")
    done
    create_us=$(($(median "${creates[@]}") - $(median "${trips[@]}")))
    end_store
}

case_create() {
    local many fsync_us create_us few_us

    many=$(scaled 1000000)
    fsync_us=$(host_fsync_us)
    report "An append with fsync on the host" "$(ms "$fsync_us")"
    time_creates 1000
    few_us=$create_us
    report "Creating a snapshot of 1000 files" \
        "$(ms "$few_us"), $(quotient "$few_us" "$fsync_us" 1) fsyncs" "at most 10 fsyncs" \
        $((few_us <= 10 * fsync_us))
    time_creates "$many"
    report "  of $many files" "$(ms "$create_us"), $(share "$create_us" "$few_us") of that" \
        "at most 150%" $((2 * create_us <= 3 * few_us))
}

# ---- Keeping many ----

file_bytes=$(scaled_mib 512) file_count=$(scaled 50000)
readonly file_bytes file_count

# Usage: make_aged_store with|without
# Before each snapshot a hundredth of the large file is overwritten, and of the small ones replaced.
make_aged_store() {
    local turn

    new_store ""
    write_file mnt/file "$file_bytes"
    for ((turn = 0; turn < 100; turn++)); do
        populate "mnt/old-$turn" $((file_count / 100))
    done
    for ((turn = 0; turn < snapshots; turn++)); do
        "${overwrite[@]}" --bs=4k --io_size=$((file_bytes / 100))
        rm -r "mnt/old-$((turn % 100))"
        populate "mnt/old-$((turn % 100))" $((file_count / 100))
        [[ $1 == without ]] || shalefs snapshot create mnt "$turn"
    done
    stop_daemon
    mv store "$1"
}

# Usage: fio_us COMMAND...
# By fio's own clock, since it takes long to start.
fio_us() {
    "$@"
    awk -F';' '{ print 1000 * ($9 + $50) }' fio.out
}

read_files() { tar -cf - -C mnt --exclude=./file . | wc -c >/dev/null; }
create_files() { populate mnt/new "$file_count" && sync mnt; }
delete_files() { rm -r mnt/old-* && sync mnt; }

# Each prints its time.
job_read-files() { time_us read_files; }
job_read-large() { fio_us read_file mnt/file; }
job_overwrite() { fio_us "${overwrite[@]}" --bs=4k --io_size=$((file_bytes / 2)) --end_fsync=1; }
job_overwrite-warm() { job_overwrite >/dev/null && job_overwrite; }
job_write-large() { fio_us write_file mnt/fresh "$file_bytes"; }
job_create() { time_us create_files; }
job_delete() { time_us delete_files; }

readonly jobs=(read-files read-large overwrite overwrite-warm write-large create delete)
declare -A times

# Usage: time_jobs with|without
# On a copy, so that each round starts from the same store, with cold caches.
time_jobs() {
    local job

    cp -a "$1" store
    sync -f store
    start_daemon
    shalefs gc mnt >/dev/null
    for job in "${jobs[@]}"; do
        remount
        times[$1 $job]+=" $("job_$job")"
    done
    end_store
}

median_us() {
    local all

    read -ra all <<<"${times[$1]}"
    median "${all[@]}"
}

case_kept() {
    local round job with without

    make_aged_store without
    make_aged_store with
    for ((round = 0; round < rounds; round++)); do
        time_jobs without
        time_jobs with
    done
    for job in "${jobs[@]}"; do
        with=$(median_us "with $job")
        without=$(median_us "without $job")
        report "Speed with $snapshots snapshots, against none: $job" \
            "$(share "$without" "$with"): $((with / 1000)) against $((without / 1000)) ms" \
            "at least 95%" $((100 * without >= 95 * with))
    done
    rm -r with without
}

run_cases "$@"
