"""The measurements as Markdown tables."""

from collections import defaultdict
from collections.abc import Callable
from statistics import geometric_mean

import firecracker_report
from commands import Json
from figures import best_of, is_behind, speed_up, times, typical
from tables import Experiment, disk_of, megabytes, spread, table, variants_of
from variants import BASELINES

WHOLE_SETS = {"gp3": "gp3", "local": "local disk"}
COMPARISONS = WHOLE_SETS | {
    "ratios": "other sizes of input",
    "bursts": "many clones at once",
    "growth": "larger working sets",
}


def comparison(experiment: Experiment) -> str:
    return disk_of(experiment) + times_and_reads(experiment)


def times_and_reads(experiment: Experiment) -> str:
    variants = variants_of(experiment)
    columns: dict[str, Callable[[Json], str]] = {}
    if "cached" in variants:
        columns["auto / cached"] = lambda m: f"{1 / speed_up(m, ['cached']):.2f}"
    columns["MB read: lazy, auto"] = lambda m: ", ".join(
        megabytes(typical(m, variant, "read_bytes")) for variant in ["lazy", "auto"]
    )
    rows = (
        [key, *(spread(m, v) for v in variants), *(column(m) for column in columns.values())]
        for key, m in experiment.items()
    )
    return table(["ms", *variants, *columns], rows)


def means(found: dict[str, Experiment]) -> str:
    figures: list[Callable[[Json], float]] = [
        lambda m: speed_up(m, ["lazy"]),
        lambda m: speed_up(m, BASELINES),
    ]
    rows = (
        [title, *(f"{geometric_mean(map(figure, found[name].values())):.2f}" for figure in figures)]
        for name, title in WHOLE_SETS.items()
        if found[name]
    )
    return table(
        ["`auto`, geometric mean", "speed-up over `lazy`", "over the best other"],
        rows,
    )


def behind(found: dict[str, Experiment]) -> str:
    def cells(experiment: Experiment) -> list[str]:
        # Fewer runs than three say nothing about the noise.
        compared = {key: m for key, m in experiment.items() if len(times(m, "auto")) >= 3}
        lags = {key: 1 / speed_up(m, BASELINES) for key, m in compared.items() if is_behind(m)}
        count = f"{len(lags)} of {len(compared)}"
        if not lags:
            return [count, ""]
        key = max(lags, key=lambda key: lags[key])
        return [count, f"{key}: {lags[key]:.2f} times `{best_of(compared[key], BASELINES)}`"]

    rows = ([title, *cells(found[name])] for name, title in COMPARISONS.items() if found[name])
    return table(["`auto` is behind, beyond noise", "cases", "the worst"], rows)


def footprint(experiment: Experiment) -> str:
    rows = (
        [
            key,
            str(m["memory_mib"]),
            megabytes(m["nonzero_bytes"]),
            *(megabytes(m["sets"][f"{kind}_bytes"]) for kind in ["loading", "released"]),
        ]
        for key, m in experiment.items()
    )
    return table(["", "guest MiB", "non-zero MB", "loading set MB", "touched zero MB"], rows)


def boot(experiment: Experiment) -> str:
    return table(["", "ms"], ([key, spread(m, "boot")] for key, m in experiment.items()))


def runtimes(experiment: Experiment) -> str:
    variants = variants_of(experiment)
    rows = (
        [key, *(spread(m, v) for v in variants), f"{typical(m, 'boot') / typical(m, 'auto'):.0f}"]
        for key, m in experiment.items()
    )
    return table(["ms", *variants, "boot / auto"], rows)


def ratios(experiment: Experiment) -> str:
    rows: dict[str, dict[str, str]] = defaultdict(dict)
    for key, m in experiment.items():
        name, ratio = key.split()
        rows[name][ratio] = f"{typical(m, 'auto'):.0f}, {1 / speed_up(m, BASELINES):.2f}"
    columns = list(next(iter(rows.values())))
    cells = ([name, *(row.get(ratio, "") for ratio in columns)] for name, row in rows.items())
    return table(["auto: ms, over the best baseline", *columns], cells)


def markdown(found: dict[str, Experiment]) -> str:
    drawn = [footprint, boot, runtimes, ratios]
    special = {draw.__name__: draw for draw in drawn}
    sections = firecracker_report.sections(found)
    sections["Linux guests"] = means(found) + "\n" + behind(found)
    others = {name: e for name, e in found.items() if e and not name.startswith("fc_")}
    sections |= {name: special.get(name, comparison)(e) for name, e in others.items()}
    hosts = {
        f"{m['vmm']} {m['vmm_version']}, " + ("emulated" if m["emulated"] else "on KVM")
        for m in found["footprint"].values()
    }
    heading = "".join(f"Linux guests ran on {host}.\n\n" for host in hosts)
    return heading + "\n".join(f"## {name}\n\n{text}" for name, text in sections.items())
