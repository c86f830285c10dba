"""The measurements on Firecracker as Markdown tables."""

from collections.abc import Callable

import targets
from commands import Json
from disks import LOCAL, MODELS
from experiments import FAASNAP_STEPS
from figures import best_of, field, limit_ms, over, speed_ups, times, typical
from handlers import EXAMPLES, OURS
from intervals import estimate, paired
from sizes import ALLOCATORS
from tables import Experiment, disk_of, megabytes, spread, table, variants_of
from variants import NO_FOLIOS, PEERS, START, WARM


def mean_speed_up(experiment: Experiment, variant: str = "auto") -> str:
    return str(estimate(*(speed_ups(m, variant) for m in targets.loaders(experiment).values())))


def summary(experiment: Experiment) -> str:
    count = len(targets.loaders(experiment))
    rows = [[f"speed-up over the best peer, in {count} workloads", mean_speed_up(experiment)]]
    if count < len(experiment):
        everything = estimate(*map(speed_ups, experiment.values()))
        rows.append([f"the same with {', '.join(ALLOCATORS)}", str(everything)])
    behind = "; ".join(targets.lags(experiment)) or "none"
    verdict = f"Beyond its interval, `auto` is behind in: {behind}.\n"
    return table(["`auto`, geometric mean", "ratio (95% interval)"], rows) + "\n" + verdict


def comparison(experiment: Experiment) -> str:
    variants = [variant for variant in variants_of(experiment) if variant != START]
    has_limit = WARM in variants
    rows = (
        [
            key,
            megabytes(m["needed_bytes"]),
            *(spread(m, variant) for variant in variants),
            str(estimate(speed_ups(m))),
            *([f"{limit_ms(m):.0f}"] if has_limit else []),
        ]
        for key, m in experiment.items()
    )
    head = ["ms", "MB needed", *variants, "speed-up", *["limit"] * has_limit]
    return disk_of(experiment) + summary(experiment) + "\n" + table(head, rows)


def costs(experiment: Experiment) -> str:
    """`auto` beside the best peer of each workload, in all three costs of a start."""

    def cells(m: Json, variant: str) -> list[str]:
        sizes = (megabytes(typical(m, variant, f"{it}_bytes")) for it in ["read", "private"])
        return [spread(m, variant).replace(" ", ""), *sizes]

    rows = (
        [
            key,
            megabytes(m["needed_bytes"]),
            f"{limit_ms(m):.0f}",
            f"{typical(m, 'lazy'):.0f}",
            best_of(m, PEERS),
            *cells(m, best_of(m, PEERS)),
            *cells(m, "auto"),
            f"{estimate(speed_ups(m)).value:.1f}",
        ]
        for key, m in experiment.items()
    )
    sizes = ["MB read", "MB private"]
    head = ["", "MB needed", "limit, ms", "stock, ms", "best peer", "ms", *sizes, "`auto`, ms"]
    return table([*head, *sizes, "speed-up"], rows)


def harder(found: dict[str, Experiment]) -> str:
    rows = []
    if nvme := found["fc_nvme"]:
        rows.append(["as above", mean_speed_up(nvme)])
        rows.append(["`auto` without huge folios", mean_speed_up(nvme, NO_FOLIOS)])
    if unprimed := found["fc_unprimed"]:
        rows.append(["free memory is not touched first", mean_speed_up(unprimed)])
    return table(["on nvme", "speed-up over the best peer"], rows)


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


def counts(experiment: Experiment) -> str:
    def cell(m: Json, variant: str) -> str:
        def median_of(name: str) -> float:
            return typical(m, variant, name)

        host_faults = median_of("major_faults") + median_of("minor_faults")
        faults = (f"{median_of(name):.0f}" for name in ["kvm_faults", "kvm_exits"])
        sizes = (megabytes(median_of(name)) for name in ["read_bytes", "private_bytes"])
        return ", ".join([*faults, f"{host_faults:.0f}", *sizes])

    variants = variants_of(experiment)
    rows = ([key, *(cell(m, variant) for variant in variants)] for key, m in experiment.items())
    return table(["KVM's faults, exits, the VMM's faults, MB read, MB private", *variants], rows)


