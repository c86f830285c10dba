"""The ways to pause a sandbox and to resume it: stock Firecracker's, and ours."""

import json
import os
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from commands import Failure, Json, run
from orchestrator import Vm, release

IMAGE_OFFSET = 4 << 20
EXEC = ["quickthaw", "snapshot", "exec", "--learn", "--"]


@dataclass
class Template:
    state: Path
    memory: Path


def extents(descriptor: int) -> Iterator[tuple[int, int]]:
    end = 0
    while True:
        try:
            start = os.lseek(descriptor, end, os.SEEK_DATA)
        except OSError:
            return
        end = os.lseek(descriptor, start, os.SEEK_HOLE)
        yield start, end


def merge(diff: Path, target: Path, offset: int = 0) -> None:
    """What `snapshot-editor edit-memory rebase` does, and a sync."""
    with diff.open("rb") as source, target.open("r+b") as out:
        for start, end in extents(source.fileno()):
            out.seek(start + offset)
            while start < end:
                start += os.sendfile(out.fileno(), source.fileno(), start, end - start)
        os.fsync(out)


def copy(source: Path, target: Path) -> None:
    subprocess.run(["cp", "--reflink=auto", source, target], check=True)


def boot(guest: Path, folder: Path, memory_mib: int) -> Template:
    """The memory file has holes for its zeros, which favours the peers that copy it."""
    folder.mkdir()
    with Vm(folder) as vm:
        vm.call("PUT /machine-config", vcpu_count=1, mem_size_mib=memory_mib)
        vm.call("PUT /boot-source", kernel_image_path=str(guest / "kernel"))
        vm.call("PUT /actions", action_type="InstanceStart")
        vm.ask(b"")
        # A booted guest's diff is all that it has touched.
        create(vm, "Diff", "state", "memory")
    merge(guest / "image", folder / "memory", IMAGE_OFFSET)
    return Template(folder / "state", folder / "memory")


def create(vm: Vm, kind: str, state: str, memory: str) -> None:
    vm.call("PATCH /vm", state="Paused")
    vm.call("PUT /snapshot/create", snapshot_type=kind, snapshot_path=state, mem_file_path=memory)


def load(vm: Vm, state: Path, memory: Path, tracks: bool = False) -> Vm:
    backend = {"backend_type": "File", "backend_path": str(memory)}
    request = {"snapshot_path": str(state), "mem_backend": backend, "track_dirty_pages": tracks}
    vm.call("PUT /snapshot/load", resume_vm=True, **request)
    return vm


def answer(vm: Vm, generation: int) -> tuple[int, int]:
    return vm.ask(b"0"), vm.ask(bytes([ord("1") + generation]))


def evict(*folders: Path) -> None:
    for folder in folders:
        for path in folder.rglob("*"):
            if path.is_file():
                release(path)


class Way(ABC):
    """One sandbox, in a folder of its own."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self.folder = folder

    @abstractmethod
    def resume(self) -> Vm: ...

    @abstractmethod
    def pause(self, vm: Vm) -> Json:
        """Returns once the sandbox is durable, and ready to be resumed."""


class Stock(Way):
    def __init__(self, folder: Path, template: Template) -> None:
        super().__init__(folder)
        self.state, self.memory = template.state, template.memory

    def resume(self) -> Vm:
        return load(Vm(self.folder), self.state, self.memory, tracks=not isinstance(self, Full))

    def own_copy(self) -> None:
        if self.memory.parent != self.folder:
            copy(self.memory, self.folder / "memory")
            self.state, self.memory = self.folder / "state", self.folder / "memory"


class Full(Stock):
    def pause(self, vm: Vm) -> Json:
        create(vm, "Full", "state", "next")
        self.state = self.folder / "state"
        self.memory = (self.folder / "next").replace(self.folder / "memory")
        return {}


class Merged(Stock):
    def pause(self, vm: Vm) -> Json:
        started = time.perf_counter()
        create(vm, "Diff", "state", "diff")
        diff_ms = (time.perf_counter() - started) * 1e3
        self.own_copy()
        merge(self.folder / "diff", self.memory)
        (self.folder / "diff").unlink()
        return {"diff_ms": diff_ms}


class InPlace(Stock):
    def pause(self, vm: Vm) -> Json:
        self.own_copy()
        create(vm, "Diff", "state", "memory")
        return {}


def toolkit(*arguments: object) -> str:
    return str(run("quickthaw", "snapshot", *arguments, home=Path(os.environ["QUICKTHAW_HOME"])))


class Named(Way):
    def __init__(self, folder: Path, name: str) -> None:
        super().__init__(folder)
        self.name = name

    def resume(self) -> Vm:
        started = time.perf_counter()
        toolkit("checkout", self.name, self.folder)
        vm = Vm(self.folder, EXEC)
        vm.started = started
        return load(vm, self.folder / "state", self.folder / "memory")

    def pause(self, vm: Vm) -> Json:
        self.name = self.folder.name
        saved = toolkit("save", self.name, "--api-sock", self.folder / "api.sock", "--json")
        return {"changed_bytes": json.loads(saved)["changed_bytes"]}


def save_template(name: str, template: Template) -> None:
    toolkit("save", name, "--state", template.state, "--memory", template.memory)


def learn(name: str, folder: Path) -> None:
    """A template's first restore is recorded. That also measures the disk."""
    with Named(folder, name).resume() as vm:
        if not any(answer(vm, 59)):
            raise Failure("the guest gives no answer")
