"""Who gets in, and what slow, oversized and vanishing clients can do."""

import datetime
import re
import stat
from unittest import mock

import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from harness import BINARY, TOKEN, environment, eventually, run

INVOKE = "/2015-03-31/functions/worker/invocations"


def test_every_route_but_health_needs_the_secret(daemon):
    paths = daemon.ok("GET", "/openapi.json")["paths"] | {"/unknown": ["get"]}
    for path, methods in paths.items():
        for method in set(methods) - {"parameters", "description"}:
            for token in [None, "wrong", TOKEN[:-1]]:
                status = daemon.call(method, re.sub("{.*?}", "worker", path), token).status_code
                assert status == (200 if path.startswith("/health") else 401), (method, path)


def test_a_browsers_password_can_only_read(daemon):
    assert daemon.call("GET", "/", None, auth=("", TOKEN)).status_code == 200
    assert daemon.call("GET", "/", None, auth=(TOKEN, "wrong")).status_code == 401
    assert daemon.call("POST", INVOKE, None, auth=("", TOKEN)).status_code == 401


def test_a_signature_covers_the_body_the_target_and_the_time(daemon):
    def signed():
        headers = {"X-Amz-Invocation-Type": "DryRun"}
        request = AWSRequest("POST", daemon.url + INVOKE, headers, b"1")
        SigV4Auth(Credentials("quickthaw", TOKEN), "lambda", "any-1").add_auth(request)
        return dict(request.headers)

    def status(headers, path=INVOKE, body=b"1"):
        return daemon.call("POST", path, None, headers, data=body).status_code

    assert status(signed()) == 204
    assert status(signed(), body=b"2") == 403
    assert status(signed(), path=INVOKE.replace("worker", "single")) == 403
    assert status(signed(), path=INVOKE + "?Qualifier=1") == 403
    assert status(signed() | {"X-Amz-Invocation-Type": "Event"}) == 403
    earlier = datetime.datetime.now(datetime.UTC) - datetime.timedelta(minutes=6)
    with mock.patch("botocore.auth.get_current_datetime", return_value=earlier):
        assert status(signed()) == 403


def test_a_generated_secret_and_the_snapshots_are_the_owners_alone(serve, home):
    daemon = serve(env={"QUICKTHAW_TOKEN": ""})
    token = (home / "token").read_text().strip()
    assert len(token) == 64 and token not in daemon.log_file.read_text()
    assert daemon.call("GET", "/v1/functions", "").status_code == 401
    assert "worker" in run(BINARY, "list", "--remote", daemon.url, env=daemon.env).stdout
    for path in ["token", "daemon", "daemon/events", "functions", "functions/worker/1/memory"]:
        assert stat.S_IMODE((home / path).stat().st_mode) & 0o077 == 0, path
    daemon.stop()
    (home / "token").chmod(0o644)
    assert "other users can open" in run(BINARY, "serve", env=daemon.env, check=False).stderr


def test_vmms_do_not_inherit_the_secret(daemon):
    daemon.ok("POST", "/v1/functions/worker/preload")
    (vmm,) = daemon.children()
    with open(f"/proc/{vmm}/environ") as variables:
        assert TOKEN not in variables.read()


def head(length, request=f"POST {INVOKE}", more=""):
    lines = f"Host: x\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: {length}\r\n{more}"
    return f"{request} HTTP/1.1\r\n{lines}\r\n"


def test_slow_and_oversized_requests_are_cut_off(serve):
    daemon = serve(client_seconds=1)
    idle = daemon.descriptors()
    upload = "PUT /v1/functions/new", "Content-Type: multipart/form-data; boundary=b\r\n"
    part = '--b\r\nContent-Disposition: form-data; name="archive"\r\n\r\nPK'
    cases = [
        ("", b""),
        ("POST / HTTP/1.1\r\nHost", b""),
        (head(10) + "{", b"HTTP/1.1 408"),
        (head(1000, *upload) + part, b"HTTP/1.1 408"),
        (head(1 << 30), b"HTTP/1.1 413"),
        (head(1 << 40, *upload), b"HTTP/1.1 413"),
        (head(0, more=f"Long: {'x' * 200_000}\r\n"), b"HTTP/1.1 431"),
    ]
    connections = [(daemon.connect(text), answer) for text, answer in cases * 4]
    assert daemon.call("GET", "/health").ok
    for connection, answer in connections:
        with connection, connection.makefile("rb") as stream:
            assert stream.read()[:12] == answer
    endless = daemon.call("POST", INVOKE, data=(b" " * 65536 for _ in range(100)))
    assert endless.status_code == 413
    eventually(lambda: daemon.descriptors() <= idle)


def test_clients_that_hang_up_leave_no_trace(serve):
    daemon = serve(concurrency=1)
    event = '{"sleep": 1, "echo": "abandoned"}'
    with daemon.connect(head(len(event)) + event):
        eventually(lambda: daemon.metric("running_invocations") == 1)
        with daemon.connect(head(len(event)) + event):
            eventually(lambda: daemon.metric("queued_invocations") == 1)
    result = daemon.invoke({"echo": "mine"}).json()
    # The guest has seen the warm-up, the first request and this one, but not the queued one.
    assert (result["echo"], result["seen"]) == ("mine", 3)


@pytest.mark.parametrize(
    "text, error",
    [
        ("queue = 1\r\nqueu = 2\r\n", "line 2: unknown field `queu`"),
        ("\nconcurrency = 0", "line 2: invalid value"),
        ("listen = [", "line 1: "),
        ('otlp_endpoint = "collector"', "not an http or https URL"),
    ],
)
def test_a_bad_config_is_named_with_its_line(tmp_path, text, error):
    (config := tmp_path / "config.toml").write_text(text, encoding="utf-16")
    refused = run(BINARY, "serve", "--config", config, env=environment(tmp_path), check=False)
    assert refused.returncode == 1
    assert refused.stderr.startswith(f"error: {config}") and error in refused.stderr


def test_one_store_has_one_daemon(daemon):
    second = run(BINARY, "serve", "--listen", "127.0.0.1:0", env=daemon.env, check=False)
    assert second.returncode == 1 and "another daemon is serving" in second.stderr
