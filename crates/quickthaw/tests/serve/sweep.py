"""Fails or kills file operations of real deploys and VM snapshots, one at a time.

The store's own sweep covers every operation without a guest. Here a point costs most of a deploy,
so `scripts/test sweep` takes QUICKTHAW_TEST_POINTS of them, evenly spread.
"""

import contextlib
import itertools
import json
import os
import re
import signal
import subprocess

import pytest
import requests
from harness import BINARY, environment, run, worker_zip

POINTS = int(os.environ.get("QUICKTHAW_TEST_POINTS", "12"))
CALLS = "openat,mkdir,linkat,write,pwrite64,read,pread64,fsync,ftruncate,renameat,flock"
FAULTS = ["error=EIO", "error=ENOSPC", "signal=KILL", "error=EMFILE"]


@contextlib.contextmanager
def traced(daemon, trace, *options):
    """Children are let go when they start, because the daemon traces its VMMs itself."""
    command = [
        "strace",
        "-f",
        "-b",
        "execve",
        "-y",
        "-o",
        trace,
        "-p",
        daemon.process.pid,
        *options,
    ]
    with subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, text=True) as strace:
        assert "attached" in strace.stderr.readline()
        try:
            yield
        finally:
            strace.send_signal(signal.SIGINT)
            # It may wait for ever for a thread of a daemon that it has killed.
            with contextlib.suppress(subprocess.TimeoutExpired):
                strace.wait(5)
            strace.kill()


def operations(trace):
    """Each call with each file of the function that has a fixed name, in order of first use."""
    pattern = r"^\d+ +(\w+)\([^=\n]*functions/worker((?:/[\w.-]+)*)[\">]"
    found = dict.fromkeys(re.findall(pattern, trace.read_text(), re.MULTILINE))
    return [(call, path) for call, path in found if not re.search(r"/\.|/tree|/unpacked", path)]


def deploy(daemon, _):
    return daemon.deploy("worker", worker_zip())


def snapshot(daemon, vm):
    return daemon.call("POST", f"{vm}/snapshot")


def used_vm(daemon):
    vm = "/v1/vms/" + daemon.ok("POST", "/v1/vms", json={"function": "worker"})["id"]
    return vm, daemon.ok("POST", f"{vm}/invoke")["seen"]


@pytest.mark.parametrize("change", [deploy, snapshot])
def test_no_failed_file_operation_loses_a_version_or_a_vm(serve, template, tmp_path, change):
    daemon, trace = serve(spare_vmms=0, keep_alive_seconds=0), tmp_path / "trace"
    function = daemon.home / "functions/worker"

    def start_over():
        daemon.stop()
        run("rm", "-r", function)
        run("cp", "-al", template / "functions/worker", function)
        daemon.start()
        return used_vm(daemon)

    vm, _ = start_over()
    with traced(daemon, trace, f"-etrace={CALLS}"):
        assert change(daemon, vm).ok
    found = operations(trace)
    chosen = [found[len(found) * index // POINTS] for index in range(POINTS)]
    for (call, path), fault in zip(chosen, itertools.cycle(FAULTS), strict=False):
        vm, seen = start_over()
        response = None
        fail = [f"-etrace={call}", f"-einject={call}:{fault}:when=1", "-P", f"{function}{path}"]
        with traced(daemon, trace, *fail), contextlib.suppress(requests.ConnectionError):
            response = change(daemon, vm)
        print(f"{change.__name__}, of {len(found)}: {fault} at {call} {path}: {response}")
        assert re.search("INJECTED|killed by SIGKILL", trace.read_text())
        if response is None:
            daemon.process.wait()
            daemon.start()
            vm, seen = used_vm(daemon)

        published = daemon.ok("GET", "/v1/functions/worker")["versions"]
        assert published[0] == 1
        assert daemon.start_type("worker:1") == "restore"
        if published == [1]:
            assert not response and change(daemon, vm).ok
        current = run(
            BINARY, "inspect", "worker", "--verify", "--json", env=environment(daemon.home)
        )
        assert json.loads(current.stdout)["version"] > 1
        assert daemon.invoke({}).json()["seen"] == (seen + 1 if change is snapshot else seen)
