"""From the runs of one measurement to its figures."""

from statistics import median, quantiles

from commands import Json
from experiments import BASELINES


def times(measurement: Json, variant: str) -> list[float]:
    return [run["total_ms"] for run in measurement["runs"][variant]]


def typical(measurement: Json, variant: str, field: str = "total_ms") -> float:
    return float(median(run[field] for run in measurement["runs"][variant]))


def quartiles(values: list[float]) -> tuple[float, float]:
    low, _, high = quantiles(values, method="inclusive") if len(values) > 1 else values * 3
    return low, high


def ratio(above: list[float], below: list[float]) -> float:
    """The machine's speed drifts, so each round is compared within itself."""
    return median(a / b for a, b in zip(above, below, strict=True))


def best_of(measurement: Json, variants: list[str]) -> str:
    present = (variant for variant in variants if variant in measurement["runs"])
    return min(present, key=lambda variant: typical(measurement, variant))


def speed_up(measurement: Json, variants: list[str]) -> float:
    """Of `auto` over the best of `variants`."""
    return ratio(times(measurement, best_of(measurement, variants)), times(measurement, "auto"))


def is_behind(measurement: Json) -> bool:
    """Whether `auto` trails the best baseline by more than 5%, with quartiles that do not meet."""
    best = times(measurement, best_of(measurement, BASELINES))
    apart = quartiles(times(measurement, "auto"))[0] > quartiles(best)[1]
    return apart and speed_up(measurement, BASELINES) < 1 / 1.05
