"""The restore figures that the manual shows, from the file that `scripts/bench --json` writes."""

import json
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean

import firecracker_report
import plots
import report
import targets
from commands import Json
from disks import MODELS
from experiments import EXPERIMENTS
from figures import best_of, over, speed_up, speed_ups, times, typical
from handlers import EXAMPLES, OURS
from intervals import estimate, paired
from results import imported
from tables import Experiment, checks_of, disk_of, megabytes, table
from variants import PEERS

HEADLINE = {"hello-world": "hello-world", "recognition": "ResNet-50", "bert": "BERT"}
DISK_TITLES = {"gp3": "gp3, AWS's default volume", "sata": "SATA SSD", "nvme": "NVMe SSD"}


def headline(found: dict[str, Experiment]) -> str:
    def row(title: str, experiment: Experiment) -> list[str]:
        examples = (
            " / ".join(f"{typical(m, v):.0f}" for v in ["lazy", best_of(m, PEERS), "auto"])
            for m in map(experiment.__getitem__, shown)
        )
        stock = geometric_mean(speed_up(m, ["lazy"]) for m in experiment.values())
        peers = estimate(*map(speed_ups, experiment.values()))
        return [title, *examples, f"{stock:.1f}", str(peers)]

    disks = {title: it for model, title in DISK_TITLES.items() if (it := found[f"fc_{model}"])}
    shown = [key for key in HEADLINE if all(key in experiment for experiment in disks.values())]
    head = ["ms: stock / best peer / Quickthaw", *(HEADLINE[key] for key in shown)]
    head += ["speed-up over stock", "over the best peer"]
    return table(head, (row(title, experiment) for title, experiment in disks.items())) + (
        f"\nSpeed-ups are geometric means over {min(map(len, disks.values()))} workloads, with a "
        "95% interval. The peers are REAP, on small and on huge pages, FaaSnap and SnapBPF.\n"
    )


def toolkit(experiment: Experiment) -> str:
    shown = ["stock, cold", "stock, cached", "learning, cold", "learnt, cold", "inherited, cold"]

    def cell(m: Json, name: str) -> str:
        kinds = [kind for kind in ["read_bytes", "private_bytes"] if kind in m["runs"][name][0]]
        sizes = ", ".join(megabytes(typical(m, name, kind)) for kind in kinds)
        return f"{typical(m, name):.0f}" + (f" ({sizes})" if sizes else "")

    rows = ([name, *(cell(m, name) for m in experiment.values())] for name in shown)
    return table(["ms (MB read, private)", *experiment], rows)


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


def strays(found: dict[str, Experiment]) -> str:
    names = {model: f"fc_strays_{model}" for model in MODELS} | {"local": "fc_strays"}
    disks = {disk: found[name] for disk, name in names.items() if found[name]}
    keys = dict.fromkeys(key for experiment in disks.values() for key in experiment)
    rows = (
        [key, *(str(estimate(over(it[key], "lazy"))) if key in it else "" for it in disks.values())]
        for key in keys
    )
    return table(["`auto` over `lazy`", *disks], rows)


def blocks(found: dict[str, Experiment]) -> dict[str, str]:
    """A block is left out, and stays as it is in the manual, if none of its experiments has run."""

    def disk(experiment: Experiment) -> str:
        return firecracker_report.summary(experiment) + "\n" + firecracker_report.costs(experiment)

    of_one: list[tuple[str, str, Callable[[Experiment], str]]] = [
        *((f"restore-{model}", f"fc_{model}", disk) for model in MODELS),
        ("restore-local", "fc_local", lambda it: disk_of(it) + disk(it)),
        ("restore-toolkit-gp3", "fc_toolkit_gp3", toolkit),
        ("restore-toolkit", "fc_toolkit", toolkit),
        ("restore-handlers", "fc_handlers", handlers),
        ("restore-clones-gp3", "fc_clones_gp3", clones),
        ("restore-clones", "fc_clones", clones),
        ("restore-linux-gp3", "gp3", report.times_and_reads),
    ]
    models = [f"fc_{model}" for model in MODELS]
    of_several: list[tuple[str, list[str], Callable[[dict[str, Experiment]], str]]] = [
        ("restore-headline", models, headline),
        ("restore-targets", models, targets.markdown),
        ("restore-models", models, lambda _: checks_of(*map(found.__getitem__, models))[:-1]),
        ("restore-harder", ["fc_nvme", "fc_unprimed"], firecracker_report.harder),
        ("restore-strays", [name for name in found if name.startswith("fc_strays")], strays),
        (
            "restore-linux",
            ["gp3", "local"],
            lambda _: f"{report.means(found)}\n{report.behind(found)}",
        ),
        ("restore-all", list(found), report.markdown),
    ]
    drawn = {block: draw(found[name]) for block, name, draw in of_one if found[name]}
    return drawn | {
        block: draw(found) for block, names, draw in of_several if any(map(found.get, names))
    }


if __name__ == "__main__":
    results = imported(Path(sys.argv[1]), EXPERIMENTS)
    print(json.dumps(blocks(results)))
    for plot in sys.argv[2:]:
        with tempfile.TemporaryDirectory() as folder:
            plots.draw_all(results, Path(folder))
            shutil.copy(Path(folder, Path(plot).name), plot)
