"""Measurements on real Firecracker, with the guest that has no kernel."""

import json
import os
import random
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import handlers
import hugetlb
import toolkit
from catalog import Workload
from commands import Failure, Json, run
from disks import LOCAL, Disk
from orchestrator import page_cache, release
from rig import Rig
from variants import DENSE_MEMORY, HUGE_STATE, START, WARM, Variant, parse

INSTRUMENT = "quickthaw-instrument"
# The limit is a denominator that varies little.
LIMIT_ROUNDS = 3
# A guest kernel reports free pages to its host two seconds after they were freed.
UNPRIMED_PAUSE_SECONDS = 2.5


def unavailable(experiment: str) -> str | None:
    if experiment == "fc_handlers" and (reason := handlers.unavailable()):
        return reason
    if not (os.environ.get("FIRECRACKER") or shutil.which("firecracker")):
        return "Firecracker is not on PATH or in FIRECRACKER"
    return None if os.access("/dev/kvm", os.R_OK | os.W_OK) else "/dev/kvm cannot be opened"


def stage(rig: Rig, workload: Workload) -> Path:
    """The snapshot that holds a workload's image and traces. It is made once."""
    folder = rig.work / "stages" / workload.name
    if not (folder / "traces").exists():
        rig.deploy(workload)
        shutil.rmtree(folder, ignore_errors=True)
        event = rig.event_file(workload.event("b", None, rig.emulated))
        run(INSTRUMENT, "stage", workload.name, "--event", event, folder, home=rig.home)
    return folder


@contextmanager
def on_disk(rig: Rig, disk: Disk, workload: Workload, may_stay: bool = False) -> Iterator[Path]:
    """A copy of the stage on the disk to measure."""
    source = stage(rig, workload)
    stays = may_stay and disk.is_kept
    copy = disk.folder / (workload.name if stays else "stage")
    disk.check(disk.kind)
    traces = [folder / "traces" for folder in [source, copy]]
    if not (stays and traces[1].exists() and len({it.stat().st_mtime_ns for it in traces}) == 1):
        with disk.unlimited():
            shutil.rmtree(copy, ignore_errors=True)
            copy.mkdir()
            # The traces go last, so that a copy which has them is whole.
            files = [source / "kernel", source / "memory", *source.glob("*state"), traces[0]]
            run("cp", "-a", "--sparse=always", *files, copy, home=rig.home)
    try:
        yield copy
        if (copy / HUGE_STATE).exists() and not (source / HUGE_STATE).exists():
            shutil.copy2(copy / HUGE_STATE, source)
    finally:
        with disk.unlimited():
            shutil.rmtree(copy / "derived" if stays else copy, ignore_errors=True)


class Instrument:
    """One build's instrument, on one stage. It checks each answer against the snapshot."""

    def __init__(self, binary: Path | str, folder: Path) -> None:
        command, pipe = [str(binary), "firecracker", str(folder)], subprocess.PIPE
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, bufsize=1)

    def take(self, step: str, variant: Variant, **fields: object) -> Json:
        assert self.process.stdin and self.process.stdout
        files = {"state": variant.state, "memory": variant.memory, "derived": variant.derived}
        request = {"step": step, "strategy": variant.strategy, "files": files, **fields}
        with suppress(BrokenPipeError):
            print(json.dumps(request), file=self.process.stdin)
        if not (answer := self.process.stdout.readline()):
            raise Failure(f"the instrument failed at the step {step} of {variant.strategy}")
        return dict(json.loads(answer))


