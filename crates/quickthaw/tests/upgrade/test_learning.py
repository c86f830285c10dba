"""Today's toolkit on what the release stored under `--learn`, with real Firecracker.

The guest has no kernel, so it runs on any KVM. Stock Firecracker gives the right answers.
"""

import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from documented import assert_kept
from orchestrator import RECORDED, Vm
from releases import NEW, OLD, assert_holds, need, serving_faults, stamps

pytestmark = pytest.mark.since("79bbda3")

MEMORY_MIB, IMAGE_START, IMAGE_BYTES = 64, 4 << 20, 40 << 20
# The guest sums all of its memory up.
EVERYTHING = b"*"


class Snapshot:
    def __init__(self, folder, name):
        self.folder, self.home = folder, folder / "home"
        self.state, self.memory = str(folder / f"{name}.state"), str(folder / f"{name}.mem")
        self.files = ["--state", self.state, "--memory", self.memory]

    def note_answers(self):
        with Vm(self.folder) as vm:
            self.sample = vm.restore(self.state, self.memory, RECORDED)["checksum"]
            self.everything = vm.ask(EVERYTHING)
        # A guest that has died seems to answer 0.
        assert self.sample and self.everything

    @contextmanager
    def restored(self, build):
        """The VM under `exec --learn`, after its sample. Its learner has ended on leaving."""
        wrapper = ["env", f"QUICKTHAW_HOME={self.home}", build.binary, "snapshot", "exec"]
        with Vm(self.folder, [*wrapper, "--learn", "--report", "report", "--"]) as vm:
            assert vm.restore(self.state, self.memory, RECORDED)["checksum"] == self.sample
            yield vm

    def last_report(self):
        return json.loads((self.folder / "report").read_text().splitlines()[-1])

    def learn(self, build):
        with self.restored(build):
            pass
        return self.last_report()

    def serve_one_vm(self, build):
        """Returns the line of `serve-uffd --learn` about the VM."""
        with serving_faults(build, self.home, self.folder, *self.files, "--learn") as handler:
            with Vm(self.folder) as vm:
                assert vm.restore(self.state, "uffd", RECORDED, "Uffd")["checksum"] == self.sample
            return json.loads(handler.stdout.readline())

    def listed(self, build):
        return build.json(self.home, "snapshot", "list", "--json")


@pytest.fixture
def snapshot(folder):
    if not os.environ.get("FIRECRACKER"):
        pytest.skip("Firecracker is not on PATH or in FIRECRACKER")
    if not os.access("/dev/kvm", os.R_OK | os.W_OK):
        pytest.skip("Firecracker needs /dev/kvm")
    need(folder, "ptrace", "userfaultfd")
    snapshot = Snapshot(folder.resolve(), "vm")
    kernel = subprocess.check_output([NEW.binary.parent / "examples/scattered", str(MEMORY_MIB)])
    (folder / "kernel").write_bytes(kernel)
    with Vm(folder) as vm:
        vm.call("PUT /machine-config", vcpu_count=1, mem_size_mib=MEMORY_MIB)
        vm.call("PUT /boot-source", kernel_image_path="kernel")
        vm.call("PUT /actions", action_type="InstanceStart")
        # It prints one answer unasked, once it has booted.
        vm.ask(b"")
        vm.snapshot(snapshot.state, snapshot.memory)
    with open(snapshot.memory, "r+b") as memory:
        memory.seek(IMAGE_START)
        memory.write(os.urandom(IMAGE_BYTES))
    snapshot.note_answers()
    return snapshot


def mapped_files(vm):
    lines = Path(f"/proc/{vm.process.pid}/maps").read_text().splitlines()
    return {Path(line.split(maxsplit=5)[-1]) for line in lines}


def test_exec_loads_what_the_release_learnt(snapshot):
    assert snapshot.learn(OLD)["action"] == "recorded"
    old = snapshot.learn(OLD)
    before = stamps(snapshot.home)
    with snapshot.restored(NEW) as vm:
        mapped = {file for file in mapped_files(vm) if file.is_relative_to(snapshot.home)}
        assert vm.ask(EVERYTHING) == snapshot.everything
    new = snapshot.last_report()
    assert (new["action"], new["warnings"]) == ("loaded", []) and new["loaded_bytes"] > 0
    assert_kept(old, new)
    # The packed copy is the one that the release wrote.
    packed = [str(file.relative_to(snapshot.home)) for file in mapped]
    assert packed and all(stamps(snapshot.home)[name] == before[name] for name in packed)


def test_the_data_is_shown_and_goes_only_with_its_snapshot(snapshot):
    snapshot.learn(OLD)
    inspect = ["snapshot", "inspect", "--json", *snapshot.files]
    old, new = (build.json(snapshot.home, *inspect) for build in [OLD, NEW])
    assert old["optimized"] and old["loading_bytes"]
    assert_holds(new, old, "runs", "optimized", "loading_bytes", "released_bytes", "cold_bytes")
    NEW.run(snapshot.home, "snapshot", "prune")
    assert [data["memory"] for data in snapshot.listed(NEW)] == [snapshot.memory]
    os.remove(snapshot.memory)
    NEW.run(snapshot.home, "snapshot", "prune")
    assert snapshot.listed(NEW) == []


def test_a_snapshot_of_a_vm_that_the_release_restored_inherits(snapshot):
    snapshot.learn(OLD)
    child = Snapshot(snapshot.folder, "child")
    with snapshot.restored(OLD) as vm:
        vm.snapshot(child.state, child.memory)
    child.note_answers()
    with child.restored(NEW) as vm:
        assert vm.ask(EVERYTHING) == child.everything
    report = child.last_report()
    assert (report["action"], report["warnings"]) == ("inherited", []) and report["loaded_bytes"]


def test_serve_uffd_prefetches_what_the_old_handler_learnt(snapshot):
    old, new = snapshot.serve_one_vm(OLD), snapshot.serve_one_vm(NEW)
    assert (old["action"], new["action"], new["warnings"]) == ("recorded", "loaded", [])
    assert new["prefetched_bytes"] > 0
    assert_kept(old, new)
