"""What hosts write into the store, at the same time too, and what the collector takes out."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError
from cluster import SMALL_CACHE
from harness import eventually

WHOLE = {"QUICKTHAW_ON_DEMAND": "0"}
# For a host whose requests a test holds back.
PATIENT = {"QUICKTHAW_STORE_TIMEOUT": "300"}


class Gate:
    """Holds the requests that `matches` accepts until it is opened."""

    def __init__(self, host, matches):
        self.reached, self.opened = threading.Event(), threading.Event()

        def rule(request):
            if matches(request):
                self.reached.set()
                assert self.opened.wait(600)

        host.proxy.rule = rule


def stored_bytes(s3, prefix):
    return sum(entry["Size"] for entry in s3.objects(f"{prefix}/blobs/").values())


@pytest.mark.short
def test_the_server_honours_conditional_writes_in_a_race(s3):
    def race(key, **condition):
        barrier = threading.Barrier(8)

        def write(number):
            barrier.wait()
            try:
                body = f"{condition} {number}".encode()
                return body, s3.put(key, body, **condition)
            except ClientError as error:
                assert error.response["ResponseMetadata"]["HTTPStatusCode"] in (409, 412)

        ((body, tag),) = filter(None, threads.map(write, range(8)))
        assert s3.get(key) == body
        return tag

    with ThreadPoolExecutor(8) as threads:
        for number in range(6):
            race(f"race/{number}", IfMatch=race(f"race/{number}", IfNoneMatch="*"))


def test_racing_deploys_lose_nothing_and_share_their_chunks(host, prefix, s3):
    hosts, watcher = [host(PATIENT, prefix) for _ in range(2)], host(prefix=prefix)
    assert watcher.answer()["version"] == "1"
    before, barrier = stored_bytes(s3, prefix), threading.Barrier(2)

    def collide(host):
        """Both read the same head before either writes it: to reserve, and to publish."""
        met = set()

        def rule(request):
            is_publishing = any("/deploys/" in seen.path for seen in host.proxy.requests)
            if request.method == "PUT" and "/heads/" in request.path and is_publishing not in met:
                met.add(is_publishing)
                barrier.wait(600)
                return "lose-answer" if is_publishing else None

        host.proxy.rule = rule
        return host.publish()

    with ThreadPoolExecutor(2) as threads:
        assert sorted(threads.map(collide, hosts)) == [2, 3]
    head = json.loads(s3.get(f"{prefix}/heads/f"))
    assert sorted(version["listed"]["summary"]["version"] for version in head["versions"]) == [
        1,
        2,
        3,
    ]
    for version in "123":
        assert watcher.answer(name=f"f:{version}")["version"] == version
    assert watcher.answer()["version"] == str(head["current"])
    # The kernel and the root image are about half of a version, and zeros are not stored.
    assert stored_bytes(s3, prefix) - before < 2 * 0.7 * before and before < 200 << 20

    hosts[0].ok("POST", "/v1/functions/f/rollback", json={"version": 1})
    eventually(lambda: watcher.answer()["version"] == "1")
    hosts[1].ok("DELETE", "/v1/functions/f")
    eventually(lambda: watcher.invoke({}, "f").status_code == 404)
    eventually(lambda: not watcher.cached("index"))


def test_a_withdrawn_version_stays_for_its_grace(host, prefix, s3):
    host = host(SMALL_CACHE | PATIENT, prefix)
    host.answer()
    blobs = s3.objects(f"{prefix}/blobs/").keys()
    assert "Removed 0 objects" in host.local("gc", "--grace", "0").stderr
    with ThreadPoolExecutor(1) as threads:
        gate = Gate(host, lambda request: "/blobs/" in request.path)
        running = threads.submit(host.is_intact)
        assert gate.reached.wait(120)
        host.local("delete", "f")
        assert "Removed 0 objects" in host.local("gc").stderr
        gate.opened.set()
        assert running.result()
    assert f"Removed {len(blobs) + 1} objects" in host.local("gc", "--grace", "0").stderr
    assert s3.objects(f"{prefix}/").keys() == {"clock", "probe", "heads/f", "head-copies/f"}


@pytest.mark.parametrize("held", ["deletes", "notice", "deploy"])
def test_a_collection_beside_a_deploy_that_reuses_its_garbage(host, prefix, s3, held):
    collector, deployer = host(PATIENT, prefix), host(PATIENT, prefix)
    collector.ok("DELETE", "/v1/functions/f")
    garbage = s3.objects(f"{prefix}/blobs/").keys()

    def is_publishing(request):
        has_uploaded = deployer.blob_requests()
        return request.method == "PUT" and "/heads/" in request.path and has_uploaded

    def is_giving_notice(request):
        return request.method == "PUT" and "/sweeps/" in request.path

    def is_deleting(request):
        return request.method == "POST" and any(map(is_giving_notice, collector.proxy.requests))

    def collect():
        collector.local("gc", "--grace", "0")

    first, second, held_host, matches = {
        # Only the deploy can see the other; then only the collector; then the deploy is unfinished.
        "deletes": (collect, deployer.publish, collector, is_deleting),
        "notice": (collect, deployer.publish, collector, is_giving_notice),
        "deploy": (deployer.publish, collect, deployer, is_publishing),
    }[held]
    gate = Gate(held_host, matches)
    with ThreadPoolExecutor(1) as threads:
        waiting = threads.submit(first)
        try:
            assert gate.reached.wait(600)
            second()
        finally:
            gate.opened.set()
        waiting.result()
    assert garbage - s3.objects(f"{prefix}/blobs/").keys()
    fresh = host(WHOLE, prefix)
    assert fresh.is_intact() and fresh.answer()["version"] == "2"


def test_listings_of_several_pages(host, prefix, s3):
    head, names = json.loads(s3.get(f"{prefix}/heads/f")), [f"a{n:04}" for n in range(1100)]
    # As an earlier release has stored them: without a checksum, and without a copy.
    del head["checksum"]
    head["format"] = 2

    def fill(number):
        other = json.loads(json.dumps(head).replace('"name": "f"', f'"name": "{names[number]}"'))
        other["versions"][0]["snapshots"] = {"another class": "0" * 64}
        deleted = {"current": None, "versions": []} if 40 <= number < 200 else {}
        s3.put(f"{prefix}/heads/{names[number]}", json.dumps(other | deleted).encode())
        s3.put(f"{prefix}/blobs/{number:064x}.0", b"garbage")

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(fill, range(len(names))))
    host, seen = host(WHOLE, prefix), set()

    def fail_later_pages_once(request):
        if "continuation-token" in request.path and request.path not in seen:
            return seen.add(request.path) or "throttle"

    host.proxy.rule = fail_later_pages_once
    expected = [*names[:40], *names[200:], "f"]
    assert [entry["name"] for entry in json.loads(host.local("list", "--json").stdout)] == expected
    pages = host.boto().get_paginator("list_functions").paginate()
    assert [f["FunctionName"] for page in pages for f in page["Functions"]] == expected
    # The only head that needs any blob is on the second page.
    assert "Removed 1100 objects" in host.local("gc", "--grace", "0").stderr
    assert len(seen) >= 2 and host.is_intact()


def test_the_command_line_publishes_and_so_does_a_single_vm(host, prefix, folder):
    builder, other = host(prefix=prefix), host(prefix=prefix)
    (folder / "code").mkdir()
    (folder / "code/app.py").write_text(
        "N = []\ndef handler(e, c):\n    return N.append(1) or len(N)"
    )
    builder.local("deploy", "count", folder / "code", "--memory", "256", "--vmm", "qemu")
    count = int(other.local("invoke", "count").stdout)
    vm = other.ok("POST", "/v1/vms", json={"function": "count"})["id"]
    assert other.ok("POST", f"/v1/vms/{vm}/invoke", json={}) == count
    assert other.ok("POST", f"/v1/vms/{vm}/snapshot")["version"] == 2
    assert builder.answer(name="count:2") == count + 1
