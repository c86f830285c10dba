"""Times one program on one kind of storage, and appends the samples to a file of JSON lines.

Run it as root in mount and network namespaces of its own; `run` does.
"""

import argparse
import json
import mmap
import os
import resource  # noqa: F401 (`wait4` would import it in the other root)
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import AbstractContextManager, closing
from pathlib import Path
from typing import Any, TextIO

from programs import ENVIRONMENT, PROGRAMS, WORK, Program
from storage import LIBC, Fuse, LoopDisk, Storage, inside

LAUNCHER = "/usr/bin/quickthaw-run"
PR_SET_CHILD_SUBREAPER = 36
MADV_POPULATE_WRITE = 23
# Root records with eBPF and may read the block device. All else runs as the ordinary user.
USERS = {"root": 0, "user": 1000}
VARIANTS = ["cold", "root", "user"]
# These are far enough behind to need only every third round.
RARE_VARIANTS = ["vmtouch-beside", "vmtouch-before"]
MIN_ROUNDS, MAX_ROUNDS = 5, 60
OVERHEAD_SECONDS = 6


def start(command: list[str]) -> int:
    nothing = [(os.POSIX_SPAWN_OPEN, number, "/dev/null", os.O_RDWR, 0) for number in range(3)]
    return os.posix_spawn(command[0], command, ENVIRONMENT, file_actions=nothing)


def finish(command: list[str]) -> None:
    if status := os.waitpid(start(command), 0)[1]:
        raise SystemExit(f"error: status {status} from {' '.join(command)}")


def children() -> set[int]:
    return set(map(int, Path("/proc/thread-self/children").read_text().split()))


def prime_free_memory(size: int) -> None:
    """A VM may hand free memory back to its host. Which launch refills it would be chance."""
    with mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE) as memory:
        memory.madvise(mmap.MADV_HUGEPAGE)
        memory.madvise(MADV_POPULATE_WRITE)


def bandwidth(root: Path) -> float:
    """Bytes per second of large direct reads: the best of three."""
    largest = root / "usr/lib/chromium/chromium"
    dd = ["dd", f"if={largest}", "of=/dev/null", "bs=32M", "count=4", "iflag=direct", "status=none"]
    times = []
    for _ in range(3):
        began = time.perf_counter()
        subprocess.run(dd, check=True)
        times.append(time.perf_counter() - began)
    return (128 << 20) / min(times)


