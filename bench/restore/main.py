"""Measures restores under every strategy, and writes tables and plots."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import firecracker
import plots
import report
from commands import Failure
from experiments import DISKS, EXPERIMENTS
from results import Results, export
from rig import Rig
from sizes import FULL, QUICK, TINY, Size

LOOP_DISK_SCRIPT = Path(__file__).resolve().parents[2] / "scripts/loop-disk"


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("scripts/bench", description=__doc__)
    parser.set_defaults(size=FULL)
    size = parser.add_mutually_exclusive_group()
    for choice, text in [(QUICK, "four workloads, few rounds"), (TINY, "only check the results")]:
        size.add_argument(
            f"--{choice.name}", dest="size", action="store_const", const=choice, help=text
        )
    parser.add_argument("--json", type=Path, metavar="FILE", help="add every run to this file")
    parser.add_argument("--only", nargs="*", choices=EXPERIMENTS, help="run just these")
    parser.add_argument("--again", action="store_true", help="forget their earlier results")
    parser.add_argument("--work", type=Path, required=True, help="for snapshots and results")
    return parser.parse_args()


def say(text: str) -> None:
    print(f"==> {text}", file=sys.stderr, flush=True)


def run_experiment(name: str, rig: Rig, size: Size, results: Results) -> None:
    measurements = list(EXPERIMENTS[name](rig, size))
    if all(results.load(name, key) for key, _ in measurements):
        return
    if name.startswith("fc_") and (reason := firecracker.unavailable(name)):
        return say(f"SKIPPED: {name}, because {reason}")
    disk = DISKS.get(name)
    if disk == "slow" and os.geteuid():
        return say(f"SKIPPED: {name}, whose disk needs root")
    if disk and os.geteuid():
        say(f"{name} runs with this disk's own readahead, because a loop device needs root")
    elif disk and "LOOP_DISK" not in os.environ:
        options = [f"--work={rig.work}", f"--only={name}"] + [f"--{size.name}"] * (size != FULL)
        if subprocess.call([LOOP_DISK_SCRIPT, disk, "--", sys.executable, __file__, *options]):
            raise Failure(f"the measurements on the {disk} disk failed")
        return
    for number, (key, measure) in enumerate(measurements, 1):
        if not results.load(name, key):
            say(f"{time.strftime('%X')} {name} {number}/{len(measurements)}: {key}")
            results.save(name, key, measure())


def main() -> None:
    options = parse_options()
    rig, size = Rig(options.work.resolve()), options.size
    results = Results(rig.work / size.name)
    chosen = (size.experiments or list(EXPERIMENTS)) if options.only is None else options.only
    for strategy, need in rig.forbidden.items():
        say(f"SKIPPED: {strategy}, which needs {need}")
    for name in chosen if options.again else []:
        results.forget(name)
    for name in chosen:
        run_experiment(name, rig, size, results)
    if "LOOP_DISK" in os.environ:
        return

    found = {
        name: {key: m for key, _ in experiment(rig, size) if (m := results.load(name, key))}
        for name, experiment in EXPERIMENTS.items()
    }
    tables = report.markdown(found)
    print(tables)
    results.folder.mkdir(exist_ok=True)
    (results.folder / "tables.md").write_text(tables)
    plots.draw_all(found, results.folder)
    if options.json:
        export(found, options.json)
    say(f"The tables and plots are in {results.folder}")


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"error: {failure}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command goes on from here.")
