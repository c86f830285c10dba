"""Today's binary on the release's bucket, and on a host's cache of it."""

import contextlib

import pytest
from documented import assert_kept, metric_names
from harness import eventually
from places import NUMBERS, copy_prefix
from releases import IMAGES, NEW, OLD, Host, another_qemu, assert_refused

AT_ONCE = {"QUICKTHAW_STALENESS": "0"}


@pytest.fixture(scope="module")
def origin(session_folder, s3):
    """The host that deployed `counter` as 1, snapshotted a VM as 2, and rolled back to 1."""
    with Host(OLD, session_folder / "origin", IMAGES, s3, "origin", {}, {}) as host:
        host.deploy_counter("old")
        host.answers = {1: host.restored("counter"), 2: host.snapshot_vm(1, add=10)}
        host.roll_back(1)
        host.old_metrics = metric_names(host)
        yield host


@pytest.fixture
def prefix(s3, origin):
    """A copy of the bucket, for a test that changes it."""
    return copy_prefix(s3, "origin")


@pytest.fixture
def host(folder, s3, origin):
    """Starts an empty host."""
    with contextlib.ExitStack() as hosts:

        def start(build, prefix="origin", env=None, **settings):
            own = folder / str(next(NUMBERS))
            return hosts.enter_context(Host(build, own, IMAGES, s3, prefix, env or {}, settings))

        yield start


def assert_serves_both(host, origin):
    assert host.restored("counter") == origin.answers[1]
    assert host.restored("counter:2") == origin.answers[2]
    assert host.head() == (1, [1, 2])
    # A rebuilt snapshot would be published.
    assert host.writes() == []


def test_an_empty_host_restores_every_version(host, origin):
    fresh = host(NEW)
    assert_serves_both(fresh, origin)
    assert fresh.blob_requests()


def test_an_upgraded_host_serves_from_its_old_cache(origin):
    origin.upgrade()
    assert_serves_both(origin, origin)
    assert origin.blob_requests() == []


def test_the_documented_metrics_stay(host, origin):
    fresh = host(NEW)
    fresh.restored("counter")
    assert_kept(origin.old_metrics, metric_names(fresh))


@pytest.mark.slow
def test_an_upgraded_host_completes_what_it_had_fetched_in_part(host, origin):
    # There is room for a loading set, and not for a whole version.
    partial = host(OLD, env={"QUICKTHAW_CACHE_MIB": "50"})
    assert partial.restored("counter") == origin.answers[1]
    assert not partial.is_whole("counter")
    del partial.env["QUICKTHAW_CACHE_MIB"]
    partial.upgrade()
    assert_serves_both(partial, origin)
    NEW.run(partial.home, "inspect", "counter", "--verify", env=partial.env)


@pytest.mark.slow
def test_an_upgraded_host_follows_one_that_is_not(host, prefix, origin):
    old, new = (host(build, prefix, AT_ONCE) for build in [OLD, NEW])
    assert old.deploy_counter("old")["versions"] == [1, 2, 3]
    assert old.restored("counter") == new.restored("counter") != origin.answers[1]
    old.roll_back(2)
    assert new.restored("counter") == origin.answers[2]


@pytest.mark.slow
def test_an_old_host_does_no_harm_to_what_it_may_not_understand(host, prefix, origin):
    new = host(NEW, prefix, AT_ONCE)
    new.deploy_counter("new")
    answer = new.restored("counter")
    old = host(OLD, prefix)
    response = old.invoke({}, "counter")
    assert response.status_code == 500 or response.json() == answer
    assert old.writes() == []
    OLD.run(old.home, "gc", "--grace", "0", env=old.env, check=False)
    fresh = host(NEW, prefix)
    assert fresh.restored("counter") == answer
    assert fresh.restored("counter:2") == origin.answers[2]
    NEW.run(fresh.home, "inspect", "counter", "--verify", env=fresh.env)


@pytest.mark.slow
def test_a_collection_takes_only_the_garbage(host, prefix, origin, s3):
    def blobs():
        return set(s3.objects(f"{prefix}/blobs/"))

    old = host(OLD, prefix, keep_versions=0)
    # The version of a rollback would be kept.
    old.roll_back(2)
    answer = old.snapshot_vm(2, add=100)
    assert old.head() == (3, [3])
    before = blobs()
    NEW.run(old.home, "gc", "--grace", "0", env=old.env)
    assert blobs() < before
    fresh = host(NEW, prefix)
    assert fresh.restored("counter") == answer
    NEW.run(fresh.home, "inspect", "counter", "--verify", env=fresh.env)

    fresh.ok("DELETE", "/v1/functions/counter")
    NEW.run(fresh.home, "gc", "--grace", "0", env=fresh.env)
    eventually(lambda: not blobs(), 10)


def test_a_collection_keeps_all_that_the_release_published(host, s3):
    def contents():
        return {key for kind in ["blobs", "indexes"] for key in s3.objects(f"origin/{kind}/")}

    before, collector = contents(), host(NEW)
    NEW.run(collector.home, "gc", "--grace", "0", env=collector.env)
    assert before and contents() == before


@pytest.mark.slow
def test_a_host_of_another_kind_rebuilds_a_deployed_version(host, prefix, origin, folder):
    answer = host(NEW, prefix, another_qemu(folder)).restored("counter")
    assert answer["tag"] == "old" and answer["birth"] != origin.answers[1]["birth"]


@pytest.mark.slow
def test_a_host_of_another_kind_never_rebuilds_a_version_from_a_vm(host, prefix, folder):
    other = host(NEW, prefix, another_qemu(folder))
    assert_refused(other.invoke({}, "counter:2"))
    assert other.writes() == []
