#!/bin/bash
# Usage: tests/coverage.sh BUILD_DIR
# Reports by folder what the tests of that build have reached, and writes a page for each file.
set -euo pipefail
cd "$(dirname "$0")/.."

readonly report=$1/report

mkdir -p "$report"
gcovr -j "$(nproc)" --root . --exclude tests/ --exclude-lines-by-pattern '\s*assert\(.*' \
    --csv "$report/files.csv" --html-details "$report/index.html" "$1/obj"

awk -F, '
    function add(name) { lines[name] += $2; run[name] += $3; forks[name] += $5; taken[name] += $6 }
    NR > 1 { sub("/[^/]*$", "", $1); add($1); add("whole") }
    END {
        for (name in lines)
            printf "%-8s %6d lines, %5.1f%% run; %6d branches, %5.1f%% taken\n", name,
                lines[name], 100 * run[name] / lines[name], forks[name], 100 * taken[name] / forks[name]
    }' "$report/files.csv" | sort
echo "Each line is in $report/index.html"
