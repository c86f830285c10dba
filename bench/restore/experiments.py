"""What is measured. Each experiment yields its measurements by key, to be run or skipped."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import firecracker
from catalog import HELLO_NODE, UNEXPECTED, WORKLOADS, scaled
from commands import Json
from rig import Rig, Subject
from sizes import Size

Measurements = Iterator[tuple[str, Callable[[], Json]]]

BASELINES = ["lazy", "reap", "faasnap", "snapbpf"]
STRATEGIES = [*BASELINES, "auto", "cached"]
UNWEIGHED = "auto,weigh=off"
VM: list[object] = ["quickthaw", "bench", "--json"]
REPLAY: list[object] = ["quickthaw-instrument", "replay"]

# FaaSnap's Figure 9, with its groups as a step of their own.
FAASNAP_STEPS = {
    "lazy": "stock",
    "faasnap,groups=off,regions=off,packed=off": "concurrent paging",
    "faasnap,regions=off,packed=off": "working-set groups",
    "faasnap,packed=off": "per-region mapping",
    "faasnap": "loading-set file",
    "auto": "auto",
}


def subjects(names: list[str]) -> Iterator[tuple[str, Subject]]:
    return ((name, Subject(WORKLOADS[name])) for name in names)


def fc_local(rig: Rig, size: Size) -> Measurements:
    variants = [*STRATEGIES, "warm"]
    for name, subject in subjects(size.workloads):
        yield name, partial(firecracker.measure, rig, subject, variants, size.fc_rounds)


def fc_slow(rig: Rig, size: Size) -> Measurements:
    variants = [*STRATEGIES, "warm"]
    for name, subject in subjects(size.workloads):
        yield name, partial(firecracker.measure, rig, subject, variants, size.rounds)


def fc_toolkit(rig: Rig, size: Size) -> Measurements:
    for name, subject in subjects(size.toolkit_workloads):
        yield name, partial(firecracker.measure_toolkit, rig, subject, size.fc_rounds)


def fc_handlers(rig: Rig, size: Size) -> Measurements:
    for name, subject in subjects(size.workloads):
        yield name, partial(firecracker.measure_handlers, rig, subject, size.few_rounds)


def fc_clones(rig: Rig, size: Size) -> Measurements:
    variants, rounds = ["reap", UNWEIGHED, "auto"], size.few_rounds
    for name, subject in subjects(size.clone_workloads):
        yield name, partial(firecracker.measure, rig, subject, variants, rounds, "--clones=10")


def fc_strays(rig: Rig, size: Size) -> Measurements:
    """A wrong profile, and requests that reach a warm guest after the recorded one."""
    measure, variants = partial(firecracker.measure, rig), ["lazy", "auto", "cached"]
    yield "wrong", partial(measure, Subject(UNEXPECTED), variants, size.fc_rounds)
    for name, subject in [("unexpected", Subject(UNEXPECTED)), *subjects(size.later_workloads)]:
        yield f"later {name}", partial(measure, subject, variants, size.fc_rounds, "--later")


def footprint(rig: Rig, size: Size) -> Measurements:
    def measure(subject: Subject) -> Json:
        rig.deploy(subject)
        return rig.inspect(subject)

    for name, subject in subjects(size.workloads):
        yield name, partial(measure, subject)


def local(rig: Rig, size: Size) -> Measurements:
    for name, subject in subjects(size.workloads):
        yield name, partial(rig.measure, VM, subject, [*STRATEGIES, "warm"], size.rounds)


def boot(rig: Rig, size: Size) -> Measurements:
    for name, subject in subjects(size.workloads):
        yield name, partial(rig.measure, VM, subject, ["boot"], 1)


def runtimes(rig: Rig, size: Size) -> Measurements:
    for workload in [WORKLOADS["hello-world"], HELLO_NODE]:
        variants = ["boot", "lazy", "auto", "cached"]
        yield workload.name, partial(rig.measure, VM, Subject(workload), variants, size.fc_rounds)


def reverse(rig: Rig, size: Size) -> Measurements:
    for name in size.reversed_workloads:
        subject = Subject(WORKLOADS[name], "b")
        yield name, partial(rig.measure, VM, subject, STRATEGIES, size.few_rounds)


def replay(rig: Rig, size: Size) -> Measurements:
    for name, subject in subjects(size.workloads):
        yield name, partial(rig.measure, REPLAY, subject, STRATEGIES, size.replay_rounds)


def slow(rig: Rig, size: Size) -> Measurements:
    def measure(subject: Subject) -> Json:
        with rig.copies(subject, 1, Path(os.environ["LOOP_DISK"])) as [home]:
            return rig.measure(VM, subject, STRATEGIES, size.few_rounds, home=home)

    for name, subject in subjects(size.workloads):
        yield name, partial(measure, subject)


def ratios(rig: Rig, size: Size) -> Measurements:
    for name, subject in subjects(size.ratio_workloads):
        for ratio in size.ratios:
            measure = partial(rig.measure, VM, subject, STRATEGIES, size.few_rounds, ratio)
            yield f"{name} {ratio:g}", measure


def burst(rig: Rig, subject: Subject, clones: int, snapshots: int, rounds: int) -> Json:
    with rig.copies(subject, snapshots, rig.work) as homes:
        tool = ["quickthaw-instrument", "burst", "--clones", clones]
        tool += [f"--home={home}" for home in homes]
        return rig.measure(tool, subject, [*BASELINES, "auto"], rounds)


def bursts(rig: Rig, size: Size) -> Measurements:
    for name, subject in subjects(size.burst_workloads):
        for kind in ["same", "different"]:
            for clones in size.bursts:
                snapshots = 1 if kind == "same" else clones
                # A large burst is many samples by itself.
                rounds = max(1, min(size.rounds, size.few_rounds * 16 // clones))
                measure = partial(burst, rig, subject, clones, snapshots, rounds)
                yield f"{name} {kind} {clones}", measure


def clones(rig: Rig, size: Size) -> Measurements:
    for name, subject in subjects(size.clone_workloads):
        yield name, partial(burst, rig, subject, 10, 1, 1)


def ablation(rig: Rig, size: Size) -> Measurements:
    subject, steps = Subject(WORKLOADS[size.ablated]), list(FAASNAP_STEPS)
    yield f"{size.ablated} vm", partial(rig.measure, VM, subject, steps, size.rounds)
    yield f"{size.ablated} replay", partial(rig.measure, REPLAY, subject, steps, size.replay_rounds)


def growth(rig: Rig, size: Size) -> Measurements:
    for times in size.scales:
        subject = Subject(scaled(times))
        yield f"{times} vm", partial(rig.measure, VM, subject, STRATEGIES, size.few_rounds)
        yield f"{times} replay", partial(rig.measure, REPLAY, subject, STRATEGIES, size.rounds)


def wrong(rig: Rig, size: Size) -> Measurements:
    subject, variants = Subject(UNEXPECTED), ["lazy", "auto", "cached"]
    yield "vm", partial(rig.measure, VM, subject, variants, size.rounds)
    yield "replay", partial(rig.measure, REPLAY, subject, variants, size.replay_rounds)


EXPERIMENTS: dict[str, Callable[[Rig, Size], Measurements]] = {
    experiment.__name__: experiment
    for experiment in [
        fc_local,
        fc_slow,
        fc_toolkit,
        fc_handlers,
        fc_clones,
        fc_strays,
        footprint,
        replay,
        local,
        slow,
        wrong,
        ablation,
        clones,
        growth,
        bursts,
        ratios,
        reverse,
        boot,
        runtimes,
    ]
}

# The experiments that get a disk of their own from scripts/loop-disk.
DISKS = {name: "local" for name in EXPERIMENTS if name.startswith("fc_")}
DISKS |= {"slow": "slow", "fc_slow": "slow"}
