"""Mixed traffic while functions are redeployed and VMMs are killed."""

import collections
import contextlib
import json
import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from driver import Daemon, deploy, megabytes, serving, wait_until

ROUNDS, CALLS, CALLERS = 5, 1000, 4
MIX = {"plain": 76, "large": 2, "fail": 6, "exit": 1, "fresh": 2, "event": 7, "dry": 3, "absent": 3}


def call(daemon: Daemon, number: int, accepted: set[str]) -> str:
    """Makes one request, asserts that the reply is its own, and says how it went."""
    kind = random.Random(number).choices(list(MIX), list(MIX.values()))[0]
    echo = f"{number}." * (100_000 if kind == "large" else 1)
    name = kind if kind in ["fresh", "absent"] else "worker"
    mode = {"event": "Event", "dry": "DryRun"}.get(kind, "RequestResponse")
    reply = daemon.connect().invoke(name, {kind: number, "echo": echo}, mode)
    assert reply.status == {"event": 202, "dry": 204, "absent": 404}.get(kind, 200), reply
    if kind == "event":
        accepted.add(reply.headers["x-amzn-requestid"])
    if reply.status != 200:
        return f"status {reply.status}"
    result = json.loads(reply.body)
    if "x-amz-function-error" not in reply.headers:
        assert (result["echo"], result["tag"]) == (echo, name) and kind not in ["fail", "exit"]
        return f"answered ({reply.headers['x-quickthaw-start']})"
    error: str = result["errorType"]
    assert error in [
        "Sandbox.Failure",
        {"fail": "ValueError", "exit": "Runtime.ExitError"}.get(kind),
    ]
    assert error != "ValueError" or result["errorMessage"] == str(number)
    return error


def kill_vmms(daemon: Daemon, stop: threading.Event, tally: collections.Counter[str]) -> None:
    while not stop.wait(0.7):
        with contextlib.suppress(OSError, IndexError):
            victim = random.choice(daemon.children())
            # A boot takes many rounds of this, so no deploy would ever end.
            if b"-incoming" in Path(f"/proc/{victim}/cmdline").read_bytes():
                os.kill(victim, signal.SIGKILL)
                tally["VMMs killed"] += 1


def at_rest(daemon: Daemon) -> tuple[float, int]:
    wait_until(lambda: daemon.gauge("pending_events") == 0)
    time.sleep(1)
    for name in ["worker", "fresh"]:
        daemon.connect().call("POST", f"/v1/functions/{name}/evict")
    time.sleep(0.5)
    return round(megabytes(daemon.process.pid), 1), daemon.descriptors()


def soak(template: Path) -> bool:
    """A cold burst of 64, then 5,000 mixed requests during redeploys and killed VMMs."""
    tally, accepted = collections.Counter[str](), set[str]()
    with serving(template, keep_versions=1, refresh_seconds=0) as daemon:
        descriptors = at_rest(daemon)[1]
        with ThreadPoolExecutor(64) as threads:
            burst = threads.map(lambda n: daemon.connect().invoke("worker", {"echo": n}), range(64))
            assert [json.loads(reply.body)["echo"] for reply in burst] == list(range(64))
        print("  the burst got 64 right answers")
        rests = []
        for first in range(0, ROUNDS * CALLS, CALLS):
            stop, remote = threading.Event(), f"--remote=http://127.0.0.1:{daemon.port}"
            with ThreadPoolExecutor(2) as chaos, ThreadPoolExecutor(CALLERS) as callers:
                chaos.submit(kill_vmms, daemon, stop, tally)
                deployed = chaos.submit(deploy, template, "worker", "--env=TAG=worker", remote)
                numbers = range(first, first + CALLS)
                try:
                    # Paced while the deploy runs, so that the switch falls among the requests.
                    for number in numbers[::50]:
                        batch = range(number, number + 50)
                        tally.update(callers.map(lambda n: call(daemon, n, accepted), batch))
                        with contextlib.suppress(TimeoutError):
                            deployed.result(timeout=1)
                finally:
                    stop.set()
            tally["redeploys" if deployed.result().returncode == 0 else "redeploys killed"] += 1
            rests.append(at_rest(daemon))
        lost = accepted - {entry["request_id"] for entry in daemon.logged("invoked")}
        for name in ["worker", "fresh", "site"]:
            daemon.connect().call("DELETE", f"/v1/functions/{name}")
        left = [*daemon.children(), *daemon.home.glob("functions/*"), *daemon.home.glob("run/*")]
        left += [*daemon.home.glob("daemon/events/*"), *daemon.home.glob("daemon/uploads/*")]
    memory, open_files = zip(*rests, strict=True)
    print(f"  {dict(sorted(tally.items()))}")
    print(f"  at rest after each {CALLS}: {memory} MB, {open_files} descriptors")
    print(f"  events lost: {len(lost)}; left behind: {left}")
    is_flat = memory[-1] <= 1.25 * memory[1] and max(open_files) <= descriptors
    return is_flat and not lost and not left and tally["redeploys"] > 0
