"""Today's binary on the release's local store, events and secret."""

import json
import os

import pytest
from harness import FLAGS, TOKEN, environment, eventually, run
from releases import (
    APP,
    NEW,
    OLD,
    another_qemu,
    assert_holds,
    assert_refused,
    new_home,
    serve,
    stamps,
)


def damage_snapshot(home, version):
    """Replaces the file, since writing to it would reach every copy of the store."""
    state = home / f"functions/counter/{version}/state"
    size = state.stat().st_size
    state.unlink()
    state.write_bytes(bytes(size))


def make_unrestorable(home, version, cause):
    """Returns the environment for the daemon."""
    if cause == "another VMM":
        return another_qemu(home.parent)
    damage_snapshot(home, version)
    return {}


def test_every_version_restores_and_the_rollback_holds(stored, home):
    with serve(NEW, home) as daemon:
        assert daemon.head() == (1, [1, 2, 3])
        assert daemon.restored("counter") == stored.answers[1]
        for version in [2, 3]:
            assert daemon.restored(f"counter:{version}") == stored.answers[version]


def test_list_and_the_log_say_once_that_a_function_should_be_deployed_again(home):
    listed = NEW.run(home, "list", "--json")
    assert json.loads(listed.stdout)[0]["outdated"]
    assert "counter: an earlier release" in listed.stderr
    with serve(NEW, home, keep_alive_seconds=0, spare_vmms=0) as daemon:
        for _ in range(2):
            daemon.restored("counter")
    assert [entry["function"] for entry in daemon.logged("deploy it again")] == ["counter"]


def test_a_function_is_described_as_it_was(home):
    old, new = (build.json(home, "inspect", "counter", "--json") for build in [OLD, NEW])
    assert old["profile"] and ["deploy it again" in it for it in new["warnings"]] == [True]
    assert_holds(new, old, "version", "created_unix", "environment", "sets", "profile")
    NEW.run(home, "inspect", "counter", "--verify")


@pytest.mark.parametrize(
    "strategy", ["auto", "auto,packed=on", "lazy", "cached", "reap", "faasnap", "snapbpf"]
)
def test_a_strategy_uses_what_the_release_derived(stored, home, strategy):
    if strategy in ["reap", "faasnap", "auto,packed=on"] and strategy not in stored.strategies:
        pytest.skip("this host does not allow ptrace or userfaultfd")
    derived, report = home / "functions/counter/1/derived", home.parent / "report.json"
    before = stamps(derived)
    done = NEW.run(home, "invoke", "counter", "--strategy", strategy, "--report", report)
    assert json.loads(done.stdout) == stored.answers[1]
    assert json.loads(report.read_text())["start"] == "restore"
    # A file that today's binary cannot read is ignored with a warning, or made again.
    without_root = "warning: the profile comes from the mincore recorder, and not from eBPF\n"
    assert done.stderr in ["", without_root * (os.geteuid() != 0)]
    assert before and before.items() <= stamps(derived).items()


@pytest.mark.slow
def test_todays_binary_rolls_back_snapshots_and_deletes(stored, home):
    with serve(NEW, home) as daemon:
        daemon.roll_back(3)
        assert NEW.json(home, "invoke", "counter") == stored.answers[3]
        counted = daemon.snapshot_vm(3, add=1000)
        assert counted == stored.answers[3] | {"count": 1111}
        assert daemon.head() == (4, [1, 2, 3, 4])
        assert daemon.restored("counter") == counted
        daemon.ok("DELETE", "/v1/functions/counter")
        eventually(lambda: not (home / "functions/counter").exists())


@pytest.mark.slow
def test_a_deploy_keeps_the_version_that_the_release_rolled_back_to(stored, home):
    with serve(NEW, home, keep_versions=2) as daemon:
        assert daemon.deploy_counter("new")["version"] == 4
        assert daemon.restored("counter")["tag"] == "new"
        assert 1 in daemon.head()[1]
        daemon.roll_back(1)
        assert daemon.restored("counter") == stored.answers[1]


