"""What a failure must not lose: a VM's state, a caller's event, a good profile."""

from harness import run, zipped

COUNTER = """
from snapshot_restore_py import register_before_snapshot
STATE = {"count": 0}

@register_before_snapshot
def before():
    assert not STATE.get("refuse"), "not now"

def handler(event, context):
    assert not (event.get("sample") and STATE.get("used")), "it already exists"
    STATE.update(event, count=STATE["count"] + 1)
    return STATE["count"]
"""


def test_the_state_of_a_vm_outlives_every_failure_of_its_snapshot(serve):
    # A write beyond the limit on file sizes then fails, as one to a full disk does.
    daemon = serve(["env", "--ignore-signal=XFSZ"])
    assert daemon.deploy("counter", zipped({"app.py": COUNTER}), [{"sample": 1}]).ok
    booted = daemon.ok("POST", "/v1/vms", json={"function": "counter", "boot": True})
    path = f"/v1/vms/{booted['id']}"
    folder = daemon.home / "functions/counter"

    def invoke(**event):
        return daemon.ok("POST", f"{path}/invoke", json=event)

    assert invoke() == 1 and invoke(refuse=True, used=True) == 2
    refused = daemon.call("POST", f"{path}/snapshot")
    assert refused.status_code == 400 and "not now" in refused.text
    assert invoke(refuse=False) == 3

    # Before the VM is stopped: no folder can be made for the new version.
    (folder / "head.json").rename(folder / "kept")
    (folder / "head.json").write_text('{"format": 99}')
    assert daemon.call("POST", f"{path}/snapshot").status_code == 500
    (folder / "kept").rename(folder / "head.json")
    assert invoke() == 4

    # While it is stopped: the guest's memory cannot be written.
    limit = ["prlimit", "--pid", daemon.process.pid]
    run(*limit, "--fsize=1000000:")
    assert "too large" in daemon.call("POST", f"{path}/snapshot").text
    run(*limit, "--fsize=unlimited:")
    assert invoke() == 5

    published = daemon.ok("POST", f"{path}/snapshot")
    assert published["versions"] == [1, 2] and "already exists" in published["warnings"][0]
    assert daemon.invoke({}, "counter").json() == 6

    daemon.ok("POST", "/v1/functions/counter/evict")
    (folder / "2/state").write_text("damaged")
    lost = daemon.invoke({}, "counter")
    assert lost.status_code == 500 and "holds the state of a VM" in lost.text


def test_a_runtime_that_dies_while_idle_fails_no_caller(daemon):
    assert daemon.invoke({"exit_after": "the answer"}).ok
    assert daemon.start_type() == "restore"
    assert "status 3" in daemon.logged("taking another guest")[0]["message"]


def test_a_run_that_is_cut_short_replaces_no_profile(daemon):
    before = daemon.ok("GET", "/v1/functions/worker")["profile"]
    failed = daemon.call("POST", "/v1/functions/worker/record", json={"events": [{"exit": 1}]})
    assert failed.status_code == 400 and "Runtime.ExitError" in failed.text
    assert daemon.ok("GET", "/v1/functions/worker")["profile"] == before
