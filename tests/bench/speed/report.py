"""The targets, and the results as a table, as JSON and as a chart."""
import json
import statistics
import subprocess
from dataclasses import dataclass
from pathlib import Path

Samples = dict[str, dict[str, list[float]]]  # by row, then by subject
OWN = "own %"  # among the subjects: the share of shalefs's CPU time that is not the kernel's
PEERS = ("bindfs", "fuse2fs", "gocryptfs")

# The share of shalefs's rate in the same run that a subject must keep, and the exceptions by row.
KEPT_SHARE = {"large": 0.80, "aged": 0.75, "encrypted": 0.85}
KEPT_SHARE_IN_ROW = {
    "seq-write": {"encrypted": 0.70},
    "seq-read-cold": {"encrypted": 0.70, "large": 0.90},
    "rand-read-8": {"large": 0.90},
    "rand-write": {"large": 0.90},
}


@dataclass(frozen=True)
class Row:
    unit: str
    reference: str = "host"
    target: float = 0  # the least speed, as a multiple of the reference's


ROWS = {
    "create": Row("files/s", "floor", 0.95),
    "walk-cold": Row("files/s", "floor", 0.85),
    "read-cold": Row("files/s", "host", 2.00),
    "read-warm": Row("files/s", "floor", 0.95),
    "delete": Row("files/s", "floor", 0.85),
    "delete-freed": Row("files/s"),
    "mail-1": Row("files/s", "floor", 0.40),
    "mail-8": Row("files/s", "floor", 0.65),
    "seq-write": Row("MiB/s", "host", 1.50),
    "seq-read-cold": Row("MiB/s", "floor", 1.00),
    "rand-read-1": Row("IOPS", "series", 0.90),
    "rand-read-8": Row("IOPS", "series", 1.00),
    "rand-write": Row("IOPS", "floor", 0.80),
    "rand-write-fsync-1": Row("IOPS", "series", 0.90),
    "rand-write-fsync-8": Row("IOPS", "series", 1.10),
    "append-4k": Row("IOPS", "host", 1.75),
    "untar": Row("files/s", "best peer", 3.00),
    "git-clone": Row("files/s", "host", 0.75),
    "git-status-cold": Row("files/s", "host", 0.60),
    "git-status-warm": Row("files/s"),
    "grep-cold": Row("files/s", "host", 1.50),
    "copy-tree-cold": Row("files/s", "host", 1.25),
    "rm-tree-cold": Row("files/s", "btrfs", 1.00),
    "sqlite": Row("commits/s", "host", 0.85),
    "burst-p99": Row("ms", "host", 100.00),
    "build": Row("ms"),
    "pgbench": Row("commits/s"),
    "idle-cpu": Row("ms"),
    "idle-writes": Row("KiB"),
    "peak-memory": Row("MiB"),
}


def medians_of(samples: Samples, row: str) -> dict[str, float]:
    return {name: statistics.median(figures) for name, figures in samples[row].items()}


def speeds_of(samples: Samples, row: str) -> dict[str, float]:
    """Higher is better here, whatever the row's unit."""
    speeds = {name: 1 / median if ROWS[row].unit == "ms" else median
              for name, median in medians_of(samples, row).items() if median}
    if peers := [speeds[peer] for peer in PEERS if peer in speeds]:
        speeds["best peer"] = max(peers)
    if "host" in speeds and "floor" in speeds:  # one transfer that takes the time of both
        speeds["series"] = 1 / (1 / speeds["host"] + 1 / speeds["floor"])
    return speeds


def misses_of(samples: Samples, row: str) -> list[str]:
    speeds, target = speeds_of(samples, row), ROWS[row].target
    if not target or "shalefs" not in speeds:
        return []
    least = {"target": target * speeds.get(ROWS[row].reference, 0),
             "a peer": speeds.get("best peer", 0)}
    misses = [f"behind {what}" for what, speed in least.items() if speeds["shalefs"] < speed]
    if "encrypted" in speeds and speeds["encrypted"] < speeds.get("gocryptfs", 0):
        misses.append("encrypted is behind gocryptfs")
    shares = KEPT_SHARE | KEPT_SHARE_IN_ROW.get(row, {})
    return misses + [f"{name} keeps {speeds[name] / speeds['shalefs']:.0%}"
                     for name, share in shares.items()
                     if name in speeds and speeds[name] < share * speeds["shalefs"]]


def cells_of(samples: Samples, row: str, subjects: list[str]) -> list[str]:
    medians, speeds, about = medians_of(samples, row), speeds_of(samples, row), ROWS[row]
    digits = 1 if about.unit == "ms" else 0
    figures = [f"{medians[name]:,.{digits}f}" if name in medians else "" for name in subjects]
    ratio = f"needs {about.reference}" if about.target and "shalefs" in speeds else ""
    if "shalefs" in speeds and about.reference in speeds:
        ratio = f"{speeds['shalefs'] / speeds[about.reference]:.2f} x {about.reference}"
    target = f"{about.target:.2f}" if about.target else ""
    return [row, about.unit, *figures, ratio, target, ", ".join(misses_of(samples, row))]


def table(samples: Samples, subjects: list[str]) -> str:
    """In Markdown, padded to be read as it is."""
    lines = [["row", "unit", *subjects, "speed", "target", "missed"]]
    lines += [cells_of(samples, row, subjects) for row in ROWS if row in samples]
    widths = [max(len(cell) for cell in column) for column in zip(*lines)]
    is_figure = [2 <= column < 2 + len(subjects) for column in range(len(widths))]
    lines.insert(1, ["-" * (width - 1) + (":" if right else "-")
                     for width, right in zip(widths, is_figure)])
    return "".join(
        "| " + " | ".join(cell.rjust(width) if right else cell.ljust(width)
                          for cell, width, right in zip(line, widths, is_figure)) + " |\n"
        for line in lines)


def write_json(samples: Samples, path: Path) -> None:
    rows = {row: {"unit": ROWS[row].unit, "medians": medians_of(samples, row),
                  "samples": samples[row], "missed": misses_of(samples, row)} for row in samples}
    path.write_text(json.dumps(rows, indent=2) + "\n")


def write_chart(samples: Samples, path: Path) -> None:
    """Each row's speeds as multiples of the host's. Without the host there is none."""
    lines = []
    for row in samples:
        speeds = speeds_of(samples, row)
        if ROWS[row].target and "host" in speeds:
            ratios = (speeds.get(name, float("nan")) / speeds["host"]
                      for name in ("shalefs", "bindfs", "btrfs", "floor"))
            lines.append(" ".join([row, *map(str, ratios)]))
    path.unlink(missing_ok=True)
    if lines:
        script = "$rows << END\n" + "\n".join(lines) + "\nEND\n"
        script += Path(__file__).with_name("chart.gnuplot").read_text()
        with path.open("w") as chart:
            subprocess.run(["gnuplot"], input=script, text=True, stdout=chart, check=True)
