"""Runs the real daemon on a store of its own, and talks to it."""

import base64
import contextlib
import io
import json
import os
import signal
import socket
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import boto3
import requests
from botocore.config import Config
from prometheus_client.parser import text_string_to_metric_families

# AWS's clients get everything from the tests, and never ask a metadata service.
for name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[name]
os.environ |= {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "no_proxy": "127.0.0.1",
}

ROOT = Path(__file__).resolve().parents[4]
FUNCTIONS = ROOT / "crates/quickthaw/tests/functions"
WORKER = FUNCTIONS / "worker"
BINARY = os.environ["QUICKTHAW_TEST_BINARY"]
VMM = os.environ.get("QUICKTHAW_TEST_VMM", "qemu")
NEEDS_KVM = "QUICKTHAW_TEST_KVM" in os.environ
# The lab emulates the host too, so every wait is longer there.
PATIENCE = 5 if "QUICKTHAW_TEST_IN_LAB" in os.environ else 1
TOKEN = "a secret/for+tests"
WITH_LOG = {"headers": {"X-Amz-Log-Type": "Tail"}}
OPTIONS = {"memory_mib": 256, "timeout_seconds": 120, "vmm": VMM}
FLAGS = ["--memory", "256", "--timeout", "120", "--vmm", VMM]


def eventually(check, seconds=120):
    deadline = time.monotonic() + seconds * PATIENCE
    while not (value := check()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def run(*command, check=True, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def environment(home, **extra):
    kept = {name: value for name, value in os.environ.items() if name != "QUICKTHAW_REMOTE"}
    return {**kept, "QUICKTHAW_HOME": str(home), "QUICKTHAW_TOKEN": TOKEN, **extra}


def check_kvm(listed):
    """A deploy that falls back on the emulator must not pass for a test of KVM."""
    assert listed and not any(function["emulated"] for function in listed)


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in files.items():
            archive.writestr(name, contents)
    return buffer.getvalue()


def written(folder, files):
    """A name that ends with `*` is executable."""
    for name, contents in files.items():
        (path := folder / name.rstrip("*")).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        path.chmod(0o755 if name.endswith("*") else 0o644)
    return folder


def tail_of(response):
    return base64.b64decode(response.headers["X-Amz-Log-Result"]).decode()


def worker_zip():
    return zipped({"app.py": (WORKER / "app.py").read_text()})


def is_alive(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


class Daemon:
    def __init__(self, home, settings, prefix=(), env=None):
        self.home, self.prefix, self.env = home, prefix, environment(home, **env or {})
        self.config, self.log_file = home.parent / "config.toml", home.parent / "daemon.log"
        self.config.write_text("".join(f"{k} = {json.dumps(v)}\n" for k, v in settings.items()))
        self.address = "127.0.0.1:0"
        self.start()

    def start(self):
        command = [*self.prefix, BINARY, "serve", "--listen", self.address, "--config", self.config]
        with self.log_file.open("w") as log:
            self.process = subprocess.Popen(command, env=self.env, stderr=log)
        eventually(lambda: self.process.poll() is not None or self.logged("listening"))
        self.address = self.logged("listening")[0]["address"]
        self.url = f"http://{self.address}"

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(120)

    def logged(self, message):
        lines = self.log_file.read_text().split("\n")[:-1]
        return [entry for entry in map(json.loads, lines) if message in entry["message"]]

    def children(self):
        listed = run("ps", "-o", "pid=", "--ppid", self.process.pid, check=False)
        return [int(pid) for pid in listed.stdout.split()]

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def call(self, method, path, token=TOKEN, headers=None, **options):
        headers = {**({"Authorization": f"Bearer {token}"} if token else {}), **(headers or {})}
        with requests.Session() as session:
            session.trust_env = False
            options |= {"headers": headers, "timeout": 300 * PATIENCE}
            return session.request(method, self.url + path, **options)

    def connect(self, text):
        host, port = self.address.split(":")
        connection = socket.create_connection((host, int(port)), timeout=60)
        connection.sendall(text.encode())
        return connection

    def aws(self, *arguments, secret=TOKEN):
        keys = {"AWS_ACCESS_KEY_ID": "quickthaw", "AWS_SECRET_ACCESS_KEY": secret}
        command = [sys.executable, "-m", "awscli", "--endpoint-url", self.url]
        command += ["--region", "ap-south-1", "lambda", *arguments]
        return run(*command, env=os.environ | keys, check=secret == TOKEN)

    def ok(self, method, path, **options):
        response = self.call(method, path, **options)
        assert response.ok, response.text
        return response.json() if response.content else None

    def invoke(self, event, name="worker", **options):
        return self.call("POST", f"/2015-03-31/functions/{name}/invocations", json=event, **options)

    def start_type(self, name="worker"):
        response = self.invoke({"echo": 7}, name)
        assert response.json()["echo"] == 7
        return response.headers["X-Quickthaw-Start"]

    def deploy(self, name, archive, samples=(), **options):
        parts = [("archive", archive), ("options", json.dumps(OPTIONS | options))]
        parts += [("event", json.dumps(sample)) for sample in samples]
        return self.call("PUT", f"/v1/functions/{name}", files=parts)

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.call("GET", "/metrics").text)
        samples = [s for family in families for s in family.samples]
        named = [s for s in samples if s.name == f"quickthaw_{name}"]
        return sum(s.value for s in named if labels.items() <= s.labels.items())

    def boto(self, key="quickthaw", secret=TOKEN, region="eu-west-3"):
        return boto3.client(
            "lambda",
            endpoint_url=self.url,
            region_name=region,
            aws_access_key_id=key,
            aws_secret_access_key=secret,
            config=Config(retries={"total_max_attempts": 1}, proxies={}, read_timeout=300),
        )

    def logs(self, name):
        return "".join(entry["text"] for entry in self.ok("GET", f"/v1/functions/{name}/logs"))

    def local(self, *arguments, check=True, **options):
        """The command line on the daemon's own store."""
        return run(BINARY, *arguments, env=environment(self.home), check=check, **options)

    def cli(self, *arguments, check=True, **env):
        """The command line of a machine that has no store."""
        env = environment(self.home.parent / "elsewhere", **{"QUICKTHAW_REMOTE": self.url} | env)
        return run(*self.prefix, BINARY, *arguments, env=env, check=check)
