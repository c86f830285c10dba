"""The store that the release fills once. Tests work on copies, whose files are links to it."""

import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest
import store
from harness import FLAGS, eventually, run
from places import Bucket, Local
from releases import APP, EVENT, IMAGES, OLD, host_allows, is_at_least, new_home, serve


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: not part of plain scripts/test")
    config.addinivalue_line("markers", "since(commit): the first release that stores such data")


def pytest_collection_modifyitems(items):
    """An earlier release has nothing for these tests. A skip would say that they could not run."""

    def applies(item):
        return all(is_at_least(*mark.args) for mark in item.iter_markers("since"))

    items[:] = filter(applies, items)


def new_folder():
    IMAGES.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="upgrade-", dir=IMAGES.parent) as folder:
        yield Path(folder)


folder = pytest.fixture(new_folder, name="folder")
session_folder = pytest.fixture(new_folder, name="session_folder", scope="session")


@pytest.fixture(scope="session")
def s3(session_folder):
    if not shutil.which("weed"):
        pytest.skip("the S3 server is installed with micromamba, which is not on PATH")
    with store.running(session_folder / "s3") as server:
        yield server


@pytest.fixture(scope="module", params=["local", pytest.param("bucket", marks=pytest.mark.slow)])
def place(request, session_folder):
    folder = session_folder / f"{request.module.__name__} {request.param}"
    if request.param == "local":
        return Local(folder)
    return Bucket(folder, request.getfixturevalue("s3"))


@dataclass
class Stored:
    """`counter` was deployed as 1, snapshotted from VMs as 2 and 3, and rolled back to 1."""

    home: Path
    # Of each version.
    answers: dict
    strategies: list
    # What each pending event must print, by its request's id.
    pending: dict

    def copy(self, folder):
        home = new_home(folder)
        run("cp", "-al", self.home / "functions", home)
        return home


@pytest.fixture(scope="session")
def stored(session_folder):
    home = new_home(session_folder / "stored")
    (source := session_folder / "counter").mkdir()
    (source / "app.py").write_text(APP)
    (sample := session_folder / "sample.json").write_text('{"add": 1}')
    OLD.run(home, "deploy", "counter", source, *FLAGS, "--env", "TAG=old", "--event", sample)
    answers = {1: OLD.json(home, "invoke", "counter")}

    # These are the strategies that store something on their first use.
    needs = {"reap": {"ptrace", "userfaultfd"}, "faasnap": {"ptrace"}, "auto,packed=on": {"ptrace"}}
    allowed = host_allows(home)
    strategies = [name for name, checks in needs.items() if checks <= allowed]
    for strategy in strategies:
        OLD.run(home, "invoke", "counter", "--strategy", strategy)

    with serve(OLD, home, concurrency=1) as daemon:
        assert daemon.invoke({"fail": "for good"}, "counter:1", **EVENT).status_code == 202
        answers[2] = daemon.snapshot_vm(1, add=10)
        answers[3] = daemon.snapshot_vm(2, add=100)
        daemon.roll_back(1)
        eventually(lambda: daemon.metric("pending_events") == 0)
        versions = {"counter": 1, "counter:2": 2}
        requests = daemon.die_with_pending_events(versions)

    printed = ["{} {birth} {count}\n".format(name, **answers[n]) for name, n in versions.items()]
    pending = dict(zip(requests, printed, strict=True))
    assert [answer["count"] for answer in answers.values()] == [1, 11, 111]
    return Stored(home, answers, strategies, pending)


@pytest.fixture
def home(stored, folder):
    return stored.copy(folder)
