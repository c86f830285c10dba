"""What it costs to put an HTTP server behind its URL, and what its snapshot gains."""

import json
import re
import signal
import statistics
import subprocess
import time
from pathlib import Path

from driver import ROOT, megabytes, quickthaw, serving, spread, wait_until

SITE = ROOT / "crates/quickthaw/tests/functions/site"
REQUESTS = 10_000


def deploy(home: Path, name: str, folder: Path, *flags: str) -> None:
    deployed = quickthaw(home, "deploy", name, str(folder), "--port=8080", "--public", *flags)
    assert deployed.returncode == 0, deployed.stderr


def deploy_site(home: Path, *flags: str) -> None:
    deploy(home, "site", SITE, "--memory=256", "--requests-per-guest=8", *flags)


def proxy(template: Path) -> bool:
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
    added = [reply.ms - reply.phase("execute") for reply in replies]
    print(f"  in the guest: {spread([reply.phase('execute') for reply in replies])}")
    print(f"  added: {spread(added)}, p99 {statistics.quantiles(added, n=100)[-1]:.2f} ms")
    return statistics.median(added) <= 1


def download(template: Path) -> bool:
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
    print(f"  from {before:.1f} MB to at most {peak:.1f} MB, at {zeros / seconds / 1e6:.0f} MB/s")
    return zeros == 1 << 30 and peak - before < 20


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


def load(template: Path) -> bool:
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
                    deploy_site(template, f"--env=TAG={deploys}", f"--remote={url}")
                    time.sleep(3)
            finally:
                wrk.send_signal(signal.SIGINT)
            report = wrk.communicate()[0]
    right, wrong = (
        sum(map(int, re.findall(rf"{word} (\d+)", report))) for word in ["right", "wrong"]
    )
    versions = len(set(re.findall("tag (.*)", report)))
    errors = re.findall("Socket errors.*", report)
    print(
        f"  {right} right answers from {versions} versions, {wrong} wrong; {errors or 'no errors'}"
    )
    return right >= REQUESTS and versions == deploys + 1 and not wrong and not errors


def jvm(template: Path) -> bool:
    """Tomcat's first answer from a cold disk, beside a boot and a cached restore."""
    home, folder = template.parent / "jvm", ROOT / "examples/tomcat"
    home.mkdir(exist_ok=True)
    if not (home / "cache").exists():
        (home / "cache").symlink_to(template / "cache")
    flags = ["--package=tomcat10-common", "--package=default-jre-headless", "--timeout=300"]
    deploy(home, "tomcat", folder, f"--event={folder / 'sample.json'}", *flags)

    def times(rounds: int, *variants: str) -> list[list[float]]:
        options = [f"--event={folder / 'event.json'}", f"--rounds={rounds}", "--json"]
        report = quickthaw(home, "bench", "tomcat", *variants, *options)
        assert report.returncode == 0, report.stderr
        return [
            [run["total_ms"] for run in it["runs"]] for it in json.loads(report.stdout)["series"]
        ]

    ratios = []
    for rounds, other in [(3, "boot"), (41, "cached")]:
        theirs, ours = times(rounds, other, "auto")
        ratios.append(statistics.median(a / b for a, b in zip(ours, theirs, strict=True)))
        print(f"  {other}: {spread(theirs)}; cold: {spread(ours)}")
    print(f"  {1 / ratios[0]:.0f} times sooner than a boot, and {ratios[1]:.2f} times `cached`")
    return ratios[0] <= 1 / 20 and ratios[1] <= 1.1
