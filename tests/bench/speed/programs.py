"""Real programs as workloads: git, a build, SQLite and PostgreSQL."""
import os
import re
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from subjects import Floor, Subject, run
from workloads import Rows, headers_archive

PROJECT = Path(__file__).resolve().parents[3]
COMMITS = 2000


def seconds(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


def git_status(fs: Subject) -> Rows:
    run("tar", "xf", headers_archive(fs), "-C", fs.work)
    git = ("git", "-C", fs.work / "include", "-c", "user.name=bench", "-c", "user.email=",
           "-c", "gc.auto=0")
    run(*git, "init")
    run(*git, "add", ".")
    run(*git, "commit", "-qm", "headers")
    run(*git, "status")
    fs.go_cold()
    run("git", "--version")
    yield "git-status-cold", 1000 * seconds(lambda: run(*git, "status"))
    yield "git-status-warm", 1000 * seconds(lambda: run(*git, "status"))


def build(fs: Subject) -> Rows:
    """This project, unoptimised so that the compiler does not hide the filesystem."""
    source = fs.work / "source"
    shutil.copytree(PROJECT, source, ignore=shutil.ignore_patterns("build", ".git"))
    jobs = f"-j{os.cpu_count()}"
    yield "build", 1000 * seconds(lambda: run("make", "-C", source, jobs, "CFLAGS=-O0"))


def sqlite(fs: Subject) -> Rows:
    script = fs.setup.scratch / "commits.sql"
    script.write_text("create table t(v);\n" + "insert into t values(randomblob(200));\n" * COMMITS)
    yield "sqlite", COMMITS / seconds(lambda: run("sqlite3", fs.work / "db", f".read {script}"))


def pgbench(fs: Subject) -> Rows:
    """The server listens only on a socket in its own directory."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    home, sockets = fs.work / "postgres", fs.dir.parent / "sockets"
    for directory in (home, sockets):
        directory.mkdir()
        shutil.chown(directory, "postgres")

    def call(program: str, *words: str | Path) -> str:
        return run("runuser", "-u", "postgres", "--", programs / program, *words, cwd=sockets)

    call("initdb", "--no-sync", "-D", home)
    call("pg_ctl", "start", "-D", home, "-l", sockets / "log",
         "-o", f"-c listen_addresses= -k {sockets}")
    try:
        call("pgbench", "-h", sockets, "-i", "-s", "10", "postgres")
        report = call("pgbench", "-h", sockets, "-c", "4", "-T", "8", "postgres")
    finally:
        call("pg_ctl", "stop", "-D", home)
    yield "pgbench", float(re.findall(r"tps = ([\d.]+)", report)[0])


def group_programs(fs: Subject) -> Rows:
    if not isinstance(fs, Floor):  # it keeps no contents
        for program in (git_status, build, sqlite, pgbench):
            yield from program(fs)
