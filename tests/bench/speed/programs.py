"""Real programs as workloads: everyday commands on a source tree, SQLite, a build and PostgreSQL.
"""
import os
import re
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from subjects import Floor, Subject, Word, run
from workloads import Rows

PROJECT = Path(__file__).resolve().parents[3]
COMMITS = 4000


def seconds(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


def git_command(fs: Subject) -> list[Word]:
    """With settings of its own, under which any user may clone root's repository."""
    settings = fs.setup.scratch / "gitconfig"
    settings.write_text("[user]\nname = bench\nemail = bench@localhost\n"
                        "[gc]\nauto = 0\n[safe]\ndirectory = *\n")
    return ["env", f"HOME={fs.setup.scratch}", f"GIT_CONFIG_GLOBAL={settings}", "git"]


def headers_repository(fs: Subject) -> Path:
    repository = fs.setup.scratch / "include.git"
    if not repository.exists():
        git = [*git_command(fs), f"--git-dir={repository}"]
        run(*git, "init", "--bare")
        run(*git, "--work-tree=/usr/include", "add", "--all")
        run(*git, "--work-tree=/usr/include", "commit", "--message=headers")
        run(*git, "repack", "-a", "-d")
    return repository


def source_tree(fs: Subject) -> Rows:
    git, repository, tree = git_command(fs), headers_repository(fs), fs.work / "tree"
    files = run(*git, f"--git-dir={repository}", "ls-files").count("\n")
    status = [*git, "-C", tree, "status"]

    def files_per_second(command: list[Word], durable: bool = False) -> float:
        elapsed = seconds(lambda: fs.run(*command))
        return files / (elapsed + (seconds(fs.settle) if durable else 0))

    def go_cold(*program: Word) -> None:
        fs.go_cold()
        fs.run(*program, "--version")  # pages it back in

    fs.settle()
    yield "git-clone", files_per_second([*git, "clone", "--no-hardlinks", repository, tree], True)
    time.sleep(1)  # git compares the contents of files that are as new as its index
    fs.run(*status)
    go_cold(*git)
    yield "git-status-cold", files_per_second(status)
    yield "git-status-warm", files_per_second(status)
    go_cold("grep")
    yield "grep-cold", files_per_second(["grep", "-rc", "include", tree])
    go_cold("cp")
    yield "copy-tree-cold", files_per_second(["cp", "-a", tree, fs.work / "copy"], True)
    go_cold("rm")
    yield "rm-tree-cold", files_per_second(["rm", "-rf", tree], True)


def build(fs: Subject) -> Rows:
    """This project, unoptimised so that the compiler does not hide the filesystem."""
    source = fs.work / "source"
    shutil.copytree(PROJECT, source, ignore=shutil.ignore_patterns("build", ".git"))
    jobs = f"-j{os.cpu_count()}"
    yield "build", 1000 * seconds(lambda: run("make", "-C", source, jobs, "CFLAGS=-O0"))


def sqlite(fs: Subject) -> Rows:
    script = fs.setup.scratch / "commits.sql"
    script.write_text("pragma journal_mode=wal; pragma synchronous=full; create table t(v);\n"
                      + "insert into t values(randomblob(200));\n" * COMMITS)
    yield "sqlite", COMMITS / seconds(lambda: fs.run("sqlite3", fs.work / "db", f".read {script}"))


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
    fs.keep_contents()
    yield from source_tree(fs)
    if not isinstance(fs, Floor):  # its commits would wait for no disk
        yield from sqlite(fs)


def group_heavy(fs: Subject) -> Rows:
    if not isinstance(fs, Floor) and not fs.as_user:  # PostgreSQL has a user of its own
        yield from build(fs)
        yield from pgbench(fs)
