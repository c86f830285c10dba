"""The two sets of binaries, and the function that the earlier one deploys for the later."""

import json
import os
import re
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import cluster
import harness
import pytest
from harness import environment, eventually, run

RELEASE = Path(os.environ["QUICKTHAW_TEST_RELEASE"])
SOURCE = RELEASE / "source"
IMAGES = Path(os.environ["QUICKTHAW_TEST_DIR"]) / "image-cache"
EVENT = {"headers": {"X-Amz-Invocation-Type": "Event"}}

# A boot draws another `birth`, so an answer with the old one comes from the old guest's memory,
# which holds the old agent too.
APP = """
import os, time
BIRTH, count = os.urandom(16).hex(), 0

def handler(event, context):
    global count
    count += event.get("add", 0)
    time.sleep(event.get("sleep", 0))
    if "fail" in event:
        raise ValueError(event["fail"])
    if "say" in event:
        print(event["say"], BIRTH, count)
    return {"birth": BIRTH, "count": count, "tag": os.environ["TAG"]}
"""


@dataclass(frozen=True)
class Build:
    binary: Path

    @property
    def launcher(self):
        return self.binary.with_name("quickthaw-run")

    def run(self, home, *arguments, env=None, **options):
        return run(self.binary, *arguments, env=environment(home, **env or {}), **options)

    def json(self, home, *arguments, **options):
        return json.loads(self.run(home, *arguments, **options).stdout)


OLD = Build(RELEASE / "debug/quickthaw")
NEW = Build(Path(harness.BINARY))


class Daemon(harness.Daemon):
    """The harness's daemon, from either build."""

    def __init__(self, build, *arguments, **options):
        self.build = build
        super().__init__(*arguments, **options)

    def start(self):
        with mock.patch.object(harness, "BINARY", str(self.build.binary)):
            super().start()
        assert Path(f"/proc/{self.process.pid}/exe").samefile(self.build.binary)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        if self.process.poll() is None:
            status = self.stop()
            assert failure or status == 0, self.log_file.read_text()[-2000:]

    def restored(self, name):
        """The answer of a guest that was restored for this request."""
        response = self.invoke({}, name)
        assert response.headers.get("X-Quickthaw-Start") == "restore", self.log_file.read_text()
        return response.json()

    def snapshot_vm(self, version, add):
        """Publishes a VM of `version` that has counted on. Returns its last answer."""
        vm = self.ok("POST", "/v1/vms", json={"function": "counter", "version": version})
        answer = self.ok("POST", f"/v1/vms/{vm['id']}/invoke", json={"add": add})
        self.ok("POST", f"/v1/vms/{vm['id']}/snapshot")
        return answer

    def deploy_counter(self, tag):
        response = self.deploy("counter", harness.zipped({"app.py": APP}), environment={"TAG": tag})
        assert response.ok, response.text
        return response.json()

    def head(self):
        details = self.ok("GET", "/v1/functions/counter")
        return details["version"], details["versions"]

    def roll_back(self, version):
        self.ok("POST", "/v1/functions/counter/rollback", json={"version": version})

    def die_with_pending_events(self, names):
        """Returns their request ids. Each prints its name. The daemon's `concurrency` must be 1."""
        # A request takes the only place until the daemon is killed, so the events must wait.
        eventually(lambda: self.metric("running_invocations") == 0)
        with ThreadPoolExecutor(1) as threads:
            threads.submit(self.invoke, {"sleep": 100}, "counter")
            eventually(lambda: self.metric("running_invocations") == 1)
            accepted = [self.invoke({"say": name}, name, **EVENT) for name in names]
            self.stop(signal.SIGKILL)
        return [response.headers["X-Amzn-RequestId"] for response in accepted]


class Host(Daemon, cluster.Host):
    def __exit__(self, *failure):
        try:
            super().__exit__(*failure)
        finally:
            self.proxy.server_close()

    def upgrade(self):
        assert self.stop() == 0
        self.proxy.requests.clear()
        self.build = NEW
        self.start()

    def writes(self):
        return [request for request in self.proxy.requests if request.method not in ("GET", "HEAD")]


def is_at_least(commit):
    """Whether the release under test is that one, or a later one."""
    listed = Path(__file__).with_name("releases.txt").read_text()
    releases = re.findall(r"(?m)^[0-9a-f]{7}", listed)
    return releases.index(RELEASE.name) >= releases.index(commit)


def new_home(folder):
    home = folder / "a store, with spaces"
    home.mkdir(parents=True)
    (home / "cache").symlink_to(IMAGES)
    return home


def serve(build, home, env=None, **settings):
    return Daemon(build, home, {"refresh_seconds": 0, "spare_vmms": 0} | settings, env=env)


@contextmanager
def serving_faults(build, home, folder, *arguments):
    """`snapshot serve-uffd`, listening on `uffd` in `folder`."""
    # The whole path may be too long for a socket's address.
    command = [build.binary, "snapshot", "serve-uffd", "--socket", "uffd", *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, env=environment(home), **pipes) as handler:
        try:
            assert "Listening" in handler.stderr.readline()
            yield handler
        finally:
            handler.terminate()


def stamps(folder):
    """What changes when a file in `folder` is written or made again."""
    files = {str(path.relative_to(folder)): path for path in folder.rglob("*") if path.is_file()}
    return {name: (path.stat().st_ino, path.stat().st_mtime_ns) for name, path in files.items()}


def another_qemu(folder):
    """The environment of a host that can boot the stored images, but restore no snapshot."""
    qemu, real = folder / "qemu", shutil.which("qemu-system-x86_64")
    qemu.write_text(f'#!/bin/sh\n[ "$1" = --version ] && exec echo 99.0\nexec {real} "$@"\n')
    qemu.chmod(0o755)
    return {"QEMU": str(qemu)}


def host_allows(home):
    """The names of the checks that pass, by the release's `doctor`, which no change can break."""
    checks = json.loads(OLD.run(home, "doctor", "--json", check=False).stdout)["checks"]
    return {check["name"] for check in checks if check["ok"]}


def need(home, *checks):
    if lacking := set(checks) - host_allows(home):
        pytest.skip(f"this host does not allow {' or '.join(sorted(lacking))}")


def assert_holds(new, old, *keys):
    """`new` has all the JSON of `old`, or that under `keys`. It may have more fields."""
    if isinstance(old, dict):
        for key in keys or old:
            assert key in new, key
            assert_holds(new[key], old[key])
    elif isinstance(old, list):
        for now, was in zip(new, old, strict=True):
            assert_holds(now, was)
    else:
        assert new == old


def assert_refused(response):
    """An error from the daemon. A guest that has run, even in vain, would have a start type."""
    assert response.status_code >= 400, f"a guest without the VM's state answered {response.text}"
    assert "X-Quickthaw-Start" not in response.headers
    assert "snapshot" in response.json()["message"]
