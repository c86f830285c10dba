"""Prints the samples of `measure.py` as Markdown tables."""

import json
import sys
from collections import defaultdict
from pathlib import Path
from statistics import median

VARIANTS = ["cold", "warm", "quickthaw", "sorted", "vmtouch-before", "vmtouch-beside"]

# By variant and field.
Samples = dict[tuple[str, str], list[float]]


def load(path: Path) -> dict[str, dict[str, Samples]]:
    disks: dict[str, dict[str, Samples]] = defaultdict(dict)
    for row in map(json.loads, path.read_text().splitlines()):
        samples = disks[row.pop("disk")].setdefault(row.pop("program"), defaultdict(list))
        variant = row.pop("variant")
        for field, value in row.items():
            samples[variant, field].append(value)
    return disks


def spread(values: list[float]) -> str:
    middle = median(values)
    return f"{middle:.0f} ±{median(abs(value - middle) for value in values):.0f}"


def table(head: list[str], rows: list[list[str]]) -> None:
    for cells in [head, ["---"] + ["---:"] * (len(head) - 1), *rows]:
        print("| " + " | ".join(cells) + " |")
    print()


def times(disk: str, programs: dict[str, Samples]) -> None:
    bandwidth = max(samples["profile", "bandwidth"][-1] for samples in programs.values())
    rows, shares = [], []
    for name, samples in programs.items():
        cold, warm, ours = (median(samples[variant, "ms"]) for variant in VARIANTS[:3])
        floor = max(warm, samples["profile", "bytes"][-1] / bandwidth * 1e3)
        removed = "unknown"
        if cold > floor:
            shares.append((cold - ours) / (cold - floor))
            removed = f"{shares[-1]:.0%}"
        cells = [spread(samples[variant, "ms"]) for variant in VARIANTS]
        rows.append([name, str(len(samples["cold", "ms"])), *cells, f"{floor:.0f}", removed])
    print(f"{disk} disk, {bandwidth / 1e6:.0f} MB/s; median penalty removed {median(shares):.0%}\n")
    table(["ms", "rounds", *VARIANTS, "floor", "removed"], rows)


def costs(programs: dict[str, Samples]) -> None:
    rows = []
    for name, samples in programs.items():
        pairs = zip(samples["steady-quickthaw", "ms"], samples["steady", "ms"], strict=True)
        added = [ours - plain for ours, plain in pairs]
        cells = [
            f"{samples['profile', 'bytes'][-1] / 1e6:.0f}",
            f"{max(samples['quickthaw', 'helper_mb']):.1f}",
            f"{median(samples['quickthaw', 'helper_cpu_ms']):.0f}",
            spread(added) if added else "-",
            f"{samples['recording', 'ms'][-1]:.0f}",
        ]
        rows.append([name, *cells])
    head = ["profile MB", "prefetcher MB", "prefetcher CPU ms", "warm: added ms", "recorded ms"]
    table(["", *head], rows)


def main() -> None:
    for disk, programs in load(Path(sys.argv[1])).items():
        if true := programs.pop("true", None):
            added = median(true["warm-quickthaw", "ms"]) - median(true["warm", "ms"])
            print(f"A warm `true` takes {added:.2f} ms longer under `run`.\n")
        if programs:
            times(disk, programs)
            costs(programs)


if __name__ == "__main__":
    main()
