"""Finished measurements, one file each, so that a run can go on where it stopped."""

import json
import shutil
from collections.abc import Iterable
from pathlib import Path

from commands import Json

FORMAT = 1


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, experiment: str, key: str) -> Path:
        return self.folder / experiment / f"{key}.json"

    def load(self, experiment: str, key: str) -> Json | None:
        path = self.path(experiment, key)
        found = json.loads(path.read_text()) if path.exists() else {}
        return found if found.get("format") == FORMAT else None

    def save(self, experiment: str, key: str, measurement: Json) -> None:
        path = self.path(experiment, key)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".draft")
        draft.write_text(json.dumps({"format": FORMAT, **measurement}))
        draft.replace(path)

    def forget(self, experiment: str) -> None:
        shutil.rmtree(self.folder / experiment, ignore_errors=True)


def imported(path: Path, names: Iterable[str]) -> dict[str, Json]:
    """The experiments with those names. One that the file lacks is empty."""
    stored = json.loads(path.read_text())["experiments"] if path.exists() else {}
    return {name: stored.get(name, {}) for name in names}


def export(found: dict[str, Json], path: Path) -> None:
    """The file keeps the experiments that have not been run here."""
    earlier = imported(path, found)
    merged = {name: experiment or earlier[name] for name, experiment in found.items()}
    path.write_text(json.dumps({"format": FORMAT, "experiments": merged}, separators=(",", ":")))
