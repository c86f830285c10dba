"""The restore figures that the manual shows, from the file that `scripts/bench --json` writes."""

import json
import shutil
import sys
import tempfile
from pathlib import Path
from statistics import geometric_mean

import firecracker_report
import plots
import report
from figures import best_of, speed_up, times, typical
from handlers import EXAMPLES, OURS
from intervals import estimate, paired
from results import imported
from tables import Experiment, disk_of, megabytes, spread, table

HEADLINE = {"hello-world": "hello-world", "recognition": "ResNet-50", "bert": "BERT"}


def headline(local: Experiment) -> str:
    head = ["ms", "Stock", "REAP", "FaaSnap", "SnapBPF", "Quickthaw", "Stock, from memory"]
    variants = ["lazy", "reap", "faasnap", "snapbpf", "auto", "cached"]
    rows = (
        [title, *(f"{typical(local[key], v):.0f}" for v in variants)]
        for key, title in HEADLINE.items()
    )
    others = [m for key, m in local.items() if key not in firecracker_report.ALLOCATORS]
    stock = geometric_mean(speed_up(m, ["lazy"]) for m in local.values())
    papers, without = (
        estimate(*map(firecracker_report.speed_up, it)).value for it in [local.values(), others]
    )
    return table(head, rows) + (
        f"\nOver {len(local)} workloads, Quickthaw is {stock:.1f} times as fast as stock "
        f"Firecracker, and {papers:.1f} times as fast as\nthe best of the papers; "
        f"{without:.1f} without the three that mostly allocate.\n"
    )


def local_times(local: Experiment) -> str:
    variants = ["lazy", "reap", "faasnap", "snapbpf", "auto", "cached"]
    rows = (
        [
            key,
            *(spread(m, v).replace(" ", "") for v in variants),
            f"{estimate(firecracker_report.over_limit(m)).value:.1f}",
        ]
        for key, m in local.items()
    )
    return table(["ms", *variants, "auto/limit"], rows)


def toolkit(experiment: Experiment) -> str:
    shown = ["stock, cold", "stock, cached", "learning, cold", "learnt, cold", "inherited, cold"]
    rows = ([name, *(f"{typical(m, name):.0f}" for m in experiment.values())] for name in shown)
    return table(["ms", *experiment], rows)


def handlers(experiment: Experiment) -> str:
    def lead(size: str, cache: str) -> str:
        def rounds(m: Experiment) -> list[float]:
            theirs = best_of(m[size], [f"{name}, {cache}" for name in EXAMPLES])
            return paired(times(m[size], theirs), times(m[size], f"{OURS}, {cache}"))

        return str(estimate(*map(rounds, experiment.values())))

    rows = ([size, lead(size, "cold"), lead(size, "cached")] for size in ["4 KiB", "2 MiB"])
    return table(["speed-up, by page size", "cold", "cached"], rows)


def clones(experiment: Experiment) -> str:
    variants = next(iter(experiment.values()))["runs"]
    rows = (
        [key, *(megabytes(typical(m, v, "proportional_bytes")) for v in variants)]
        for key, m in experiment.items()
    )
    return table(["MB for ten clones", *variants], rows)


def strays(experiment: Experiment) -> str:
    rows = (
        [key, str(estimate(firecracker_report.over(m, "lazy")))] for key, m in experiment.items()
    )
    return table(["", "`auto` over `lazy`"], rows)


def blocks(found: dict[str, Experiment]) -> dict[str, str]:
    def summary(experiment: Experiment) -> str:
        return disk_of(experiment) + firecracker_report.summary(experiment)

    parts = [
        ("restore-headline", "fc_local", headline),
        ("restore-local", "fc_local", lambda it: summary(it) + "\n" + local_times(it)),
        ("restore-slow", "fc_slow", summary),
        ("restore-toolkit", "fc_toolkit", toolkit),
        ("restore-handlers", "fc_handlers", handlers),
        ("restore-clones", "fc_clones", clones),
        ("restore-strays", "fc_strays", strays),
        ("restore-linux", "local", lambda _: report.means(found) + "\n" + report.behind(found)),
        ("restore-all", "fc_local", lambda _: report.markdown(found)),
    ]
    return {block: draw(found[name]) for block, name, draw in parts if found[name]}


if __name__ == "__main__":
    results = imported(Path(sys.argv[1]))
    print(json.dumps(blocks(results)))
    for plot in sys.argv[2:]:
        with tempfile.TemporaryDirectory() as folder:
            plots.draw_all(results, Path(folder))
            shutil.copy(Path(folder, Path(plot).name), plot)