class Comparison:
    """Some variants on one copy of a stage. All that they derive is made anew, but for profiles."""

    def __init__(self, rig: Rig, disk: Disk, folder: Path, stack: ExitStack) -> None:
        self.rig, self.disk, self.folder, self.stack = rig, disk, folder, stack
        self.instruments: dict[bool, Instrument] = {}

    def take(self, step: str, variant: Variant, **fields: object) -> Json:
        if variant.is_earlier_build not in self.instruments:
            earlier = self.rig.earlier if variant.is_earlier_build else None
            started = Instrument(earlier / INSTRUMENT if earlier else INSTRUMENT, self.folder)
            self.stack.enter_context(started.process)
            self.instruments[variant.is_earlier_build] = started
        return self.instruments[variant.is_earlier_build].take(step, variant, **fields)

    def prepare(self, variants: list[Variant], profiles: Path) -> None:
        with self.disk.unlimited():
            shutil.rmtree(self.folder / "derived", ignore_errors=True)
            if any(variant.state == HUGE_STATE for variant in variants):
                self.stack.enter_context(hugetlb.reserved(self.folder))
            dense = self.folder / DENSE_MEMORY
            if any(variant.memory == DENSE_MEMORY for variant in variants) and not dense.exists():
                draft = dense.with_suffix(".draft")
                run("cp", "--sparse=never", self.folder / "memory", draft, home=self.folder)
                draft.rename(dense)
        for variant in {variant.derived: variant for variant in variants}.values():
            with self.disk.unlimited():
                self.record(variant, profiles / variant.state)
            # Only `auto` measures its disk, and has to find it as slow as it will be.
            model = variant.model or self.disk.kind
            if model != "off":
                self.disk.check(model)
            with self.disk.unlimited():
                if variant.strategy.startswith("auto"):
                    self.disk.select(model)
                self.take("prepare", variant)
                self.disk.select("off")

    def record(self, variant: Variant, profiles: Path) -> None:
        """A recording depends on no disk, so each is made once and kept in `profiles`."""
        profiles.mkdir(parents=True, exist_ok=True)
        shutil.copytree(profiles, self.folder / variant.derived)
        self.take("record", variant)
        for profile in (self.folder / variant.derived).glob("*profile"):
            if not variant.is_earlier_build:
                shutil.copy2(profile, profiles)

    def trial(self, variant: Variant, counts_kvm: bool = False) -> Json:
        def restore(keeps_cache: bool) -> Json:
            self.disk.select(variant.model or self.disk.kind)
            shape = {"clones": variant.clones, "after": variant.after, "primes": variant.primes}
            return self.take(
                "run", variant, **shape, keeps_cache=keeps_cache, counts_kvm=counts_kvm
            )

        if not variant.primes:
            time.sleep(UNPRIMED_PAUSE_SECONDS)
        if variant.is_cached:
            derived = (self.folder / variant.derived).rglob("*")
            others = [self.folder / variant.state, *derived]
            with ExitStack() as held:
                with self.disk.unlimited():
                    # Folios that another variant has left may be of another size.
                    release(self.folder / variant.memory)
                    held.enter_context(page_cache(self.folder / variant.memory, others, True))
                return restore(keeps_cache=True)
        found = restore(keeps_cache=False)
        return restore(keeps_cache=True) if variant.follows_a_restore else found


def measure(
    rig: Rig,
    disk: Disk,
    workload: Workload,
    names: list[str],
    rounds: int,
    common: str = "",
    counts_kvm: bool = False,
) -> Json:
    """Each round has each variant once, in an order of its own."""
    variants = {name: parse(name, common) for name in rig.allowed(names)}
    runs: dict[str, list[Json]] = {name: [] for name in variants}
    with on_disk(rig, disk, workload, may_stay=True) as folder, ExitStack() as stack:
        comparison = Comparison(rig, disk, folder, stack)
        comparison.prepare(list(variants.values()), stage(rig, workload) / "profiles")
        for number in range(rounds):
            for name in random.sample(list(variants), len(variants)):
                if name not in [START, WARM] or number < LIMIT_ROUNDS:
                    runs[name].append(comparison.trial(variants[name]))
        for name in variants if counts_kvm else []:
            counted = comparison.trial(variants[name], counts_kvm=True)
            for found in runs[name]:
                found |= {key: counted[key] for key in ["kvm_faults", "kvm_exits"]}
        described = variants.get("auto") or next(iter(variants.values()))
        facts = comparison.take("describe", described)
        if disk.kind == LOCAL:
            facts["disk"] = comparison.take("measure_disk", described)
    return {**facts, "checks": disk.checks, "runs": runs}


def measure_toolkit(rig: Rig, disk: Disk, workload: Workload, rounds: int) -> Json:
    with on_disk(rig, disk, workload) as folder:
        return toolkit.compare(disk, folder, rounds) | {"checks": disk.checks}


def measure_handlers(rig: Rig, disk: Disk, workload: Workload, rounds: int) -> Json:
    with on_disk(rig, disk, workload) as folder:
        return handlers.compare(folder, rounds)
