"""What it costs to put an HTTP server behind its URL, and what its snapshot gains."""

import itertools
import json
import random
import re
import signal
import subprocess
import time
from pathlib import Path

from driver import (
    FIXTURES,
    ROOT,
    Result,
    deploy,
    megabytes,
    quartiles,
    quickthaw,
    serving,
    wait_until,
)

REQUESTS = 10_000


def proxy(template: Path) -> Result:
    """The client's round trip to a warm server, less the time until its guest had answered."""
    with serving(template, refresh_seconds=0) as daemon:
        connection = daemon.connect()
        connection.call("GET", "/fn/site/")
        wait_until(lambda: daemon.gauge("spare_vmms"))
        replies = []
        for _ in range(1000):
            time.sleep(0.005)
            replies.append(connection.call("GET", "/fn/site/nothing"))
    assert {(reply.status, reply.headers["x-quickthaw-start"]) for reply in replies} == {
        (204, "warm")
    }
    added = quartiles([reply.ms - reply.phase("execute") for reply in replies])
    in_guest = quartiles([reply.phase("execute") for reply in replies])
    return {"added_ms": added, "in_guest_ms": in_guest, "met": added[1] <= 1}


def download(template: Path) -> Result:
    """The daemon's peak memory while a client reads 1 GiB, with a pause on the way."""
    with serving(template, refresh_seconds=0) as daemon:
        connection = daemon.connect()
        connection.call("GET", "/fn/site/")
        before = peak = megabytes(daemon.process.pid)
        request = b"GET /fn/site/zeros/1024 HTTP/1.1\r\nConnection: close\r\n\r\n"
        connection.socket.sendall(request)
        started, zeros = time.perf_counter(), 0
        with connection.socket.makefile("rb") as stream:
            while piece := stream.read(4 << 20):
                time.sleep(0 if zeros else 5)
                zeros += piece.count(0)
                peak = max(peak, megabytes(daemon.process.pid))
        seconds = time.perf_counter() - started - 5
    is_met = zeros == 1 << 30 and peak - before < 20
    return {"growth_mb": peak - before, "mb_per_second": zeros / seconds / 1e6, "met": is_met}


# Each of wrk's threads has one connection, so an answer must be that of its last request.
CHECKER = """
local threads = {}
function setup(thread) table.insert(threads, thread); thread:set("id", #threads) end
function init() sent, right, wrong, tags = 0, 0, 0, {} end
function request()
  sent = sent + 1
  return wrk.format("GET", "/fn/site/" .. id .. "." .. sent)
end
function response(status, _, body)
  local is_own = status == 200 and body:find("GET /" .. id .. "." .. sent .. " ", 1, true)
  if not is_own then wrong = wrong + 1; return end
  right = right + 1
  tags[body:match('"tag": ([^,]*)')] = true
end
function done()
  for _, thread in ipairs(threads) do
    print("right " .. thread:get("right") .. " wrong " .. thread:get("wrong"))
    for tag in pairs(thread:get("tags")) do print("tag " .. tag) end
  end
end
"""


def load(template: Path) -> Result:
    """wrk on 12 connections, until it has made 10,000 requests and seen three redeploys."""
    with serving(template, refresh_seconds=0, keep_versions=0) as daemon:
        (script := daemon.home / "checker.lua").write_text(CHECKER)
        url = f"http://127.0.0.1:{daemon.port}"
        command = ["wrk", "-t12", "-c12", "-d1h", "--timeout=60s", f"--script={script}", url]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as wrk:
            try:
                deploys = 0
                while deploys < 3 or len(daemon.logged("invoked")) < REQUESTS + 12:
                    deploys += 1
                    deployed = deploy(template, "site", f"--env=TAG={deploys}", f"--remote={url}")
                    assert deployed.returncode == 0, deployed.stderr
                    time.sleep(3)
            finally:
                wrk.send_signal(signal.SIGINT)
            report = wrk.communicate()[0]
    right, wrong = (
        sum(map(int, re.findall(rf"{word} (\d+)", report))) for word in ["right", "wrong"]
    )
    versions = len(set(re.findall("tag (.*)", report)))
    wrong += sum(map(int, re.findall(r"\d+", "".join(re.findall("Socket errors.*", report)))))
    is_met = right >= REQUESTS and versions == deploys + 1 and not wrong
    return {"right": right, "wrong": wrong, "versions": versions, "met": is_met}


