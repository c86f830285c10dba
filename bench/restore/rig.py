"""Deploys the workloads, and runs the product and the instrument on them."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

from catalog import WORKLOADS, Workload
from commands import Failure, Json, run
from disks import Disk

TIMEOUT_SECONDS = "900"


class Rig:
    def __init__(self, work: Path, earlier: Path | None) -> None:
        # The folder with an earlier build's binaries.
        self.earlier = earlier and earlier.resolve()
        self.work, self.home, self.downloads = work, work / "home", work / "downloads"
        self.copied: set[str] = set()
        self.downloads.mkdir(parents=True, exist_ok=True)

    @cached_property
    def emulated(self) -> bool:
        """Only a guest that has booted shows whether KVM works."""
        hello = WORKLOADS["hello-world"]
        self.deploy_once(hello, hello.event("a"))
        return bool(self.inspect(hello)["emulated"])

    def inspect(self, workload: Workload) -> Json:
        return dict(
            json.loads(run("quickthaw", "inspect", workload.name, "--json", home=self.home))
        )

    def deploy(self, workload: Workload) -> None:
        self.deploy_once(workload, workload.event("a", emulated=self.emulated))

    def deploy_once(self, workload: Workload, sample: Json) -> None:
        marker = self.work / "deployed" / workload.name
        if marker.exists():
            return
        folder = self.work / "staged"
        shutil.rmtree(folder, ignore_errors=True)
        workload.stage(folder, self.downloads)
        options = ["--memory", workload.memory_mib, "--timeout", TIMEOUT_SECONDS]
        event = ["--event", self.event_file(sample)]
        run("quickthaw", "deploy", workload.name, folder, *options, *event, home=self.home)
        shutil.rmtree(folder)
        marker.parent.mkdir(exist_ok=True)
        marker.touch()

    def need_of(self, variant: str) -> str | None:
        """What is lacking to run a variant as it is meant. No baseline runs in a weaker form."""
        strategy, *modifiers = variant.split("+")
        if "before" in modifiers and not self.earlier:
            return "--earlier"
        if os.geteuid() == 0:
            return None
        if "huge" in modifiers:
            return "root to reserve huge pages"
        if strategy == "reap" and not os.access("/dev/userfaultfd", os.R_OK | os.W_OK):
            return "root or access to /dev/userfaultfd"
        return "root for eBPF" if strategy == "snapbpf" else None

    def allowed(self, variants: list[str]) -> list[str]:
        return [variant for variant in variants if not self.need_of(variant)]

    def event_file(self, event: Json) -> Path:
        path = self.work / "event.json"
        path.write_text(json.dumps(event))
        return path

    def measure(
        self,
        tool: list[object],
        workload: Workload,
        variants: list[str],
        rounds: int,
        ratio: float | None = None,
        home: Path | None = None,
    ) -> Json:
        """Runs `quickthaw bench` or the instrument, and checks every result that a guest gave."""
        self.deploy(workload)
        event = workload.event("b", ratio, self.emulated)
        variants = self.allowed(variants)
        options = ["--event", self.event_file(event), "--rounds", rounds]
        found = json.loads(run(*tool, workload.name, *variants, *options, home=home or self.home))
        results = {result for series in found["series"] for result in series["results"]}
        if len(results) != 1:
            raise Failure(f"{workload.name} gave different results: {sorted(results)}")
        workload.check(event, json.loads(results.pop()), self.downloads)
        runs = {v: series["runs"] for v, series in zip(variants, found.pop("series"), strict=True)}
        return {**found, "runs": runs}

    @contextmanager
    def copies(self, workload: Workload, count: int, disk: Disk) -> Iterator[list[Path]]:
        """Stores with a snapshot each. Their images are one file, as those of two functions are."""
        self.deploy(workload)
        # The baselines record now, so that the copies come with their recordings.
        event = self.event_file(workload.event("a", emulated=self.emulated))
        for strategy in [] if workload.name in self.copied else self.allowed(["faasnap", "reap"]):
            options = ["--event", event, "--strategy", strategy]
            run("quickthaw", "invoke", workload.name, *options, home=self.home)
        self.copied.add(workload.name)
        homes = [disk.folder / "copies" / str(number) for number in range(count)]
        source = self.home / "functions" / workload.name
        shutil.rmtree(disk.folder / "copies", ignore_errors=True)
        try:
            with disk.unlimited():
                for home in homes:
                    (home / "functions").mkdir(parents=True)
                    run("cp", "-a", "--sparse=always", source, home / "functions", home=home)
                    for image in home.glob("functions/*/*/*.img") if home != homes[0] else []:
                        image.unlink()
                        image.hardlink_to(homes[0] / image.relative_to(home))
            yield homes
        finally:
            shutil.rmtree(disk.folder / "copies", ignore_errors=True)
