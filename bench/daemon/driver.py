"""Starts a daemon, talks to it with as little work as possible, and watches its process."""

import contextlib
import hashlib
import hmac
import json
import os
import shutil
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# One measurement's figures. `met` says whether they are as good as they should be.
Result = dict[str, Any]

TOKEN = os.urandom(16).hex()
ROOT = Path(__file__).resolve().parents[2]
FIXTURES = ROOT / "crates/quickthaw/tests/functions"
FUNCTIONS = {
    "worker": (FIXTURES / "worker", []),
    "fresh": (FIXTURES / "worker", ["--fresh"]),
    "node": (Path(__file__).resolve().parent / "echo", []),
    "site": (FIXTURES / "site", ["--port=8080", "--public", "--requests-per-guest=8"]),
}


def quickthaw(home: Path, *arguments: str) -> "subprocess.CompletedProcess[str]":
    variables = {**os.environ, "QUICKTHAW_HOME": str(home), "QUICKTHAW_TOKEN": TOKEN}
    return subprocess.run(["quickthaw", *arguments], env=variables, capture_output=True, text=True)


def deploy(home: Path, name: str, *flags: str) -> "subprocess.CompletedProcess[str]":
    folder, own = FUNCTIONS[name]
    return quickthaw(home, "deploy", name, str(folder), "--memory=256", *own, *flags)


def quartiles(values: list[float]) -> list[float]:
    return [round(value, 5) for value in statistics.quantiles(values, n=4, method="inclusive")]


def wait_until(check: Callable[[], object]) -> None:
    deadline = time.monotonic() + 300
    while not check():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.002)


def signature(path: str, body: bytes) -> str:
    """The header lines of a POST that is signed with SigV4."""
    now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    scope, names = f"{now[:8]}/us-east-1/lambda/aws4_request", "host;x-amz-date"
    digest = hashlib.sha256(body).hexdigest()
    request = f"POST\n{path}\n\nhost:bench\nx-amz-date:{now}\n\n{names}\n{digest}"
    text = f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
    key = f"AWS4{TOKEN}".encode()
    for part in [*scope.split("/"), text]:
        key = hmac.digest(key, part.encode(), "sha256")
    claim = f"Credential=quickthaw/{scope}, SignedHeaders={names}, Signature={key.hex()}"
    return f"X-Amz-Date: {now}\r\nAuthorization: AWS4-HMAC-SHA256 {claim}\r\n"


@dataclass
class Reply:
    status: int
    headers: dict[str, str]
    body: bytes
    ms: float

    def phase(self, name: str) -> float:
        phases = dict(part.split(";dur=") for part in self.headers["server-timing"].split(", "))
        return float(phases[name])


class Connection:
    def __init__(self, port: int) -> None:
        self.socket = socket.socket()
        self.socket.settimeout(300)
        self.socket.connect(("127.0.0.1", port))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def call(self, method: str, path: str, body: bytes = b"", lines: str = "") -> Reply:
        """Timed from the first byte sent to the last byte received."""
        if "Authorization" not in lines:
            lines += f"Authorization: Bearer {TOKEN}\r\n"
        head = f"{method} {path} HTTP/1.1\r\nHost: bench\r\nContent-Length: {len(body)}\r\n"
        request = f"{head}{lines}\r\n".encode() + body
        started = time.perf_counter()
        self.socket.sendall(request)
        received = self.socket.recv(65536)
        ended = time.perf_counter()
        if not received:
            raise ConnectionResetError
        start, _, answer = received.partition(b"\r\n\r\n")
        status, *fields = start.decode().split("\r\n")
        headers = {name.lower(): value for name, value in (it.split(": ", 1) for it in fields)}
        while missing := int(headers.get("content-length", 0)) - len(answer):
            if not (more := self.socket.recv(missing)):
                raise ConnectionResetError
            answer, ended = answer + more, time.perf_counter()
        return Reply(int(status.split()[1]), headers, answer, (ended - started) * 1e3)

    def invoke(self, name: str, event: object, kind: str = "RequestResponse") -> Reply:
        path, body = f"/2015-03-31/functions/{name}/invocations", json.dumps(event).encode()
        return self.call("POST", path, body, f"X-Amz-Invocation-Type: {kind}\r\n")

    def __del__(self) -> None:
        self.socket.close()


class Daemon:
    def __init__(self, home: Path, settings: dict[str, int]) -> None:
        self.home, self.log = home, home / "log"
        (home / "config").write_text("".join(f"{k} = {v}\n" for k, v in settings.items()))
        self.start()

    def start(self) -> None:
        variables = {**os.environ, "QUICKTHAW_HOME": str(self.home), "QUICKTHAW_TOKEN": TOKEN}
        command = ["quickthaw", "serve", "--listen", "127.0.0.1:0", "--config", "config"]
        earlier = self.log.stat().st_size if self.log.exists() else 0
        with self.log.open("a") as log:
            self.process = subprocess.Popen(command, env=variables, stderr=log, cwd=self.home)
        wait_until(lambda: self.logged("listening", earlier))
        self.port = int(self.logged("listening", earlier)[0]["address"].split(":")[1])

    def connect(self) -> Connection:
        return Connection(self.port)

    def logged(self, message: str, offset: int = 0) -> list[dict[str, str]]:
        with self.log.open() as log:
            log.seek(offset)
            lines = (line for line in log if f'"message":"{message}"' in line)
            return [json.loads(line) for line in lines if line.endswith("}\n")]

    def gauge(self, name: str) -> int:
        text = self.connect().call("GET", "/metrics").body.decode()
        return int(text.split(f"\nquickthaw_{name} ")[1].split()[0])

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def children(self) -> list[int]:
        def parent(pid: str) -> int:
            with contextlib.suppress(OSError):
                return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
            return 0

        pids = filter(str.isdigit, os.listdir("/proc"))
        return [int(pid) for pid in pids if parent(pid) == self.process.pid]


def megabytes(pid: int, field: str = "Rss") -> float:
    text = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return int(text.split(f"\n{field}:")[1].split()[0]) * 1024 / 1e6


@contextlib.contextmanager
def serving(template: Path, copies: int = 0, **settings: int) -> Iterator[Daemon]:
    """A daemon on links to the template's functions, with `copies` more names for `worker`."""
    with tempfile.TemporaryDirectory(dir=template.parent) as folder:
        home = Path(folder)
        (home / "cache").symlink_to(template / "cache")
        shutil.copytree(template / "functions", home / "functions", copy_function=os.link)
        for number in range(copies):
            source, target = home / "functions/worker", home / f"functions/copy{number}"
            shutil.copytree(source, target, copy_function=os.link)
        daemon = Daemon(home, settings)
        try:
            yield daemon
        finally:
            daemon.process.terminate()
            daemon.process.wait()
