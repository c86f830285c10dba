"""Bursts, killed VMMs, redeploys under load, crashes and drains."""

import contextlib
import http.client
import itertools
import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import TOKEN, eventually, is_alive, worker_zip
from test_drain import check_as_haproxy

EVENT = {"headers": {"X-Amz-Invocation-Type": "Event"}}


def test_a_burst_of_64_on_a_cold_function(daemon):
    daemon.ok("POST", "/v1/functions/worker/evict")
    with ThreadPoolExecutor(64) as threads:
        responses = list(threads.map(daemon.invoke, [{"echo": n} for n in range(64)]))
    assert [r.json().get("echo", r.text) for r in responses] == list(range(64))


def test_every_caller_gets_its_own_answer_through_a_redeploy_and_kills(serve):
    daemon = serve(keep_versions=0)
    idle = daemon.descriptors()
    numbers, tags, failures = itertools.count(), set(), []

    def call(number):
        response = daemon.invoke({"echo": number, "sleep": 0.2})
        assert response.status_code == 200
        result = response.json()
        if "X-Amz-Function-Error" in response.headers:
            assert result["errorType"] == "Sandbox.Failure"
            return failures.append(number)
        assert result["echo"] == number
        assert result["tag"] == response.headers["X-Amz-Executed-Version"]
        tags.add(result["tag"])

    def caller():
        while "2" not in tags and not (deploy and deploy.done() and not deploy.result().ok):
            call(next(numbers))

    def kill_all():
        for pid in daemon.children():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    deploy = None
    with ThreadPoolExecutor(4) as threads:
        callers = [threads.submit(caller) for _ in range(3)]
        try:
            for count in range(1, 4):
                eventually(lambda count=count: daemon.metric("invocations_total") >= 6 * count)
                kill_all()
        finally:
            deploy = threads.submit(daemon.deploy, "worker", worker_zip(), environment={"TAG": "2"})
        assert deploy.result().ok
        for done in callers:
            done.result()
    assert tags == {"1", "2"} and failures
    eventually(lambda: not (daemon.home / "functions/worker/1").exists())
    daemon.ok("DELETE", "/v1/functions/worker")
    eventually(lambda: not (daemon.home / "functions/worker").exists())
    eventually(lambda: not daemon.children() and daemon.descriptors() <= idle)


def test_kill_9_loses_no_function_and_no_accepted_event(serve):
    daemon = serve(concurrency=4)
    accepted = [daemon.invoke({"sleep": 0.5, "say": n}, **EVENT) for n in range(8)]
    assert {response.status_code for response in accepted} == {202}
    vmms = eventually(daemon.children)
    daemon.stop(signal.SIGKILL)
    ran = daemon.logged("invoked")
    assert len(ran) < 8
    eventually(lambda: not any(map(is_alive, vmms)), 10)

    (daemon.home / "daemon/events/0-damaged.event").write_text("{")
    daemon.start()
    assert [f["name"] for f in daemon.ok("GET", "/v1/functions")] == ["single", "worker"]
    eventually(lambda: daemon.metric("pending_events") == 0)
    assert {(entry["request_id"], entry["log"]) for entry in ran + daemon.logged("invoked")} == {
        (response.headers["X-Amzn-RequestId"], f"{n}\n") for n, response in enumerate(accepted)
    }
    assert os.listdir(daemon.home / "daemon/failed-events") == ["0-damaged.event"]
    assert not os.listdir(daemon.home / "daemon/events")


def test_a_drain_finishes_what_has_begun_and_refuses_the_rest(serve):
    daemon = serve(concurrency=1)
    assert daemon.call("GET", "/health/ready").status_code == 200
    with ThreadPoolExecutor(1) as threads:
        running = threads.submit(daemon.invoke, {"sleep": 2, "echo": "finished"})
        eventually(lambda: daemon.metric("running_invocations") == 1)
        assert daemon.invoke({}, **EVENT).status_code == 202
        daemon.process.terminate()
        eventually(lambda: daemon.call("GET", "/health/ready").status_code == 503)
        assert (daemon.invoke({}).status_code, daemon.call("GET", "/health").ok) == (503, True)
        assert running.result().json()["echo"] == "finished"
    assert daemon.process.wait(60) == 0
    assert len(os.listdir(daemon.home / "daemon/events")) == 1


def test_a_drain_behind_a_balancer_loses_no_event_and_no_answer(serve):
    daemon = serve(concurrency=1)
    slow_reader = http.client.HTTPConnection(daemon.address)
    large = {"echo": "x" * (5 << 20)}
    path = "/2015-03-31/functions/worker/invocations"
    slow_reader.request("POST", path, json.dumps(large), {"Authorization": f"Bearer {TOKEN}"})
    unread = slow_reader.getresponse()

    assert check_as_haproxy(daemon) == 200
    daemon.process.terminate()
    eventually(lambda: check_as_haproxy(daemon) == 503)
    accepted = [daemon.invoke({"sleep": 1}, **EVENT) for _ in range(8)]
    assert {response.status_code for response in accepted} == {202}
    eventually(lambda: daemon.logged("closing connections"))
    with pytest.raises(subprocess.TimeoutExpired):
        daemon.process.wait(3)
    assert json.load(unread)["echo"] == large["echo"]
    assert daemon.process.wait(60) == 0

    ran = [entry["request_id"] for entry in daemon.logged("invoked")[1:]]
    stored = [path.stem.partition("-")[2] for path in (daemon.home / "daemon/events").iterdir()]
    assert sorted(ran + stored) == sorted(r.headers["X-Amzn-RequestId"] for r in accepted)


def test_a_drain_has_a_limit(serve):
    daemon = serve(drain_seconds=1)
    daemon.invoke({"sleep": 100}, **EVENT)
    vmms = eventually(daemon.children)
    assert daemon.stop() == 0 and daemon.logged("work unfinished")
    eventually(lambda: not any(map(is_alive, vmms)), 10)
