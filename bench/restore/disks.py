"""The disks that restores are measured on, from scripts/loop-disk."""

import json
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from commands import Failure, Json, run

LOOP_DISK_SCRIPT = Path(__file__).resolve().parents[2] / "scripts/loop-disk"
MODELS = ["gp3", "sata", "nvme"]
BURST, LOCAL = "gp3-burst", "local"

TOLERANCE = 0.05
# Waking a thread takes this much longer on an idle core than on a busy one.
LATENCY_TOLERANCE_US = 30
# A FUSE server on a small machine may not answer more. Only a flood of 4 KiB reads would notice.
ATTAINABLE_READS_PER_SECOND = 50_000


def deviations(check: Json) -> list[str]:
    """The figures of a model that its check did not bear out."""
    found = []
    for name, figure in check.items():
        low, high = (figure["model"] * (1 + sign * TOLERANCE) for sign in [-1, 1])
        if name == "latency_us":
            low = min(low, figure["model"] - LATENCY_TOLERANCE_US)
            high = max(high, figure["model"] + LATENCY_TOLERANCE_US)
        elif name == "reads_per_second":
            low = min(low, ATTAINABLE_READS_PER_SECOND)
        if not low <= figure["measured"] <= high:
            found.append(f"{name} is {figure['measured']}, not {figure['model']}")
    return found


class Disk:
    """A folder on a disk. One server plays every model, so a change of model keeps the files."""

    def __init__(self, kind: str, folder: Path, is_strict: bool, is_kept: bool = False) -> None:
        self.kind, self.folder, self.is_strict, self.is_kept = kind, folder, is_strict, is_kept
        self.model_file = None if kind == LOCAL else folder.parent / "fuse/model"
        self.checks: dict[str, Json] = {}

    def select(self, model: str) -> None:
        """Starts an idle disk of that model, with all its credit for bursts."""
        if self.model_file:
            self.model_file.write_text(model)

    def read_bytes(self) -> int:
        """The block device's count so far, or zero if the file system names no device."""
        device = self.folder.stat().st_dev
        counts = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
        return int(counts.read_text().split()[2]) * 512 if counts.exists() else 0

    @contextmanager
    def unlimited(self) -> Iterator[None]:
        """For what is no part of a measurement, and measures no disk itself."""
        self.select("off")
        try:
            yield
            # Others may be writing to a disk that is no loop device of ours.
            if self.folder.is_mount():
                run("sync", "--file-system", self.folder, home=self.folder)
        finally:
            self.select(self.kind)

    def check(self, model: str) -> None:
        """Measures a model against its figures, before its first use."""
        if not self.model_file or model in self.checks:
            return
        command = [os.environ["MODEL_DISK"], "check", self.folder, self.model_file, model]
        for _ in range(3 if self.is_strict else 1):
            self.checks[model] = json.loads(run(*command, home=self.folder))
            if not (wrong := deviations(self.checks[model])):
                break
        if wrong and self.is_strict:
            raise Failure(f"{model} misses its figures; is the machine busy? {'; '.join(wrong)}")
        self.select(self.kind)


@contextmanager
def mounted(kind: str, work: Path, is_strict: bool) -> Iterator[Disk]:
    """Takes the model disk that LOOP_DISK names, if there is one. A strict check can fail."""
    if kind == LOCAL and os.geteuid():
        yield Disk(kind, work, is_strict)
    elif kind != LOCAL and (kept := os.environ.get("LOOP_DISK")):
        yield Disk(kind, Path(kept), is_strict, is_kept=True)
    else:
        # The disk lasts until its input is closed, which happens however this process ends.
        command = [str(LOOP_DISK_SCRIPT), kind, "--", "sh", "-c", 'echo "$LOOP_DISK"; exec cat']
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as script:
            assert script.stdout
            if not (folder := script.stdout.readline().strip()):
                raise Failure(f"the {kind} disk could not be set up")
            yield Disk(kind, Path(folder), is_strict)
