import json
import os
import tempfile
from pathlib import Path

import pytest
from harness import (
    BINARY,
    FLAGS,
    NEEDS_KVM,
    WORKER,
    Daemon,
    check_kvm,
    environment,
    eventually,
    is_alive,
    run,
)

SCRATCH = Path(os.environ["QUICKTHAW_TEST_DIR"])


def new_home():
    (SCRATCH / "image-cache").mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="serve-", dir=SCRATCH) as folder:
        home = Path(folder) / "a store, with spaces"
        home.mkdir()
        (home / "cache").symlink_to(SCRATCH / "image-cache")
        yield home


@pytest.fixture(scope="session")
def template():
    """A store with `worker`, and with `single`, which runs one request at a time in a new clone."""
    for home in new_home():
        for name, flags in {"worker": [], "single": ["--fresh", "--concurrency", "1"]}.items():
            deploy = ["deploy", name, WORKER, *FLAGS, "--env", "TAG=1", *flags]
            run(BINARY, *deploy, "--event", "-", input="{}", env=environment(home))
        yield home


@pytest.fixture
def home(template):
    for home in new_home():
        run("cp", "-al", template / "functions", home)
        yield home


@pytest.fixture
def serve(home):
    """Starts the test's daemon with these settings. It must end cleanly and leave nothing."""
    started = []

    def start(prefix=(), env=None, **settings):
        started.append(Daemon(home, {"refresh_seconds": 0} | settings, prefix, env))
        return started[-1]

    yield start
    for daemon in started:
        children = daemon.children()
        assert daemon.stop() == 0, daemon.log_file.read_text()[-2000:]
        eventually(lambda children=children: not any(map(is_alive, children)), 10)
        # A panic would not be JSON.
        assert daemon.logged("")
        assert not list((home / "daemon/uploads").iterdir())
        if NEEDS_KVM:
            check_kvm(json.loads(daemon.local("list", "--json").stdout))


@pytest.fixture
def daemon(serve):
    return serve()


@pytest.fixture(scope="module")
def shared():
    """One daemon for a module's tests, which deploy what they need into it."""
    for home in new_home():
        daemon = Daemon(home, {"refresh_seconds": 0})
        yield daemon
        assert daemon.stop() == 0, daemon.log_file.read_text()[-2000:]
