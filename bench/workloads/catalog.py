"""The workloads of the FaaSnap and SnapBPF papers, in the order of FaaSnap's Table 2."""

from media_loads import FFMPEG, IMAGE
from model_loads import BERT, RECOGNITION, RNN
from numeric_loads import GRAPH_BFS, MATMUL, PAGERANK
from synthetic_loads import HELLO_NODE, HELLO_WORLD, MMAP, READ_LIST, UNEXPECTED, list_reader
from text_loads import CHAMELEON, COMPRESSION, HTML_SERVING, JSON, PYAES
from workload import Workload

__all__ = ["HELLO_NODE", "UNEXPECTED", "WORKLOADS", "Workload", "scaled"]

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
