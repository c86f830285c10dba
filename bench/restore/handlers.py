"""`quickthaw snapshot serve-uffd` beside the fault handlers in Firecracker's examples."""

import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from commands import Failure, Json, run
from orchestrator import MEASURED, RECORDED, Vm, page_cache

EXAMPLES = {"on demand": "uffd_on_demand_handler", "fault all": "uffd_fault_all_handler"}
OURS = "serve-uffd"
SOCKET, MEMORY = "uffd.sock", "dense"
HUGE_POOL = Path("/proc/sys/vm/nr_hugepages")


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


@contextmanager
def huge_pages(memory_bytes: int) -> Iterator[None]:
    before = int(HUGE_POOL.read_text())
    HUGE_POOL.write_text(str(before + (memory_bytes >> 21)))
    try:
        yield
    finally:
        HUGE_POOL.write_text(str(before))


def boot_with_huge_pages(folder: Path, state: str, memory_bytes: int) -> None:
    """The guest waits at the same place as the stage's, so its state fits that memory file."""
    with Vm(folder) as vm:
        machine = {"vcpu_count": 1, "mem_size_mib": memory_bytes >> 20, "huge_pages": "2M"}
        vm.call("PUT /machine-config", **machine)
        vm.call("PUT /boot-source", kernel_image_path="kernel")
        vm.call("PUT /actions", action_type="InstanceStart")
        vm.ask(b"")
        vm.snapshot(state, "unused")
    (folder / "unused").unlink()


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
        for name in [*EXAMPLES, OURS]:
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
    memory_bytes = (folder / MEMORY).stat().st_size
    with Vm(folder) as vm:
        checksum = vm.restore("state", MEMORY, MEASURED)["checksum"]
    found = {"4 KiB": {"runs": series(folder, "state", checksum, rounds)}}
    with huge_pages(memory_bytes):
        boot_with_huge_pages(folder, "huge.state", memory_bytes)
        found["2 MiB"] = {"runs": series(folder, "huge.state", checksum, rounds)}
    return found
