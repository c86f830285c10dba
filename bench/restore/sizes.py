"""How much of the evaluation a run covers."""

from dataclasses import dataclass

from catalog import WORKLOADS


@dataclass(frozen=True)
class Size:
    name: str
    workloads: list[str]
    rounds: int
    # Replays are short, so they get more rounds.
    replay_rounds: int
    # On Firecracker, where each ratio gets an interval.
    fc_rounds: int
    # For experiments that multiply the runs: the reverse direction, input ratios, bursts, growth.
    few_rounds: int
    reversed_workloads: list[str]
    ratio_workloads: list[str]
    ratios: list[float]
    burst_workloads: list[str]
    bursts: list[int]
    clone_workloads: list[str]
    toolkit_workloads: list[str]
    later_workloads: list[str]
    ablated: str
    scales: list[int]
    experiments: list[str] | None = None


FULL = Size(
    name="full",
    workloads=list(WORKLOADS),
    rounds=5,
    replay_rounds=5,
    fc_rounds=9,
    few_rounds=3,
    reversed_workloads=list(WORKLOADS),
    ratio_workloads=[name for name, workload in WORKLOADS.items() if workload.variable],
    ratios=[0.25, 0.5, 1, 2, 4],
    burst_workloads=["hello-world", "json"],
    bursts=[1, 4, 16, 64],
    clone_workloads=["hello-world", "image", "graph_bfs", "bert"],
    toolkit_workloads=["hello-world", "recognition", "graph_bfs"],
    later_workloads=["json", "html_serving"],
    ablated="image",
    scales=[1, 10],
)

QUICK = Size(
    name="quick",
    workloads=["hello-world", "json", "image", "recognition"],
    rounds=3,
    replay_rounds=5,
    fc_rounds=5,
    few_rounds=1,
    reversed_workloads=["json"],
    ratio_workloads=["json"],
    ratios=[0.25, 1, 4],
    burst_workloads=["hello-world"],
    bursts=[1, 8],
    clone_workloads=["hello-world"],
    toolkit_workloads=["hello-world"],
    later_workloads=["json"],
    ablated="image",
    scales=[1],
)

# For correctness only: one function, once through each kind of measurement.
TINY = Size(
    name="tiny",
    workloads=["json"],
    rounds=1,
    replay_rounds=1,
    fc_rounds=1,
    few_rounds=1,
    reversed_workloads=[],
    ratio_workloads=["json"],
    ratios=[0.25],
    burst_workloads=["json"],
    bursts=[2],
    clone_workloads=[],
    toolkit_workloads=["json"],
    later_workloads=[],
    ablated="json",
    scales=[],
    experiments=["fc_local", "fc_toolkit", "footprint", "local", "replay", "ratios", "bursts"],
)
