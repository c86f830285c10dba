"""Python functions as they are written for Lambda."""

import json
import re
import shutil
import time

import pytest
from harness import FLAGS, FUNCTIONS, VMM, WITH_LOG, eventually, run, tail_of, written, zipped


def library(path, number):
    path.parent.mkdir(parents=True, exist_ok=True)
    source = f"int number(void) {{ return {number}; }}"
    run("cc", "-shared", "-fPIC", "-x", "c", "-", "-o", path, input=source)


@pytest.fixture(scope="module")
def deployed(shared, tmp_path_factory):
    """What the deploy of the function `cases` printed. It has Lambda's default memory."""
    folder = tmp_path_factory.mktemp("cases")
    code = shutil.copytree(FUNCTIONS / "cases", folder / "code")
    library(code / "lib/libown.so", 7)
    # Neither a file that the client needs nor a stray `bootstrap` gets in the way.
    written(code, {"simplejson.py": "raise SystemExit", "bootstrap": "#!/bin/false"})
    lower = written(folder / "lower", {f"python/{m}.py": "ORIGIN = 1" for m in ["first", "second"]})
    written(lower, {"bin/tool*": "#!/bin/sh\necho tool"})
    library(lower / "lib/liblayer.so", 8)
    (upper := folder / "upper.zip").write_bytes(zipped({"python/second.py": "ORIGIN = 2"}))
    variables = ["--env", "TZ=US/Eastern", "--env", "AWS_EC2_METADATA_DISABLED=true"]
    options = ["--memory", "128", "--timeout", "120", "--vmm", VMM, *variables]
    return shared.cli("deploy", "cases", code, "--layer", lower, "--layer", upper, *options).stderr


@pytest.fixture
def case(shared, deployed):
    return lambda name, **options: shared.invoke({"case": name}, "cases", **options)


def test_the_runtime_and_handler_are_told_and_no_event_is_invented(shared, deployed):
    assert "python3.13 and the handler lambda_function.lambda_handler" in deployed
    assert "random generators" not in deployed
    function = shared.boto().get_function(FunctionName="cases")["Configuration"]
    assert (function["Runtime"], function["MemorySize"]) == ("python3.13", 128)

    def profile():
        return shared.ok("GET", "/v1/functions/cases")["profile"]

    before = profile()
    for runs in [2, 3, 3]:
        answer = shared.local("invoke", "cases", "--event", "-", input='{"case": "calls"}')
        assert json.loads(answer.stdout) == [["calls"], []]
        assert profile()["runs"] == runs
    assert before["runs"] == 1 and profile()["bytes"] > before["bytes"]


def test_results_are_encoded_as_on_lambda(case):
    assert case("numbers").text == "[7, 98765432109876543211, 0.50, NaN]"
    assert case("shapes").json() == [{"w": 3, "h": 4}, "aWNl"]
    assert len(case("wide").content) == 3_600_002


def test_an_error_has_lambdas_document(case):
    response = case("fail")
    document = response.json()
    assert document.pop("stackTrace")[-1].endswith('raise KeyError("absent")\n')
    request_id = response.headers["X-Amzn-RequestId"]
    assert document == {
        "errorType": "KeyError",
        "errorMessage": "'absent'",
        "requestId": request_id,
    }


def test_log_entries_know_their_request_and_stay_apart(case):
    response = case("logs", **WITH_LOG)
    request_id = response.headers["X-Amzn-RequestId"]
    lines = tail_of(response).splitlines()[1:4]
    assert re.fullmatch(rf"\[WARNING]\t[\d:.T-]+Z\t{request_id}\tas it comes", lines[0])
    assert lines[1:] == [f"{request_id} first", f"{request_id} second"]


def test_lambdas_variables_are_set(case):
    first, second = case("variables").json(), case("variables").json()
    assert re.fullmatch(r"Root=1-\w{8}-\w{24};Parent=\w{16};Sampled=0", first["_X_AMZN_TRACE_ID"])
    assert first["_X_AMZN_TRACE_ID"] != second["_X_AMZN_TRACE_ID"]
    assert first["AWS_EXECUTION_ENV"] == "AWS_Lambda_python3.13"
    assert first["AWS_DEFAULT_REGION"] == first["AWS_REGION"] == "us-east-1"
    given = case("variables", headers={"X-Amzn-Trace-Id": "Root=1-a-b"}).json()
    assert given["_X_AMZN_TRACE_ID"] == "Root=1-a-b"


@pytest.mark.parametrize(
    "name, result",
    [
        ("sdk", "us-east-1"),
        ("native", [7, 8]),
        ("layers", [1, 2, "tool"]),
        ("local", ["1969-12-31T19:00:00", "US/Pacific", "$9,876.50"]),
        ("shell", "b"),
        ("fill_tmp", [46, 40]),
    ],
)
def test_lambdas_surroundings_are_there(case, name, result):
    assert case(name).json() == result


def test_an_idle_guest_is_frozen_and_wakes_to_the_right_time(case):
    case("ticks")
    time.sleep(4)
    response = case("ticks")
    assert response.headers["X-Quickthaw-Start"] == "warm" and response.json() < 15
    time.sleep(2)
    before = time.strftime("%FT%T", time.gmtime(time.time() - 1))
    stamp = re.search(r"\t(\S+)\.\d+Z\t", tail_of(case("logs", **WITH_LOG)))[1]
    assert before <= stamp <= time.strftime("%FT%T", time.gmtime(time.time() + 1))


