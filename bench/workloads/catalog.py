"""The workloads of the FaaSnap and SnapBPF papers, in the order of FaaSnap's Table 2."""

import shutil
from dataclasses import replace
from pathlib import Path

from media_loads import FFMPEG, IMAGE
from model_loads import BERT, RECOGNITION, RNN
from numeric_loads import GRAPH_BFS, MATMUL, PAGERANK
from synthetic_loads import HELLO_NODE, HELLO_WORLD, MMAP, READ_LIST, UNEXPECTED, list_reader
from text_loads import CHAMELEON, COMPRESSION, HTML_SERVING, JSON, PYAES
from workload import HERE, Workload

__all__ = ["HELLO_NODE", "UNEXPECTED", "WORKLOADS", "Workload", "named", "scaled"]

WORKLOADS: dict[str, Workload] = {
    workload.name: workload
    for workload in (
        HELLO_WORLD,
        READ_LIST,
        MMAP,
        IMAGE,
        JSON,
        PYAES,
        CHAMELEON,
        MATMUL,
        FFMPEG,
        COMPRESSION,
        RECOGNITION,
        PAGERANK,
        HTML_SERVING,
        GRAPH_BFS,
        RNN,
        BERT,
    )
}


def scaled(times: int) -> Workload:
    """`read-list` with a list of 50 MiB in a guest of 256 MiB, both multiplied by `times`."""
    return list_reader(f"scaled-{times}", list_mib=50 * times, memory_mib=256 * times)


def ungathered(workload: Workload) -> Workload:
    """The same, with its memory left where the guest's kernel put it, as under another agent."""

    def add_data(folder: Path, cache: Path) -> None:
        if workload.add_data:
            workload.add_data(folder, cache)
        shutil.copy(HERE / "ungathered/ungathered.py", folder)
        with (folder / "app.py").open("a") as app:
            app.write("\nimport ungathered\n")

    name, source = f"{workload.name}-ungathered", workload.source or workload.name
    return replace(workload, name=name, source=source, add_data=add_data)


def named(name: str) -> Workload:
    if name.endswith("-ungathered"):
        return ungathered(named(name.removesuffix("-ungathered")))
    if name not in WORKLOADS and name != UNEXPECTED.name:
        raise ValueError(f"there is no workload {name}")
    return WORKLOADS.get(name, UNEXPECTED)
