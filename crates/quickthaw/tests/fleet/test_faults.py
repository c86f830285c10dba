"""A store that throttles, stalls, lies or is gone, and settings that are wrong."""

import itertools
import json

import pytest
import store
from cluster import ARCHIVE, SMALL_CACHE
from harness import eventually, is_alive

IMPATIENT = SMALL_CACHE | {"QUICKTHAW_STORE_TIMEOUT": "1"}
CAUSES = {
    "flip": "do not match their checksum",
    "throttle": "SlowDown",
    "hang-up": "the store is unavailable",
    "stall": "timeout",
    "stall-midway": "timeout",
}


def on_blobs(fault):
    return lambda request: fault if "/blobs/" in request.path else None


@pytest.mark.short
def test_passing_faults_are_not_noticed(host):
    host, seen = host(SMALL_CACHE), set()
    faults = itertools.cycle(["throttle", "hang-up", "flip", "lose-answer"])

    def fail_once(request):
        if request.path not in seen:
            seen.add(request.path)
            return "throttle" if "/heads/" in request.path else next(faults)

    host.proxy.rule = fail_once
    assert host.is_intact()
    assert host.metric("store_retries_total") >= len(seen) > 20


@pytest.mark.parametrize("part", ["memory", "drive"])
@pytest.mark.parametrize(
    "fault", [pytest.param(f, marks=[pytest.mark.short] * (f == "flip")) for f in CAUSES]
)
def test_a_lasting_fault_ends_that_invocation_with_its_cause(host, fault, part):
    host = host(IMPATIENT)
    host.answer()
    (vmm,) = host.children()
    host.proxy.rule, before = on_blobs(fault), len(host.blob_requests())
    error = json.loads(host.failure({part: 1}))
    assert error["errorType"] == "Sandbox.Failure" and CAUSES[fault] in error["errorMessage"]
    assert len(host.blob_requests()) - before < 100
    eventually(lambda: not is_alive(vmm), 30)
    host.proxy.rule = lambda _: None
    assert host.is_intact()


def test_a_head_that_arrives_damaged_is_read_from_its_copy(host):
    host = host(IMPATIENT)
    host.proxy.rule = lambda request: "flip" if "/heads/" in request.path else None
    assert host.is_intact()


@pytest.mark.parametrize(
    ("folder_name", "fault"),
    [("heads", "stall"), *itertools.product(["indexes", "blobs"], ["flip", "stall"])],
)
def test_a_start_that_cannot_be_had_is_refused(host, folder_name, fault):
    host = host(IMPATIENT)
    host.proxy.rule = lambda request: fault if f"/{folder_name}/" in request.path else None
    response = host.invoke({}, "f")
    assert response.status_code == 500 and f"{folder_name}/" in response.text
    assert not host.logged("booting") and not host.children()
    host.proxy.rule = lambda _: None
    assert host.is_intact()


def test_missing_and_damaged_blobs_are_named_and_a_deploy_repairs_them(host, prefix, s3):
    reader = host(SMALL_CACHE, prefix)
    reader.answer()
    fetched = {request.path.rpartition("/")[2] for request in reader.blob_requests()}
    keys = [f"{prefix}/blobs/{n}" for n in s3.objects(f"{prefix}/blobs/") if n not in fetched]
    for key in keys:
        s3.put(key, s3.get(key)[::-1])
    assert "is damaged" in reader.failure({"memory": 1})
    damaged = keys[::2]
    for key in keys:
        s3.client.delete_object(Bucket=store.BUCKET, Key=key)
    assert "is missing" in reader.failure({"memory": 1})
    for key in damaged:
        s3.put(key, b"damaged")

    assert host(prefix=prefix).publish() == 2
    fresh = host({"QUICKTHAW_ON_DEMAND": "0"}, prefix)
    assert fresh.is_intact() and fresh.answer()["version"] == "2"


@pytest.mark.parametrize("fault", [pytest.param("hang-up", marks=pytest.mark.short), "stall"])
def test_cached_functions_serve_while_the_store_is_down(host, fault):
    host = host({"QUICKTHAW_STALENESS": "0", "QUICKTHAW_STORE_TIMEOUT": "2"})
    host.ok("POST", "/v1/functions/f/preload")
    host.proxy.rule = lambda _: fault
    assert host.is_intact()
    host.stop()
    host.start()
    assert host.is_intact() and host.logged("last seen")
    assert host.call("GET", "/health/ready").ok and host.metric("functions") == 1
    assert "the store is unavailable" in host.failure({}, "unknown")
    host.proxy.rule = lambda _: None
    assert host.invoke({}, "unknown").status_code == 404


@pytest.mark.short
def test_a_store_that_ignores_conditions_is_refused(host):
    host = host(prefix="empty")
    checks = {
        c["name"]: c["ok"] for c in json.loads(host.local("doctor", "--json").stdout)["checks"]
    }
    assert checks["bucket"] and checks["on-demand"]
    host.proxy.rule = lambda request: "pretend" if request.method == "PUT" else None
    assert "ignores conditional writes" in host.deploy("f", ARCHIVE).text
    assert "ignores conditional writes" in host.local("doctor", check=False).stdout


@pytest.mark.parametrize(
    ("variable", "value", "cause"),
    [
        ("QUICKTHAW_STORE", "functions/x", "is not s3://BUCKET"),
        ("QUICKTHAW_STORE", "s3://no-such-bucket", "the bucket does not exist"),
        ("QUICKTHAW_CACHE_MIB", "lots", "must be a number from 1"),
        ("AWS_SECRET_ACCESS_KEY", "wrong", "the store refuses access"),
        ("AWS_ENDPOINT_URL_S3", "127.0.0.1", "is not an http or https URL"),
        ("AWS_ACCESS_KEY_ID", "", "its keys are not"),
    ],
)
def test_wrong_settings_are_named(host, variable, value, cause):
    done = host(prefix="empty").local("invoke", "f", check=False, **{variable: value})
    assert done.returncode == 1 and cause in done.stderr
