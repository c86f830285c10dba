"""Measures the pauses and resumes of sandboxes. `run` beside this file says how to call it."""

import argparse
import json
import os
import random
import shutil
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

from commands import Failure, Json, run_main
from intervals import estimate, paired
from orchestrator import Vm
from ways import (
    Full,
    InPlace,
    Merged,
    Named,
    Template,
    Way,
    answer,
    boot,
    evict,
    learn,
    save_template,
    toolkit,
)

CHANGED_BYTES = 10 << 20
PEERS: dict[str, Callable[[Path, Template], Way]] = {
    "full": Full,
    "merged": Merged,
    "in-place": InPlace,
}
LATENCY, CONNECTION_RATE, TOTAL_RATE = 0.05, 100e6, 1000e6


def since(started: float) -> float:
    return (time.perf_counter() - started) * 1e3


@contextmanager
def unthrottled() -> Iterator[None]:
    """For filling a model disk."""
    model = Path(os.environ.get("LOOP_DISK_MODEL", os.devnull))
    model.write_text("off")
    yield
    subprocess.run(["sync", "-f", os.environ["LOOP_DISK"]], check=True)
    model.write_text(os.environ["LOOP_DISK_NAME"])


def disk_bytes(folder: Path) -> tuple[int, int]:
    """Read and written, by the whole device."""
    device = folder.stat().st_dev
    fields = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text().split()
    return int(fields[2]) * 512, int(fields[6]) * 512


def step(way: Way, generation: int, cold: list[Path]) -> Json:
    """A cold resume, an answer and a pause. The bytes include the helper's work after those."""
    with unthrottled():
        evict(way.folder, *cold)
    read, written = disk_bytes(way.folder)
    with way.resume() as vm:
        answers = answer(vm, generation)
        resume_ms, started = since(vm.started), time.perf_counter()
        result = way.pause(vm) | {"pause_ms": since(started)}
    now = disk_bytes(way.folder)
    sizes = {"read_mb": (now[0] - read) / 1e6, "written_mb": (now[1] - written) / 1e6}
    return result | sizes | {"resume_ms": resume_ms, "answers": answers}


def column(steps: list[Json], key: str) -> list[float]:
    return [step[key] for step in steps]


def cycles(disk: Path, template: Template, options: argparse.Namespace) -> Json:
    """A cycle is a pause, and the resume that follows it."""
    cold = [disk / "home", template.memory.parent]
    ways: dict[str, Way] = {name: PEERS[name](disk / name, template) for name in options.peers}
    ways["ours"] = Named(disk / "ours", "template")
    if options.large:
        with unthrottled():
            large = boot(options.guest, disk / "large-template", 8192)
            save_template("large", large)
            large.memory.unlink()
        learn("large", disk / "large-first")
        ways["ours, 8 GiB"] = Named(disk / "ours-large", "large")
    steps: dict[str, list[Json]] = {name: [] for name in ways}
    for generation in range(options.rounds + 1):
        for name in random.sample(list(ways), len(ways)):
            steps[name].append(step(ways[name], generation, cold))
        if len({tuple(all_steps[-1]["answers"]) for all_steps in steps.values()}) != 1:
            raise Failure(f"the guests' answers differ in generation {generation}")
    times = {
        name: [a["pause_ms"] + b["resume_ms"] for a, b in zip(it, it[1:], strict=False)]
        for name, it in steps.items()
    }
    for name, it in steps.items():
        keys = ["pause_ms", "resume_ms", "read_mb", "written_mb"]
        medians = ", ".join(f"{key} {median(column(it[1:], key)):.0f}" for key in keys)
        print(f"{name}: first cycle {times[name][0]:.0f} ms; later: {medians}")
    best = min(options.peers, key=lambda name: median(times[name][1:]))
    first = min(times[name][0] for name in options.peers) / times["ours"][0]
    print(f"first cycle, speed-up over the best peer: {first:.2f}; target 3")
    later = estimate(paired(times[best][1:], times["ours"][1:]))
    print(f"later cycles, speed-up over {best}: {later}; target 3")
    pauses = column(steps["ours"], "pause_ms")
    if "merged" in steps:
        diffs = column(steps["merged"], "diff_ms")
        ratio = estimate(paired(pauses, diffs))
        print(f"pause, over a tracked diff's {median(diffs):.0f} ms: {ratio}; target 1.25")
    if options.large:
        ratio = estimate(paired(column(steps["ours, 8 GiB"], "pause_ms"), pauses))
        print(f"pause of 8 GiB, over that of 2: {ratio}; target 1.3")
    return dict(steps)


def depth(disk: Path, _: Template, options: argparse.Namespace) -> Json:
    way, stored = Named(disk / "deep", "template"), []
    with unthrottled():
        for generation in range(50):
            with way.resume() as vm:
                answer(vm, generation)
                stored.append(way.pause(vm)["changed_bytes"])
                if generation == 0:
                    toolkit("save", "shallow", "--api-sock", way.folder / "api.sock")
    indexes = (disk / "home/named/local/objects/indexes").iterdir()
    index = max(indexes, key=lambda path: path.stat().st_mtime).stat().st_size
    print(f"stored, over what changed: {(max(stored) + index) / CHANGED_BYTES:.2f}; target 1.2")
    times: dict[str, list[float]] = {"shallow": [], "deep": []}
    for turn in range(options.rounds):
        for name in random.sample(list(times), 2):
            with unthrottled():
                evict(disk / "home")
            with Named(disk / f"{name}-{turn}", name).resume() as vm:
                answer(vm, 50)
                times[name].append(since(vm.started))
    ratio = estimate(paired(times["deep"], times["shallow"]))
    first = median(times["shallow"])
    print(f"resume at generation 50, over {first:.0f} ms at generation 1: {ratio}; target 1.15")
    return {"stored": stored, "index": index, **times}


