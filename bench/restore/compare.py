"""Compares chosen variants on Firecracker, for tuning.

The peers and the plain limit are measured once for each disk and workload, and then remembered.
Naming one among the variants measures it again. What `auto` derives is made anew in each run.
"""

import argparse
from pathlib import Path
from statistics import geometric_mean

import firecracker
from catalog import named
from commands import Failure, Json, run_main
from disks import BURST, LOCAL, MODELS, Disk, deviations, mounted
from figures import best_of, limit_ms, typical
from results import Results
from rig import Rig
from sizes import LOADERS
from tables import Experiment, checks_of, table
from variants import MODIFIERS, PEERS, START, WARM

REMEMBERED = [*PEERS, START, WARM]


def parse_options() -> argparse.Namespace:
    modifiers = "".join(f"\n  +{name}: {text}" for name, (text, _) in MODIFIERS.items())
    parser = argparse.ArgumentParser(
        "scripts/bench compare",
        description=__doc__,
        epilog=f"A variant is a strategy, such as auto,packed=off, and any of:{modifiers}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    disks = [*MODELS, BURST, LOCAL]
    parser.add_argument("-d", "--disks", nargs="+", choices=disks, default=MODELS)
    parser.add_argument("-w", "--workloads", nargs="+", type=named, metavar="NAME")
    parser.add_argument("-v", "--variants", nargs="+", default=["auto"], metavar="VARIANT")
    parser.add_argument("-n", "--rounds", type=int, default=3)
    parser.add_argument("--no-peers", action="store_true", help="measure only the variants")
    parser.add_argument("--record", action="store_true", help="record the main profile again")
    parser.add_argument("--plans", action="store_true", help="print the plans of auto")
    parser.add_argument("--earlier", type=Path, metavar="FOLDER", help="an earlier build")
    parser.add_argument("--work", type=Path, required=True, help="for snapshots and results")
    parser.set_defaults(workloads=list(map(named, LOADERS)))
    return parser.parse_args()


def measure_all(rig: Rig, disk: Disk, options: argparse.Namespace) -> Experiment:
    results, found = Results(rig.work / "compared"), {}
    for workload in options.workloads:
        known = (results.load(disk.kind, workload.name) or {}).get("runs", {})
        missing = [] if options.no_peers else [name for name in REMEMBERED if name not in known]
        names = list(dict.fromkeys(options.variants + missing))
        measurement = firecracker.measure(rig, disk, workload, names, options.rounds)
        runs = known | measurement["runs"]
        kept = {name: runs[name] for name in REMEMBERED if name in runs}
        results.save(disk.kind, workload.name, {"runs": kept})
        found[workload.name] = measurement | {"runs": runs}
    return found


def overview(experiment: Experiment, variants: list[str]) -> str:
    def cell(m: Json, variant: str) -> str:
        read, private = (typical(m, variant, f"{it}_bytes") / 1e6 for it in ["read", "private"])
        return f"{typical(m, variant):.1f} ({read:.1f}, {private:.0f})"

    def ratios(m: Json, variant: str) -> list[float]:
        time = typical(m, variant)
        return [typical(m, best_of(m, PEERS)) / time, time / limit_ms(m)]

    def two(figures: list[float]) -> str:
        return " / ".join(f"{figure:.2f}" for figure in figures)

    has_peers = all({START, WARM} < m["runs"].keys() for m in experiment.values())
    head = ["ms (MB read, private)", "MB needed, stray", *variants]
    rows = [
        [key, f"{m['needed_bytes'] / 1e6:.1f}, {m['stray_bytes'] / 1e6:.1f}"]
        + [cell(m, variant) for variant in variants]
        for key, m in experiment.items()
    ]
    means = ["geometric mean", ""]
    for variant in variants:
        means.append(f"{geometric_mean(typical(m, variant) for m in experiment.values()):.1f}")
    if has_peers:
        head += [
            "best peer",
            "limit",
            *(f"{variant}: speed-up / over limit" for variant in variants),
        ]
        for row, m in zip(rows, experiment.values(), strict=True):
            peer = best_of(m, PEERS)
            row += [f"{peer} {cell(m, peer)}", f"{limit_ms(m):.0f}"]
            row += [two(ratios(m, variant)) for variant in variants]
        means += ["", ""]
        for variant in variants:
            columns = zip(*(ratios(m, variant) for m in experiment.values()), strict=True)
            means.append(two([geometric_mean(column) for column in columns]))
    return table(head, [*rows, means], is_aligned=True)


def main() -> None:
    options = parse_options()
    rig = Rig(options.work.resolve(), options.earlier)
    if reason := firecracker.unavailable(""):
        raise Failure(reason)
    for variant in set(options.variants) - set(rig.allowed(options.variants)):
        raise Failure(f"{variant} needs {rig.need_of(variant)}")
    for workload in options.workloads if options.record else []:
        (firecracker.stage(rig, workload) / "profiles/state/profile").unlink(missing_ok=True)
    for kind in options.disks:
        with mounted(kind, rig.work, is_strict=False) as disk:
            experiment = measure_all(rig, disk, options)
        print(f"\n## {kind}\n\n{checks_of(experiment)}{overview(experiment, options.variants)}")
        for model, check in disk.checks.items():
            for deviation in deviations(check):
                print(f"WARNING: on {model}, {deviation}")
        for key, m in experiment.items() if options.plans else []:
            print(f"{key}:", *m["plan"], sep="\n  ")


if __name__ == "__main__":
    run_main(main, "Interrupted.")
