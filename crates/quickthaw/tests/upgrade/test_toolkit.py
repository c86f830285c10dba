"""Today's `snapshot` commands on what the release recorded by hand.

The toolkit never looks inside a guest. So the snapshot is made up, and the VMM is a stand-in.
"""

import json
import mmap
import os
import struct
import subprocess
import sys
from pathlib import Path

import pytest
import stand_in
from documented import assert_kept
from harness import environment, eventually, run
from releases import NEW, OLD, assert_holds, need, serving_faults, stamps

VMM = [sys.executable, stand_in.__file__]
MEMORY_MIB = 32


def crc64(data):
    """With Jones's polynomial, as in Firecracker."""
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x95AC9329AC4BC9B5 if crc & 1 else 0)
    return crc


class Snapshot:
    def __init__(self, folder):
        self.folder, self.memory, self.data = folder, folder / "mem", folder / "mem.quickthaw"
        self.files = ["--state", folder / "state", "--memory", self.memory]
        state = struct.pack("<BQB6sBB", 0, 0x0710_1984_8664_0000, 6, b"10.0.0", 6, MEMORY_MIB)
        (folder / "state").write_bytes(state + struct.pack("<Q", crc64(state)))
        contents = bytearray(os.urandom(16 << 20).ljust(MEMORY_MIB << 20, b"\0"))
        contents[0xE0000:0xE0008] = b"RSD PTR "
        self.memory.write_bytes(contents)
        self.checksum = stand_in.checksum(contents)

    def run(self, build, command, *arguments):
        return build.run(self.folder, "snapshot", command, *self.files, *arguments, input="")

    def inspect(self, build):
        return json.loads(self.run(build, "inspect", "--json").stdout)

    def record(self, build):
        # Unless the files are named, the release's first recording holds the disk's readahead too.
        wrapper = [build.binary, "snapshot", "exec", *self.files, "--"]
        self.run(build, "record", "--", *wrapper, *VMM, self.memory)

    def start(self, build, command, *arguments):
        command = [build.binary, "snapshot", command, *self.files, *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, cwd=self.folder, env=environment(self.folder), **pipes)

    def serve_one_vm(self, build, *flags):
        """Returns the handler's line about the VM."""
        with serving_faults(build, self.folder, self.folder, *self.files, *flags) as handler:
            seen = run(*VMM, self.memory, "uffd", cwd=self.folder, input="", timeout=60)
            assert json.loads(seen.stdout)["checksum"] == self.checksum
            return json.loads(handler.stdout.readline())

    def assert_layered(self, output):
        seen = json.loads(output)
        assert seen["checksum"] == self.checksum
        assert "" in seen["files"] and self.data in [Path(name).parent for name in seen["files"]]


@pytest.fixture
def snapshot(folder):
    """Recorded and optimized by the release."""
    need(folder, "ptrace")
    snapshot = Snapshot(folder.resolve())
    snapshot.record(OLD)
    snapshot.run(OLD, "optimize")
    return snapshot


def test_inspect_reports_the_same(snapshot):
    old, new = snapshot.inspect(OLD), snapshot.inspect(NEW)
    assert old["optimized"] and old["loading_bytes"] and old["released_bytes"]
    assert_holds(new, old, "runs", "optimized", "loading_bytes", "released_bytes", "cold_bytes")


def test_exec_maps_the_old_loading_set(snapshot):
    before = stamps(snapshot.data)
    # Without the files' names, it has to find the state file through the stored data.
    done = NEW.run(snapshot.folder, "snapshot", "exec", "--", *VMM, snapshot.memory, input="")
    snapshot.assert_layered(done.stdout)
    assert done.stderr == "" and stamps(snapshot.data) == before


def test_attach_maps_the_old_loading_set(snapshot):
    yama = Path("/proc/sys/kernel/yama/ptrace_scope")
    if os.geteuid() != 0 and yama.exists() and int(yama.read_text()) > 0:
        pytest.skip("Yama lets only root attach to a process that is not its child")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([*VMM, snapshot.memory], **pipes) as vmm:
        with snapshot.start(NEW, "attach", "--pid", str(vmm.pid)) as tracer:
            attached = tracer.stdout.readline()
            output = vmm.communicate("load\n", timeout=60)[0]
            assert (attached, tracer.stderr.read(), tracer.wait()) == ("attached\n", "", 0)
    snapshot.assert_layered(output)


def test_prefetch_loads_the_old_profile(snapshot):
    def cached_bytes():
        return int(run("fincore", "-bno", "RES", snapshot.memory).stdout)

    wanted = snapshot.inspect(OLD)["loading_bytes"]
    with snapshot.memory.open("rb") as memory:
        os.posix_fadvise(memory.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    assert cached_bytes() < mmap.PAGESIZE < wanted
    assert snapshot.run(NEW, "prefetch").stderr == ""
    eventually(lambda: cached_bytes() >= wanted, 10)


def test_a_new_recording_is_merged_with_the_old(snapshot):
    snapshot.record(NEW)
    snapshot.run(NEW, "optimize")
    report = snapshot.inspect(NEW)
    assert (report["runs"], report["optimized"]) == (2, True)
    snapshot.assert_layered(snapshot.run(NEW, "exec", "--", *VMM, snapshot.memory).stdout)


def test_serve_uffd_prefetches_what_the_old_handler_recorded(folder):
    need(folder, "userfaultfd")
    snapshot = Snapshot(folder)
    old = snapshot.serve_one_vm(OLD, "--record")
    new = snapshot.serve_one_vm(NEW)
    assert old["prefetched_bytes"] == 0 < new["prefetched_bytes"] and new["warnings"] == []
    assert_kept(old, new)
