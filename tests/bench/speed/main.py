#!/usr/bin/env python3
"""Measures shalefs beside the host filesystem, btrfs, FUSE peers and the FUSE floor, in one run.

Each figure is the median of interleaved rounds. Needs root, to drop the page cache. Works under
$TMPDIR (by default /var/tmp), writes speed.md, speed.json and speed.svg to BUILD/bench, and exits
with 1 if a target is missed.
"""
import argparse
import os
import random
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import report
import workloads
from programs import group_heavy, group_programs
from subjects import SUBJECTS, Setup, Shalefs, Subject, mount_image, run

GROUPS: dict[str, Callable[[Subject], workloads.Rows]] = {
    "files": workloads.group_files, "mail": workloads.group_mail, "fio": workloads.group_fio,
    "untar": workloads.group_untar, "burst": workloads.group_burst, "idle": workloads.group_idle,
    "programs": group_programs, "heavy": group_heavy,
}
USUAL_GROUPS = ["files", "mail", "fio", "untar", "programs", "burst"]
USUAL_SUBJECTS = ["host", "floor", "pinned", "bindfs", "gocryptfs", "btrfs", "shalefs", "user",
                  "writethrough", "encrypted"]
IN_NAMESPACE = "SHALEFS_BENCH_NAMESPACE"


def measure_once(group: str, name: str, setup: Setup, samples: report.Samples) -> None:
    fs = SUBJECTS[name](setup.scratch / name, setup)
    fs.mount()
    try:
        fs.prepare()
        for row, figure in GROUPS[group](fs):
            samples.setdefault(row, {}).setdefault(name, []).append(figure)
            if name == "shalefs" and isinstance(fs, Shalefs) and report.ROWS[row].target:
                samples[row].setdefault(report.OWN, []).append(100 * fs.take_own_share())
    finally:
        fs.unmount()
    shutil.rmtree(setup.scratch / name)
    if isinstance(fs, Shalefs):
        peaks = samples.setdefault("peak-memory", {})
        peaks[name] = [max([fs.peak_kib / 1024, *peaks.get(name, [])])]


def open_fuse_to_users(scratch: Path, cleanup: ExitStack) -> None:
    """Covers /dev/fuse with a device of the usual mode. Call it in a private mount namespace."""
    devices = scratch / "dev"
    devices.mkdir()
    run("mount", "-t", "tmpfs", "none", devices)
    cleanup.callback(run, "umount", devices)
    run("mknod", "--mode=666", devices / "fuse", "c", 10, 229)
    run("mount", "--bind", devices / "fuse", "/dev/fuse")
    cleanup.callback(run, "umount", "/dev/fuse")


def make_journalled_host(scratch: Path, cleanup: ExitStack) -> Path:
    """Mounts an ext4 as most machines have it: with a journal, and without `discard`."""
    image, host = scratch / "host.img", scratch / "host"
    host.mkdir()
    run("fallocate", "--length", "24G", image)
    run("mkfs.ext4", "-q", "-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=0", image)
    mount_image(image, host, "nodiscard")
    cleanup.callback(run, "umount", host)
    return host


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, metavar="BUILD", help="where the programs are")
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=USUAL_GROUPS)
    parser.add_argument("--subjects", nargs="+", choices=SUBJECTS, default=USUAL_SUBJECTS)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--options", default="", help="mount options for shalefs")
    parser.add_argument("--journalled", action="store_true",
                        help="put every subject on a journalled ext4 in an image")
    args = parser.parse_args()
    if os.geteuid():
        parser.error("only root can drop the page cache; use sudo")
    return args


def main() -> int:
    args = parse_arguments()
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    must_open_fuse = "user" in args.subjects and not os.stat("/dev/fuse").st_mode & stat.S_IWOTH
    if must_open_fuse and IN_NAMESPACE not in os.environ:
        os.execvpe("unshare", ["unshare", "--mount", sys.executable, "-B", *sys.argv],
                   os.environ | {IN_NAMESPACE: "1"})
    scratch = Path(tempfile.mkdtemp(prefix="shalefs-bench.", dir=os.getenv("TMPDIR", "/var/tmp")))
    scratch.chmod(0o755)  # for the other users
    samples: report.Samples = {}
    with ExitStack() as cleanup:
        cleanup.callback(run, "rm", "-rf", "--one-file-system", scratch)
        if must_open_fuse:
            open_fuse_to_users(scratch, cleanup)
        host = make_journalled_host(scratch, cleanup) if args.journalled else scratch
        setup = Setup(args.build.resolve(), host, args.options)
        for group in args.groups:
            for number in range(args.rounds):
                print(f"{group}, round {number + 1} of {args.rounds}", file=sys.stderr)
                # Removing one subject's files can slow the disk for the next.
                for name in random.sample(args.subjects, len(args.subjects)):
                    measure_once(group, name, setup, samples)

    table = report.table(samples, args.subjects + [report.OWN] * ("shalefs" in args.subjects))
    print(table, end="")
    (setup.build / "bench/speed.md").write_text(table)
    report.write_json(samples, setup.build / "bench/speed.json")
    report.write_chart(samples, setup.build / "bench/speed.svg")
    return any(report.misses_of(samples, row) for row in samples)


if __name__ == "__main__":
    sys.exit(main())
