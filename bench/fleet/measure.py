"""Times the first invocation on an empty host: on demand, and after downloading everything."""

import argparse
import contextlib
import hashlib
import http.client
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

import report
import store
from proxy import Proxy

FUNCTION = Path(__file__).resolve().parent / "ballast"
EVENT = (FUNCTION / "event.json").read_bytes()
TOKEN = os.urandom(16).hex()
LATENCY = 0.020
MAX_BYTES_RATIO, MIN_SPEEDUP = 1.5, 3.0


@dataclass
class Run:
    ms: float
    megabytes: float
    requests: int


def environment(home: Path, port: int) -> dict[str, str]:
    own = {"QUICKTHAW_HOME": str(home), "QUICKTHAW_TOKEN": TOKEN, "QUICKTHAW_REMOTE": ""}
    return {**os.environ, **store.variables(port, "bench"), **own}


def deploy(home: Path, images: Path, port: int) -> tuple[float, float]:
    """Returns the loading set's megabytes in the store, and those of the cold set in memory."""
    home.mkdir()
    (home / "cache").symlink_to(images)
    flags = ["--memory", "768", "--timeout", "120", "--event", str(FUNCTION / "sample.json")]
    variables = environment(home, port)
    subprocess.run(["quickthaw", "deploy", "f", FUNCTION, *flags], env=variables, check=True)
    details = subprocess.check_output(["quickthaw", "inspect", "f", "--json"], env=variables)
    loading = sum(part.stat().st_size for part in home.glob("fleet/*/snapshots/*/loading-*"))
    return loading / 1e6, json.loads(details)["sets"]["cold_bytes"] / 1e6


@contextlib.contextmanager
def empty_host(folder: Path, port: int, on_demand: bool) -> Iterator[http.client.HTTPConnection]:
    with tempfile.TemporaryDirectory(dir=folder) as home:
        variables = environment(Path(home), port) | {"QUICKTHAW_ON_DEMAND": str(int(on_demand))}
        command = ["quickthaw", "serve", "--listen", "127.0.0.1:0"]
        with subprocess.Popen(command, env=variables, stderr=subprocess.PIPE) as daemon:
            try:
                assert daemon.stderr
                address = json.loads(daemon.stderr.readline())["address"]
                yield http.client.HTTPConnection(address, timeout=300)
            finally:
                daemon.kill()


def first_invocation(folder: Path, upstream: int, on_demand: bool) -> Run:
    with (
        Proxy(upstream, LATENCY) as proxy,
        empty_host(folder, proxy.server_port, on_demand) as host,
    ):
        os.sync()
        started = time.perf_counter()
        path = "/2015-03-31/functions/f/invocations"
        host.request("POST", path, EVENT, {"Authorization": f"Bearer {TOKEN}"})
        response = host.getresponse()
        answer = json.loads(response.read())
        ms = (time.perf_counter() - started) * 1e3
        sizes = [request.size for request in proxy.requests if request.size]
    words = json.dumps(sorted(json.loads(EVENT)["text"].split()))
    assert answer == {"digest": hashlib.sha256(words.encode()).hexdigest()}, answer
    assert response.headers["X-Quickthaw-Start"] == "restore"
    return Run(ms, sum(sizes) / 1e6, len(sizes))


def main(scratch: Path, rounds: int, output: Path | None) -> int:
    (scratch / "images").mkdir(parents=True, exist_ok=True)
    runs: dict[bool, list[Run]] = {True: [], False: []}
    with tempfile.TemporaryDirectory(dir=scratch) as name, store.running(Path(name, "s3")) as s3:
        loading, cold = deploy(Path(name, "builder"), scratch / "images", s3.port)
        for _ in range(rounds):
            for on_demand, done in runs.items():
                done.append(first_invocation(Path(name), s3.port, on_demand))

    found = {
        "latency_ms": LATENCY * 1e3,
        "loading_mb": loading,
        "untouched_mb": cold,
        "on_demand": [asdict(run) for run in runs[True]],
        "whole": [asdict(run) for run in runs[False]],
    }
    if output:
        output.write_text(json.dumps(found, indent=1) + "\n")
    print(report.markdown(found))
    ratio = max(run.megabytes for run in runs[True]) / loading
    lazy, eager = (statistics.median(run.ms for run in done) for done in runs.values())
    print(f"Fetched at most {ratio:.2f}x the loading set (target: {MAX_BYTES_RATIO}x or less)")
    print(f"Answered {eager / lazy:.1f}x faster (target: {MIN_SPEEDUP}x or more)")
    return int(ratio > MAX_BYTES_RATIO or eager / lazy < MIN_SPEEDUP)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("bench/fleet/run", description=__doc__)
    parser.add_argument("work", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("rounds", type=int, nargs="?", default=5)
    parser.add_argument("--json", type=Path, metavar="FILE", help="write every run here")
    options = parser.parse_args()
    sys.exit(main(options.work, options.rounds, options.json))
