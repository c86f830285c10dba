"""What is measured. Each experiment yields its measurements by key, to be run or skipped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import firecracker
from catalog import HELLO_NODE, UNEXPECTED, Workload, named, scaled
from commands import Json
from disks import LOCAL, MODELS, Disk
from rig import Rig
from sizes import ALLOCATORS, Size
from variants import BASELINES, CACHES, NO_FOLIOS, PAPERS, PEERS, START, UNWEIGHED, WARM

# Each takes the disk that its experiment names.
Measurements = Iterator[tuple[str, Callable[[Disk], Json]]]

# A Linux guest's snapshot cannot be moved to hugetlbfs, so REAP has only small pages there.
COLD_STRATEGIES = ["lazy", *PAPERS, "auto"]
STRATEGIES = [*COLD_STRATEGIES, "cached"]
VM: list[object] = ["quickthaw", "bench", "--json"]

# FaaSnap's Figure 9, with its groups as a step of their own.
FAASNAP_STEPS = {
    "lazy": "stock",
    "faasnap,groups=off,regions=off,packed=off": "concurrent paging",
    "faasnap,regions=off,packed=off": "working-set groups",
    "faasnap,packed=off": "per-region mapping",
    "faasnap": "loading-set file",
    "auto": "auto",
}


def on_firecracker(
    rig: Rig, names: list[str], variants: list[str], rounds: int, **options: Any
) -> Measurements:
    for name in names:
        measure = partial(firecracker.measure, rig, workload=named(name), **options)
        yield name, partial(measure, names=variants, rounds=rounds)


def loaders(size: Size) -> list[str]:
    return [name for name in size.workloads if name not in ALLOCATORS]


def fc_model(rig: Rig, size: Size, extra: list[str]) -> Measurements:
    variants = [*BASELINES, "auto", *extra, START, WARM]
    return on_firecracker(rig, loaders(size), variants, size.rounds)


def fc_local(rig: Rig, size: Size) -> Measurements:
    ours = [f"auto{build}{cache}" for cache in CACHES for build in ["", "+before"]]
    variants = [*BASELINES, *ours, "cached", WARM]
    return on_firecracker(rig, size.workloads, variants, size.fc_rounds, counts_kvm=True)


def fc_unprimed(rig: Rig, size: Size) -> Measurements:
    return on_firecracker(rig, loaders(size), [*PEERS, "auto"], size.few_rounds, common="unprimed")


def fc_clones(rig: Rig, size: Size, others: list[str]) -> Measurements:
    variants = [*others, "auto", "auto+before"]
    return on_firecracker(rig, size.clone_workloads, variants, size.few_rounds, common="ten")


def fc_strays(rig: Rig, size: Size) -> Measurements:
    """A wrong profile, and requests that reach a warm guest after the recorded one."""
    measure = partial(on_firecracker, rig, variants=["lazy", "auto"], rounds=size.rounds)
    for _, wrong in measure([UNEXPECTED.name]):
        yield "wrong", wrong
    for name, later in measure([UNEXPECTED.name, *size.later_workloads], common="later"):
        yield f"later {name}", later


def fc_ablation(rig: Rig, size: Size) -> Measurements:
    return on_firecracker(rig, [size.ablated], list(FAASNAP_STEPS), size.rounds)


def fc_toolkit(rig: Rig, size: Size) -> Measurements:
    for name in size.toolkit_workloads:
        measure = partial(firecracker.measure_toolkit, rig, workload=named(name))
        yield name, partial(measure, rounds=size.rounds)


def fc_handlers(rig: Rig, size: Size) -> Measurements:
    for name in size.toolkit_workloads:
        measure = partial(firecracker.measure_handlers, rig, workload=named(name))
        yield name, partial(measure, rounds=size.few_rounds)


def in_linux(
    rig: Rig, workload: Workload, variants: list[str], rounds: int, ratio: float | None = None
) -> Callable[[Disk], Json]:
    return lambda _: rig.measure(VM, workload, variants, rounds, ratio)


def footprint(rig: Rig, size: Size) -> Measurements:
    def measure(workload: Workload, _: Disk) -> Json:
        rig.deploy(workload)
        return rig.inspect(workload)

    for name in size.workloads:
        yield name, partial(measure, named(name))


def local(rig: Rig, size: Size) -> Measurements:
    for name in size.workloads:
        yield name, in_linux(rig, named(name), [*STRATEGIES, "warm"], size.rounds)


def gp3(rig: Rig, size: Size) -> Measurements:
    """The function's drives are on that disk too, and are evicted with its snapshot."""

    def measure(workload: Workload, disk: Disk) -> Json:
        disk.check(disk.kind)
        with rig.copies(workload, 1, disk) as [home]:
            found = rig.measure(VM, workload, COLD_STRATEGIES, size.rounds, home=home)
        return found | {"checks": disk.checks}

    for name in size.linux_gp3_workloads:
        yield name, partial(measure, named(name))


