"""`quickthaw snapshot serve-uffd` beside the fault handlers in Firecracker's examples."""

import os
import random
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import hugetlb
from commands import Failure, Json, run
from orchestrator import MEASURED, RECORDED, Vm, page_cache
from variants import DENSE_MEMORY, HUGE_STATE

EXAMPLES = {"on demand": "uffd_on_demand_handler", "fault all": "uffd_fault_all_handler"}
OURS = "serve-uffd"
SOCKET, MEMORY = "uffd.sock", DENSE_MEMORY


def unavailable() -> str | None:
    if os.geteuid():
        return "huge pages are reserved by root"
    missing = [name for name in EXAMPLES.values() if not shutil.which(name)]
    return f"{missing[0]}, one of Firecracker's examples, is not on PATH" if missing else None


@contextmanager
def handler(folder: Path, name: str, state: str) -> Iterator[subprocess.Popen[bytes]]:
    """It listens, and has served no VM yet."""
    (folder / SOCKET).unlink(missing_ok=True)
    files = ["--state", state, "--memory", MEMORY, "--socket", SOCKET]
    ours = ["env", f"QUICKTHAW_HOME={folder}", "quickthaw", "snapshot", OURS, "--learn", *files]
    command = ours if name == OURS else [EXAMPLES[name], SOCKET, MEMORY]
    pipe, null = subprocess.PIPE, subprocess.DEVNULL
    with subprocess.Popen(command, cwd=folder, stdout=pipe, stderr=null) as process:
        try:
            while not (folder / SOCKET).exists():
                if process.poll() is not None:
                    raise Failure(f"the {name} handler did not start")
                time.sleep(0.005)
            yield process
        finally:
            process.kill()


def series(folder: Path, state: str, checksum: int, rounds: int) -> dict[str, list[Json]]:
    with handler(folder, OURS, state) as process:
        with Vm(folder) as vm:
            vm.restore(state, SOCKET, RECORDED, "Uffd")
        assert process.stdout
        # Its line comes when it has learnt all that it will.
        process.stdout.readline()
    run("cp", "-a", folder / "snapshots", folder / "learnt", home=folder)
    runs: dict[str, list[Json]] = {}
    for _ in range(rounds):
        for name in random.sample([*EXAMPLES, OURS], len(EXAMPLES) + 1):
            for cache in ["cold", "cached"]:
                # B must stay new to our handler.
                shutil.rmtree(folder / "snapshots")
                run("cp", "-a", folder / "learnt", folder / "snapshots", home=folder)
                with handler(folder, name, state):
                    others = [folder / state, *folder.glob("snapshots/*/*")]
                    with page_cache(folder / MEMORY, others, cache == "cached"), Vm(folder) as vm:
                        found = vm.restore(state, SOCKET, MEASURED, "Uffd")
                if found.pop("checksum") != checksum:
                    raise Failure(f"with {name}, {cache}, the pages differ from the snapshot's")
                runs.setdefault(f"{name}, {cache}", []).append(found)
    shutil.rmtree(folder / "learnt")
    return runs


def compare(folder: Path, rounds: int) -> Json:
    run("cp", "--sparse=never", folder / "memory", folder / MEMORY, home=folder)
    with Vm(folder) as vm:
        checksum = vm.restore("state", MEMORY, MEASURED)["checksum"]
    found = {"4 KiB": {"runs": series(folder, "state", checksum, rounds)}}
    with hugetlb.reserved(folder):
        found["2 MiB"] = {"runs": series(folder, HUGE_STATE, checksum, rounds)}
    return found
