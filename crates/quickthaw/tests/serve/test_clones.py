"""Clones of one snapshot share no random value, whatever draws it, and time passes for them."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import BINARY, FLAGS, FUNCTIONS, ROOT, environment, run, written

GENERATORS = FUNCTIONS / "generators"
MONTH = 30 * 86400
A_MONTH_LATER = {
    "LD_PRELOAD": "/usr/lib/x86_64-linux-gnu/faketime/libfaketimeMT.so.1",
    "FAKETIME": f"+{MONTH}",
    "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    "NO_FAKE_STAT": "1",
}
BEFORE_THE_SAMPLES = "the snapshot is taken before the samples"
BEFORE_THE_START = "the function starts after each restore"
JAVA = ["--port", "8080", "--package", "tomcat10-common,default-jre-headless", "--memory", "512"]

needs_node = pytest.mark.skipif(not shutil.which("micromamba"), reason="needs micromamba")


class Function:
    def __init__(self, daemon, name, folder, *flags, sample=None):
        self.home, self.name = daemon.home, name
        flags += ("--event", "-") if sample is not None else ()
        options = ["--timeout", "120", *FLAGS[-2:], *flags]
        printed = daemon.local("deploy", name, folder, *options, input=json.dumps(sample)).stderr
        warnings = [line for line in printed.splitlines() if line.startswith("warning")]
        self.notices = [line for line in warnings if "clones" in line]

    def invoke(self, event=None, env=None):
        """Each call restores a new clone."""
        command = [BINARY, "invoke", self.name, "--event", "-"]
        done = run(*command, input=json.dumps(event or {}), env=environment(self.home, **env or {}))
        answer = json.loads(done.stdout)
        return answer["body"] if isinstance(answer, dict) and "statusCode" in answer else answer

    def repeats(self, clones=10, **options):
        """The generators that have given one value twice."""
        with ThreadPoolExecutor(2) as threads:
            answers = list(threads.map(lambda _: self.invoke(**options), range(clones)))
        answers = [json.loads(it) if isinstance(it, str) else it for it in answers]
        assert answers[0]
        return [name for name in answers[0] if len({it[name] for it in answers}) < clones]

    def says(self, *parts):
        return len(self.notices) == 1 and all(part in self.notices[0] for part in parts)


@pytest.fixture(scope="module")
def python(shared):
    return Function(shared, "python", GENERATORS / "python", sample={})


def test_pythons_generators_are_reseeded_in_a_warm_snapshot(python):
    assert python.notices == []
    assert python.repeats() == []
    assert python.repeats(3, event={"is_late": True}, env=A_MONTH_LATER) == []


def test_pythons_generators_are_reseeded_without_a_sample_that_would_show_them(shared):
    function = Function(shared, "unsampled", GENERATORS / "python")
    assert function.notices == []
    assert function.repeats(4) == []


def test_a_clone_keeps_what_a_fork_would_lose_and_a_token_until_it_expires(python):
    first, second = python.invoke({"same": True}), python.invoke({"same": True})
    assert first == second and all(first.values())
    assert python.invoke({"same": True}, A_MONTH_LATER) == first | {"has its token": False}


def test_a_thread_with_a_timer_yields_to_the_first_request_and_no_longer(python):
    # On a busy host the first second may be over before the handler looks.
    answers = (python.invoke({"priorities": True}) for _ in range(3))
    assert [True, False, False] in answers


@needs_node
def test_nodes_generators_are_reseeded_and_its_timers_take_a_month(shared):
    function = Function(shared, "node", GENERATORS / "node", sample={})
    assert function.notices == []
    assert function.repeats() == []
    clocks = function.invoke({"clocks": True}, A_MONTH_LATER)
    assert MONTH * 0.999 < clocks["seconds"] < MONTH * 1.001 and clocks["ticks"] == 1


@needs_node
def test_a_pool_that_a_sample_fills_stays_out_of_the_snapshot(shared):
    function = Function(shared, "nanoid", GENERATORS / "nanoid", sample={})
    assert function.says(BEFORE_THE_SAMPLES, "drawn random bytes ahead")
    assert function.repeats() == []


@needs_node
def test_bytes_that_a_package_keeps_from_its_start_stay_out_of_the_snapshot(shared):
    function = Function(shared, "bson", GENERATORS / "bson")
    assert function.says(BEFORE_THE_START, "node")
    assert function.repeats() == []


def test_the_jvms_generators_are_reseeded_and_a_seeded_one_is_not(shared, tmp_path):
    shutil.copy(GENERATORS / "java/bootstrap", tmp_path)
    run("javac", "--release", "17", "-d", tmp_path, GENERATORS / "java/Draws.java")
    function = Function(shared, "java", tmp_path, *JAVA, sample={})
    assert function.notices == []
    assert function.repeats() == []
    assert function.repeats(3, event={"path": "/late"}, env=A_MONTH_LATER) == []
    # The second value of `new Random(42)`.
    assert function.invoke({"path": "/seeded"}) == "234785527"


def compiled(language, folder):
    source, program = GENERATORS / language, folder / "bootstrap"
    build = Path(os.environ["QUICKTHAW_TEST_DIR"]) / "generators"
    if language == "rust":
        run("cargo", "build", "--locked", "--target-dir", build, cwd=source)
        shutil.copy(build / "debug/bootstrap", program)
    elif language == "go":
        offline = {"CGO_ENABLED": "0", "GOCACHE": str(build / "go"), "GOPROXY": "off"}
        run("go", "build", "-o", program, source / "main.go", env=os.environ | offline)
    else:
        run("cc", "-Wall", "-Werror", "-o", program, source / "main.c")
    return folder


@pytest.mark.parametrize("language", ["go", "rust", "c"])
def test_a_native_server_starts_after_the_restore(shared, tmp_path, language):
    # Only the one in Go gets a sample, which it answers with 503 at first.
    sample = {} if language == "go" else None
    folder = compiled(language, tmp_path)
    function = Function(shared, language, folder, "--port", "8080", sample=sample)
    assert function.says(BEFORE_THE_START, "bootstrap", "--share-generators")
    assert function.repeats() == []
    assert shared.call("GET", f"/fn/{language}").status_code == 200
    assert shared.ok("GET", f"/v1/functions/{language}")["starts_after_restore"]


def test_a_user_can_accept_shared_generators(shared, tmp_path):
    folder = compiled("c", tmp_path)
    function = Function(shared, "accepted", folder, "--port", "8080", "--share-generators")
    assert function.says("will share the random generators of bootstrap")
    assert function.repeats(2) == ["rand", "lrand48"]


DRAWS_AHEAD = """
import hashlib, itertools, os
from snapshot_restore_py import register_after_restore
pool, counter, history = [], itertools.count(), []
register_after_restore(history.append, "restored")
def draw():
    pool.extend(os.urandom(8).hex() for _ in range(0 if pool else 100))
    return pool.pop()
