"""The measurements as SVG plots."""

import math
from collections import defaultdict
from pathlib import Path
from statistics import median

import matplotlib
from commands import Json
from figures import over, typical
from matplotlib.figure import Figure
from tables import Experiment, variants_of

# Okabe and Ito's colours, and a marker each, so that no plot relies on telling colours apart.
STYLES = {
    "lazy": ("#999999", "x"),
    "reap": ("#E69F00", "^"),
    "reap+huge": ("#D55E00", "v"),
    "faasnap": ("#009E73", "s"),
    "snapbpf": ("#CC79A7", "D"),
    "auto": ("#0072B2", "o"),
}
TITLES = {
    "firecracker": {"fc_gp3": "gp3", "fc_sata": "sata", "fc_nvme": "nvme", "fc_local": "local"},
    "workloads": {"gp3": "Linux guests, gp3", "local": "Linux guests, local disk"},
}


def save(figure: Figure, path: Path) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


def shown(experiment: Experiment) -> list[str]:
    return [variant for variant in variants_of(experiment) if variant in STYLES]


def workloads(panels: dict[str, Experiment], path: Path) -> None:
    height = 1.4 + 0.26 * max(map(len, panels.values()))
    figure = Figure(figsize=(1.2 + 2.4 * len(panels), height), layout="constrained")
    [row] = figure.subplots(1, len(panels), sharey=True, squeeze=False)
    for axes, (title, experiment) in zip(row, panels.items(), strict=True):
        for variant in shown(experiment):
            ratios = [median(over(m, "auto", variant)) for m in experiment.values()]
            colour, marker = STYLES[variant]
            axes.plot(ratios, list(experiment), marker, color=colour, label=variant, markersize=5)
        axes.axvline(1, color="black", linewidth=0.8)
        if axes.get_xlim()[1] > 4:
            axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(title=title, xlabel="time over auto's")
        axes.grid(color="#e6e6e6")
    row[0].invert_yaxis()
    save(figure, path)


def sweeps(experiment: Experiment, label: str, path: Path) -> None:
    """One panel for each run of keys that differ only in their last word, which is a number."""
    panels: dict[str, dict[float, Json]] = defaultdict(dict)
    for key, measurement in experiment.items():
        title, number = key.rsplit(" ", 1)
        panels[title][float(number)] = measurement
    columns = min(len(panels), 4)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(max(2.6 * columns, 6), 0.6 + 2.1 * rows), layout="constrained")
    for index, (title, points) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, index, title=title)
        for variant in shown(experiment):
            colour, marker = STYLES[variant]
            values = [typical(measurement, variant) for measurement in points.values()]
            axes.plot(list(points), values, marker=marker, color=colour, label=variant, ms=4)
        axes.set_xscale("log", base=2)
        axes.set_xticks(list(points), [f"{number:g}" for number in points])
        axes.set_ylim(bottom=0)
    figure.supxlabel(label)
    figure.supylabel("ms")
    save(figure, path)


def draw_all(found: dict[str, Experiment], folder: Path) -> None:
    # Text stays text, and the same figures give the same file.
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 9})
    for plot, titles in TITLES.items():
        if panels := {title: found[name] for name, title in titles.items() if found[name]}:
            workloads(panels, folder / f"{plot}.svg")
    for name, label in [("ratios", "input size over the recorded one"), ("bursts", "clones")]:
        if found[name]:
            sweeps(found[name], label, folder / f"{name}.svg")
