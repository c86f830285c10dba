"""The measurements on Firecracker as Markdown tables."""

from collections.abc import Callable

from commands import Json
from experiments import BASELINES, UNWEIGHED
from figures import best_of, times, typical
from handlers import EXAMPLES, OURS
from intervals import estimate, paired
from tables import Experiment, disk_of, megabytes, spread, table, variants_of

PAPERS = ["reap", "faasnap", "snapbpf"]
# Most of what these touch is new memory.
ALLOCATORS = ["mmap", "matmul", "pagerank"]


def field(measurement: Json, variant: str, name: str) -> list[float]:
    return [run[name] for run in measurement["runs"][variant]]


def over(measurement: Json, variant: str) -> list[float]:
    return paired(times(measurement, "auto"), times(measurement, variant))


def over_limit(measurement: Json) -> list[float]:
    reading_ms = measurement["needed_bytes"] / measurement["disk"]["bytes_per_second"] * 1e3
    work_ms = max(typical(measurement, "warm"), reading_ms)
    limit_ms = typical(measurement, "cached", "setup_ms") + work_ms
    return [time / limit_ms for time in times(measurement, "auto")]


def speed_up(measurement: Json) -> list[float]:
    return [1 / ratio for ratio in over(measurement, best_of(measurement, PAPERS))]


def summary(experiment: Experiment) -> str:
    everything = list(experiment.values())
    others = [m for key, m in experiment.items() if key not in ALLOCATORS]
    rows = [
        ["time over `cached`", str(estimate(*(over(m, "cached") for m in everything)))],
        ["speed-up over the best of the papers", str(estimate(*map(speed_up, everything)))],
        [f"the same without {', '.join(ALLOCATORS)}", str(estimate(*map(speed_up, others)))],
    ]
    lags = {key: estimate(over(m, best_of(m, BASELINES))) for key, m in experiment.items()}
    behind = [
        f"{key}, at {lag} times `{best_of(experiment[key], BASELINES)}`"
        for key, lag in lags.items()
        if lag.low > 1
    ]
    verdict = f"Beyond its interval, `auto` is behind in: {'; '.join(behind) or 'none'}.\n"
    return table(["`auto`, geometric mean", "ratio (95% interval)"], rows) + "\n" + verdict


def comparison(experiment: Experiment) -> str:
    variants = variants_of(experiment)
    head = ["ms", "MB touched", *variants, "auto / cached", "auto / limit"]
    rows = (
        [
            key,
            megabytes(m["touched_bytes"]),
            *(spread(m, variant) for variant in variants),
            str(estimate(over(m, "cached"))),
            str(estimate(over_limit(m))),
        ]
        for key, m in experiment.items()
    )
    return disk_of(experiment) + summary(experiment) + "\n" + table(head, rows)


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
    def memory(m: Json, variant: str) -> list[float]:
        return field(m, variant, "proportional_bytes")

    def cell(m: Json, variant: str) -> str:
        return f"{megabytes(typical(m, variant, 'proportional_bytes'))}, {typical(m, variant):.0f}"

    variants = variants_of(experiment)
    rows = (
        [
            key,
            *(cell(m, variant) for variant in variants),
            str(estimate(paired(memory(m, "auto"), memory(m, UNWEIGHED)))),
        ]
        for key, m in experiment.items()
    )
    return table(["ten clones: MB of PSS, mean ms", *variants, "memory, auto / unweighed"], rows)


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
    parts: list[tuple[str, str, Callable[[Experiment], str]]] = [
        ("fc_local", "Firecracker, local disk", comparison),
        ("fc_local", "Firecracker, local disk: counts", counts),
        ("fc_slow", "Firecracker, slow disk", comparison),
        ("fc_slow", "Firecracker, slow disk: counts", counts),
        ("fc_toolkit", "Firecracker through the toolkit", toolkit),
        ("fc_handlers", "Firecracker with fault handlers", handlers),
        ("fc_clones", "Firecracker, ten clones", clones),
        ("fc_strays", "Firecracker, a wrong profile and later requests", strays),
    ]
    return {title: draw(found[name]) for name, title, draw in parts if found[name]}
