"""A real S3 server, SeaweedFS, on loopback. The fleet's tests use it too."""

import contextlib
import json
import os
import random
import socket
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from botocore.handlers import add_expect_header

BUCKET, KEY, SECRET = "functions", "fleet", "a-secret-for-loopback"


def free_ports(count: int) -> list[int]:
    """From below the range that the kernel hands out, so that no connection takes one meanwhile."""
    ports: list[int] = []
    for port in random.sample(range(10000, 30000), 1000):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            ports.append(port)
        if len(ports) == count:
            return ports
    raise OSError("there are too few free ports")


def variables(port: int, prefix: str) -> dict[str, str]:
    """What makes Quickthaw use the server at `port`, and nothing else."""
    return {
        "QUICKTHAW_STORE": f"s3://{BUCKET}/{prefix}",
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ENDPOINT_URL_S3": f"http://127.0.0.1:{port}",
        "AWS_METADATA_ENDPOINT": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
    }


class Store:
    def __init__(self, port: int) -> None:
        self.port = port
        self.client: Any = boto3.client(
            "s3",
            endpoint_url=f"http://127.0.0.1:{port}",
            region_name="us-east-1",
            aws_access_key_id=KEY,
            aws_secret_access_key=SECRET,
            config=Config(retries={"total_max_attempts": 1}, proxies={}, max_pool_connections=32),
        )
        # With `Expect: 100-continue`, each refused write stalls the next one on its connection.
        self.client.meta.events.unregister("before-call.s3", add_expect_header)

    def objects(self, prefix: str) -> dict[str, dict[str, Any]]:
        """By their keys after `prefix`."""
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, Prefix=prefix)
        listed = (entry for page in pages for entry in page.get("Contents", []))
        return {entry["Key"].removeprefix(prefix): entry for entry in listed}

    def get(self, key: str) -> bytes:
        return bytes(self.client.get_object(Bucket=BUCKET, Key=key)["Body"].read())

    def put(self, key: str, body: bytes, **conditions: str) -> str:
        return str(self.client.put_object(Bucket=BUCKET, Key=key, Body=body, **conditions)["ETag"])

    def is_ready(self) -> bool:
        try:
            if not self.client.list_buckets().get("Buckets"):
                self.client.create_bucket(Bucket=BUCKET)
            return bool(self.put("ready", b"x" * 65536))
        except (BotoCoreError, ClientError):
            return False


@contextlib.contextmanager
def running(folder: Path) -> Iterator[Store]:
    folder.mkdir()
    identity = {
        "name": KEY,
        "credentials": [{"accessKey": KEY, "secretKey": SECRET}],
        "actions": ["Admin", "Read", "Write", "List"],
    }
    (folder / "identities.json").write_text(json.dumps({"identities": [identity]}))
    parts = ["s3", "master", "volume", "filer"]
    names = [f"{part}.port{suffix}" for part in parts for suffix in ["", ".grpc"]]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    command = ["weed", "server", "-ip=127.0.0.1", "-master.telemetry=false", "-dir=.", "-s3"]
    command += [f"-{name}={port}" for name, port in ports.items()]
    command += ["-s3.config=identities.json", "-s3.port.iceberg=0"]
    command += ["-s3.localSocket=s3.sock", "-filer.localSocket=filer.sock", "-master.peers=none"]
    command += ["-volume.max=64", "-volume.minFreeSpace=100MiB"]
    with (folder / "log").open("w") as log:
        environment = {"PATH": os.environ["PATH"], "HOME": str(folder), "TMPDIR": str(folder)}
        server = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        store, deadline = Store(ports["s3.port"]), time.monotonic() + 120
        while not store.is_ready():
            if server.poll() is not None or time.monotonic() > deadline:
                raise OSError(f"SeaweedFS did not start:\n{(folder / 'log').read_text()[-2000:]}")
            time.sleep(0.2)
        yield store
    finally:
        server.kill()
        server.wait()
        # It makes these whatever it is told.
        for port in ports.values():
            for leftover in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                leftover.unlink()
