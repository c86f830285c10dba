"""Plain HTTP servers behind their URLs."""

import hashlib
import json
import os
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
import requests
import websocket
from conftest import new_home
from harness import BINARY, FUNCTIONS, PATIENCE, TOKEN, VMM, environment, eventually, run

SITE = "/fn/site"
TIMEOUT = 8 * PATIENCE


@pytest.fixture(scope="module")
def template():
    for home in new_home():
        flags = ["--port", 8080, "--public", "--requests-per-guest", 4, "--event", "-"]
        flags += ["--memory", 128, "--timeout", TIMEOUT, "--vmm", VMM]
        sample = '{"path": "/sample"}'
        run(
            BINARY,
            "deploy",
            "site",
            FUNCTIONS / "site",
            *flags,
            input=sample,
            env=environment(home),
        )
        yield home


def exchange(daemon, text):
    with daemon.connect(text) as connection, connection.makefile("rb") as stream:
        head, _, body = stream.read().partition(b"\r\n\r\n")
    return head.decode(), body


def request(line, *headers, body=""):
    method, path = line.split()
    lines = [f"{method} {SITE}{path} HTTP/1.1", "Host: here", *headers]
    return "\r\n".join([*lines, "", body])


def read_until(connection, end):
    data = b""
    while end not in data:
        assert (more := connection.recv(4096)), data
        data += more
    return data


def is_idle(daemon):
    return daemon.metric("running_invocations") == 0


def test_requests_and_answers_pass_unchanged(daemon):
    hops = ["Connection: close, X-Hop", "X-Hop: 1", "Keep-Alive: 9", "Upgrade: h2c"]
    secret = [f"Authorization: Bearer {TOKEN}", "Authorization: Bearer the server's own"]
    kept = ["X-Twice: a", "X-Twice: b", "Content-Length: 2"]
    text = request("PURGE /a%2Fb//../c?d=%20&d", *hops, *secret, *kept, body="hi")
    head, body = exchange(daemon, text)
    seen = json.loads(body)
    assert "x-quickthaw-start: restore" in head
    assert seen["line"] == "PURGE /a%2Fb//../c?d=%20&d HTTP/1.1"
    forwarded = ["for: 127.0.0.1", "prefix: /fn/site", "proto: http"]
    expected = ["Host: here", secret[1], *kept, *(f"x-forwarded-{it}" for it in forwarded)]
    assert sorted(map(": ".join, seen["headers"])) == sorted(expected)
    # It answered 503 at first, and was warmed up all the same.
    assert (seen["first"], seen["hooks"][0], len(seen["hooks"])) == ("/sample", "before", 2)

    answer = (
        "HTTP/1.0 418 Tea\r\nSet-Cookie: a\r\nSet-Cookie: b\r\nConnection: X\r\nX: 1\r\n\r\nhot"
    )
    response = daemon.call("GET", f"{SITE}/raw/{quote(answer)}", None)
    assert (response.status_code, response.reason, response.text) == (418, "Tea", "hot")
    assert response.raw.headers.getlist("Set-Cookie") == ["a", "b"] and "X" not in response.headers

    large = os.urandom(9 << 20)
    for data in [large, iter([large[:5], large[5:]])]:
        seen = daemon.call("PUT", SITE, None, data=data).json()
        assert (seen["line"], seen["digest"]) == (
            "PUT / HTTP/1.1",
            hashlib.sha256(large).hexdigest(),
        )
    assert daemon.ok("GET", SITE)["connection"] == seen["connection"]
    assert daemon.call("GET", f"{SITE}/zeros/20").content == bytes(20 << 20)
    result = daemon.invoke({"method": "POST", "path": "/event"}, "site").json()
    assert (result["statusCode"], json.loads(result["body"])["line"]) == (
        200,
        "POST /event HTTP/1.1",
    )


def test_streams_and_websockets_flow_both_ways_at_once(daemon):
    with daemon.connect(request("POST /duplex", "Transfer-Encoding: chunked")) as connection:
        for word in [b"one", b"two"]:
            connection.sendall(b"3\r\n%s\r\n" % word)
            read_until(connection, word.upper())
        socket = websocket.create_connection(f"ws://{daemon.address}{SITE}/socket", timeout=60)
        for word in ["three", "four"]:
            socket.send(word)
            assert socket.recv() == word
        assert daemon.metric("running_invocations") == 1
    socket.shutdown()
    eventually(lambda: is_idle(daemon))
    assert daemon.metric("warm_vms") == 1


def test_load_restores_clones_and_none_is_left_when_idle(serve):
    daemon = serve(keep_alive_seconds=1, spare_vmms=0, concurrency=3)
    idle = daemon.descriptors()
    with ThreadPoolExecutor(14) as threads:
        answers = list(threads.map(lambda _: daemon.ok("GET", f"{SITE}/sleep/2"), range(14)))
    # Each clone has drawn a number of its own in its hook.
    assert len({answer["hooks"][1] for answer in answers}) == 3
    eventually(lambda: not daemon.children() and daemon.descriptors() <= idle)
    assert daemon.logs("site").count("sleeping") == 14


