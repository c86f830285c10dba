"""Mixed traffic while functions are redeployed, and VMMs and daemons are killed."""

import collections
import contextlib
import itertools
import json
import os
import random
import signal
import statistics
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from driver import FUNCTIONS, Daemon, Reply, Result, deploy, megabytes, serving, wait_until

REQUESTS = int(os.environ.get("SOAK_REQUESTS", 100_000))
ROUNDS, CALLERS = 10, 4
# In thousandths.
MIX = {"plain": 300, "node": 200, "site": 220, "url": 50, "node_url": 50, "event": 70}
MIX |= {"fail": 40, "dry": 25, "absent": 25, "large": 10, "fresh": 7, "exit": 3}


class Traffic:
    """Requests to one daemon, and how they went."""

    def __init__(self, daemon: Daemon, may_die: bool = False) -> None:
        self.daemon, self.may_die = daemon, may_die
        self.tally, self.accepted = collections.Counter[str](), set[str]()
        self.busy_mb: list[float] = []
        self.last_kill = 0.0

    def send(self, kind: str, number: int, echo: str) -> Reply:
        connection = self.daemon.connect()
        if name := {"site": "site", "url": "worker", "node_url": "node"}.get(kind):
            return connection.call("GET", f"/fn/{name}{echo}")
        name = kind if kind in ["fresh", "node", "absent"] else "worker"
        mode = {"event": "Event", "dry": "DryRun"}.get(kind, "RequestResponse")
        return connection.invoke(name, {kind: number, "echo": echo}, mode)

    def call(self, number: int) -> str:
        """Only the caller's own answer, or an error that names a killed VM, is right."""
        [kind] = random.Random(number).choices(list(MIX), list(MIX.values()))
        echo = f"/{number}." * (100_000 if kind == "large" else 1)
        began = time.monotonic()
        try:
            reply = self.send(kind, number, echo)
        except ConnectionError:
            # A server's answer is passed on as it comes, so its status may be gone already.
            if kind == "site" and self.last_kill > began:
                return "its VM was killed in mid-answer"
            time.sleep(0.05)
            return "no daemon" if self.may_die else f"wrong: {kind} broke off"
        if reply.status == {"event": 202, "dry": 204, "absent": 404}.get(kind):
            if kind == "event":
                self.accepted.add(reply.headers["x-amzn-requestid"])
            return kind
        own = {"fail": f'"errorMessage": "{number}"', "exit": "Runtime.ExitError"}.get(kind, echo)
        if reply.status == 200 and own.encode() in reply.body:
            return f"{kind}, {reply.headers['x-quickthaw-start']}"
        if b"Sandbox.Failure" in reply.body:
            return "its VM was killed"
        return f"wrong: {kind} got {reply.status} {reply.body[:200]!r}"

    def settle(self) -> None:
        wait_until(lambda: self.daemon.gauge("pending_events") == 0)

    def lost_events(self) -> int:
        ran = {it["request_id"] for it in self.daemon.logged("invoked") if "error" not in it}
        kept = "".join(os.listdir(self.daemon.home / "daemon/failed-events"))
        return sum(event not in kept for event in self.accepted - ran)

    def usage(self) -> tuple[float, float, float, int]:
        """The median MB under load since the last call. At rest: MB, anonymous MB, descriptors."""
        busy_mb = round(statistics.median(self.busy_mb), 1)
        self.busy_mb.clear()
        self.settle()
        time.sleep(2)
        for name in FUNCTIONS:
            self.daemon.connect().call("POST", f"/v1/functions/{name}/evict")
        time.sleep(2)
        pid = self.daemon.process.pid
        rest_mb, anonymous_mb = (round(megabytes(pid, it), 1) for it in ["Rss", "Anonymous"])
        return busy_mb, rest_mb, anonymous_mb, self.daemon.descriptors()

    def leftovers(self) -> list[str]:
        for name in FUNCTIONS:
            self.daemon.connect().call("DELETE", f"/v1/functions/{name}")
        time.sleep(2)
        patterns = ["functions/*", "run/*", "daemon/events/*", "daemon/uploads/*"]
        files = [path for pattern in patterns for path in self.daemon.home.glob(pattern)]
        return [str(it) for it in [*self.daemon.children(), *files]]


