"""Measures restores under every strategy, and writes tables and plots.

`scripts/bench compare --help` describes a shorter run, for tuning.
"""

import argparse
import os
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import firecracker
import plots
import report
from commands import run_main
from disks import LOCAL, MODELS, Disk, mounted
from experiments import EXPERIMENTS
from results import Results, export
from rig import Rig
from sizes import FULL, QUICK, TINY, Size
from variants import PEERS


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
    parser.add_argument("--earlier", type=Path, metavar="FOLDER", help="an earlier build")
    parser.add_argument("--rounds", type=int, help="at most this many in any experiment")
    parser.add_argument("--work", type=Path, required=True, help="for snapshots and results")
    return parser.parse_args()


def say(text: str) -> None:
    print(f"==> {text}", file=sys.stderr, flush=True)


def run_experiment(name: str, rig: Rig, size: Size, results: Results) -> None:
    plan = EXPERIMENTS[name]
    measurements = list(plan.measurements(rig, size))
    if all(results.load(name, key) for key, _ in measurements):
        return
    if name.startswith("fc_") and (reason := firecracker.unavailable(name)):
        return say(f"SKIPPED: {name}, because {reason}")
    if plan.disk in MODELS and os.geteuid():
        return say(f"SKIPPED: {name}, whose disk needs root")
    if plan.disk and os.geteuid():
        say(f"{name} runs with this disk's own readahead, because a loop device needs root")
    own = nullcontext(Disk(LOCAL, rig.work, size.is_strict))
    with mounted(plan.disk, rig.work, size.is_strict) if plan.disk else own as disk:
        for number, (key, measure) in enumerate(measurements, 1):
            if not results.load(name, key):
                say(f"{time.strftime('%X')} {name} {number}/{len(measurements)}: {key}")
                results.save(name, key, measure(disk))


def main() -> None:
    options = parse_options()
    rig, size = Rig(options.work.resolve(), options.earlier), options.size
    if options.rounds:
        size = size.with_at_most(options.rounds)
    results = Results(rig.work / size.name)
    chosen = (size.experiments or list(EXPERIMENTS)) if options.only is None else options.only
    for variant in PEERS + ["auto+before"] * (options.size != TINY):
        if need := rig.need_of(variant):
            say(f"SKIPPED: {variant}, which needs {need}")
    for name in chosen if options.again else []:
        results.forget(name)
    for name in chosen:
        run_experiment(name, rig, size, results)

    found = {
        name: {key: m for key, _ in plan.measurements(rig, size) if (m := results.load(name, key))}
        for name, plan in EXPERIMENTS.items()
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
    run_main(main, "Interrupted. The same command goes on from here.")
