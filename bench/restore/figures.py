"""From the runs of one measurement to its figures."""

from statistics import median, quantiles

from commands import Json
from intervals import paired
from variants import BASELINES, PEERS, START, WARM


def field(measurement: Json, variant: str, name: str) -> list[float]:
    return [run[name] for run in measurement["runs"][variant]]


def times(measurement: Json, variant: str) -> list[float]:
    return field(measurement, variant, "total_ms")


def typical(measurement: Json, variant: str, name: str = "total_ms") -> float:
    return float(median(field(measurement, variant, name)))


def quartiles(values: list[float]) -> tuple[float, float]:
    low, _, high = quantiles(values, method="inclusive") if len(values) > 1 else values * 3
    return low, high


def over(measurement: Json, other: str, variant: str = "auto") -> list[float]:
    """The time of `variant` over that of `other`, in each round."""
    return paired(times(measurement, variant), times(measurement, other))


def best_of(measurement: Json, variants: list[str]) -> str:
    present = (variant for variant in variants if variant in measurement["runs"])
    return min(present, key=lambda variant: typical(measurement, variant))


def speed_up(measurement: Json, variants: list[str]) -> float:
    """Of `auto` over the best of `variants`."""
    return median(over(measurement, "auto", best_of(measurement, variants)))


def speed_ups(measurement: Json, variant: str = "auto") -> list[float]:
    """Over the best peer, in each round."""
    return over(measurement, variant, best_of(measurement, PEERS))


def limit_ms(measurement: Json) -> float:
    """The plain limit: the start and load, plus the longer of the warm time and the reading."""
    if checks := measurement.get("checks"):
        # The disk's own model was checked first.
        bytes_per_second = next(iter(checks.values()))["read_mb_per_second"]["model"] * 1e6
    else:
        bytes_per_second = measurement["disk"]["bytes_per_second"]
    reading_ms = float(measurement["needed_bytes"] / bytes_per_second * 1e3)
    stock = START if START in measurement["runs"] else "cached"
    return typical(measurement, stock, "setup_ms") + max(typical(measurement, WARM), reading_ms)


def is_behind(measurement: Json) -> bool:
    """Whether `auto` trails the best baseline by more than 5%, with quartiles that do not meet."""
    best = times(measurement, best_of(measurement, BASELINES))
    apart = quartiles(times(measurement, "auto"))[0] > quartiles(best)[1]
    return apart and speed_up(measurement, BASELINES) < 1 / 1.05