def toolkit(experiment: Experiment) -> str:
    variants = variants_of(experiment)
    rows = ([variant, *(spread(m, variant) for m in experiment.values())] for variant in variants)

    def ratio(above: str, below: str) -> Callable[[Json], object]:
        return lambda m: estimate(paired(times(m, above), times(m, below)))

    def less(m: Json, one: str, other: str, name: str = "total_ms") -> list[float]:
        return [a - b for a, b in zip(field(m, one, name), field(m, other, name), strict=True)]

    def share_of_gain(m: Json) -> object:
        inherited, own = (less(m, "stock, cold", f"{v}, cold") for v in ["inherited", "by hand"])
        return estimate(paired(inherited, own))

    figures: dict[str, Callable[[Json], object]] = {
        "ms added to start and load, cached": lambda m: estimate(
            less(m, "by hand, cached", "stock, cached", "setup_ms")
        ),
        "learning / stock, cold": ratio("learning, cold", "stock, cold"),
        "learning / stock, cached": ratio("learning, cached", "stock, cached"),
        "learnt / by hand": ratio("learnt, cold", "by hand, cold"),
        "gain inherited / gain by hand": share_of_gain,
        "profile learnt / by hand": lambda m: f"{m['learnt_bytes'] / m['by_hand_bytes']:.2f}",
        "cached bytes lost beside ten clones": lambda m: m["lost_bytes"],
    }
    derived = ([name, *(str(of(m)) for m in experiment.values())] for name, of in figures.items())
    return table(["ms", *experiment], [*rows, *derived])


def handlers(experiment: Experiment) -> str:
    def cell(m: Json, cache: str) -> str:
        ours, theirs = f"{OURS}, {cache}", best_of(m, [f"{name}, {cache}" for name in EXAMPLES])
        lead = estimate(paired(times(m, theirs), times(m, ours)))
        return f"{typical(m, theirs):.0f}, {typical(m, ours):.0f}: {lead}"

    columns = [(size, cache) for cache in ["cold", "cached"] for size in ["4 KiB", "2 MiB"]]
    head = ["ms of the better example, ms of ours: speed-up", *map(", ".join, columns)]
    rows = (
        [key, *(cell(m[size], cache) for size, cache in columns)] for key, m in experiment.items()
    )
    return table(head, rows)


def clones(experiment: Experiment) -> str:
    def cell(m: Json, variant: str) -> str:
        names = ["proportional_bytes", "private_bytes", "read_bytes"]
        sizes = (megabytes(typical(m, variant, name)) for name in names)
        return ", ".join([*sizes, f"{typical(m, variant):.0f}"])

    variants = variants_of(experiment)
    rows = ([key, *(cell(m, variant) for variant in variants)] for key, m in experiment.items())
    return table(["ten clones: MB of PSS, private, read; mean ms", *variants], rows)


def strays(experiment: Experiment) -> str:
    variants = variants_of(experiment)
    rows = (
        [
            key,
            *(spread(m, variant) for variant in variants),
            str(estimate(over(m, "lazy"))),
            ", ".join(megabytes(typical(m, v, "read_bytes")) for v in ["lazy", "auto"]),
        ]
        for key, m in experiment.items()
    )
    return table(["ms", *variants, "auto / lazy", "MB read: lazy, auto"], rows)


def sections(found: dict[str, Experiment]) -> dict[str, str]:
    parts: list[tuple[str, str, Callable[[Experiment], str]]] = []
    for disk in [*MODELS, LOCAL]:
        suffix = "" if disk == LOCAL else f"_{disk}"
        parts += [
            (f"fc_{disk}", f"{disk}: times", comparison),
            (f"fc_{disk}", f"{disk}: bytes read and private memory", costs),
            (f"fc_toolkit{suffix}", f"{disk}: through the toolkit", toolkit),
            (f"fc_clones{suffix}", f"{disk}: ten clones", clones),
            (f"fc_strays{suffix}", f"{disk}: a wrong profile and later requests", strays),
        ]
    parts += [
        ("fc_local", f"{LOCAL}: counts", counts),
        ("fc_handlers", f"{LOCAL}: with fault handlers", handlers),
        ("fc_unprimed", "nvme: without touching free memory first", comparison),
        ("fc_ablation", "nvme: FaaSnap, step by step", ablation),
    ]
    drawn = {
        f"Firecracker, {title}": draw(it) for name, title, draw in parts if (it := found.get(name))
    }
    return {"Targets": targets.markdown(found), "Made harder": harder(found)} | drawn
