"""Hosts, each with its own proxy to the store, and HAProxy in front of them."""

import contextlib
import csv
import hashlib
import json
import re
import socket
import subprocess
import zlib
from pathlib import Path

import store
from harness import BINARY, PATIENCE, ROOT, Daemon, eventually, run, zipped
from proxy import Proxy

APP = """
import os, time, zlib
BALLAST = os.urandom((1 << 20) + 1) * 24
EXPECTED = zlib.crc32(BALLAST)

def handler(event, context):
    time.sleep(event.get("sleep", 0))
    answer = {"echo": event.get("echo"), "version": context.function_version}
    if "memory" in event:
        answer["memory"] = zlib.crc32(BALLAST) == EXPECTED
    if "drive" in event:
        try:
            answer["drive"] = zlib.crc32(open("data", "rb").read())
        except OSError:
            answer["drive"] = "the guest saw an I/O error"
    return answer
"""
DATA = hashlib.shake_128(b"data").digest(3_000_001)
ARCHIVE = zipped({"app.py": APP, "data": DATA})

# Neither is in the profile.
EVERYTHING = {"memory": 1, "drive": 1}
INTACT = {"memory": True, "drive": zlib.crc32(DATA)}

# There is room for loading sets and not for a whole version, so none is fetched in the background.
SMALL_CACHE = {"QUICKTHAW_CACHE_MIB": "100"}


class Host(Daemon):
    def __init__(self, folder, images, s3, prefix, env, settings):
        home = folder / "a home, with spaces"
        home.mkdir(parents=True)
        (home / "cache").symlink_to(images)
        self.proxy = Proxy(s3.port)
        patient = {"QUICKTHAW_STORE_TIMEOUT": "120"} if PATIENCE > 1 else {}
        env = store.variables(self.proxy.server_port, prefix) | patient | env
        super().__init__(home, {"refresh_seconds": 0} | settings, env=env)

    def answer(self, event=None, name="f"):
        response = self.invoke(event or {}, name)
        assert response.ok and "X-Amz-Function-Error" not in response.headers, response.text
        return response.json()

    def failure(self, event, name="f"):
        response = self.invoke(event, name)
        assert not response.ok or "X-Amz-Function-Error" in response.headers, response.text
        return response.text

    def is_intact(self, name="f"):
        return INTACT.items() <= self.answer(EVERYTHING, name).items()

    def publish(self, name="f", **options):
        response = self.deploy(name, ARCHIVE, [{"echo": "sample"}], **options)
        assert response.ok, response.text
        return response.json()["version"]

    def local(self, *arguments, check=True, **env):
        """The command line of this host, without its daemon."""
        return run(BINARY, *arguments, env=self.env | env, check=check)

    def cached(self, pattern, name="f"):
        return list(self.home.glob(f"fleet/*/snapshots/{name}.*/{pattern}"))

    def is_whole(self, name="f"):
        return bool(self.cached("files/seals", name))

    def blob_requests(self):
        return [request for request in self.proxy.requests if "/blobs/" in request.path]


class Balancer:
    """The configuration that is shipped, with only its addresses changed."""

    def __init__(self, folder, hosts):
        self.folder, (port,) = folder, store.free_ports(1)
        self.url, addresses = f"http://127.0.0.1:{port}", iter(host.address for host in hosts)
        text = (ROOT / "packaging/haproxy.cfg").read_text()
        text = re.sub(r"(?m)^( +server \S+) \S+", lambda at: f"{at[1]} {next(addresses)}", text)
        text = text.replace(":9400", f":{port}").replace("/run/haproxy/", "unix@")
        (folder / "haproxy.cfg").write_text(text)
        self.process = subprocess.Popen(["haproxy", "-db", "-f", "haproxy.cfg"], cwd=folder)
        eventually(lambda: (folder / "admin.sock").exists(), 20)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait()

    boto, call, invoke = Daemon.boto, Daemon.call, Daemon.invoke

    def command(self, line):
        # The folder's own path may be too long for a socket's address.
        with contextlib.chdir(self.folder), socket.socket(socket.AF_UNIX) as admin:
            admin.connect("admin.sock")
            admin.sendall(f"{line}\n".encode())
            return admin.makefile().read()

    def column(self, name):
        rows = csv.DictReader(self.command("show stat").splitlines())
        return [row[name] for row in rows if row["svname"].startswith("host")]


def boto_answer(client, event, name="f"):
    response = client.invoke(FunctionName=name, Payload=json.dumps(event))
    answer = json.load(response["Payload"])
    assert "FunctionError" not in response, answer
    return answer


def mounts():
    return [line for line in Path("/proc/mounts").read_text().splitlines() if "/fleet-" in line]