def home_beside(template: Path, name: str) -> Path:
    """Another store, with the template's cache of images."""
    (home := template.parent / name).mkdir(exist_ok=True)
    if not (home / "cache").exists():
        (home / "cache").symlink_to(template / "cache")
    return home


def jvm(template: Path) -> Result:
    """Tomcat's first answer from a cold disk, beside a boot and a cached restore."""
    home, folder = home_beside(template, "jvm"), ROOT / "examples/tomcat"
    flags = ["--package=tomcat10-common", "--package=default-jre-headless", "--timeout=300"]
    flags += ["--port=8080", f"--event={folder / 'sample.json'}"]
    deployed = quickthaw(home, "deploy", "tomcat", str(folder), *flags)
    assert deployed.returncode == 0, deployed.stderr

    def times(rounds: int, *variants: str) -> list[list[float]]:
        options = [f"--event={folder / 'event.json'}", f"--rounds={rounds}", "--json"]
        report = quickthaw(home, "bench", "tomcat", *variants, *options)
        assert report.returncode == 0, report.stderr
        return [
            [run["total_ms"] for run in it["runs"]] for it in json.loads(report.stdout)["series"]
        ]

    found: Result = {}
    for rounds, other in [(3, "boot"), (61, "cached")]:
        theirs, ours = times(rounds, other, "auto")
        ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
        found |= {f"{other}_ms": quartiles(theirs), "cold_ms": quartiles(ours)}
        found[f"over_{other}"] = quartiles(ratios)
    return {**found, "met": found["over_boot"][1] <= 1 / 20 and found["over_cached"][1] <= 1.1}


def volume(template: Path) -> Result:
    """A paused server's first answer from a cold disk, beside a boot and a twin with no volume."""
    home = home_beside(template, "volume")
    (sample := home / "sample.json").write_text('{"path": "/add/0"}')
    common = [str(FIXTURES / "notes"), "--port=8080", "--memory=256", "--env=DATA=/data"]
    for name, flag in [("paused", "--volume"), ("plain", "--scratch")]:
        quickthaw(home, "delete", name, "--volume")
        flags = [f"{flag}=.", f"{flag}=/data", f"--event={sample}"]
        deployed = quickthaw(home, "deploy", name, *common, *flags)
        assert deployed.returncode == 0, deployed.stderr
    numbers = itertools.count(1)

    def first_answer(name: str, start: str) -> float:
        """Each request writes another number, so the volume's sync is part of the time."""
        (event := home / "event.json").write_text(json.dumps({"path": f"/add/{next(numbers)}"}))
        flags = ["--cold", f"--event={event}", f"--report={home / 'report.json'}"]
        invoked = quickthaw(home, "invoke", name, *flags, *["--boot"] * (start == "boot"))
        assert invoked.returncode == 0, invoked.stderr
        report = json.loads((home / "report.json").read_text())
        assert report["start"] == start
        return float(report["total_ms"])

    boots = [first_answer("paused", "boot") for _ in range(3)]
    times: dict[str, list[float]] = {"paused": [], "plain": []}
    for _ in range(21):
        for name in random.sample(list(times), 2):
            times[name].append(first_answer(name, "restore"))
    over_plain = quartiles([a / b for a, b in zip(times["paused"], times["plain"], strict=True)])
    found: Result = {f"{name}_ms": quartiles(it) for name, it in (times | {"boot": boots}).items()}
    is_met = found["boot_ms"][1] >= 20 * found["paused_ms"][1] and over_plain[1] <= 1.25
    return {**found, "over_plain": over_plain, "met": is_met}
