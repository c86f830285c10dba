"""Every runtime, and the functions that bring their own."""

import json

import pytest
from harness import FLAGS, FUNCTIONS, run, written, zipped
from test_archives import saved
from test_python import CYCLE, HOOKS


def invoke(shared, name, event="{}"):
    return json.loads(shared.local("invoke", name, "--event", "-", input=event).stdout)


@pytest.mark.parametrize("minor", [10, 11, 14, 15])
def test_each_python_runs_hooks_around_its_warm_up(shared, tmp_path, minor):
    files = {"app.py": HOOKS, "requirements.txt": "iniconfig", "s.json": '{"name": "sample"}'}
    options = ["--runtime", f"python3.{minor}", "--event", tmp_path / "s.json"]
    shared.local("deploy", "f", written(tmp_path, files), *FLAGS, *options)
    history = [*CYCLE, "sample", *CYCLE, "real"]
    assert invoke(shared, "f", '{"name": "real"}') == [history, minor, "iniconfig"]


STREAMING = """
const crypto = require("crypto");
const draw = () => [Math.random(), crypto.randomUUID(), crypto.randomInt(2 ** 47)];
draw();
exports.handler = awslambda.streamifyResponse(async (event, stream) => {
  console.info({ order: 7 });
  stream.write(JSON.stringify([process.versions.node.split(".")[0], ...draw()]));
  if (event.fail) throw new Error("midway");
  stream.end();
});
"""


@pytest.mark.parametrize("major", [20, 24])
def test_each_node_runs_common_js_in_128_mib(shared, tmp_path, major):
    options = ["--runtime", f"nodejs{major}.x", "--env", "AWS_LAMBDA_LOG_FORMAT=JSON"]
    written(tmp_path, {"src/app.cjs": STREAMING, "README": ""})
    options += ["--handler", "src/app.handler", "--memory", "128", *FLAGS[2:]]
    shared.local("deploy", "f", tmp_path, *options)
    first, second = invoke(shared, "f"), invoke(shared, "f")
    assert [a == b for a, b in zip(first, second, strict=True)] == [True, False, False, False]
    assert first[0] == str(major)
    failed = shared.local("invoke", "f", "--event", "-", input='{"fail": 1}', check=False)
    assert json.loads(failed.stderr.splitlines()[0])["message"] == {"order": 7}
    assert failed.stderr.endswith("error: the function failed: Error: midway\n")


NODE_LOOP = """
const { randomBytes, randomUUID } = require("crypto");
const draw = () => JSON.stringify([Math.random(), randomUUID(), randomBytes(8).toString("hex")]);
const api = `http://${process.env.AWS_LAMBDA_RUNTIME_API}/2018-06-01/runtime/invocation`;
const http = require("http");
const next = () => http.get(`${api}/next`, (event) => {
  const id = event.resume().headers["lambda-runtime-aws-request-id"];
  http.request(`${api}/${id}/response`, { method: "POST" }, (r) => next(r.resume())).end(draw());
});
next(draw());
"""
PYTHON_LOOP = """
import json, os, random, ssl, urllib.request as web
draw = lambda: json.dumps([random.random(), ssl.RAND_bytes(8).hex()]).encode()
api = f"http://{os.environ['AWS_LAMBDA_RUNTIME_API']}/2018-06-01/runtime/invocation"
while draw():
    id = web.urlopen(f"{api}/next").headers["Lambda-Runtime-Aws-Request-Id"]
    web.urlopen(f"{api}/{id}/response", draw())
"""


def assert_clones_differ(shared, printed):
    first, second = invoke(shared, "f"), invoke(shared, "f")
    assert not set(first) & set(second) and "random generators" not in printed


def test_clones_differ_under_a_bootstrap_that_starts_debians_node(shared, tmp_path):
    written(tmp_path, {"bootstrap*": "#!/bin/sh\nnode loop.js", "loop.js": NODE_LOOP})
    deploy = shared.local("deploy", "f", tmp_path, "--package", "nodejs", *FLAGS)
    assert_clones_differ(shared, deploy.stderr)


@pytest.mark.parametrize(
    "runtime, program, loop",
    [("python3.12", "python3", PYTHON_LOOP), ("nodejs22.x", "node", NODE_LOOP)],
    ids=["python", "node"],
)
def test_clones_differ_in_a_container_image(shared, tmp_path, runtime, program, loop):
    # The image is put together from what a folder's runtime has in the cache.
    written(tmp_path / "empty", {"app.py": "", "index.js": ""})
    shared.local("deploy", "f", tmp_path / "empty", "--runtime", runtime, *FLAGS, check=False)
    cache = shared.home / "cache"
    libraries = ["-C", cache / "debian-trixie-1/tree", "lib", "lib64", "usr/lib64"]
    libraries += ["usr/lib/x86_64-linux-gnu", "-C", cache / f"{runtime}-1", "lang"]
    run("tar", "-cf", tmp_path / "layer", "--transform", "s,^lang,var/lang,", *libraries)
    command = [f"/var/lang/bin/{program}", "-c" if program == "python3" else "-e", loop]
    (image := tmp_path / "image").write_bytes(saved((tmp_path / "layer").read_bytes(), Cmd=command))
    assert_clones_differ(shared, shared.local("deploy", "f", image, *FLAGS).stderr)


def test_a_bootstrap_in_a_layer_gets_bash_and_a_warning(shared, tmp_path):
    bootstrap = (FUNCTIONS / "shell/bootstrap").read_text().replace("count=0", "source ./lib.sh")
    written(tmp_path, {"layer.zip": zipped({"bootstrap": bootstrap}), "f/lib.sh": "let count=40"})
    deploy = shared.local("deploy", "f", tmp_path / "f", "--layer", tmp_path / "layer.zip", *FLAGS)
    assert "starts after each restore" in deploy.stderr and "generators of bash" in deploy.stderr
    assert invoke(shared, "f", "7") == {"count": 41, "cpus": 1, "event": 7}


def test_an_exception_at_the_start_is_given_as_it_is(shared):
    refused = shared.deploy("bad", zipped({"app.py": "import os\nos.environ['TABLE']"}))
    assert "failed to start: KeyError: 'TABLE'" in refused.text and "line 2" in refused.text


def test_an_extension_that_fails_is_named_and_costs_no_caller(shared, tmp_path):
    written(tmp_path, {"f/app.py": "handler = lambda event, _: print(event)"})
    broken = written(tmp_path / "layer", {"extensions/broken": "#!/bin/sh\nexit 3"})
    failed = shared.local("deploy", "f", tmp_path / "f", "--layer", broken, *FLAGS, check=False)
    assert "Extension.Crash: the extension broken exited with status 3" in failed.stderr

    shared.local("deploy", "f", tmp_path / "f", "--layer", FUNCTIONS / "watcher", *FLAGS)
    for event in ["crash the watcher", "next"]:
        assert shared.invoke(event, "f").text == "null"
