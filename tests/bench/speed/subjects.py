"""The filesystems under test. Each lives in a directory of its own, and serves `dir`."""
import mmap
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path

Word = str | int | Path
TIME_LIMIT_S = 1800
CACHED_MIB = 1280  # more than any row brings into the page cache


def run(*command: Word, cwd: Path | None = None) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, cwd=cwd, capture_output=True, text=True, timeout=TIME_LIMIT_S)
    if done.returncode:
        sys.exit(f"{' '.join(words)}: {done.stderr.strip()}")
    return done.stdout


def write_key(home: Path) -> Path:
    key = home / "key"
    key.write_text(os.urandom(32).hex())
    return key


def is_mounted(path: Path) -> bool:
    """Unlike os.path.ismount(), this also sees a mount that only its user may enter."""
    return subprocess.run(["findmnt", "--nocanonicalize", "--mountpoint", path],
                          stdout=subprocess.DEVNULL).returncode == 0


def mount_image(image: Path, where: Path, options: str) -> None:
    """The loop device does direct I/O, so that the host caches nothing a second time."""
    device = run("losetup", "--find", "--show", "--direct-io=on", image).strip()
    try:
        run("mount", "-o", options, device, where)
    finally:
        run("losetup", "--detach", device)  # the kernel waits with that until the unmount


def touch_free_memory(mib: float) -> None:
    """A hypervisor may take a guest's free pages back, and the next use of each then costs it a
    fault. That slows a cold read threefold, or not at all, by which pages it happens to get."""
    mmap.mmap(-1, round(mib * 2**20), mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


@dataclass(frozen=True)
class Setup:
    build: Path
    scratch: Path
    options: str  # for mounting shalefs


class Subject:
    """The host filesystem itself."""

    scale: float = 1  # of the data that the workloads use; below 1, of their time too
    as_user: tuple[str, ...] = ()  # goes before the daemon and each command that uses it

    def __init__(self, home: Path, setup: Setup) -> None:
        self.setup = setup
        self.backing, self.dir = home / "backing", home / "mnt"
        self.work = self.dir / "work"
        self.dir.mkdir(parents=True)
        self.format()

    def format(self) -> None:
        pass

    def mount(self) -> None:
        pass

    def unmount(self) -> None:
        pass

    def run(self, *command: Word) -> str:
        return run(*self.as_user, *command, cwd=self.setup.scratch)

    def prepare(self) -> None:
        self.run("mkdir", self.work)
        self.settle()
        touch_free_memory(CACHED_MIB * self.scale)

    def settle(self) -> None:
        self.run("sync", self.dir)
        run("sync", "-f", self.dir.parent)

    def return_space(self) -> None:
        """Returns once the room of all deleted files is free for others."""
        self.settle()

    def remount(self) -> None:
        self.unmount()
        self.mount()

    def go_cold(self) -> None:
        self.settle()
        self.remount()
        Path("/proc/sys/vm/drop_caches").write_text("3")
        run("sync", self.dir.parent)
        self.smallfiles("walk", self.setup.build / "bench")  # pages the tool back in
        touch_free_memory(CACHED_MIB * self.scale)

    def keep_contents(self) -> None:
        """For work that reads back what it wrote."""

    def smallfiles(self, verb: str, where: Path, *more: Word) -> float:
        return float(self.run(self.setup.build / "bench/speed/smallfiles", verb, where, *more))


class Btrfs(Subject):
    def format(self) -> None:
        run("fallocate", "--length", "8G", self.backing)
        run("mkfs.btrfs", "--quiet", "--nodiscard", "--metadata", "single", self.backing)

    def mount(self) -> None:
        mount_image(self.backing, self.dir, "noatime")

    def unmount(self) -> None:
        run("umount", self.dir)

    def settle(self) -> None:
        run("sync", "-f", self.dir)


class Daemon(Subject):
    daemon: "subprocess.Popen[bytes]"

    def command(self) -> list[Word]:
        raise NotImplementedError

    def mount(self) -> None:
        words = [str(word) for word in (*self.as_user, *self.command())]
        # In a session of its own, as when it detaches, since the kernel may schedule by session.
        self.daemon = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
                                       start_new_session=True)
        while not is_mounted(self.dir):
            if self.daemon.poll() is not None:
                sys.exit(f"{self.command()[0]} did not mount")
            time.sleep(0.02)

    def unmount(self) -> None:
        run("umount", self.dir)
        self.daemon.wait(TIME_LIMIT_S)


class Floor(Daemon):
    switches: tuple[str, ...] = ()

    def command(self) -> list[Word]:
        return ["env", *self.switches, self.setup.build / "bench/speed/floorfs", self.dir]

    def remount(self) -> None:
        pass  # it keeps its names in memory

    def keep_contents(self) -> None:
        self.unmount()
        self.switches += ("KEEP=1",)
        self.mount()
        self.prepare()