HOOKS = """
import logging, sys, time, iniconfig
from snapshot_restore_py import register_after_restore, register_before_snapshot
HISTORY = []
for number in [1, 2]:
    register_before_snapshot(HISTORY.append, f"before {number}")
    register_after_restore(HISTORY.append, f"after {number}")

def handler(event, context):
    assert "after 2" in HISTORY
    HISTORY.append(event["name"])
    logging.getLogger().info("stored", extra={"order": 7})
    if "hang" in event:
        print("half a line", end="")
        time.sleep(600)
    return [HISTORY, sys.version_info[1], iniconfig.__name__]
"""
CYCLE = ["before 2", "before 1", "after 1", "after 2"]


@pytest.mark.skipif(not shutil.which("micromamba"), reason="needs micromamba")
def test_another_python_from_a_zipped_folder_with_hooks_json_logs_and_an_extension(
    shared, tmp_path
):
    project = "[project]\nname = 'f'\nversion = '1'\ndependencies = ['iniconfig']"
    files = {"top/app.py": HOOKS, "top/pyproject.toml": project, "__MACOSX/._top": ""}
    written(tmp_path, {"f.zip": zipped(files), "sample.json": '{"name": "sample"}'})
    options = ["--runtime", "python3.12", "--no-warm-up", "--event", tmp_path / "sample.json"]
    options += ["--env", "AWS_LAMBDA_LOG_FORMAT=JSON", "--env", "AWS_LAMBDA_LOG_LEVEL=INFO"]
    options += ["--layer", FUNCTIONS / "watcher", "--timeout", "10", "--vmm", VMM]
    deploy = shared.local("deploy", "hooks", tmp_path / "f.zip", *options)
    assert "in the folder top" in deploy.stderr

    # The command line waits for the extension, and tells it of the end.
    answer = shared.local("invoke", "hooks", "--event", "-", input='{"name": "real"}')
    assert json.loads(answer.stdout) == [[*CYCLE, "real"], 12, "iniconfig"]
    entry, flushed, last = answer.stderr.splitlines()
    record = json.loads(entry)
    assert (record["level"], record["message"], record["order"]) == ("INFO", "stored", 7)
    assert (
        flushed == f"watcher: flushed {record['requestId']} success {json.dumps([entry + chr(10)])}"
    )
    assert last == "watcher: shut down hooks False"

    # The daemon answers first, and freezes the guest only when the extension is done.
    response = shared.invoke({"name": "served"}, "hooks", **WITH_LOG)
    assert "flushed" not in tail_of(response)
    eventually(lambda: f"flushed {response.headers['X-Amzn-RequestId']}" in shared.logs("hooks"))
    shared.ok("POST", "/v1/functions/hooks/evict")
    assert shared.logs("hooks").endswith("watcher: shut down hooks False\n")

    timed_out = shared.invoke({"name": "slow", "hang": True}, "hooks")
    assert timed_out.json()["errorType"] == "Sandbox.Timedout"
    assert shared.logs("hooks").endswith("half a line\nSandbox.Timedout: timed out after 10 s\n")


def test_a_failed_start_is_explained_and_dropped_settings_are_named(shared, deployed, tmp_path):
    library(tmp_path / "libgone.so", 1)
    source = "int number(void); int use(void) { return number(); }"
    module = tmp_path / "f/fast/core.cpython-311-x86_64-linux-gnu.so"
    written(tmp_path / "f", {"app.py": "from fast import core", "fast/__init__.py": ""})
    run("cc", "-shared", "-x", "c", "-", f"-L{tmp_path}", "-lgone", "-o", module, input=source)
    layer = written(tmp_path / "layer", {"python/lib/python3.12/site-packages/a.py": ""})
    options = ["--layer", layer, *FLAGS[2:]]
    printed = shared.local("deploy", "cases", tmp_path / "f", *options, check=False).stderr
    assert "a layer has packages for python3.12" in printed
    assert "needs the shared library libgone.so" in printed
    dropped = "--memory 128, --env AWS_EC2_METADATA_DISABLED, --env TZ, which this deploy"
    assert dropped in printed
    error, hint = printed[printed.index("error: ") :].splitlines()
    assert "Runtime.ImportModuleError: Unable to import module 'app': cannot import name" in error
    assert re.search(r"for python3.11, and the runtime is python3.13.*--runtime python3.11", hint)


@pytest.mark.parametrize(
    "files, options, cause, way_out",
    [
        ({"other.py": ""}, {}, "no file with a handler", "--handler"),
        ({"a/B.class": ""}, {"handler": "a.B::run"}, "runtime for Java", "container image"),
        ({"app.py": ""}, {"runtime": "python2.7"}, "no runtime", "python3.12"),
        ({"bootstrap": "#!/bin/sh\r\n"}, {}, "Windows line ends", "dos2unix"),
        ({"bootstrap": b"\x7fELF" + bytes(14) + b"\xb7\0"}, {}, "another CPU", "linux/amd64"),
        ({"app.py": "", "pyproject.toml": "[a"}, {}, "pyproject.toml: ", "line 1"),
    ],
)
def test_what_cannot_work_is_refused_before_any_boot(shared, files, options, cause, way_out):
    refused = shared.deploy("bad", zipped(files), **options)
    assert refused.status_code == 400 and cause in refused.text and way_out in refused.text


def test_layers_are_as_untrusted_as_archives(shared):
    for layers, cause in [
        ([zipped({"a": ""}), zipped({"../out": ""})], "in layer 2: cannot unpack the archive"),
        ([zipped({"extensions/e": "#!/bin/sh\r\n"})], "extensions/e has Windows line ends"),
        ([zipped({"a": ""})] * 6, "the limit is 5 layers"),
    ]:
        parts = [("archive", zipped({"app.py": ""})), *[("layer", layer) for layer in layers]]
        refused = shared.call("PUT", "/v1/functions/bad", files=parts)
        assert refused.status_code == 400 and cause in refused.text, refused.text
