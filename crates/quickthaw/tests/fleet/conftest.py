import itertools
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import store
from cluster import Balancer, Host, mounts
from harness import NEEDS_KVM, check_kvm, eventually, is_alive

SCRATCH = Path(os.environ["QUICKTHAW_TEST_DIR"])
IMAGES = SCRATCH / "image-cache"
NUMBERS = itertools.count()


def pytest_configure(config):
    config.addinivalue_line("markers", "short: part of plain scripts/test")


def new_folder():
    IMAGES.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="fleet-", dir=SCRATCH) as folder:
        yield Path(folder)


folder = pytest.fixture(new_folder, name="folder")
session_folder = pytest.fixture(new_folder, name="session_folder", scope="session")


@pytest.fixture(scope="session")
def s3(session_folder):
    with store.running(session_folder / "s3") as server:
        yield server


@pytest.fixture(scope="session")
def origin(session_folder, s3):
    """The daemon through which `f` was deployed, under the prefix `origin`."""
    host = Host(session_folder / "origin", IMAGES, s3, "origin", {}, {})
    try:
        assert host.publish() == 1
        if NEEDS_KVM:
            check_kvm(host.ok("GET", "/v1/functions"))
        yield host
    finally:
        host.stop()


@pytest.fixture
def prefix(s3, origin):
    """A copy of that prefix, for a test that changes the store."""
    prefix = f"copy{next(NUMBERS)}"

    def copy(key):
        s3.put(f"{prefix}/{key}", s3.get(f"origin/{key}"))

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(copy, s3.objects("origin/")))
    return prefix


@pytest.fixture
def host(request, folder, s3):
    """Starts an empty host. It must end cleanly and leave nothing."""
    started = []

    def start(env=None, prefix="origin", **settings):
        if prefix == "origin":
            request.getfixturevalue("origin")
        started.append(Host(folder / str(len(started)), IMAGES, s3, prefix, env or {}, settings))
        return started[-1]

    yield start
    children = [pid for daemon in started for pid in daemon.children()]
    for daemon in started:
        daemon.proxy.rule = lambda _: "hang-up"
    codes = [daemon.stop() for daemon in started if daemon.process.poll() is None]
    for daemon in started:
        daemon.proxy.server_close()
        # A panic would not be JSON.
        assert daemon.logged("")
    assert not any(codes)
    eventually(lambda: not any(map(is_alive, children)), 30)
    assert not mounts()


@pytest.fixture
def fleet(folder, host):
    hosts = [host() for _ in range(3)]
    with Balancer(folder, hosts) as balancer:
        yield balancer, hosts
