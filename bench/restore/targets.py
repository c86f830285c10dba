"""The targets for `auto`, each beside what was measured."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from commands import Json
from disks import LOCAL, MODELS
from figures import best_of, field, limit_ms, over, speed_ups, times, typical
from intervals import Estimate, estimate, paired
from sizes import ALLOCATORS
from tables import Experiment, table
from variants import BASELINES, CACHES

SPEED_UPS = {"gp3": 2.5, "sata": 2.0, "nvme": 2.2}
SMALL_BYTES = 20e6
# An input strays if more than this share of what it needs was not recorded.
STRAY_SHARE = 0.05
# Less than this is the noise of the allocator and of the host's other processes.
LEFT_BYTES = 4e6

Rounds = Callable[[Json], list[float]]


@dataclass(frozen=True)
class Row:
    measure: str
    target: str
    result: str = "not measured"
    is_met: bool | None = None


def having(experiment: Experiment, variant: str) -> Experiment:
    return {key: m for key, m in experiment.items() if variant in m["runs"]}


def loaders(experiment: Experiment) -> Experiment:
    return {key: m for key, m in experiment.items() if key not in ALLOCATORS}


def mean_row(
    measure: str, target: str, cases: Experiment, rounds: Rounds, holds: Callable[[Estimate], bool]
) -> Row:
    if not cases:
        return Row(measure, target)
    mean = estimate(*map(rounds, cases.values()))
    return Row(measure, target, f"{mean}, over {len(cases)}", holds(mean))


def worst_row(measure: str, most: float, cases: Experiment, rounds: Rounds) -> Row:
    """Each case has to hold."""
    target = f"at most {most}"
    if not cases:
        return Row(measure, target)
    found = {key: estimate(rounds(m)) for key, m in cases.items()}
    worst = max(found, key=lambda key: found[key].value)
    missed = sum(it.value > most for it in found.values())
    count = f"; {missed} of {len(found)} miss" if missed else f", the worst of {len(found)}"
    return Row(measure, target, f"{found[worst]} for {worst}{count}", not missed)


def lags(experiment: Experiment) -> list[str]:
    """Where another variant is ahead of `auto` beyond the interval, with the one furthest ahead."""
    found = []
    for key, m in experiment.items():
        ratios = {other: estimate(over(m, other)) for other in BASELINES if other in m["runs"]}
        if ahead := [other for other, ratio in ratios.items() if ratio.low > 1]:
            other = best_of(m, ahead)
            found.append(f"{key}, at {ratios[other]} times `{other}`")
    return found


def speed_rows(found: dict[str, Experiment]) -> Iterator[Row]:
    for model, least in SPEED_UPS.items():

        def reaches(mean: Estimate, least: float = least) -> bool:
            return mean.value >= least

        measure = f"speed-up over the best peer, on {model}"
        yield mean_row(measure, f"at least {least}", found[f"fc_{model}"], speed_ups, reaches)
    cases = having(loaders(found["fc_local"]), "auto+before")
    for suffix, where in CACHES.items():

        def over_earlier(m: Json, suffix: str = suffix) -> list[float]:
            return over(m, f"auto+before{suffix}", f"auto{suffix}")

        measure, target = (
            f"time over the earlier build's, {where}",
            "not above 1 beyond its interval",
        )
        yield mean_row(measure, target, cases, over_earlier, lambda mean: mean.low <= 1)
    for disk in [*MODELS, LOCAL]:
        measure, experiment = f"behind a peer beyond its interval, on {disk}", found[f"fc_{disk}"]
        behind = lags(experiment)
        result = "; ".join(behind) or f"in none of {len(experiment)}"
        yield Row(measure, "nowhere", result, not behind) if experiment else Row(measure, "nowhere")


def gp3_rows(gp3: Experiment) -> Iterator[Row]:
    small = {
        key: m
        for key, m in gp3.items()
        if m["needed_bytes"] < SMALL_BYTES and m["stray_bytes"] <= STRAY_SHARE * m["needed_bytes"]
    }
    yield worst_row(
        "time over the plain limit, on gp3, under 20 MB and with no straying",
        0.6,
        small,
        lambda m: [time / limit_ms(m) for time in times(m, "auto")],
    )
    yield mean_row(
        "time on gp3 with bursts, over plain gp3",
        "at most 1.0",
        gp3,
        lambda m: over(m, "auto", "auto+burst"),
        lambda mean: mean.value <= 1,
    )


def stray_rows(found: dict[str, Experiment]) -> Iterator[Row]:
    for disk in [*MODELS, LOCAL]:
        cases = found["fc_strays" if disk == LOCAL else f"fc_strays_{disk}"]
        measure = f"a wrong profile or a later request, over `lazy`, on {disk}"
        yield worst_row(measure, 1.1, cases, lambda m: over(m, "lazy"))


def clone_rows(found: dict[str, Experiment]) -> Iterator[Row]:
    def ratio(name: str, below: str) -> Rounds:
        return lambda m: paired(field(m, "auto", name), field(m, below, name))

    gp3 = found["fc_clones_gp3"]
    both = {f"{key} on gp3": m for key, m in gp3.items()}
    both |= {f"{key} on {LOCAL}": m for key, m in found["fc_clones"].items()}
    memory = ratio("proportional_bytes", "auto+before")
    measure = "memory of ten clones, over the earlier build's"
    yield worst_row(measure, 1.1, having(both, "auto+before"), memory)

    measure, target = "MB still pinned after the last clone", f"under {LEFT_BYTES / 1e6:.0f}"
    counted = [m for m in both.values() if "left_bytes" in m["runs"]["auto"][0]]
    if left := [typical(m, "auto", "left_bytes") for m in counted]:
        yield Row(measure, target, f"{max(left) / 1e6:.1f} at most", max(left) < LEFT_BYTES)
    else:
        yield Row(measure, target)
    measure = "ten clones on gp3, over one alone"
    yield worst_row(f"{measure}: bytes read", 1.1, gp3, ratio("read_bytes", "auto+alone"))
    yield worst_row(f"{measure}: the last answer", 1.5, gp3, ratio("slowest_ms", "auto+alone"))


def markdown(found: dict[str, Experiment]) -> str:
    rows = [*speed_rows(found), *gp3_rows(found["fc_gp3"]), *stray_rows(found), *clone_rows(found)]
    verdicts = {True: "yes", False: "**no**", None: ""}
    cells = ([row.measure, row.target, row.result, verdicts[row.is_met]] for row in rows)
    return table(
        ["`auto`, cold, on Firecracker", "target", "measured (95% interval)", "met"], cells
    )
