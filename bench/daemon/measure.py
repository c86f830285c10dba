"""The daemon's targets. `bench/daemon/run` builds the product and starts this."""

import argparse
import json
import shutil
import sys
import time
from pathlib import Path

import report
from driver import (
    FUNCTIONS,
    Result,
    deploy,
    megabytes,
    quartiles,
    quickthaw,
    serving,
    signature,
    wait_until,
)
from servers import download, jvm, load, proxy, volume
from soak import soak

MANY = 1000


def warm(template: Path) -> Result:
    """The client's round trip, less the time that the same request spent in its guest."""
    path, body = "/2015-03-31/functions/worker/invocations", b'{"echo": 1}'
    added: dict[str, list[float]] = {"bearer": [], "SigV4": []}
    in_guest = []
    with serving(template, refresh_seconds=0) as daemon:
        connection = daemon.connect()
        connection.call("POST", path, body)
        wait_until(lambda: daemon.gauge("spare_vmms"))
        for _ in range(500):
            for scheme, lines in [("bearer", ""), ("SigV4", signature(path, body))]:
                time.sleep(0.005)
                reply = connection.call("POST", path, body, lines)
                assert reply.headers["x-quickthaw-start"] == "warm"
                assert json.loads(reply.body)["echo"] == 1
                in_guest.append(reply.phase("execute"))
                added[scheme].append(reply.ms - in_guest[-1])
    figures = {f"{scheme}_ms": quartiles(times) for scheme, times in added.items()}
    is_met = all(median <= 1 for _, median, _ in figures.values())
    return {**figures, "in_guest_ms": quartiles(in_guest), "met": is_met}


def spare(template: Path) -> Result:
    """Cached restores on two daemons in turn: one starts its VMMs ahead of need, one does not."""
    with (
        serving(template, keep_alive_seconds=0, refresh_seconds=0, spare_vmms=0) as late,
        serving(template, keep_alive_seconds=0, refresh_seconds=0) as ahead,
    ):
        ahead.connect().call("POST", "/v1/functions/worker/preload")
        rounds = []
        for _ in range(25):
            replies = []
            for daemon in [late, ahead]:
                time.sleep(0.15)
                replies.append(daemon.connect().invoke("worker", {}))
                assert replies[-1].headers["x-quickthaw-start"] == "restore"
            rounds.append(replies)
    figures = {}
    for label, series in zip(["without", "with"], zip(*rounds, strict=True), strict=True):
        figures[f"wait_{label}_ms"] = quartiles([reply.phase("vmm") for reply in series])
        figures[f"total_{label}_ms"] = quartiles([reply.ms for reply in series])
    return {**figures, "met": figures["wait_with_ms"][1] <= 0.2 * figures["wait_without_ms"][1]}


def restart(template: Path) -> Result:
    """From kill -9, with events pending, to the answer of a function."""
    times = []
    with serving(template, MANY - len(FUNCTIONS), concurrency=4) as daemon:
        accepted = set()
        for _ in range(5):
            connection = daemon.connect()
            for _ in range(40):
                reply = connection.invoke("worker", {"sleep": 0.05}, "Event")
                accepted.add(reply.headers["x-amzn-requestid"])
            assert daemon.gauge("pending_events") > 0
            killed = time.perf_counter()
            daemon.process.kill()
            daemon.process.wait()
            daemon.start()
            assert json.loads(daemon.connect().invoke("copy500", {"echo": 1}).body)["echo"] == 1
            times.append((time.perf_counter() - killed) * 1e3)
        wait_until(lambda: not any(daemon.home.glob("daemon/events/*")))
        ran = {entry["request_id"] for entry in daemon.logged("invoked")}
        listed = len(json.loads(daemon.connect().call("GET", "/v1/functions").body))
    is_met = max(times) <= 2000 and accepted <= ran and listed == MANY
    return {"answer_ms": quartiles(times), "events_lost": len(accepted - ran), "met": is_met}


def idle(template: Path) -> Result:
    """Resident memory once every function has been listed, and a tenth of them invoked."""
    with serving(template, MANY - len(FUNCTIONS), keep_alive_seconds=1) as daemon:
        connection = daemon.connect()
        for number in range(MANY // 10):
            assert connection.invoke(f"copy{number}", {}).status == 200
        for path in ["/", "/v1/functions", "/metrics"]:
            assert connection.call("GET", path).status == 200
        assert daemon.gauge("functions") == MANY
        time.sleep(4)
        own, spares = megabytes(daemon.process.pid), daemon.children()
        theirs = sum(megabytes(pid, "Pss") for pid in spares)
    return {"mb": own, "spares": len(spares), "spares_mb": theirs, "met": own < 50}


def prepare(template: Path) -> None:
    """Deploys the functions, unless this build of the product has done so already."""
    done, product = template / "deployed", Path(shutil.which("quickthaw") or "")
    if done.exists() and done.stat().st_mtime > product.stat().st_mtime:
        return
    for name in FUNCTIONS:
        quickthaw(template, "delete", name)
        deployed = deploy(template, name, f"--env=TAG={name}")
        assert deployed.returncode == 0, deployed.stderr
    done.touch()


def main() -> int:
    everything = [warm, spare, restart, idle, proxy, download, load, jvm, volume, soak]
    measurements = {measurement.__name__: measurement for measurement in everything}
    parser = argparse.ArgumentParser("bench/daemon/run")
    parser.add_argument("work", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(measurements)}")
    parser.add_argument("--json", type=Path, metavar="FILE", help="add the figures to this file")
    options = parser.parse_intermixed_args()
    if unknown := set(options.names) - set(measurements):
        parser.error(f"{min(unknown)} is not one of {', '.join(measurements)}")
    prepare(template := options.work / "template")
    details = json.loads(quickthaw(template, "inspect", "worker", "--json").stdout)
    found: Result = {key: details[key] for key in ["vmm", "vmm_version", "emulated"]}
    missed = []
    for name in options.names or measurements:
        print(f"==> {name}: {measurements[name].__doc__}", file=sys.stderr)
        found[name] = measurements[name](template)
        print(json.dumps(found[name]), file=sys.stderr)
        missed += [name] * (not found[name]["met"])
        if options.json:
            earlier = json.loads(options.json.read_text()) if options.json.exists() else {}
            options.json.write_text(json.dumps(earlier | found, indent=1) + "\n")
    print(report.markdown(found))
    print(f"Missed: {', '.join(missed)}" if missed else "Every target was met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
