"""How much of the evaluation a run covers."""

import os
from dataclasses import dataclass, replace
from typing import Self

from catalog import WORKLOADS

# Most of what these touch is new memory, so they say little about a disk. Means leave them out.
ALLOCATORS = ["mmap", "matmul", "pagerank"]
LOADERS = [name for name in WORKLOADS if name not in ALLOCATORS]


@dataclass(frozen=True)
class Size:
    name: str
    workloads: list[str]
    rounds: int
    # On the local disk, where times are short and vary most.
    fc_rounds: int
    # For experiments that multiply the runs: clones, input ratios, bursts, growth.
    few_rounds: int
    linux_gp3_workloads: list[str]
    ratio_workloads: list[str]
    ratios: list[float]
    burst_workloads: list[str]
    bursts: list[int]
    clone_workloads: list[str]
    # The toolkit's users have guests without our agent.
    toolkit_workloads: list[str]
    later_workloads: list[str]
    ablated: str
    scales: list[int]
    experiments: list[str] | None = None
    # Whether a model disk that misses its figures ends the run.
    is_strict: bool = True

    def with_at_most(self, rounds: int) -> Self:
        return replace(
            self,
            rounds=min(self.rounds, rounds),
            fc_rounds=min(self.fc_rounds, rounds),
            few_rounds=min(self.few_rounds, rounds),
        )


FULL = Size(
    name="full",
    workloads=list(WORKLOADS),
    rounds=5,
    fc_rounds=9,
    few_rounds=3,
    linux_gp3_workloads=["hello-world", "json", "image", "recognition"],
    ratio_workloads=[name for name, workload in WORKLOADS.items() if workload.variable],
    ratios=[0.25, 0.5, 1, 2, 4],
    burst_workloads=["hello-world", "json"],
    bursts=[1, 4, 16, 64],
    clone_workloads=["hello-world", "image", "graph_bfs", "bert"],
    toolkit_workloads=["hello-world-ungathered", "recognition-ungathered", "graph_bfs-ungathered"],
    later_workloads=["json", "html_serving"],
    ablated="image",
    scales=[1, 10],
)

QUICK = Size(
    name="quick",
    workloads=["hello-world", "json", "image", "recognition"],
    rounds=3,
    fc_rounds=5,
    few_rounds=1,
    linux_gp3_workloads=["json"],
    ratio_workloads=["json"],
    ratios=[0.25, 1, 4],
    burst_workloads=["hello-world"],
    bursts=[1, 8],
    clone_workloads=["hello-world"],
    toolkit_workloads=["hello-world-ungathered"],
    later_workloads=["json"],
    ablated="image",
    scales=[1],
)

# For correctness only: one function, once through each kind of measurement.
TINY = Size(
    name="tiny",
    workloads=["json-ungathered"],
    rounds=1,
    fc_rounds=1,
    few_rounds=1,
    linux_gp3_workloads=[],
    ratio_workloads=["json-ungathered"],
    ratios=[0.25],
    burst_workloads=["json-ungathered"],
    bursts=[2],
    clone_workloads=[],
    toolkit_workloads=["json-ungathered"],
    later_workloads=[],
    ablated="json-ungathered",
    scales=[],
    experiments=[
        "fc_local" if os.geteuid() else "fc_nvme",
        "fc_toolkit",
        "footprint",
        "local",
        "ratios",
        "bursts",
    ],
    is_strict=False,
)
