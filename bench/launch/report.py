"""Prints the samples of `measure.py` as Markdown tables."""

import argparse
import json
import random
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import median

DISKS = {
    "local": "Local disk",
    "readahead": "Local disk, 8 MiB of readahead",
    "gp3": "gp3",
    "gp3-burst": "gp3 with bursts",
    "sata": "sata",
    "nvme": "nvme",
    # Only in published results, which predate the models.
    "slow": "Slow disk",
    "fuse": "FUSE",
}
OURS = ["root", "user"]
VARIANTS = ["cold", "warm", *OURS, "vmtouch-before", "vmtouch-beside"]
RESAMPLES = 2000

# By variant and field.
Samples = dict[tuple[str, str], list[float]]


def load(path: Path) -> dict[str, Samples]:
    programs: dict[str, Samples] = {}
    for row in map(json.loads, path.read_text().splitlines()):
        samples = programs.setdefault(row.pop("program"), defaultdict(list))
        _, variant = row.pop("disk"), row.pop("variant")
        for field, value in row.items():
            samples[variant, field].append(value)
    return programs


def table(head: list[str], rows: list[list[str]]) -> str:
    rule = ["---"] + ["---:"] * (len(head) - 1)
    return "".join("| " + " | ".join(cells) + " |\n" for cells in [head, rule, *rows])


def drawn(count: int, again: bool) -> list[int]:
    """The numbers of all rounds, or of as many drawn at random."""
    return random.choices(range(count), k=count) if again else list(range(count))


def with_interval(figure: Callable[[bool], float], form: str) -> str:
    draws = sorted(figure(True) for _ in range(RESAMPLES))
    low, high = draws[RESAMPLES // 40], draws[-RESAMPLES // 40]
    return f"{figure(False):{form}} ({low:{form}} to {high:{form}})"


def removed(samples: Samples, variant: str, bandwidth: float, again: bool = False) -> float:
    """In percent. Without a limit to the bandwidth, this is the plain share.

    The CPU's speed drifts, so each time counts from the floor of its own round.
    """
    rounds = drawn(len(samples[variant, "ms"]), again)
    reading = samples["profile", "bytes"][-1] / bandwidth * 1e3
    floors = [max(warm, reading) for warm in samples["warm", "ms"]]
    penalty, left = (
        median(samples[name, "ms"][n] - floors[n] for n in rounds) for name in ["cold", variant]
    )
    return 100 * (1 - left / penalty) if penalty > 0 else 0


def bandwidth_of(programs: dict[str, Samples]) -> float:
    return max(samples["profile", "bandwidth"][-1] for samples in programs.values())


def overall(programs: dict[str, Samples], variant: str, bandwidth: float) -> str:
    def figure(again: bool) -> float:
        return median(removed(samples, variant, bandwidth, again) for samples in programs.values())

    return with_interval(figure, ".0f")


def summary(disks: dict[str, dict[str, Samples]]) -> str:
    rows = []
    for disk, programs in disks.items():
        limits = [bandwidth_of(programs), float("inf")]
        cells = [overall(programs, variant, limit) for limit in limits for variant in OURS]
        rows.append([DISKS[disk], f"{limits[0] / 1e6:.0f}", *cells])
    return table(["Median % removed", "MB/s", *OURS, *(f"{name}, plain" for name in OURS)], rows)


def times(disk: str, programs: dict[str, Samples]) -> str:
    rows = []
    for name, samples in programs.items():
        cells = [f"{median(samples[variant, 'ms']):.0f}" for variant in VARIANTS]
        counted, plain = (
            ", ".join(f"{removed(samples, variant, limit):.0f}" for variant in OURS)
            for limit in [bandwidth_of(programs), float("inf")]
        )
        shares = counted if counted == plain else f"{counted} (plain {plain})"
        rows.append([name, str(len(samples["cold", "ms"])), *cells, shares])
    return table([f"{DISKS[disk]}, ms", "rounds", *VARIANTS, "% removed"], rows)


def added(samples: Samples) -> str:
    pairs = zip(samples["steady", "ms"], samples["steady-without", "ms"], strict=True)
    more = [ours - plain for ours, plain in pairs]
    if len(more) < 10:
        return "-"
    return with_interval(lambda again: median(more[n] for n in drawn(len(more), again)), ".2f")


def costs(programs: dict[str, Samples]) -> str:
    rows = [
        [
            name,
            f"{samples['profile', 'bytes'][-1] / 1e6:.0f}",
            f"{median(samples['user', 'helper_cpu_ms']):.0f}",
            ", ".join(f"{samples[f'recording-{user}', 'ms'][-1]:.0f}" for user in OURS),
            added(samples),
        ]
        for name, samples in programs.items()
    ]
    head = ["profile MB", "helper CPU ms", "third recording, ms", "ms added when warm"]
    return table(["Costs, local disk", *head], rows)


def by_program(disks: dict[str, dict[str, Samples]]) -> str:
    rows = []
    for name, local in disks["local"].items():
        both = "/".join(f"{median(local[variant, 'ms']):.0f}" for variant in ["cold", "warm"])
        shares = [
            "/".join(f"{removed(programs[name], it, bandwidth_of(programs)):.0f}" for it in OURS)
            for programs in disks.values()
        ]
        rows.append([name, both, *shares])
    return table(["% removed, root/user", "cold/warm ms", *(DISKS[disk] for disk in disks)], rows)


def blocks(disks: dict[str, dict[str, Samples]]) -> dict[str, str]:
    """What the manual shows. It needs both local disks, a slow one and FUSE."""
    shown = ["local", "readahead", "gp3" if "gp3" in disks else "slow", "fuse"]
    local, large, slow, fuse = (
        overall(disks[disk], "user", float("inf")).split()[0] for disk in shown
    )
    return {
        "launch-headline": "For ten programs, timed natively and without root, the launcher "
        f"removes a median of {local}% of the cold penalty on a local disk\n({large}% with large "
        f"readahead), {slow}% on a slow one, and {fuse}% on FUSE.\n",
        "launch": f"{summary(disks)}\n{by_program(disks)}\n"
        f"The launcher adds {added(disks['local']['git'])} ms to a warm `git`.\n",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the folder with a file for each disk")
    parser.add_argument("--blocks", action="store_true", help="print JSON for scripts/figures")
    options = parser.parse_args()
    random.seed(0)
    files = {disk: options.results / f"{disk}.jsonl" for disk in DISKS}
    disks = {disk: load(file) for disk, file in files.items() if file.exists()}
    if options.blocks:
        return print(json.dumps(blocks(disks)))
    tables = [summary(disks), *(times(disk, programs) for disk, programs in disks.items())]
    print("\n".join(tables + ([costs(disks["local"])] if "local" in disks else [])))


if __name__ == "__main__":
    main()
