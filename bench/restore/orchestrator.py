"""An orchestrator of its own: plain Firecracker calls, for the guest that has no kernel."""

import json
import mmap
import os
import select
import socket
import subprocess
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

from commands import Failure, Json, run

# What the guest takes to play the recorded and the measured trace, and the first of its digits.
RECORDED, MEASURED, ZERO_DIGIT = b"0", b"1", 0xF0


class Vm:
    """On leaving, it is killed, and whatever its wrapper has started is waited for."""

    def __init__(self, folder: Path, wrapper: Iterable[str] = ()) -> None:
        for name in ["api.sock", "vsock.sock"]:
            (folder / name).unlink(missing_ok=True)
        command = [*wrapper, os.environ.get("FIRECRACKER", "firecracker"), "--api-sock", "api.sock"]
        # The whole path may be too long for a socket's address.
        directory = os.open(folder, os.O_PATH)
        self.api = socket.socket(socket.AF_UNIX)
        self.started = time.perf_counter()
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe)
        assert self.process.stdin and self.process.stdout
        self.input, self.output = self.process.stdin, self.process.stdout
        # Firecracker logs a line once it listens.
        while self.api.connect_ex(f"/proc/self/fd/{directory}/api.sock") and self.output.readline():
            pass
        os.close(directory)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        helpers = [os.pidfd_open(child) for child in self.children()]
        with self.process, self.api:
            self.process.kill()
        for helper in helpers:
            select.select([helper], [], [])
            os.close(helper)

    def children(self) -> list[int]:
        pid = self.process.pid
        return list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))

    def private_bytes(self) -> int:
        """What the VMM and its wrapper's helpers hold that cannot be reclaimed."""
        kibibytes = 0
        for pid in [self.process.pid, *self.children()]:
            # A helper may have ended.
            with suppress(ProcessLookupError, FileNotFoundError):
                lines = map(str.split, Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines())
                kibibytes += sum(int(it[1]) for it in lines if it[0] in ["Pss_Anon:", "Pss_Shmem:"])
        return kibibytes << 10

    def call(self, request: str, **fields: object) -> None:
        body = json.dumps(fields)
        message = f"{request} HTTP/1.1\r\nContent-Length: {len(body)}\r\n\r\n{body}"
        self.api.sendall(message.encode())
        if not (response := self.api.recv(4096)).startswith(b"HTTP/1.1 204"):
            raise Failure(f"Firecracker refused {request}: {response!r}")

    def ask(self, request: bytes) -> int:
        os.write(self.input.fileno(), request)
        digits: list[int] = []
        while len(digits) < 8 and (output := os.read(self.output.fileno(), 4096)):
            digits += [byte - ZERO_DIGIT for byte in output if byte >= ZERO_DIGIT]
        return int("".join(f"{digit:x}" for digit in digits) or "0", 16)

    def restore(self, state: str, path: str, request: bytes, backend: str = "File") -> Json:
        memory = {"backend_type": backend, "backend_path": path}
        self.call("PUT /snapshot/load", snapshot_path=state, mem_backend=memory, resume_vm=True)
        loaded = time.perf_counter()
        checksum = self.ask(request)
        return {
            "total_ms": (time.perf_counter() - self.started) * 1e3,
            "setup_ms": (loaded - self.started) * 1e3,
            "checksum": checksum,
        }

    def snapshot(self, state: str, memory: str) -> None:
        self.call("PATCH /vm", state="Paused")
        self.call("PUT /snapshot/create", snapshot_path=state, mem_file_path=memory)


def hold(path: Path) -> mmap.mmap:
    """Reads a file, and maps it, since a host may reclaim unmapped pages within seconds."""
    with path.open("rb", buffering=0) as file:
        while file.read(1 << 20):
            pass
        return mmap.mmap(file.fileno(), 0, mmap.MAP_SHARED | mmap.MAP_POPULATE, mmap.PROT_READ)


def release(path: Path) -> None:
    with path.open("rb") as file:
        os.fdatasync(file)
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextmanager
def page_cache(memory: Path, others: Iterable[Path], is_cached: bool) -> Iterator[None]:
    """Fills or empties the page cache of a memory file and the files that go with it."""
    with ExitStack() as held:
        for path in [memory, *filter(Path.is_file, others)]:
            if not is_cached:
                release(path)
            elif path.stat().st_size:
                held.enter_context(hold(path))
        if not is_cached and cached_bytes(memory):
            raise Failure(f"{memory} stays in the page cache")
        # As the other measurements do, on a machine that hands free memory back to its host.
        with mmap.mmap(-1, memory.stat().st_size, flags=mmap.MAP_PRIVATE) as primed:
            primed.madvise(mmap.MADV_HUGEPAGE)
            primed[:: mmap.PAGESIZE] = bytes(len(primed) // mmap.PAGESIZE)
        yield


def cached_bytes(path: Path) -> int:
    return int(run("fincore", "-bno", "RES", path, home=path.parent))
