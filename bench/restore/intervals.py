"""Ratios with their 95% confidence intervals, from resampling the rounds."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import geometric_mean, median

RESAMPLES = 2000


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.2f} ({self.low:.2f} to {self.high:.2f})"


def paired(above: Sequence[float], below: Sequence[float]) -> list[float]:
    """The machine's speed drifts, so each round is compared within itself."""
    return [a / b for a, b in zip(above, below, strict=True)]


def estimate(*workloads: Sequence[float]) -> Estimate:
    """The median of each workload's rounds, and the geometric mean of those."""

    def summary(samples: Sequence[Sequence[float]]) -> float:
        medians = [median(rounds) for rounds in samples]
        return geometric_mean(medians) if len(medians) > 1 else medians[0]

    chance = random.Random(0)
    resampled = sorted(
        summary([chance.choices(rounds, k=len(rounds)) for rounds in workloads])
        for _ in range(RESAMPLES)
    )
    tail = RESAMPLES // 40
    return Estimate(summary(workloads), resampled[tail], resampled[-1 - tail])