def test_a_write_that_would_be_lost_fails_and_an_end_is_announced(daemon):
    for path in ["tmp/a", "run/a", "dev/shm/a", "var/tmp/a", "var/log/a"]:
        assert daemon.call("PUT", f"{SITE}/write/{path}").status_code == 204
    assert daemon.call("PUT", f"{SITE}/write/var/task/a").status_code == 502
    daemon.ok("POST", "/v1/functions/site/evict")
    log = daemon.logs("site")
    assert "--volume" in log and "--scratch" in log and log.endswith("GOT SIGTERM\nFLUSHED\n")


def test_bad_requests_get_clear_errors(serve):
    daemon = serve(client_seconds=1)
    chunked = "Transfer-Encoding: chunked"
    for headers, body, status, cause in [
        (["Content-Length: 1", "Content-Length: 2"], "ab", 400, b""),
        ([chunked, "Content-Length: 5"], "0\r\n\r\n", 400, b"both Content-Length and"),
        (["Content-Length: 5", chunked], "0\r\n\r\n", 400, b"both Content-Length and"),
        (["Transfer-Encoding: gzip, chunked"], "0\r\n\r\n", 400, b"only Transfer-Encoding"),
        ([chunked], "no size\r\n", 400, b"body"),
        ([f"Content-Length: {5 << 30}"], "", 413, b"over the limit"),
        (["Content-Length: 9"], "slow", 408, b"too slowly"),
    ]:
        head, answer = exchange(daemon, request("POST /", "Connection: close", *headers, body=body))
        assert head.startswith(f"HTTP/1.1 {status}") and cause in answer, headers
    assert daemon.call("GET", SITE).headers["X-Quickthaw-Start"] == "warm"


def test_nothing_hides_behind_a_pipelined_request_with_two_lengths(daemon):
    hidden = request("GET /hidden", "Connection: close")
    lengths = ["Transfer-Encoding: chunked", f"Content-Length: {5 + len(hidden)}"]
    text = request("GET /first") + request("POST /", *lengths, body=f"0\r\n\r\n{hidden}")
    _, answers = exchange(daemon, text)
    assert b"/first" in answers and b"/hidden" not in answers


def test_clients_that_stall_or_leave_hold_nothing(serve):
    daemon = serve(client_seconds=1)
    with daemon.connect(request("GET /zeros/1000")) as stalled:
        read_until(stalled, b"200 OK")
        before = daemon.metric("resident_bytes")
        eventually(lambda: "the client has left" in daemon.logs("site"))
        assert daemon.metric("resident_bytes") - before < 10 << 20
    with daemon.connect(request("GET /sleep/600")):
        eventually(lambda: "sleeping" in daemon.logs("site"))
    eventually(lambda: is_idle(daemon), TIMEOUT / 2 / PATIENCE)
    assert daemon.call("GET", SITE).headers["X-Quickthaw-Start"] == "warm"


def test_a_server_that_fails_is_named_and_replaced(daemon):
    def failure(path, token=TOKEN):
        response = daemon.call("GET", SITE + path, token)
        return f"{response.status_code} {response.json()['message']}"

    assert failure("/raw/SSH-2.0%0D%0A").startswith("502 Server.Error: its answer is unusable")
    assert "not asked for" in failure("/raw/" + quote("HTTP/1.1 101 X\r\n\r\n"))
    assert "502 Runtime.ExitError" in failure("/die/")
    assert failure("/die/", None).startswith("502 the function could not answer")
    for framing in ["Content-Length: 9\r\n\r\nab", "Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n"]:
        with pytest.raises(requests.RequestException):
            daemon.call("GET", f"{SITE}/die/" + quote(f"HTTP/1.1 200 OK\r\n{framing}"))
        eventually(lambda: daemon.metric("warm_vms") == 0 or daemon.call("GET", SITE).ok)
    assert failure("/sleep/600").startswith("504 Sandbox.Timedout")
    assert daemon.call("GET", SITE).headers["X-Quickthaw-Start"] == "restore"


def test_anonymous_callers_cannot_starve_those_with_the_secret(serve):
    daemon = serve(public_requests=8, concurrency=2)
    flood = [
        daemon.connect(request("POST /duplex", "Transfer-Encoding: chunked")) for _ in range(6)
    ]
    eventually(lambda: daemon.metric("queued_invocations") == 2)
    assert daemon.call("GET", SITE, None).status_code == 429
    assert daemon.call("GET", SITE).status_code == 200
    for connection in flood:
        connection.close()
    eventually(lambda: daemon.call("GET", SITE, None).ok)
