"""Today's binary on a server that the release deployed, with the old agent's tunnels and hooks."""

import hashlib
import json
import os

import pytest
from harness import FLAGS, FUNCTIONS
from releases import NEW, OLD

pytestmark = pytest.mark.since("79bbda3")


@pytest.fixture(scope="module")
def site(place):
    with place.old() as daemon:
        flags = ["--port", 8080, "--public", "--env", "TAG=old", "--event", "-", *FLAGS]
        deploy = ["deploy", "site", FUNCTIONS / "site", "--remote", daemon.url, *flags]
        OLD.run(daemon.home, *deploy, input='{"path": "/sample"}')
    return place


@pytest.fixture
def daemon(site, folder):
    with site.new(folder) as daemon:
        yield daemon


def test_it_is_still_public_and_holds_what_it_held(daemon):
    body = os.urandom(1 << 20)
    response = daemon.call("POST", "/fn/site/path?query", token=None, data=body)
    assert response.headers.get("X-Quickthaw-Start") == "restore", response.text
    seen = response.json()
    assert seen["line"] == "POST /path?query HTTP/1.1"
    assert seen["digest"] == hashlib.sha256(body).hexdigest()
    assert (seen["first"], seen["tag"]) == ("/sample", "old")
    assert daemon.call("GET", "/fn/site/zeros/3").content == bytes(3 << 20)


def test_it_can_still_write_anywhere_and_gets_sigterm(daemon):
    assert daemon.call("PUT", "/fn/site/write/var/task/a").status_code == 204
    daemon.ok("POST", "/v1/functions/site/evict")
    assert "GOT SIGTERM" in daemon.logs("site")


def test_its_hooks_run_in_each_clone(daemon):
    first = daemon.ok("GET", "/fn/site/")["hooks"]
    invoke = ["invoke", "site", "--event", "-"]
    answer = NEW.json(daemon.home, *invoke, env=daemon.env, input='{"path": "/"}')
    second = json.loads(answer["body"])["hooks"]
    # The last hook draws a random number.
    assert first[:-1] == second[:-1] and first[-2] == "before" and first[-1] != second[-1]
