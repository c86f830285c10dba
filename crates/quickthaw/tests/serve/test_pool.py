"""The three tiers, and the limits on them."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import eventually, is_alive, run


def test_a_guest_stays_warm_until_its_time_is_up(serve):
    daemon = serve(keep_alive_seconds=2)
    assert [daemon.start_type(), daemon.start_type()] == ["restore", "warm"]
    eventually(lambda: daemon.metric("warm_vms") == 0)
    assert daemon.start_type() == "restore"


def test_warm_guests_fit_the_budget(serve):
    daemon = serve(keep_alive_mib=600)
    with ThreadPoolExecutor(4) as threads:
        assert all(response.ok for response in threads.map(daemon.invoke, [{"sleep": 1}] * 4))
    assert daemon.metric("warm_bytes") == 512 << 20
    eventually(lambda: len(daemon.children()) == 2 + daemon.metric("spare_vmms") == 3)


def test_a_fresh_function_never_sees_an_earlier_request(daemon):
    assert [daemon.invoke({}, "single").json()["seen"] for _ in range(3)] == [2, 2, 2]
    assert [daemon.invoke({}).json()["seen"] for _ in range(3)] == [2, 3, 4]


def test_a_restore_takes_the_vmm_that_was_started_ahead(daemon):
    daemon.ok("POST", "/v1/functions/worker/preload")
    (spare,) = daemon.children()
    assert daemon.start_type() == "restore"
    eventually(lambda: daemon.metric("spare_vmms") == 1)
    # Only if the warm guest lives in that process does its end make the next start a restore.
    os.kill(spare, signal.SIGKILL)
    eventually(lambda: daemon.metric("warm_vms") == 0)
    (spare,) = daemon.children()
    os.kill(spare, signal.SIGKILL)
    assert daemon.start_type() == "restore"


def test_evict_ends_guests_and_empties_the_cache(daemon):
    def cached():
        # On a disk that measured slow, the loading set comes from a packed copy.
        folder = daemon.home / "functions/worker/1"
        files = [folder / "memory", *folder.glob("derived/auto.set")]
        sizes = run("fincore", "--bytes", "--noheadings", "--output", "RES", *files).stdout
        return sum(map(int, sizes.split()))

    daemon.start_type()
    eventually(lambda: daemon.metric("spare_vmms") == 1)
    children = daemon.children()
    daemon.ok("POST", "/v1/functions/worker/evict")
    assert not any(map(is_alive, children)) and cached() == 0
    wanted = daemon.ok("GET", "/v1/functions/worker")["sets"]["loading_bytes"]

    def preload():
        daemon.ok("POST", "/v1/functions/worker/preload")
        return cached()

    # The host may reclaim the pages at any moment.
    assert max(preload(), preload()) >= wanted > 0


def test_a_damaged_snapshot_means_a_boot(daemon):
    state = daemon.home / "functions/worker/1/state"
    state.unlink()
    state.write_text("damaged")
    assert [daemon.start_type(), daemon.start_type()] == ["boot", "warm"]
    assert str(state) in daemon.logged("booting, because")[0]["message"]


def test_a_full_queue_means_429_and_other_functions_go_on(serve):
    daemon = serve(queue=1)
    client = daemon.boto()
    with ThreadPoolExecutor(2) as threads:
        running = threads.submit(daemon.invoke, {"sleep": 3}, "single")
        eventually(lambda: daemon.metric("running_invocations") == 1)
        queued = threads.submit(daemon.invoke, {}, "single")
        eventually(lambda: daemon.metric("queued_invocations") == 1)
        with pytest.raises(client.exceptions.TooManyRequestsException, match="queue is full"):
            client.invoke(FunctionName="single")
        assert daemon.invoke({}).ok
        assert running.result().ok and queued.result().ok


def test_a_request_waits_only_so_long(serve):
    daemon = serve(concurrency=1, queue_seconds=1)
    with ThreadPoolExecutor(1) as threads:
        threads.submit(daemon.invoke, {"sleep": 2})
        eventually(lambda: daemon.metric("running_invocations") == 1)
        refused = daemon.invoke({})
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "1")


def test_a_profile_follows_drift_and_can_be_recorded_anew(serve):
    daemon = serve(refresh_seconds=600, keep_alive_seconds=0, spare_vmms=0)

    def profile():
        return daemon.ok("GET", "/v1/functions/worker")["profile"]

    before = profile()
    daemon.ok("POST", "/v1/functions/worker/evict")
    assert daemon.invoke({"ballast": 1}).json()["sum"]
    eventually(lambda: daemon.metric("profile_refreshes_total") == 1)
    assert profile()["bytes"] > before["bytes"] + (20 << 20)
    assert profile()["runs"] == before["runs"] + 1

    daemon.ok("POST", "/v1/functions/worker/record")
    assert profile()["bytes"] < before["bytes"] + (10 << 20)
    daemon.ok("POST", "/v1/functions/worker/record", json={"events": [{"ballast": 1}]})
    assert profile()["bytes"] > before["bytes"] + (15 << 20)
