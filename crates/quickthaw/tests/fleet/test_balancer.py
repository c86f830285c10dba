"""Three daemons behind HAProxy."""

import functools
import itertools
import json
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import BotoCoreError, ClientError
from cluster import EVERYTHING, INTACT, Balancer, boto_answer
from harness import FLAGS, ROOT, eventually

DRAINS = int(os.environ.get("QUICKTHAW_TEST_DRAINS", 1))
LARGEST_PAYLOAD = 6 << 20


def served(hosts):
    return [len(host.logged("invoked")) for host in hosts]


class Load:
    """Callers who never try again. Each call is noted as (start, end, whether it succeeded)."""

    def __init__(self, balancer, callers, sleep, size=0):
        self.size, self.errors = size, []
        self.calls, self.numbers, self.ending = [], itertools.count(), threading.Event()
        self.threads = ThreadPoolExecutor(callers)
        clients = [balancer.boto() for _ in range(callers)]
        self.callers = [self.threads.submit(self.call, client, sleep) for client in clients]

    def call(self, client, sleep):
        while not self.ending.is_set() and (number := next(self.numbers)) < 5000:
            event = {"echo": number, "sleep": sleep, "padding": ""}
            event["padding"] = "x" * (self.size - len(json.dumps(event)))
            start = time.monotonic()
            try:
                assert boto_answer(client, event)["echo"] == number
                self.calls.append((start, time.monotonic(), True))
            except (BotoCoreError, ClientError) as error:
                self.errors.append(str(error))
                self.calls.append((start, time.monotonic(), False))

    def more(self, count):
        target = len(self.calls) + count
        eventually(lambda: len(self.calls) >= target or any(c.done() for c in self.callers))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.ending.set()
        self.threads.shutdown()
        for caller in self.callers:
            caller.result()


@pytest.mark.short
def test_deploy_through_one_and_invoke_through_all(origin, fleet):
    balancer, hosts = fleet
    for place in [origin, *hosts, balancer]:
        client = place.boto()
        assert boto_answer(client, EVERYTHING) == {"echo": None, "version": "1"} | INTACT
        assert [f["FunctionName"] for f in client.list_functions()["Functions"]] == ["f"]
    assert all(host.logged("invoked")[0]["start"] == "restore" for host in hosts)
    metrics = hosts[0].call("GET", "/metrics").text
    for name in ["requests", "retries", "received_bytes"]:
        assert f"# TYPE quickthaw_store_{name}_total counter\n" in metrics
    assert "# TYPE quickthaw_cache_bytes gauge\n" in metrics
    assert hosts[0].metric("store_received_bytes_total") > 1 << 20


@pytest.mark.short
def test_the_command_line_works_through_the_balancer(folder, host):
    daemon = host(prefix="balanced")
    with Balancer(folder, [daemon] * 3) as balancer:
        cli = functools.partial(daemon.cli, QUICKTHAW_REMOTE=balancer.url)
        cli("deploy", "hello", ROOT / "examples/hello", *FLAGS)
        assert json.loads(cli("invoke", "hello").stdout) == {"greeting": "Hello, world!"}
        assert json.loads(cli("inspect", "hello", "--json").stdout)["version"] == 1
        cli("delete", "hello")
        assert json.loads(cli("list", "--json").stdout) == []


@pytest.mark.short
def test_killing_a_daemon_fails_only_its_requests_in_flight(fleet):
    balancer, hosts = fleet
    with Load(balancer, callers=4, sleep=0.5) as load:
        load.more(12)
        victim = max(hosts, key=lambda host: len(host.logged("invoked")))
        place = hosts.index(victim)
        # While it is stopped, what it has in flight can only grow, and the balancer counts that.
        eventually(lambda: int(balancer.column("scur")[place]))
        victim.process.send_signal(signal.SIGSTOP)
        time.sleep(1)
        in_flight = int(balancer.column("scur")[place])
        killing = time.monotonic()
        victim.stop(signal.SIGKILL)
        dead = time.monotonic()
        load.more(24)
    failed = [(start, end) for start, end, is_good in load.calls if not is_good]
    assert all(start < dead and end > killing for start, end in failed)
    assert 1 <= len(failed) <= in_flight + sum(start > killing - 0.1 for start, _ in failed)

    victim.start()
    eventually(lambda: balancer.column("status") == ["UP"] * 3)
    assert victim.is_intact()


def test_a_function_has_one_host_until_that_is_busy(fleet):
    balancer, hosts = fleet
    client = balancer.boto()
    arn = "arn:aws:lambda:us-east-1:000000000000:function:f"
    for name in ["f", "f:1", arn, f"{arn}:$LATEST", "000000000000:function:f"]:
        boto_answer(client, {}, name)
    assert sorted(served(hosts)) == [0, 0, 5]
    with ThreadPoolExecutor(6) as threads:
        assert all(r.ok for r in threads.map(balancer.invoke, [{"sleep": 3}] * 6, "f" * 6))
    assert served(hosts).count(0) <= 1

    before = balancer.column("stot")
    for number in range(60):
        assert balancer.call("GET", f"/v1/functions/other{number}").status_code == 404
    assert all(int(b) > int(a) for a, b in zip(before, balancer.column("stot"), strict=True))


def test_a_drain_fails_nothing(fleet):
    """QUICKTHAW_TEST_DRAINS says how often the function's own host is stopped."""
    balancer, hosts = fleet
    boto_answer(balancer.boto(), {})
    home = max(hosts, key=lambda host: len(host.logged("invoked")))
    with (
        Load(balancer, callers=2, sleep=0.2) as small,
        Load(balancer, callers=2, sleep=0, size=LARGEST_PAYLOAD) as large,
    ):
        for drain in range(1, DRAINS + 1):
            eventually(lambda: len(home.logged("invoked")) >= 4)
            assert home.stop() == 0 and not home.logged("work unfinished")
            small.more(2)
            large.more(2)
            assert (small.errors, large.errors) == ([], []), f"in drain {drain}"
            home.start()
            eventually(lambda: balancer.column("status") == ["UP"] * 3)

        place = hosts.index(home)
        balancer.command(f"set server hosts/host{place + 1} state drain")
        eventually(lambda: balancer.column("scur")[place] == "0")
        before = served([home])
        small.more(8)
    assert (small.errors, large.errors) == ([], [])
    assert served([home]) == before