class Bench:
    def __init__(self, name: str, disk: str, storage: Storage, results: TextIO, tmp: Path) -> None:
        self.name, self.disk, self.storage, self.results = name, disk, storage, results
        self.work, self.tmp = storage.backing / "work", tmp
        self.file_list = WORK / f"{name}.files"
        self.needed_bytes = 0

    def emit(self, variant: str, **values: float) -> None:
        row = {"disk": self.disk, "program": self.name, "variant": variant, **values}
        print(json.dumps(row), file=self.results, flush=True)

    def profile(self, user: str) -> str:
        return f"{self.name}-{user}.profile"

    def launcher(self, user: str) -> list[str]:
        return [LAUNCHER, "--profile", str(WORK / self.profile(user)), "--"]

    def as_user(self, user: str, writable: bool = False) -> AbstractContextManager[None]:
        (self.tmp / user).mkdir(exist_ok=True)
        os.chown(self.tmp / user, USERS[user], 0)
        folders = {"tmp": self.tmp / user} | ({"work": self.work} if writable else {})
        return inside(self.storage.root, folders, USERS[user])

    def inspect(self) -> dict[str, Any]:
        command = ["quickthaw", "program", "inspect", "--json", f"./{self.profile('root')}"]
        return dict(json.loads(subprocess.check_output(command, env=ENVIRONMENT)))

    def learn(self, command: list[str]) -> None:
        """Records three launches from a cold cache onwards. vmtouch gets the same files."""
        for user in USERS:
            (self.work / self.profile(user)).unlink(missing_ok=True)
            self.storage.make_cold()
            with self.as_user(user, writable=True):
                for _ in range(3):
                    self.time(f"recording-{user}", self.launcher(user) + command)
                    # Later recordings also see the rest of the folios that a replay has read.
                    self.needed_bytes = self.needed_bytes or self.inspect()["bytes"]
        with self.as_user("root", writable=True):
            profile = self.inspect()
            self.file_list.write_text("".join(file["path"] + "\n" for file in profile["files"]))
        if (profile["state"], profile["recorder"]) != ("learned", "ebpf"):
            raise SystemExit("error: the launch was not learned with eBPF")
        self.emit("profile", bytes=self.needed_bytes, bandwidth=bandwidth(self.storage.root))

    def stamps(self) -> list[int]:
        return [(self.work / self.profile(user)).stat().st_mtime_ns for user in USERS]

    def time(self, variant: str, command: list[str]) -> None:
        vmtouch = ["/usr/bin/vmtouch", "-tq", "-m", "4G", "-b", str(self.file_list)]
        servers = children()
        began = time.perf_counter()
        beside = start(vmtouch) if variant == "vmtouch-beside" else None
        if variant == "vmtouch-before":
            finish(vmtouch)
        finish(command)
        values = {"ms": round((time.perf_counter() - began) * 1e3, 3)}
        if beside:
            os.kill(beside, signal.SIGKILL)
        while orphans := children() - servers:
            name = Path(f"/proc/{min(orphans)}/comm").read_text()
            usage = os.wait4(min(orphans), 0)[2]
            if name.startswith("quickthaw"):
                values["helper_cpu_ms"] = round((usage.ru_utime + usage.ru_stime) * 1e3, 3)
        self.emit(variant, **values)

    def overhead(self, command: list[str], seconds: float) -> None:
        """Warm launches in pairs. The first still reads a little, so it does not count."""
        pair = [("steady-without", command), ("steady", self.launcher("user") + command)]
        deadline = time.monotonic() + seconds
        with self.as_user("user"):
            self.time("settling", pair[1][1])
            while time.monotonic() < deadline:
                pair.reverse()
                for variant, words in pair:
                    self.time(variant, words)

    def round(self, number: int, command: list[str], variants: list[str]) -> None:
        turn = number % len(variants)
        # Enough for large readahead, and for the program's own memory.
        memory = (128 << 20) + 3 * self.needed_bytes
        for variant in variants[turn:] + variants[:turn]:
            self.storage.make_cold()
            prime_free_memory(memory)
            with self.as_user("root" if variant == "root" else "user"):
                self.time(variant, self.launcher(variant) * (variant in USERS) + command)
                # Warm as a plain launch leaves the caches. Our larger folios would make it faster.
                if variant == "cold":
                    self.time("settling", command)
                    prime_free_memory(memory)
                    self.time("warm", command)

    def run(self, program: Program, seconds: float) -> None:
        self.learn(program.prepare(self.work, "recorded", program.recorded_input))
        command = program.prepare(self.work, "measured", program.measured_input)
        stamps, deadline = self.stamps(), time.monotonic() + seconds
        for number in range(MAX_ROUNDS):
            if number >= MIN_ROUNDS and time.monotonic() > deadline:
                break
            self.round(number, command, VARIANTS + RARE_VARIANTS * (number % 3 == 1))
        if self.disk == "local":
            self.overhead(command, min(seconds / 8, OVERHEAD_SECONDS))
        if self.stamps() != stamps:
            raise SystemExit("error: a profile was learned again, from the measured input")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--place", type=Path, required=True, help="the loop disk, or the root")
    parser.add_argument("--binaries", type=Path, required=True)
    parser.add_argument("--results", type=argparse.FileType("a"), required=True)
    parser.add_argument("--disk", required=True, help="readahead, fuse, or a loop disk's kind")
    parser.add_argument("--seconds", type=float, required=True, help="no round starts later")
    parser.add_argument("program", choices=PROGRAMS)
    options = parser.parse_args()
    storage: Storage
    if options.disk == "fuse":
        storage = Fuse(options.place, options.binaries / "slow-fs")
    else:
        storage = LoopDisk(options.place, 8192 if options.disk == "readahead" else 128)
    for name in ["quickthaw", "quickthaw-run"]:
        shutil.copy(options.binaries / name, storage.backing / "usr/bin")
    (storage.backing / "work").mkdir(exist_ok=True)
    (storage.backing / "work").chmod(0o777)
    LIBC.prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    with closing(storage), tempfile.TemporaryDirectory(dir="/dev/shm") as tmp:
        bench = Bench(options.program, options.disk, storage, options.results, Path(tmp))
        bench.run(PROGRAMS[options.program], options.seconds)


if __name__ == "__main__":
    main()