class PinnedFloor(Floor):
    """The floor and its clients on one core, which is the limit for one request after another."""

    switches = ("SPIN_US=0",)
    as_user = ("taskset", "--cpu-list", str(min(os.sched_getaffinity(0))))


class Bindfs(Daemon):
    def format(self) -> None:
        self.backing.mkdir()

    def command(self) -> list[Word]:
        return ["bindfs", "-f", "--multithreaded", self.backing, self.dir]


class Fuse2fs(Daemon):
    def format(self) -> None:
        run("mkfs.ext4", "-q", "-O", "^has_journal", self.backing, "8G")

    def command(self) -> list[Word]:
        return ["fuse2fs", self.backing, self.dir, "-f"]


class Shalefs(Daemon):
    peak_kib = 0  # of its daemons that have ended
    ticks = (0, 0)  # of this daemon in its own code and in the kernel, at the last look

    def format(self) -> None:
        self.run(self.setup.build / "mkfs.shalefs", self.backing)

    def command(self) -> list[Word]:
        return [self.setup.build / "shalefs", "mount", "-f", "-o", self.setup.options,
                self.backing, self.dir]

    def unmount(self) -> None:
        self.peak_kib = max(self.peak_kib, self.proc_field("status", "VmHWM"))
        self.run(self.setup.build / "shalefs", "umount", self.dir)
        self.daemon.wait(TIME_LIMIT_S)
        self.ticks = (0, 0)

    def return_space(self) -> None:
        self.run(self.setup.build / "shalefs", "gc", self.dir)
        self.settle()

    def proc_field(self, file: str, name: str) -> int:
        text = Path(f"/proc/{self.daemon.pid}/{file}").read_text()
        return int(text.partition(f"{name}:")[2].split()[0])

    def take_own_share(self) -> float:
        """The share of the daemon's CPU time that was not the kernel's, since it was last asked."""
        fields = Path(f"/proc/{self.daemon.pid}/stat").read_text().rpartition(")")[2].split()
        before, self.ticks = self.ticks, (int(fields[11]), int(fields[12]))
        own, kernel = self.ticks[0] - before[0], self.ticks[1] - before[1]
        return own / max(1, own + kernel)

    def cpu_ns(self) -> int:
        tasks = Path(f"/proc/{self.daemon.pid}/task").iterdir()
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks)


class Writethrough(Shalefs):
    def command(self) -> list[Word]:
        return [*super().command(), "-o", "cache=writethrough"]


class User(Shalefs):
    """An ordinary user makes, mounts and uses the store, with copies of the programs."""

    ID = 65534
    as_user = ("setpriv", f"--reuid={ID}", f"--regid={ID}", "--clear-groups")

    def format(self) -> None:
        home = self.dir.parent
        for program in ("shalefs", "mkfs.shalefs", "bench/speed/smallfiles"):
            copy = home / "build" / program
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(self.setup.build / program, copy)
        self.setup = replace(self.setup, build=home / "build")
        run("chown", "-R", f"{self.ID}:{self.ID}", home)
        super().format()


class Encrypted(Shalefs):
    def format(self) -> None:
        self.key = write_key(self.backing.parent)
        run(self.setup.build / "mkfs.shalefs", "--encrypt", "--key-file", self.key, self.backing)

    def command(self) -> list[Word]:
        return [*super().command(), "--key-file", self.key]


class Gocryptfs(Daemon):
    def format(self) -> None:
        self.key = write_key(self.backing.parent)
        self.backing.mkdir()
        run("gocryptfs", "-init", "-q", "-scryptn", 10, "-passfile", self.key, self.backing)

    def command(self) -> list[Word]:
        return ["gocryptfs", "-fg", "-q", "-passfile", self.key, self.backing, self.dir]


class Large(Shalefs):
    scale = 10


class LargeHost(Subject):
    scale = Large.scale


class LargeFloor(Floor):
    scale = Large.scale


class Aged(Shalefs):
    """A store in which generations of files were made, overwritten and mostly deleted."""

    GENERATIONS, FILES = 5, 20_000

    def prepare(self) -> None:
        for generation in range(self.GENERATIONS):
            old = self.dir / f"old{generation}"
            old.mkdir()
            self.smallfiles("create", old, self.FILES)
            run("fio", "--name=age", f"--filename={self.dir}/image", "--fallocate=none",
                "--rw=randwrite", "--bsrange=4k-64k", "--size=256M", "--norandommap",
                "--randrepeat=0", "--end_fsync=1")
            run("find", old, "-type", "f", "!", "-name", "*[05]", "-delete")
        super().prepare()


SUBJECTS: dict[str, type[Subject]] = {
    "host": Subject, "floor": Floor, "pinned": PinnedFloor, "bindfs": Bindfs, "fuse2fs": Fuse2fs,
    "btrfs": Btrfs, "gocryptfs": Gocryptfs, "shalefs": Shalefs, "user": User,
    "writethrough": Writethrough, "encrypted": Encrypted, "large": Large, "aged": Aged,
    "large-host": LargeHost, "large-floor": LargeFloor,
}
