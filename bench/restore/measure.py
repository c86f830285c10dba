"""Restores of the examples: recorded with sample.json, measured with event.json.

Usage: measure.py WORK_FOLDER PART [EXAMPLE]...
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import clones

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
NAMES = ["hello", "transform", "thumbnail", "table", "unexpected"]
STRATEGIES = ["lazy", "reap", "faasnap", "snapbpf", "auto", "cached"]
ROUNDS = os.environ.get("ROUNDS", "21")


def folder_of(name: str) -> Path:
    return EXAMPLES / name if (EXAMPLES / name).is_dir() else Path(__file__).with_name(name)


def quickthaw(*arguments: str | Path) -> str:
    done = subprocess.run(["quickthaw", *arguments], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def row(cells: Iterable[object]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells: str) -> None:
    row(cells)
    row(["---"] * len(cells))


def median(series: dict[str, Any], field: str) -> float:
    return float(statistics.median(run[field] for run in series["runs"]))


def spread(series: dict[str, Any]) -> str:
    low, middle, high = statistics.quantiles([run["total_ms"] for run in series["runs"]])
    return f"{middle:.0f} ± {(high - low) / 2:.0f}"


def bench(name: str, variants: list[str]) -> dict[str, Any]:
    event = folder_of(name) / "event.json"
    found = json.loads(
        quickthaw("bench", name, *variants, "--event", event, "--rounds", ROUNDS, "--json")
    )
    if len({result for series in found["series"] for result in series["results"]}) != 1:
        sys.exit(f"{name} did not give one and the same result in every run")
    return {**found, "series": dict(zip(variants, found["series"], strict=True))}


def deploy(names: list[str]) -> None:
    heading("Example", "Non-zero MB", "Stored / non-zero", "Loading set MB", "Deploy peak MB")
    for name in names:
        sample = folder_of(name) / "sample.json"
        command: list[str | Path] = [
            "quickthaw",
            "deploy",
            name,
            folder_of(name),
            "--event",
            sample,
        ]
        process, peak = subprocess.Popen(command, stderr=subprocess.DEVNULL), 0
        while process.poll() is None:
            peak = max(peak, clones.peak_bytes(process.pid))
            time.sleep(0.02)
        if process.returncode:
            sys.exit(f"cannot deploy {name}")
        details = json.loads(quickthaw("inspect", name, "--json"))
        nonzero, loading = details["nonzero_bytes"], details["sets"]["loading_bytes"]
        ratio = f"{details['stored_bytes'] / nonzero:.3f}"
        row([name, f"{nonzero / 1e6:.0f}", ratio, f"{loading / 1e6:.1f}", f"{peak / 1e6:.0f}"])
        # The baselines record now, so that they need not do it on a slow disk.
        for strategy in ["reap", "faasnap"]:
            quickthaw("invoke", name, "--event", sample, "--strategy", strategy)


def compare(names: list[str], saved: Path) -> None:
    heading("Example", *STRATEGIES, "auto / floor", "MB read: auto, lazy", "Disk")
    for name in names:
        found = bench(name, STRATEGIES)
        saved.with_name(f"{saved.name}-{name}.json").write_text(json.dumps(found))
        series, disk = found["series"], found["disk"]
        streaming_ms = found["needed_bytes"] / disk["bytes_per_second"] * 1e3
        # The machine's speed drifts, so each round is compared within itself.
        pairs = zip(series["auto"]["runs"], series["cached"]["runs"], strict=True)
        over = statistics.median(a["total_ms"] / max(c["total_ms"], streaming_ms) for a, c in pairs)
        read = ", ".join(f"{median(series[s], 'read_bytes') / 1e6:.0f}" for s in ["auto", "lazy"])
        speed = f"{disk['latency_us']} µs, {disk['bytes_per_second'] / 1e6:.0f} MB/s"
        ratio = f"{over:.2f}"
        row([name, *(spread(series[s]) for s in STRATEGIES), ratio, read, speed])


def compare_on_slow_disk(names: list[str], work: Path) -> None:
    slow = Path(os.environ["SLOW_DISK"])
    (slow / "functions").mkdir(exist_ok=True)
    sources = [work / "home/functions" / name for name in names]
    subprocess.run(["cp", "-au", "--sparse=always", *sources, slow / "functions"], check=True)
    os.environ["QUICKTHAW_HOME"] = str(slow)
    compare(names, work / "slow")


def mappings() -> None:
    heading("Strategy", "Mappings", "Batch ms", "Attached ms")
    variants = ["auto", *(f"faasnap,packed=off,merge={pages}" for pages in (8, 2, 1, 0))]
    for variant, series in bench("hello", variants)["series"].items():
        times = (f"{median(series, field):.2f}" for field in ["mapping_ms", "attached_ms"])
        row([f"`{variant}`", f"{median(series, 'mappings'):.0f}", *times])


def bursts(work: Path) -> None:
    heading("Strategy", "Clones", "MB read", "Guest PSS MB", "Host process peak MB")
    for strategy, count in [("auto", 1), ("auto", 10), ("reap", 10)]:
        burst = clones.run("table", EXAMPLES / "table/event.json", strategy, count, work)
        row([f"`{strategy}`", count, *(f"{figure / 1e6:.0f}" for figure in burst)])


def main() -> None:
    work, part, names = Path(sys.argv[1]), sys.argv[2], sys.argv[3:] or NAMES
    work.mkdir(parents=True, exist_ok=True)
    os.environ["QUICKTHAW_HOME"] = str(work / "home")
    match part:
        case "deploy":
            deploy(names)
        case "local":
            compare(names, work / "local")
        case "slow":
            compare_on_slow_disk(names, work)
        case "mappings":
            mappings()
        case "clones":
            bursts(work)
        case _:
            sys.exit(f"there is no part named {part}")


if __name__ == "__main__":
    main()
