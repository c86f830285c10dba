"""The daemon's targets. `bench/daemon/run` builds the product and starts this."""

import json
import shutil
import statistics
import sys
import time
from pathlib import Path

from driver import deploy, megabytes, quickthaw, serving, signature, spread, wait_until
from servers import deploy_site, download, jvm, load, proxy
from soak import soak

FUNCTIONS = 1000


def warm(template: Path) -> bool:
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
    print(f"  in the guest: {spread(in_guest)}")
    for scheme, times in added.items():
        p99 = statistics.quantiles(times, n=100)[-1]
        print(f"  added with {scheme}: {spread(times)}, p99 {p99:.2f} ms")
    return all(statistics.median(times) <= 1 for times in added.values())


def spare(template: Path) -> bool:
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
    waits: list[float] = []
    totals: list[float] = []
    for label, series in zip(
        ["on demand", "ahead of need"], zip(*rounds, strict=True), strict=True
    ):
        wait, total = [r.phase("vmm") for r in series], [r.ms for r in series]
        print(f"  {label}: waited {spread(wait)} for the VMM, {spread(total)} in all")
        waits.append(statistics.median(wait))
        totals.append(statistics.median(total))
    share, felt = 1 - waits[1] / waits[0], (totals[0] - totals[1]) / waits[0]
    print(f"  off the path: {share:.1%} of the wait; the caller gains {felt:.0%} of it")
    return share >= 0.8


def restart(template: Path) -> bool:
    """From kill -9, with events pending, to the answer of a function."""
    times = []
    with serving(template, FUNCTIONS - 3, concurrency=4) as daemon:
        accepted, ran = set(), set()
        for _ in range(5):
            connection = daemon.connect()
            for _ in range(40):
                reply = connection.invoke("worker", {"sleep": 0.05}, "Event")
                accepted.add(reply.headers["x-amzn-requestid"])
            assert daemon.gauge("pending_events") > 0
            killed = time.perf_counter()
            daemon.process.kill()
            daemon.process.wait()
            ran |= {entry["request_id"] for entry in daemon.logged("invoked")}
            daemon.start()
            assert json.loads(daemon.connect().invoke("copy500", {"echo": 1}).body)["echo"] == 1
            times.append((time.perf_counter() - killed) * 1e3)
        wait_until(lambda: not any(daemon.home.glob("daemon/events/*")))
        ran |= {entry["request_id"] for entry in daemon.logged("invoked")}
        listed = len(json.loads(daemon.connect().call("GET", "/v1/functions").body))
    print(f"  first answer after {spread(times)}, at worst {max(times):.0f} ms")
    print(f"  {listed} functions listed; {len(accepted & ran)} of {len(accepted)} events ran")
    return max(times) <= 2000 and accepted <= ran and listed == FUNCTIONS


def idle(template: Path) -> bool:
    """Resident memory once every function has been listed, and a tenth of them invoked."""
    with serving(template, FUNCTIONS - 3, keep_alive_seconds=1) as daemon:
        print(f"  at the start: {megabytes(daemon.process.pid):.1f} MB")
        connection = daemon.connect()
        for number in range(FUNCTIONS // 10):
            assert connection.invoke(f"copy{number}", {}).status == 200
        for path in ["/", "/v1/functions", "/metrics"]:
            assert connection.call("GET", path).status == 200
        assert daemon.gauge("functions") == FUNCTIONS
        time.sleep(4)
        own, spares = megabytes(daemon.process.pid), daemon.children()
        theirs = sum(megabytes(pid, "Pss") for pid in spares)
    print(f"  idle after use: {own:.1f} MB, beside {len(spares)} spare VMMs with {theirs:.0f} MB")
    return own < 50


def prepare(template: Path) -> None:
    """Deploys the functions, unless this build of the product has done so already."""
    done, product = template / "deployed", Path(shutil.which("quickthaw") or "")
    if done.exists() and done.stat().st_mtime > product.stat().st_mtime:
        return
    for name, flags in {"worker": [], "fresh": ["--fresh"]}.items():
        quickthaw(template, "delete", name)
        deployed = deploy(template, name, "--env", f"TAG={name}", *flags)
        assert deployed.returncode == 0, deployed.stderr
    deploy_site(template)
    done.touch()


def main() -> int:
    measurements = {
        m.__name__: m for m in [warm, spare, restart, idle, soak, proxy, download, load, jvm]
    }
    template, chosen = Path(sys.argv[1]) / "template", sys.argv[2:] or list(measurements)
    if unknown := set(chosen) - set(measurements):
        sys.exit(f"error: {min(unknown)} is not one of {', '.join(measurements)}")
    prepare(template)
    details = json.loads(quickthaw(template, "inspect", "worker", "--json").stdout)
    cpu = "emulated" if details["emulated"] else "on KVM"
    print(f"{details['vmm']} {details['vmm_version']}, {cpu}. Medians, with quartiles.")
    missed = []
    for name in chosen:
        print(f"{name}: {measurements[name].__doc__}", flush=True)
        if not measurements[name](template):
            missed.append(name)
    print(f"Missed: {', '.join(missed)}" if missed else "Every target was met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
