"""Guests whose memory is on hugetlbfs, which Firecracker restores only through a fault handler."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from commands import Failure
from orchestrator import Vm
from variants import HUGE_STATE

POOL = Path("/proc/sys/vm/nr_hugepages")


@contextmanager
def reserved(folder: Path) -> Iterator[None]:
    """Adds huge pages for one guest of the stage in `folder`, and makes a state for that guest."""
    memory_bytes = (folder / "memory").stat().st_size
    added = resize_pool(memory_bytes >> 21)
    try:
        if added < memory_bytes >> 21:
            raise Failure(f"the kernel has no {memory_bytes >> 20} MiB of huge pages to reserve")
        if not (folder / HUGE_STATE).exists():
            boot(folder, memory_bytes)
        yield
    finally:
        resize_pool(-added)


def resize_pool(pages: int) -> int:
    """Returns the change that the kernel has made. Others may have pages in the pool too."""
    before = int(POOL.read_text())
    POOL.write_text(str(max(before + pages, 0)))
    return int(POOL.read_text()) - before


def boot(folder: Path, memory_bytes: int) -> None:
    """The guest waits at the same place as the stage's, so its state fits that memory file."""
    with Vm(folder) as vm:
        machine = {"vcpu_count": 1, "mem_size_mib": memory_bytes >> 20, "huge_pages": "2M"}
        vm.call("PUT /machine-config", **machine)
        vm.call("PUT /boot-source", kernel_image_path="kernel")
        # The other variants have this device to restore, so this one has too.
        vm.call("PUT /vsock", guest_cid=3, uds_path="vsock.sock")
        vm.call("PUT /actions", action_type="InstanceStart")
        vm.ask(b"")
        vm.snapshot(HUGE_STATE, "unused")
    (folder / "unused").unlink()