if os.environ["WHEN"] == "start":
    draw()
def handler(event, context):
    answer = {"digest": hashlib.sha256(b"%d" % next(counter)).hexdigest(), "hooks": str(history)}
    return answer if os.environ["WHEN"] == "never" else answer | {"id": draw()}
"""


@pytest.mark.parametrize(
    "when, notice", [("never", None), ("sample", BEFORE_THE_SAMPLES), ("start", BEFORE_THE_START)]
)
def test_a_deploy_finds_values_drawn_ahead_and_goes_back_no_further_than_it_must(
    shared, tmp_path, when, notice
):
    written(tmp_path, {"app.py": DRAWS_AHEAD})
    function = Function(shared, when, tmp_path, "--env", f"WHEN={when}", sample={})
    assert function.says(notice, "drawn ahead") if notice else function.notices == []
    assert function.repeats(3) == ["digest", "hooks"]
    assert "restored" in function.invoke()["hooks"]


SPAWNS = """
import subprocess
children = []
def handler(event, context):
    children.append(subprocess.Popen(["gawk", "{}"], stdin=subprocess.PIPE))
    return len(children)
"""


def test_a_vm_whose_clones_would_share_a_generator_is_not_published_and_goes_on(shared, tmp_path):
    Function(shared, "spawns", written(tmp_path, {"app.py": SPAWNS}))
    vm = f"/v1/vms/{shared.ok('POST', '/v1/vms', json={'function': 'spawns'})['id']}"
    assert shared.ok("POST", f"{vm}/invoke", json={}) == 1
    refused = shared.call("POST", f"{vm}/snapshot")
    assert refused.status_code == 409 and "generators of gawk" in refused.text
    assert shared.ok("POST", f"{vm}/invoke", json={}) == 2


GUNICORN = """
import time
def app(environ, start_response):
    time.sleep(float(environ["QUERY_STRING"] or 0))
    start_response("200 OK", [])
    return [b"answered"]
async def asgi(scope, receive, send):
    import asyncio
    await asyncio.sleep(float(scope.get("query_string") or 0))
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": b"answered"})
"""


@pytest.mark.parametrize("arguments", ["app:app", "-k uvicorn_worker.UvicornWorker app:asgi"])
def test_gunicorn_keeps_its_workers_after_a_month(shared, tmp_path, arguments):
    bootstrap = f"#!/bin/sh\nexec python3 -m gunicorn -w 2 -b :$PORT {arguments}"
    files = {"bootstrap*": bootstrap, "requirements.txt": "uvicorn-worker", "app.py": GUNICORN}
    function = Function(shared, "gunicorn", written(tmp_path, files), "--port", "8080", sample={})
    assert function.notices == []
    # Longer than the second between two looks of its arbiter.
    assert function.invoke({"path": "/?2"}, A_MONTH_LATER) == "answered"


def test_tomcat_answers_after_a_month(shared):
    function = Function(shared, "tomcat", ROOT / "examples/tomcat", *JAVA, sample={})
    assert function.notices == []
    assert function.invoke(env=A_MONTH_LATER)[:20] == function.invoke()[:20]