@pytest.mark.slow
def test_a_deploy_without_a_daemon_follows_the_old_versions(home, folder):
    (source := folder / "source").mkdir()
    (source / "app.py").write_text(APP)
    NEW.run(home, "deploy", "counter", source, *FLAGS, "--env", "TAG=new")
    assert NEW.json(home, "invoke", "counter")["tag"] == "new"
    listed = NEW.json(home, "list", "--json")
    assert [(entry["version"], entry["outdated"]) for entry in listed] == [(4, False)]
    NEW.run(home, "rollback", "counter", "1")
    assert NEW.json(home, "invoke", "counter")["tag"] == "old"


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["damage", "another VMM"])
def test_a_deployed_version_boots_when_it_cannot_be_restored(stored, home, cause):
    with serve(NEW, home, make_unrestorable(home, 1, cause)) as daemon:
        response = daemon.invoke({}, "counter")
        assert response.headers.get("X-Quickthaw-Start") == "boot", response.text
        assert response.json()["tag"] == "old"
        assert response.json()["birth"] != stored.answers[1]["birth"]


@pytest.mark.parametrize("cause", ["damage", pytest.param("another VMM", marks=pytest.mark.slow)])
def test_a_version_from_a_vm_never_boots(home, cause):
    with serve(NEW, home, make_unrestorable(home, 2, cause)) as daemon:
        assert_refused(daemon.invoke({}, "counter:2"))


@pytest.mark.slow
def test_a_version_from_a_vm_never_boots_after_its_ancestors_have_gone(home):
    with serve(OLD, home, keep_versions=0) as daemon:
        # The version of a rollback would be kept.
        daemon.roll_back(3)
        daemon.snapshot_vm(1, add=1)
        assert daemon.head() == (4, [4])
        eventually(lambda: not (home / "functions/counter/1").exists())
    damage_snapshot(home, 4)
    with serve(NEW, home) as daemon:
        assert_refused(daemon.invoke({}, "counter"))


def test_pending_events_run_and_failed_ones_stay(stored, home):
    def failed(home):
        return {path.name: path.read_bytes() for path in (home / "daemon/failed-events").iterdir()}

    run("cp", "-a", stored.home / "daemon", home)
    with serve(NEW, home) as daemon:
        eventually(lambda: daemon.metric("pending_events") == 0)
    printed = [(entry["request_id"], entry["log"]) for entry in daemon.logged("invoked")]
    assert sorted(printed) == sorted(stored.pending.items())
    assert len(failed(home)) == 1 and failed(home) == failed(stored.home)


def test_the_generated_secret_stays(folder):
    home, unset = new_home(folder), {"QUICKTHAW_TOKEN": ""}
    with serve(OLD, home, unset):
        secret = (home / "token").read_text().strip()
    with serve(NEW, home, unset) as daemon:
        assert daemon.call("GET", "/v1/functions", secret).status_code == 200
        assert daemon.call("GET", "/v1/functions", TOKEN).status_code == 401
        assert daemon.boto(secret=secret).list_functions()["Functions"] == []
        listed = NEW.run(home, "list", "--json", "--remote", daemon.url, env=unset)
        assert json.loads(listed.stdout) == []


@pytest.mark.parametrize("name, below", [("XDG_DATA_HOME", "."), ("HOME", ".local/share")])
def test_the_default_store_has_not_moved(folder, name, below):
    env = environment(folder)
    env = {key: env[key] for key in env.keys() - {"QUICKTHAW_HOME", "XDG_DATA_HOME"}}
    env[name] = str(folder)
    run(OLD.binary, "run", "--record", "--", "cat", __file__, env=env)
    assert (folder / below / "quickthaw/programs").is_dir()
    assert len(json.loads(run(NEW.binary, "program", "list", "--json", env=env).stdout)) == 1