def memory_bytes(vms: list[Vm]) -> int:
    """All that the VMMs map, with each shared page counted once."""
    lines = (Path(f"/proc/{vm.process.pid}/smaps_rollup").read_text().splitlines() for vm in vms)
    return sum(int(line.split()[1]) << 10 for it in lines for line in it if line.startswith("Pss:"))


def crowd(disk: Path, _: Template, __: argparse.Namespace) -> Json:
    ways = [Named(disk / f"crowd-{number}", "template") for number in range(20)]
    with unthrottled():
        for number, way in enumerate(ways):
            with way.resume() as vm:
                answer(vm, number)
                way.pause(vm)

    def resume_all(ways: list[Named]) -> tuple[int, int]:
        evict(disk / "home")
        read = disk_bytes(disk)[0]
        with ExitStack() as running:
            vms = [running.enter_context(way.resume()) for way in ways]
            for number, vm in enumerate(vms):
                answer(vm, number)
            return memory_bytes(vms), disk_bytes(disk)[0] - read

    one, twenty = resume_all(ways[:1]), resume_all(ways)
    for what, alone, together in zip(["memory", "bytes read"], one, twenty, strict=True):
        ratio = (together - alone) / 19 / CHANGED_BYTES
        print(
            f"{what}: {alone / 1e6:.0f} MB for one sandbox, {together / 1e6:.0f} for twenty; "
            f"each further one, over its own changes: {ratio:.2f}; target 1.5"
        )
    return {"one": one, "twenty": twenty}


def bucket(disk: Path, template: Template, options: argparse.Namespace) -> Json:
    import proxy
    import store

    sending, link_is_free = threading.Lock(), 0.0

    def pace(self: proxy.Relay, status: int, headers: dict[str, str], body: bytes) -> None:
        nonlocal link_is_free
        with sending:
            now = time.perf_counter()
            link_is_free = max(link_is_free, now) + len(body) / TOTAL_RATE
            wait = max(link_is_free - now, len(body) / CONNECTION_RATE)
        time.sleep(wait)
        answer_at_once(self, status, headers, body)

    answer_at_once, proxy.Relay.answer = proxy.Relay.answer, pace
    times: dict[str, list[float]] = {"1": [], "0": []}
    with store.running(disk / "s3") as s3, proxy.Proxy(s3.port, LATENCY) as slow:
        os.environ.update(store.variables(s3.port, "sandboxes"))
        save_template("template", template)
        of_base = s3.objects("sandboxes/named/blobs/")
        learn("template", disk / "origin-first")
        way = Named(disk / "moved", "template")
        warm: list[float] = []
        starts: list[float] = []
        strays: list[float] = []
        with way.resume() as vm:
            answer(vm, 0)
            way.pause(vm)
        for _ in range(3):
            with InPlace(disk / f"warm-{len(warm)}", template).resume() as vm:
                starts.append(since(vm.started))
                answer(vm, 1)
                started = time.perf_counter()
                answer(vm, 1)
                warm.append(since(started))
        with way.resume() as vm:
            expected = answer(vm, 0)
        # The guest needs the loading set and its own pages, which are all that came after the base.
        stored = s3.objects("sandboxes/named/blobs/")
        needed = sum(blob["Size"] for key, blob in stored.items() if key not in of_base)
        os.environ.update(store.variables(slow.server_address[1], "sandboxes"))
        for turn in range(options.rounds):
            for on_demand in random.sample(list(times), 2):
                os.environ.update(QUICKTHAW_HOME=str(disk / "empty"), QUICKTHAW_ON_DEMAND=on_demand)
                with Named(disk / f"far-{turn}-{on_demand}", "moved").resume() as vm:
                    if answer(vm, 0) != expected:
                        raise Failure("the guest gives another answer on the empty host")
                    times[on_demand].append(since(vm.started))
                    if on_demand == "1":
                        started = time.perf_counter()
                        vm.ask(b"2")
                        strays.append(since(started))
                    for helper in vm.children():
                        os.kill(helper, 9)
                shutil.rmtree(disk / "empty")
    limit = 3 * LATENCY * 1e3 + median(starts) + max(median(warm), needed / TOTAL_RATE * 1e3)
    ours = median(times["1"])
    print(f"first answer on an empty host: {ours:.0f} ms, with {needed / 1e6:.0f} MB needed")
    print(f"then 80 runs of pages that no VM has touched before: {median(strays):.0f} ms")
    print(f"over three round trips and the limit, {limit:.0f} ms: {ours / limit:.2f}; target 1.5")
    print(f"speed-up over fetching it all: {estimate(paired(times['0'], times['1']))}; target 10")
    return {"limit": limit, "on_demand": times["1"], "whole": times["0"], "strays": strays}


def main() -> None:
    experiments = {"cycles": cycles, "depth": depth, "crowd": crowd, "bucket": bucket}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("guest", type=Path, help="what the example `sandbox` has written")
    parser.add_argument("experiments", nargs="+", choices=experiments)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--large", action="store_true", help="also pause a guest of 8 GiB")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--json", type=Path, help="for every measurement")
    options = parser.parse_args()
    disk = Path(os.environ["LOOP_DISK"])
    os.environ["QUICKTHAW_HOME"] = str(disk / "home")
    with unthrottled():
        template = boot(options.guest, disk / "template", 2048)
        if options.experiments != ["bucket"]:
            save_template("template", template)
    if options.experiments != ["bucket"]:
        learn("template", disk / "first")
    results = {name: experiments[name](disk, template, options) for name in options.experiments}
    if options.json:
        options.json.write_text(json.dumps(results))


if __name__ == "__main__":
    run_main(main, "interrupted")
