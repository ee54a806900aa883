"""The workloads. A group runs on one fresh filesystem, and yields a figure for each of its rows.

Rows that write include making the data durable. Cold rows follow a remount and a drop of the page
cache.
"""
import json
import math
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from subjects import CACHED_MIB, TIME_LIMIT_S, Floor, Shalefs, Subject, run, touch_free_memory

Rows = Iterator[tuple[str, float]]
FILES = 20_000


def files_per_second(fs: Subject, verb: str, durable: bool = False) -> float:
    files = round(FILES * fs.scale)
    start = time.monotonic()
    count = fs.smallfiles(verb, fs.work, files)
    if durable:
        fs.settle()
    if count != files:
        sys.exit(f"{verb} saw {count:.0f} files, not {files}")
    return count / (time.monotonic() - start)


def shortened(fs: Subject, amount: int) -> int:
    """A length of time or of data that a small subject cuts down, and a large one keeps."""
    return math.ceil(amount * min(fs.scale, 1))


def fio_command(fs: Subject, flags: str) -> list[str]:
    return ["fio", "--name=job", f"--directory={fs.work}", "--fallocate=none",
            "--group_reporting", "--output-format=json", *flags.split()]


def fio(fs: Subject, flags: str) -> float:
    report = fs.run(*fio_command(fs, flags))
    job = json.loads(report[report.index("{"):])["jobs"][0]
    return float(job["read"]["iops"] + job["write"]["iops"])


def headers_archive(fs: Subject) -> Path:
    archive = fs.setup.scratch / "include.tar"
    if not archive.exists():
        run("tar", "cf", archive, "-C", "/usr", "include")
    return archive


def group_files(fs: Subject) -> Rows:
    yield "create", files_per_second(fs, "create", durable=True)
    fs.go_cold()
    yield "walk-cold", files_per_second(fs, "walk")
    fs.go_cold()
    yield "read-cold", files_per_second(fs, "read")
    files_per_second(fs, "read")
    yield "read-warm", files_per_second(fs, "read")
    start = time.monotonic()
    yield "delete", files_per_second(fs, "delete", durable=True)
    fs.return_space()
    yield "delete-freed", FILES * fs.scale / (time.monotonic() - start)


def group_mail(fs: Subject) -> Rows:
    yield "mail-1", fs.smallfiles("mail", fs.work, 1)
    fs.smallfiles("delete", fs.work)
    fs.settle()
    yield "mail-8", fs.smallfiles("mail", fs.work, 8)


def group_fio(fs: Subject) -> Rows:
    large = f"--filename=data --bs=1M --runtime={round(8000 * fs.scale)}ms"
    runtime = f"--runtime={shortened(fs, 2000)}ms"
    yield "seq-write", fio(fs, f"--rw=write {large} --size={round(1024 * fs.scale)}M --end_fsync=1")
    size = "--size=" + fs.run("stat", "--format=%s", fs.work / "data").strip()
    small = f"--filename=data --bs=4k {size} {runtime} --randrepeat=0"
    fs.go_cold()
    yield "seq-read-cold", fio(fs, f"--rw=read {large} {size}")
    for jobs in (1, 8):
        fs.go_cold()
        yield f"rand-read-{jobs}", fio(fs, f"--rw=randread {small} --numjobs={jobs}")
    yield "rand-write", fio(fs, f"--rw=randwrite {small} --io_size={shortened(fs, 256)}M "
                                "--end_fsync=1")
    yield "rand-write-fsync-1", fio(fs, f"--rw=randwrite {small} --fsync=1")
    own_files = f"--size={shortened(fs, 32)}M --numjobs=8"  # FUSE serialises one file's fsyncs
    fio(fs, f"--rw=write --bs=1M {own_files} --end_fsync=1")
    yield "rand-write-fsync-8", fio(fs, f"--rw=randwrite --bs=4k {own_files} --fsync=1 {runtime}")
    fs.run("rm", fs.work / "data")
    fs.settle()
    touch_free_memory(shortened(fs, CACHED_MIB))
    yield "append-4k", fio(fs, f"--filename=log --rw=write --bs=4k --size={shortened(fs, 512)}M "
                               "--end_fsync=1 --runtime=4")


def group_untar(fs: Subject) -> Rows:
    if isinstance(fs, Floor):
        return  # it has no links
    archive = headers_archive(fs)
    count = run("tar", "tf", archive).count("\n")
    fs.settle()
    start = time.monotonic()
    fs.run("tar", "xf", archive, "-C", fs.work)
    fs.settle()
    yield "untar", count / (time.monotonic() - start)


def group_burst(fs: Subject) -> Rows:
    """Small durable writes, timed while another process writes bursts of 512 MiB."""
    mib, seconds = shortened(fs, 512), shortened(fs, 10)
    flags = (f"--rw=write --bs=1M --size={mib}M --fsync={mib} --thinktime={shortened(fs, 1000)}ms "
             f"--thinktime_blocks={mib} --time_based --runtime={seconds}")
    command = [*fs.as_user, *fio_command(fs, flags)]
    with subprocess.Popen(command, cwd=fs.setup.scratch, stdout=subprocess.DEVNULL) as bursts:
        p99_ms = fs.smallfiles("probe", fs.work, seconds)
        if bursts.wait(TIME_LIMIT_S):
            sys.exit("the burst writer failed")
    yield "burst-p99", p99_ms


def group_idle(fs: Subject) -> Rows:
    """What a mount does in ten seconds, once it has tidied up after some work."""
    if not isinstance(fs, Shalefs):
        return
    files_per_second(fs, "create", durable=True)
    time.sleep(10)
    cpu_ns, written = fs.cpu_ns(), fs.proc_field("io", "write_bytes")
    time.sleep(10)
    yield "idle-cpu", (fs.cpu_ns() - cpu_ns) / 1e6
    yield "idle-writes", (fs.proc_field("io", "write_bytes") - written) / 1024
