"""What every table is made of."""

from collections.abc import Iterable
from statistics import median

from commands import Json
from figures import quartiles, times

# By key.
Experiment = dict[str, Json]


def table(head: list[str], rows: Iterable[list[str]], is_aligned: bool = False) -> str:
    lines = [head, ["---"] + ["---:"] * (len(head) - 1), *rows]
    if is_aligned:
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines = [list(map(str.rjust, cells, widths)) for cells in lines]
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


def checks_of(*experiments: Experiment) -> str:
    """What each model's check measured, beside its figures."""
    measurements = (m for experiment in experiments for m in experiment.values())
    checks = {model: it for m in measurements for model, it in m.get("checks", {}).items()}
    names = {
        "read_mb_per_second": "MB/s read",
        "write_mb_per_second": "MB/s written",
        "burst_mb_per_second": "MB/s in a burst",
        "reads_per_second": "reads a second",
        "latency_us": "µs a read",
    }
    names = {key: name for key, name in names.items() if any(key in it for it in checks.values())}

    def cell(figure: Json | None) -> str:
        return f"{figure['measured']:,} ({figure['model']:,})" if figure else ""

    rows = ([model, *(cell(check.get(key)) for key in names)] for model, check in checks.items())
    return table(["measured (model)", *names.values()], rows) + "\n" if checks else ""


def disk_of(experiment: Experiment) -> str:
    if checks := checks_of(experiment):
        return checks
    disks = [m["disk"] for m in experiment.values() if m.get("disk")]
    if not disks:
        return ""
    latency = median(disk["latency_us"] for disk in disks)
    bandwidth = megabytes(median(disk["bytes_per_second"] for disk in disks))
    return f"The disk measured {latency:.0f} µs a read and {bandwidth} MB/s.\n\n"
