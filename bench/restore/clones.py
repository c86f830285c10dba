"""A cold burst of separate `invoke` processes, held at their answers so that memory can be read."""

import fcntl
import json
import os
import re
import subprocess
import time
from pathlib import Path
from typing import NamedTuple


class Burst(NamedTuple):
    read_bytes: int
    guest_pss_bytes: int
    host_peak_bytes: int


def peak_bytes(pid: int) -> int:
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 if found else 0


def guest_pss_bytes(vmm: int, size: int) -> int:
    """Guest memory is the mapping under userfaultfd, or lies around those of the memory file."""
    pattern = r"^(\w+)-\w+ \S+ (\w+) \S+ \d+ *(.*?)$.*?^Pss: *(\d+).*?^VmFlags:(.*?)$"
    areas = re.findall(pattern, Path(f"/proc/{vmm}/smaps").read_text(), re.M | re.S)
    base = next(
        int(start, 16) - int(offset, 16)
        for start, offset, path, _, flags in areas
        if path.endswith("/memory") or "um" in flags.split()
    )
    return sum(int(area[3]) * 1024 for area in areas if base <= int(area[0], 16) < base + size)


def child_of(pid: int) -> int:
    for status in Path("/proc").glob("[0-9]*/status"):
        try:
            if f"\nPPid:\t{pid}\n" in status.read_text():
                return int(status.parent.name)
        except OSError:
            continue
    raise LookupError(f"process {pid} has no VMM")


def evict(folder: Path) -> None:
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.fdatasync(file)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def run(name: str, event: Path, strategy: str, count: int, work: Path) -> Burst:
    details = json.loads(subprocess.check_output(["quickthaw", "inspect", name, "--json"]))
    evict(Path(details["folder"]))
    # A full pipe stops each process as it prints its result, with its VM still alive.
    reader, writer = os.pipe()
    os.write(writer, bytes(fcntl.fcntl(writer, fcntl.F_GETPIPE_SZ)))
    command = ["quickthaw", "invoke", name, "--event", str(event), "--strategy", strategy]
    reports = [work / f"clone-{index}.json" for index in range(count)]
    processes = [subprocess.Popen([*command, "--report", r], stdout=writer) for r in reports]
    os.close(writer)
    for process in processes:
        while not Path(f"/proc/{process.pid}/syscall").read_text().startswith("1 0x1 "):
            if process.poll() is not None:
                raise RuntimeError("a clone failed")
            time.sleep(0.05)
    pss = sum(guest_pss_bytes(child_of(p.pid), details["memory_mib"] << 20) for p in processes)
    peak = max(peak_bytes(process.pid) for process in processes)
    with os.fdopen(reader, "rb") as output:
        results = set(output.read().lstrip(b"\0").splitlines())
    if any(process.wait() for process in processes) or len(results) != 1:
        raise RuntimeError("the clones did not all give the same result")
    return Burst(sum(json.loads(r.read_text())["read_bytes"] for r in reports), pss, peak)
