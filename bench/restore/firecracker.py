"""Measurements on real Firecracker, with the guest that has no kernel."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import handlers
import toolkit
from commands import Json, run
from rig import Rig, Subject


def unavailable(experiment: str) -> str | None:
    if experiment == "fc_handlers" and (reason := handlers.unavailable()):
        return reason
    if not (os.environ.get("FIRECRACKER") or shutil.which("firecracker")):
        return "Firecracker is not on PATH or in FIRECRACKER"
    return None if os.access("/dev/kvm", os.R_OK | os.W_OK) else "/dev/kvm cannot be opened"


def stage(rig: Rig, subject: Subject) -> Path:
    """The snapshot that holds a workload's image and traces. It is made once."""
    folder = rig.work / "stages" / subject.name
    if not (folder / "traces").exists():
        rig.deploy(subject)
        shutil.rmtree(folder, ignore_errors=True)
        event = rig.event_file(subject.workload.event(subject.measured, None, rig.emulated))
        run("quickthaw-instrument", "stage", subject.name, "--event", event, folder, home=rig.home)
    return folder


@contextmanager
def on_disk(rig: Rig, subject: Subject) -> Iterator[Path]:
    """A copy of the stage on the disk to measure. Profiles are kept, to spare a slow disk them."""
    source = stage(rig, subject)
    copy = Path(os.environ.get("LOOP_DISK", rig.work)) / "stage"
    shutil.rmtree(copy, ignore_errors=True)
    run("cp", "-a", "--sparse=always", source, copy, home=rig.home)
    os.sync()
    try:
        yield copy
        (source / "derived").mkdir(exist_ok=True)
        for profile in copy.glob("derived/*profile"):
            shutil.copy2(profile, source / "derived")
    finally:
        shutil.rmtree(copy)


def compare(rig: Rig, folder: Path, variants: list[str], *options: object) -> Json:
    """The instrument itself checks each answer against the snapshot."""
    variants = rig.allowed(variants)
    command = ["quickthaw-instrument", "firecracker", folder, *variants, *options]
    found = json.loads(run(*command, home=rig.home))
    runs = {v: series["runs"] for v, series in zip(variants, found.pop("series"), strict=True)}
    return {**found, "runs": runs}


def measure(rig: Rig, subject: Subject, variants: list[str], rounds: int, *options: object) -> Json:
    with on_disk(rig, subject) as folder:
        return compare(rig, folder, variants, "--rounds", rounds, *options)


def measure_toolkit(rig: Rig, subject: Subject, rounds: int) -> Json:
    with on_disk(rig, subject) as folder:
        return toolkit.compare(folder, rounds)


def measure_handlers(rig: Rig, subject: Subject, rounds: int) -> Json:
    with on_disk(rig, subject) as folder:
        return handlers.compare(folder, rounds)
