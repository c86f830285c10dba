"""An orchestrator of its own, which restores with and without `quickthaw snapshot exec`."""

import json
import mmap
import os
import signal
import socket
import subprocess
import time
from pathlib import Path

from rig import Failure, Json, run

WRAPPER = ["quickthaw", "snapshot", "exec", "--"]
# What the guest takes to play the recorded and the measured trace, and the first of its digits.
RECORDED, MEASURED, ZERO_DIGIT = b"0", b"1", 0xF0


def restore(folder: Path, wrapper: list[str], memory: str, request: bytes) -> Json:
    for name in ["api.sock", "vsock.sock"]:
        (folder / name).unlink(missing_ok=True)
    command = [*wrapper, os.environ.get("FIRECRACKER", "firecracker"), "--api-sock", "api.sock"]
    backend = {"backend_type": "File", "backend_path": memory}
    body = json.dumps({"snapshot_path": "state", "mem_backend": backend, "resume_vm": True})
    load = f"PUT /snapshot/load HTTP/1.1\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()
    # The whole path may be too long for a socket's address.
    directory = os.open(folder, os.O_PATH)
    started = time.perf_counter()
    vmm = subprocess.Popen(command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert vmm.stdin and vmm.stdout
    with vmm, socket.socket(socket.AF_UNIX) as api:
        try:
            # Firecracker logs a line once it listens.
            while api.connect_ex(f"/proc/self/fd/{directory}/api.sock") and vmm.stdout.readline():
                pass
            api.sendall(load)
            if not (response := api.recv(4096)).startswith(b"HTTP/1.1 204"):
                raise Failure(f"Firecracker did not load {folder}: {response!r}")
            loaded = time.perf_counter()
            os.write(vmm.stdin.fileno(), request)
            digits: list[int] = []
            while len(digits) < 8 and (output := os.read(vmm.stdout.fileno(), 4096)):
                digits += [byte - ZERO_DIGIT for byte in output if byte >= ZERO_DIGIT]
            answered = time.perf_counter()
        finally:
            vmm.kill()
            os.close(directory)
    return {
        "total_ms": (answered - started) * 1e3,
        "setup_ms": (loaded - started) * 1e3,
        "checksum": int("".join(f"{digit:x}" for digit in digits) or "0", 16),
    }


def learn(folder: Path) -> None:
    files = ["--state", "state", "--memory", "learnt"]
    command = ["quickthaw", "snapshot", "record", *files]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE) as recorder:
        assert recorder.stderr
        recorder.stderr.readline()
        try:
            restore(folder, WRAPPER, "learnt", RECORDED)
        finally:
            recorder.send_signal(signal.SIGINT)
        said = recorder.stderr.read()
    if recorder.returncode:
        raise Failure(f"the recording failed: {said!r}")
    run("env", "-C", folder, "quickthaw", "snapshot", "optimize", *files, home=folder)


def reset(folder: Path, memory: str, is_cached: bool) -> None:
    for path in [folder / "state", folder / memory, *folder.glob(f"{memory}.quickthaw/*")]:
        with path.open("rb", buffering=0) as file:
            while is_cached and file.read(1 << 20):
                pass
            if not is_cached:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    if not is_cached and int(run("fincore", "-bno", "RES", folder / memory, home=folder)):
        raise Failure(f"{folder / memory} stays in the page cache")
    # As the other measurements do, on a machine that hands free memory back to its host.
    with mmap.mmap(-1, (folder / memory).stat().st_size, flags=mmap.MAP_PRIVATE) as primed:
        primed.madvise(mmap.MADV_HUGEPAGE)
        primed[:: mmap.PAGESIZE] = bytes(len(primed) // mmap.PAGESIZE)


def compare(folder: Path, checksum: int, rounds: int) -> dict[str, list[Json]]:
    # Both start from a dense file, as Firecracker writes it.
    for memory in ["stock", "learnt"]:
        run("cp", "--sparse=never", folder / "memory", folder / memory, home=folder)
    learn(folder)
    os.sync()
    runs: dict[str, list[Json]] = {}
    # The pages that `exec` finds cached are those that its own cold run has left.
    for _ in range(rounds):
        for name, wrapper, memory in [("stock", [], "stock"), ("exec", WRAPPER, "learnt")]:
            for cache in ["cold", "cached"]:
                # The tracer of the last run may not have ended yet.
                time.sleep(0.05)
                reset(folder, memory, cache == "cached")
                found = restore(folder, wrapper, memory, MEASURED)
                if found.pop("checksum") != checksum:
                    raise Failure(f"with {name}, {cache}, the pages differ from the snapshot's")
                runs.setdefault(f"{name}, {cache}", []).append(found)
    return runs
