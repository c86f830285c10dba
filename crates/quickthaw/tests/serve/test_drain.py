"""How a drain treats connections. The store is empty, so an invocation that is served gets 404."""

import contextlib
import http.client
import resource
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import TOKEN, eventually

PATH = "/2015-03-31/functions/absent/invocations"
HEADERS = {"Authorization": f"Bearer {TOKEN}"}
SERVED, REFUSED = 404, 503
MAX_CONNECTIONS = 1024


@pytest.fixture
def home(tmp_path):
    (tmp_path / "home").mkdir()
    return tmp_path / "home"


def connect(daemon):
    host, port = daemon.address.split(":")
    return socket.create_connection((host, int(port)), timeout=60)


def status(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return response.status


def check_as_haproxy(daemon):
    with connect(daemon) as connection:
        connection.sendall(b"GET /health/ready HTTP/1.0\r\n\r\n")
        return status(connection)


def begin_request(daemon):
    """Returns once the daemon waits for the body, which is `{}`."""
    connection = connect(daemon)
    head = f"POST {PATH} HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer {TOKEN}\r\n"
    connection.sendall(f"{head}Content-Length: 2\r\nExpect: 100-continue\r\n\r\n".encode())
    assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
    return connection


def test_a_request_is_work_while_its_body_arrives(daemon):
    with begin_request(daemon) as begun:
        daemon.process.terminate()
        eventually(lambda: daemon.call("GET", "/health/ready").status_code == REFUSED)
        assert daemon.call("POST", PATH, data=bytes(6 << 20)).status_code == REFUSED
        begun.sendall(b"{}")
        assert status(begun) == SERVED
    assert daemon.process.wait(60) == 0 and not daemon.logged("balancer")


def test_work_is_served_until_the_balancer_has_let_go(daemon):
    with begin_request(daemon):
        assert check_as_haproxy(daemon) == 200
        daemon.process.terminate()
        eventually(lambda: check_as_haproxy(daemon) == REFUSED)
        for _ in range(2):
            response = daemon.call("POST", PATH)
            assert (response.status_code, response.headers["Connection"]) == (SERVED, "close")
            assert check_as_haproxy(daemon) == REFUSED
        eventually(lambda: daemon.logged("refusing new work"))
        assert daemon.call("POST", PATH).status_code == REFUSED
        assert daemon.call("GET", "/health").ok
    assert daemon.process.wait(60) == 0 and not daemon.logged("has not let go")


@pytest.mark.parametrize("has_balancer", [False, True])
def test_clients_that_never_stop_get_an_answer_or_no_connection(serve, has_balancer):
    daemon = serve(drain_seconds=6)
    under_way = threading.Barrier(9)

    def call(method, path):
        client, statuses = http.client.HTTPConnection(daemon.address, timeout=60), []
        while True:
            try:
                client.request(method, path, headers=HEADERS)
            except ConnectionRefusedError:
                return set(statuses)
            response = client.getresponse()
            response.read()
            statuses.append(response.status)
            if len(statuses) == 1:
                under_way.wait(60)

    with ThreadPoolExecutor(8) as threads:
        writers = [threads.submit(call, "POST", PATH) for _ in range(4)]
        readers = [threads.submit(call, "GET", "/v1/functions") for _ in range(4)]
        under_way.wait(60)
        if has_balancer:
            assert check_as_haproxy(daemon) == 200
        assert daemon.stop() == 0
    assert all(writer.result() <= {SERVED, REFUSED} for writer in writers)
    assert all(reader.result() == {200} for reader in readers)
    assert bool(daemon.logged("has not let go")) == has_balancer
    assert not daemon.logged("work unfinished")


def test_idle_connections_do_not_hold_a_drain(serve):
    daemon = serve(drain_seconds=20, client_seconds=600)
    with connect(daemon), connect(daemon) as half_a_head, connect(daemon) as kept_alive:
        half_a_head.sendall(b"POST / HT")
        kept_alive.sendall(b"GET /health HTTP/1.1\r\nHost: h\r\n\r\n")
        assert status(kept_alive) == 200
        kept_alive.sendall(b"POST / HT")
        assert daemon.stop() == 0
    assert not daemon.logged("work unfinished")


def test_a_request_in_the_backlog_is_answered(serve):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    daemon = serve(client_seconds=600)
    with contextlib.ExitStack() as idle:
        for _ in range(MAX_CONNECTIONS):
            connection = idle.enter_context(connect(daemon))
            connection.sendall(b"GET /health HTTP/1.1\r\nHost: h\r\n\r\n")
            assert status(connection) == 200
        with connect(daemon) as waiting:
            waiting.sendall(b"GET /health/ready HTTP/1.1\r\nHost: h\r\n\r\n")
            daemon.process.terminate()
            assert status(waiting) == REFUSED
        assert daemon.process.wait(60) == 0
