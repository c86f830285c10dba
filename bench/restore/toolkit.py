"""Restores with and without `quickthaw snapshot exec`, with profiles from each source.

All are of a third-generation snapshot: one of a VM that was restored from a snapshot of a VM that
was restored from the stage. Only that first restore was recorded.
"""

import json
import random
import shutil
import signal
import subprocess
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

from commands import Failure, Json, run
from disks import Disk
from orchestrator import MEASURED, RECORDED, Vm, cached_bytes, hold, page_cache

STATE, MEMORY, BY_HAND = "third.state", "third", "by-hand"
EXEC = ["quickthaw", "snapshot", "exec"]
CLONES = 10


def learner(home: Path) -> list[str]:
    return ["env", f"QUICKTHAW_HOME={home}", *EXEC, "--learn", "--report", "report", "--"]


def last_action(folder: Path) -> str:
    return str(json.loads((folder / "report").read_text().splitlines()[-1])["action"])


def descend(disk: Disk, folder: Path) -> None:
    """Leaves the third generation, and what its ancestors' learners stored in `ancestors`."""
    line = [("state", "memory"), ("second.state", "second"), (STATE, MEMORY)]
    for parent, child in pairwise(line):
        with Vm(folder, learner(folder / "ancestors")) as vm:
            vm.restore(*parent, RECORDED)
            with disk.unlimited():
                vm.snapshot(*child)
    (folder / "second").unlink()


def record_by_hand(disk: Disk, folder: Path) -> None:
    with disk.unlimited():
        run("cp", "--sparse=never", folder / MEMORY, folder / BY_HAND, home=folder)
    files = ["--state", STATE, "--memory", BY_HAND]
    command = ["quickthaw", "snapshot", "record", *files]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE) as recorder:
        assert recorder.stderr
        recorder.stderr.readline()
        try:
            with Vm(folder, [*EXEC, "--"]) as vm:
                vm.restore(STATE, BY_HAND, RECORDED)
        finally:
            recorder.send_signal(signal.SIGINT)
        said = recorder.stderr.read()
    if recorder.returncode:
        raise Failure(f"the recording failed: {said!r}")
    run("env", "-C", folder, "quickthaw", "snapshot", "optimize", *files, home=folder)


def learn_beside_clones(disk: Disk, folder: Path) -> int:
    """Three restores under `--learn`. Returns the bytes that the cache has lost meanwhile."""
    # Mapped pages could not be lost.
    with disk.unlimited():
        hold(folder / MEMORY).close()
    with ExitStack() as clones:
        for _ in range(CLONES):
            clone = clones.enter_context(Vm(folder))
            clone.restore(STATE, MEMORY, RECORDED)
            clone.call("PATCH /vm", state="Paused")
        before = cached_bytes(folder / MEMORY)
        for _ in range(3):
            with Vm(folder, learner(folder / "learnt")) as vm:
                vm.restore(STATE, MEMORY, RECORDED)
        return before - cached_bytes(folder / MEMORY)


def profile_bytes(folder: Path, memory: str, home: Path) -> int:
    files = ["--state", folder / STATE, "--memory", folder / memory]
    report = json.loads(run("quickthaw", "snapshot", "inspect", "--json", *files, home=home))
    return int(report["loading_bytes"] + report["released_bytes"])


def measure(disk: Disk, folder: Path, variant: str, is_cached: bool) -> Json:
    # Each run gets what its learner is to start from, so that it changes nothing for the next.
    source, action = {
        "learning": (None, "recorded"),
        "learnt": ("learnt", "loaded"),
        "inherited": ("ancestors", "inherited"),
    }.get(variant, (None, None))
    home = folder / "home"
    shutil.rmtree(home, ignore_errors=True)
    if source:
        with disk.unlimited():
            run("cp", "-a", "--sparse=always", folder / source, home, home=folder)
    # A learner is told its home through env, so the others pay for that too.
    wrapper = {"stock": ["env"], "by hand": ["env", *EXEC, "--"]}.get(variant, learner(home))
    memory = BY_HAND if variant == "by hand" else MEMORY
    others = [folder / STATE, *folder.glob(f"{memory}.quickthaw/**/*"), *home.rglob("*")]
    with ExitStack() as stack:
        with disk.unlimited():
            stack.enter_context(page_cache(folder / memory, others, is_cached))
        read_before = disk.read_bytes()
        vm = stack.enter_context(Vm(folder, wrapper))
        found = vm.restore(STATE, memory, MEASURED)
        found["read_bytes"] = disk.read_bytes() - read_before
        found["private_bytes"] = vm.private_bytes()
    if action and last_action(folder) != action:
        raise Failure(f"the {variant} restore was not {action}")
    return found


def compare(disk: Disk, folder: Path, rounds: int) -> Json:
    descend(disk, folder)
    record_by_hand(disk, folder)
    lost_bytes = learn_beside_clones(disk, folder)
    caches = {variant: ["cold", "cached"] for variant in ["stock", "learning", "by hand"]}
    caches |= {"learnt": ["cold"], "inherited": ["cold"]}
    runs: dict[str, list[Json]] = {f"{v}, {cache}": [] for v in caches for cache in caches[v]}
    for _ in range(rounds):
        for variant in random.sample(list(caches), len(caches)):
            # The pages that a cached run finds are those that the cold one before it has left.
            for cache in caches[variant]:
                runs[f"{variant}, {cache}"].append(
                    measure(disk, folder, variant, cache == "cached")
                )
    if len({found.pop("checksum") for series in runs.values() for found in series}) != 1:
        raise Failure("the pages of some restore differ from those of a stock one")
    return {
        "runs": runs,
        "lost_bytes": lost_bytes,
        "learnt_bytes": profile_bytes(folder, MEMORY, folder / "learnt"),
        "by_hand_bytes": profile_bytes(folder, BY_HAND, folder),
    }
