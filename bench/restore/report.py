"""The measurements as Markdown tables."""

from collections import defaultdict
from collections.abc import Callable
from statistics import geometric_mean

import firecracker_report
from experiments import BASELINES, FAASNAP_STEPS
from figures import best_of, is_behind, over_floor, speed_up, times, typical
from rig import Json
from tables import Experiment, disk_of, megabytes, spread, table, variants_of

COMPARISONS = ["local", "reverse", "slow", "replay", "ratios", "bursts", "growth"]


def comparison(experiment: Experiment) -> str:
    variants = variants_of(experiment)
    columns: dict[str, Callable[[Json], str]] = {}
    if "cached" in variants:
        columns["auto / floor"] = lambda m: f"{over_floor(m):.2f}"
    columns["MB read: lazy, auto"] = lambda m: ", ".join(
        megabytes(typical(m, variant, "read_bytes")) for variant in ["lazy", "auto"]
    )
    rows = (
        [key, *(spread(m, v) for v in variants), *(column(m) for column in columns.values())]
        for key, m in experiment.items()
    )
    return disk_of(experiment) + table(["ms", *variants, *columns], rows)


def targets(found: dict[str, Experiment]) -> str:
    aims: list[tuple[str, str, Callable[[Json], float], str]] = [
        ("local", "VM, local disk, A to B: time over the floor", over_floor, "at most 1.02"),
        ("reverse", "VM, local disk, B to A: time over the floor", over_floor, "at most 1.02"),
        ("slow", "VM, slow disk: time over the floor", over_floor, "at most 1.15"),
        ("replay", "replay: speed-up over lazy", lambda m: speed_up(m, ["lazy"]), "2.5"),
        ("replay", "replay: speed-up over reap", lambda m: speed_up(m, ["reap"]), "1.6"),
        (
            "replay",
            "replay: speed-up over the better of faasnap and snapbpf",
            lambda m: speed_up(m, ["faasnap", "snapbpf"]),
            "1.15",
        ),
    ]
    rows = (
        [text, f"{geometric_mean(map(figure, found[name].values())):.2f}", target]
        for name, text, figure, target in aims
        if found[name] and ("reap" not in text or "reap" in variants_of(found[name]))
    )
    return table(["auto, geometric mean", "measured", "target"], rows)


def behind(found: dict[str, Experiment]) -> str:
    compared = [(f"{name}: {key}", m) for name in COMPARISONS for key, m in found[name].items()]
    # Fewer runs than three say nothing about the noise.
    compared = [(key, m) for key, m in compared if len(times(m, "auto")) >= 3]
    rows = [
        [key, best_of(m, BASELINES), f"{1 / speed_up(m, BASELINES):.2f}"]
        for key, m in compared
        if is_behind(m)
    ]
    count = f"`auto` is behind, beyond noise, in {len(rows)} of {len(compared)} comparisons.\n"
    return count + ("\n" + table(["", "best", "auto / best"], rows) if rows else "")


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


def clones(experiment: Experiment) -> str:
    variants, fields = variants_of(experiment), ["proportional_bytes", "read_bytes"]
    rows = (
        [key, *(", ".join(megabytes(typical(m, v, f)) for f in fields) for v in variants)]
        for key, m in experiment.items()
    )
    return table(["MB: PSS, read", *variants], rows)


def ablation(experiment: Experiment) -> str:
    rows = (
        [
            f"{key}: {step}",
            spread(m, variant),
            *(f"{typical(m, variant, f'{kind}_faults'):.0f}" for kind in ["major", "minor"]),
            megabytes(typical(m, variant, "read_bytes")),
        ]
        for key, m in experiment.items()
        for variant, step in FAASNAP_STEPS.items()
    )
    return table(["", "ms", "major faults", "minor faults", "MB read"], rows)


def markdown(found: dict[str, Experiment]) -> str:
    drawn = [footprint, boot, runtimes, ratios, clones, ablation]
    special = {draw.__name__: draw for draw in drawn}
    sections = firecracker_report.sections(found)
    sections["targets"] = targets(found) + "\n" + behind(found)
    others = {name: e for name, e in found.items() if e and not name.startswith("fc_")}
    sections |= {name: special.get(name, comparison)(e) for name, e in others.items()}
    hosts = {
        f"{m['vmm']} {m['vmm_version']}, " + ("emulated" if m["emulated"] else "on KVM")
        for m in found["footprint"].values()
    }
    heading = "".join(f"Linux guests ran on {host}.\n\n" for host in hosts)
    return heading + "\n".join(f"## {name}\n\n{text}" for name, text in sections.items())
