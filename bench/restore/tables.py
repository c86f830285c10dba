"""What every table is made of."""

from collections.abc import Iterable
from statistics import median

from commands import Json
from figures import quartiles, times

# By key.
Experiment = dict[str, Json]


def table(head: list[str], rows: Iterable[list[str]]) -> str:
    lines = [head, ["---"] + ["---:"] * (len(head) - 1), *rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def spread(measurement: Json, variant: str) -> str:
    values = times(measurement, variant)
    low, high = quartiles(values)
    digits = 1 if median(values) < 20 else 0
    deviation = f" ±{(high - low) / 2:.{digits}f}" if len(values) > 1 else ""
    return f"{median(values):.{digits}f}{deviation}"


def megabytes(count: float) -> str:
    return f"{count / 1e6:.0f}"


def variants_of(experiment: Experiment) -> list[str]:
    return list(next(iter(experiment.values()))["runs"])


def disk_of(experiment: Experiment) -> str:
    disks = [m["disk"] for m in experiment.values() if m.get("disk")]
    if not disks:
        return ""
    latency = median(disk["latency_us"] for disk in disks)
    bandwidth = megabytes(median(disk["bytes_per_second"] for disk in disks))
    return f"The disk measured {latency:.0f} µs a read and {bandwidth} MB/s.\n\n"