def kill_vmms(traffic: Traffic, stop: threading.Event) -> None:
    while not stop.wait(2):
        traffic.busy_mb.append(megabytes(traffic.daemon.process.pid))
        with contextlib.suppress(OSError, IndexError):
            victim = random.choice(traffic.daemon.children())
            # A boot takes many rounds of this, so no deploy would ever end.
            if b"-incoming" in Path(f"/proc/{victim}/cmdline").read_bytes():
                traffic.last_kill = time.monotonic()
                os.kill(victim, signal.SIGKILL)
                traffic.tally["VMMs killed"] += 1


def kill_daemons(traffic: Traffic, numbers: Iterator[int], stop: threading.Event) -> None:
    """Each life of this daemon ends in the middle of some requests."""
    while not stop.wait(5):
        with ThreadPoolExecutor(2) as callers:
            outcomes = callers.map(traffic.call, list(itertools.islice(numbers, 150)))
            time.sleep(random.uniform(0.5, 3))
            traffic.daemon.process.kill()
            traffic.daemon.process.wait()
            traffic.daemon.start()
            traffic.tally.update([*outcomes, "daemons killed"])


def soak(template: Path) -> Result:
    """A cold burst of 64, then 100,000 requests. A second daemon is killed again and again."""
    settings = {"keep_versions": 1, "refresh_seconds": 0}
    with serving(template, **settings) as lasting, serving(template, **settings) as doomed:
        main, other = Traffic(lasting), Traffic(doomed, may_die=True)
        with ThreadPoolExecutor(64) as threads:
            burst = threads.map(lambda n: main.send("plain", n, str(n)), range(64))
            assert [int(json.loads(reply.body)["echo"]) for reply in burst] == list(range(64))
        usages, more = [], itertools.count(REQUESTS)
        names = itertools.cycle(["worker", "site", "node"])
        for first in range(0, REQUESTS, REQUESTS // ROUNDS):
            stop, remote = threading.Event(), f"--remote=http://127.0.0.1:{lasting.port}"
            with ThreadPoolExecutor(3) as chaos, ThreadPoolExecutor(CALLERS) as callers:
                killers = [
                    chaos.submit(kill_vmms, main, stop),
                    chaos.submit(kill_daemons, other, more, stop),
                ]
                deployed = chaos.submit(deploy, template, next(names), remote)
                try:
                    outcomes = list(
                        callers.map(main.call, range(first, first + REQUESTS // ROUNDS))
                    )
                finally:
                    stop.set()
            for killer in killers:
                killer.result()
            main.tally.update(
                [
                    *outcomes,
                    "redeploys" if deployed.result().returncode == 0 else "redeploys killed",
                ]
            )
            usages.append(main.usage())
            print(f"{first + REQUESTS // ROUNDS} requests: {usages[-1]}", file=sys.stderr)
        other.settle()
        lost = main.lost_events() + other.lost_events()
        left = main.leftovers() + other.leftovers()
    busy, memory, anonymous, descriptors = zip(*usages, strict=True)
    tally = main.tally + other.tally
    wrong = sum(count for outcome, count in tally.items() if outcome.startswith("wrong"))
    # The rest is the program's code, which the kernel maps and unmaps as it likes.
    growth_mb = max(anonymous) - anonymous[0]
    is_flat = growth_mb <= 0.1 * memory[0] and max(descriptors) <= descriptors[0]
    return {
        "requests": next(more),
        "wrong": wrong,
        "events_lost": lost,
        "left_behind": left,
        "busy_mb": busy,
        "rest_mb": memory,
        "rest_anonymous_mb": anonymous,
        "rest_descriptors": descriptors,
        "tally": dict(sorted(tally.items())),
        "met": is_flat and not (wrong or lost or left) and tally["redeploys"] > 0,
    }
