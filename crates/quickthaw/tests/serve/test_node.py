"""Node.js functions as they are written for Lambda."""

import json
import re
import shutil

import pytest
import requests
from harness import FLAGS, FUNCTIONS, WITH_LOG, tail_of, written, zipped

pytestmark = pytest.mark.skipif(not shutil.which("micromamba"), reason="needs micromamba")


@pytest.fixture(scope="module")
def case(shared, tmp_path_factory):
    files = {"nodejs/node_modules/layered/index.js": "module.exports = 'from a layer';"}
    layer = written(tmp_path_factory.mktemp("layer"), files)
    (sample := layer / "sample.json").write_text('{"case": "draw"}')
    options = ["--layer", layer, "--event", sample, "--env", "NODE_OPTIONS=--no-warnings"]
    printed = shared.local("deploy", "node", FUNCTIONS / "node", *FLAGS, *options).stderr
    assert "Using the runtime nodejs22.x and the handler index.handler" in printed
    assert "effects stay in the snapshot" in printed and "random generators" not in printed
    return lambda name, event=None, **options: shared.invoke(
        {"case": name, **(event or {})}, "node", **options
    )


def test_clones_share_no_random_value(shared, case):
    clones = [
        json.loads(shared.local("invoke", "node", "--event", "-", input='{"case":"draw"}').stdout)
        for _ in range(3)
    ]
    assert [len(set(values)) for values in zip(*clones, strict=True)] == [3] * 6
    assert all(0 <= clone[0] < 1 for clone in clones)


def test_modules_come_from_the_lock_file_a_layer_and_the_sdk(case):
    expected = [True, False, "from a layer", "from a layer", {"n": {"N": "1"}}]
    assert case("imports").json() == expected


def test_the_context_and_the_log_are_lambdas(case):
    response = case("context")
    context, request_id = response.json(), response.headers["X-Amzn-RequestId"]
    assert (context["awsRequestId"], context["functionName"]) == (request_id, "node")
    assert context["hasTime"] and context["version"].startswith("22.")
    assert context["variables"]["AWS_EXECUTION_ENV"] == "AWS_Lambda_nodejs22.x"
    logged = case("logs", **WITH_LOG)
    assert logged.text == "null"
    assert re.search(r"Z\t[\w-]{36}\tINFO\ttwo\rlines \{ n: 1 \}\n", tail_of(logged))


def test_large_events_and_results_pass_whole(case):
    event = {"text": "ü" * 900_000}
    assert case("echo", event).json()["text"] == event["text"]


def test_promises_callbacks_and_uncaught_errors(case):
    rejected = case("reject").json()
    assert (rejected["errorType"], rejected["errorMessage"]) == ("RangeError", "too far")
    assert "/var/task/index.mjs" in rejected["trace"][1]
    assert case("callback").json() == ["called back", "timer"]
    assert case("impatient").json() == "at once"
    assert case("uncaught").json()["errorType"] == "SyntaxError"
    # That has ended the runtime, which fails no later caller.
    assert case("echo").json() == {"case": "echo"}


STREAMING = """
exports.handler = awslambda.streamifyResponse(async ({ rawPath }, raw) => {
  const stream = awslambda.HttpResponseStream.from(raw, { statusCode: 202, cookies: ["a=1"] });
  stream.write("first");
  await new Promise((done) => setTimeout(done, rawPath === "/wait" ? 600_000 : 100));
  if (rawPath === "/fail") throw new Error("midway");
  stream.end(Buffer.alloc(7 << 20));
});
"""


def test_a_url_streams_what_the_handler_streams(shared):
    shared.deploy("stream", zipped({"index.js": STREAMING}), timeout_seconds=10).raise_for_status()
    whole = shared.call("GET", "/fn/stream")
    assert (whole.status_code, whole.cookies["a"]) == (202, "1")
    assert whole.content == b"first" + bytes(7 << 20)
    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        shared.call("GET", "/fn/stream/fail")
    with shared.call("GET", "/fn/stream/wait", stream=True) as early:
        assert next(early.iter_content(5)) == b"first"
