"""Deploys the workloads, and runs the product and the instrument on them."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

from catalog import WORKLOADS, Workload
from commands import Failure, Json, run

Input = Literal["a", "b"]

TIMEOUT_SECONDS = "900"


@dataclass(frozen=True)
class Subject:
    """A workload whose snapshot and profile come from one input."""

    workload: Workload
    recorded: Input = "a"

    @property
    def name(self) -> str:
        return self.workload.name + ("" if self.recorded == "a" else "-b")

    @property
    def measured(self) -> Input:
        return "b" if self.recorded == "a" else "a"


class Rig:
    def __init__(self, work: Path) -> None:
        self.work, self.home, self.downloads = work, work / "home", work / "downloads"
        self.downloads.mkdir(parents=True, exist_ok=True)

    @cached_property
    def emulated(self) -> bool:
        """Only a guest that has booted shows whether KVM works."""
        hello = Subject(WORKLOADS["hello-world"])
        self.deploy_once(hello, hello.workload.event("a"))
        return bool(self.inspect(hello)["emulated"])

    def inspect(self, subject: Subject) -> Json:
        return dict(json.loads(run("quickthaw", "inspect", subject.name, "--json", home=self.home)))

    def deploy(self, subject: Subject) -> None:
        self.deploy_once(subject, subject.workload.event(subject.recorded, emulated=self.emulated))

    def deploy_once(self, subject: Subject, sample: Json) -> None:
        marker = self.work / "deployed" / subject.name
        if marker.exists():
            return
        folder = self.work / "staged"
        shutil.rmtree(folder, ignore_errors=True)
        subject.workload.stage(folder, self.downloads)
        options = ["--memory", subject.workload.memory_mib, "--timeout", TIMEOUT_SECONDS]
        event = ["--event", self.event_file(sample)]
        run("quickthaw", "deploy", subject.name, folder, *options, *event, home=self.home)
        shutil.rmtree(folder)
        # The baselines record now, so that copies of the function come with their recordings.
        for strategy in self.allowed(["faasnap", "reap"]):
            run("quickthaw", "invoke", subject.name, *event, "--strategy", strategy, home=self.home)
        marker.parent.mkdir(exist_ok=True)
        marker.touch()

    @property
    def forbidden(self) -> dict[str, str]:
        """The baselines that this user cannot run as their papers describe, and what each needs."""
        if os.geteuid() == 0:
            return {}
        needs = {"snapbpf": "root for eBPF"}
        if not os.access("/dev/userfaultfd", os.R_OK | os.W_OK):
            needs["reap"] = "root or access to /dev/userfaultfd"
        return needs

    def allowed(self, variants: list[str]) -> list[str]:
        return [variant for variant in variants if variant not in self.forbidden]

    def event_file(self, event: Json) -> Path:
        path = self.work / "event.json"
        path.write_text(json.dumps(event))
        return path

    def measure(
        self,
        tool: list[object],
        subject: Subject,
        variants: list[str],
        rounds: int,
        ratio: float | None = None,
        home: Path | None = None,
    ) -> Json:
        """Runs `quickthaw bench` or the instrument, and checks every result that a guest gave."""
        self.deploy(subject)
        event = subject.workload.event(subject.measured, ratio, self.emulated)
        variants = self.allowed(variants)
        options = ["--event", self.event_file(event), "--rounds", rounds]
        found = json.loads(run(*tool, subject.name, *variants, *options, home=home or self.home))
        results = {result for series in found["series"] for result in series["results"]}
        if len(results) != 1:
            raise Failure(f"{subject.name} gave different results: {sorted(results)}")
        # A replay has no function in it. It checks its pages against the snapshot itself.
        if "replay" not in tool:
            subject.workload.check(event, json.loads(results.pop()), self.downloads)
        runs = {v: series["runs"] for v, series in zip(variants, found.pop("series"), strict=True)}
        return {**found, "runs": runs}

    @contextmanager
    def copies(self, subject: Subject, count: int, parent: Path) -> Iterator[list[Path]]:
        """Stores with a snapshot each. Their images are one file, as those of two functions are."""
        self.deploy(subject)
        homes = [parent / "copies" / str(number) for number in range(count)]
        source = self.home / "functions" / subject.name
        shutil.rmtree(parent / "copies", ignore_errors=True)
        try:
            for home in homes:
                (home / "functions").mkdir(parents=True)
                run("cp", "-a", "--sparse=always", source, home / "functions", home=home)
                for image in home.glob("functions/*/*/*.img") if home != homes[0] else []:
                    image.unlink()
                    image.hardlink_to(homes[0] / image.relative_to(home))
            yield homes
        finally:
            shutil.rmtree(parent / "copies", ignore_errors=True)
