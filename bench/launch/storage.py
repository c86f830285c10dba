"""The storage under the measured root. Mounting it again empties its caches, and no others."""

import ctypes
import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

LIBC = ctypes.CDLL(None, use_errno=True)
MS_NOATIME, MS_BIND, MS_REC = 1 << 10, 1 << 12, 1 << 14
MNT_DETACH = 2


def mount(
    source: Path | str, point: Path, kind: str = "", flags: int = 0, options: str = ""
) -> None:
    if LIBC.mount(os.fsencode(source), bytes(point), kind.encode(), flags, options.encode()):
        raise OSError(ctypes.get_errno(), f"cannot mount {point}")


def unmount(point: Path, flags: int = 0) -> None:
    for _ in range(200):
        if LIBC.umount2(bytes(point), flags) == 0:
            return
        time.sleep(0.01)
    raise OSError(ctypes.get_errno(), f"cannot unmount {point}")


class Storage(Protocol):
    root: Path
    # Where the root's files can be written.
    backing: Path

    def make_cold(self) -> None: ...
    def close(self) -> None: ...


class LoopDisk:
    """The file system of `scripts/loop-disk`, with the root in it."""

    def __init__(self, point: Path, readahead_kb: int) -> None:
        self.point, self.root, self.backing = point, point / "root", point / "root"
        self.device = subprocess.check_output(
            ["findmnt", "-no", "SOURCE", point], text=True
        ).strip()
        subprocess.run(["blockdev", "--setra", str(readahead_kb * 2), self.device], check=True)

    def make_cold(self) -> None:
        unmount(self.point)
        if Path("/sys/fs/ext4", Path(self.device).name).exists():
            raise SystemExit(f"error: {self.device} is mounted elsewhere too, and stays cached")
        subprocess.run(["blockdev", "--flushbufs", self.device], check=True)
        options = "noinit_itable,no_prefetch_block_bitmaps"
        mount(self.device, self.point, "ext4", MS_NOATIME, options)

    def close(self) -> None:
        pass


class Fuse:
    """`slow-fs` over the root, which itself stays cached."""

    def __init__(self, backing: Path, server: Path) -> None:
        self.backing, self.root = backing, backing.with_name("fuse")
        self.command = [server, backing, self.root]
        self.server: subprocess.Popen[bytes] | None = None
        self.root.mkdir(exist_ok=True)

    def make_cold(self) -> None:
        self.close()
        self.server = subprocess.Popen(self.command)
        while not self.root.is_mount():
            if self.server.poll() is not None:
                raise SystemExit("error: slow-fs did not start")
            time.sleep(0.002)

    def close(self) -> None:
        if self.server:
            unmount(self.root)
            self.server.wait()
            self.server = None


@contextmanager
def inside(root: Path, folders: dict[str, Path], user: int) -> Iterator[None]:
    """Makes `root` this process's root for a while, with `folders` mounted in it."""
    folders = {name: Path("/", name) for name in ["proc", "sys", "dev"]} | folders
    for name, source in folders.items():
        mount(source, root / name, flags=MS_BIND | MS_REC)
    outside = os.open("/", os.O_PATH)
    os.chroot(root)
    os.chdir("/work")
    os.setresuid(user, user, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)
        os.fchdir(outside)
        os.chroot(".")
        os.close(outside)
        for name in folders:
            unmount(root / name, MNT_DETACH)