def boot(rig: Rig, size: Size) -> Measurements:
    for name in size.workloads:
        yield name, in_linux(rig, named(name), ["boot"], 1)


def runtimes(rig: Rig, size: Size) -> Measurements:
    for workload in [named("hello-world"), HELLO_NODE]:
        variants = ["boot", "lazy", "auto", "cached"]
        yield workload.name, in_linux(rig, workload, variants, size.fc_rounds)


def ratios(rig: Rig, size: Size) -> Measurements:
    for name in size.ratio_workloads:
        for ratio in size.ratios:
            yield (
                f"{name} {ratio:g}",
                in_linux(rig, named(name), STRATEGIES, size.few_rounds, ratio),
            )


def burst(
    rig: Rig, workload: Workload, clones: int, snapshots: int, rounds: int, disk: Disk
) -> Json:
    with rig.copies(workload, snapshots, disk) as homes:
        tool = ["quickthaw-instrument", "burst", "--clones", clones]
        tool += [f"--home={home}" for home in homes]
        return rig.measure(tool, workload, COLD_STRATEGIES, rounds)


def bursts(rig: Rig, size: Size) -> Measurements:
    for name in size.burst_workloads:
        for kind in ["same", "different"]:
            for clones in size.bursts:
                snapshots = 1 if kind == "same" else clones
                # A large burst is many samples by itself.
                rounds = max(1, min(size.rounds, size.few_rounds * 16 // clones))
                measure = partial(burst, rig, named(name), clones, snapshots, rounds)
                yield f"{name} {kind} {clones}", measure


def growth(rig: Rig, size: Size) -> Measurements:
    for times in size.scales:
        yield f"{times} vm", in_linux(rig, scaled(times), STRATEGIES, size.few_rounds)


def wrong(rig: Rig, size: Size) -> Measurements:
    yield "vm", in_linux(rig, UNEXPECTED, ["lazy", "auto", "cached"], size.rounds)


@dataclass(frozen=True)
class Plan:
    measurements: Callable[[Rig, Size], Measurements]
    # From scripts/loop-disk. Without one, the work folder's own disk is used.
    disk: str | None = None


# Those that begin with `fc_` run on Firecracker, and the others run Linux guests.
EXPERIMENTS = {
    "fc_gp3": Plan(partial(fc_model, extra=["auto+burst"]), "gp3"),
    "fc_sata": Plan(partial(fc_model, extra=[]), "sata"),
    "fc_nvme": Plan(partial(fc_model, extra=[NO_FOLIOS]), "nvme"),
    "fc_local": Plan(fc_local, LOCAL),
    "fc_clones_gp3": Plan(partial(fc_clones, others=["auto+alone"]), "gp3"),
    "fc_clones": Plan(partial(fc_clones, others=["reap", UNWEIGHED]), LOCAL),
    **{f"fc_strays_{model}": Plan(fc_strays, model) for model in MODELS},
    "fc_strays": Plan(fc_strays, LOCAL),
    "fc_unprimed": Plan(fc_unprimed, "nvme"),
    "fc_toolkit_gp3": Plan(fc_toolkit, "gp3"),
    "fc_toolkit": Plan(fc_toolkit, LOCAL),
    "fc_handlers": Plan(fc_handlers, LOCAL),
    "fc_ablation": Plan(fc_ablation, "nvme"),
    "gp3": Plan(gp3, "gp3"),
    **{
        experiment.__name__: Plan(experiment)
        for experiment in [footprint, local, wrong, growth, bursts, ratios, boot, runtimes]
    },
}
