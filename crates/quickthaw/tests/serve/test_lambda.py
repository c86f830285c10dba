"""Lambda's API, through AWS's own clients."""

import base64
import json
import time

import pytest
from botocore.exceptions import ClientError
from harness import eventually


def invoke(client, event, name="worker", **options):
    response = client.invoke(FunctionName=name, Payload=json.dumps(event), **options)
    return response, json.loads(response["Payload"].read() or "null")


def test_results_errors_logs_and_context(daemon):
    client = daemon.boto()
    context = base64.b64encode('{\n"custom": {"who": "Zoë"}}'.encode()).decode()
    event = {"echo": "é🧊", "say": "é" * 5000 + "the end"}
    response, result = invoke(client, event, LogType="Tail", ClientContext=context)
    assert (response["StatusCode"], response["ExecutedVersion"]) == (200, "1")
    assert (result["echo"], result["custom"]) == ("é🧊", {"who": "Zoë"})
    assert "FunctionError" not in response
    tail = base64.b64decode(response["LogResult"])
    assert 4090 < len(tail) <= 4096
    assert f"éthe end\nEND RequestId: {response['ResponseMetadata']['RequestId']}" in tail.decode()

    for event, kind in [
        ({"fail": "no"}, "ValueError"),
        ({"exit": 1}, "Runtime.ExitError"),
        ({"pad": 6 << 20}, "Function.ResponseSizeTooLarge"),
    ]:
        response, error = invoke(client, event)
        assert (response["FunctionError"], error["errorType"]) == ("Unhandled", kind)
    assert json.load(client.invoke(FunctionName="worker")["Payload"])["echo"] is None


def test_names_versions_and_dry_runs(daemon):
    client = daemon.boto()
    arn = client.get_function(FunctionName="worker")["Configuration"]["FunctionArn"]
    for name in ["worker:1", "worker:$LATEST", arn, f"{arn}:1", "000000000000:function:worker"]:
        assert invoke(client, {}, name, InvocationType="DryRun")[0]["StatusCode"] == 204
    assert daemon.metric("invocations_total") == 0
    assert invoke(client, {"echo": 1}, Qualifier="$LATEST")[1]["echo"] == 1
    for name in ["absent", "worker:2", "worker:alias"]:
        with pytest.raises(client.exceptions.ResourceNotFoundException):
            invoke(client, {}, name)
    with pytest.raises(client.exceptions.InvalidParameterValueException):
        invoke(client, {}, "worker:1", Qualifier="2")


def test_payload_limits(daemon):
    client = daemon.boto()
    largest = "x" * ((6 << 20) - 2)
    assert invoke(client, largest)[1] == largest
    with pytest.raises(client.exceptions.RequestTooLargeException):
        invoke(client, largest + "x")
    with pytest.raises(client.exceptions.RequestTooLargeException):
        invoke(client, "x" * (1 << 20), InvocationType="Event")
    with pytest.raises(client.exceptions.InvalidRequestContentException, match="line 2 column"):
        client.invoke(FunctionName="worker", Payload=b'{\n"a" 1}')
    saved_on_windows = client.invoke(FunctionName="worker", Payload='"é"\r\n'.encode("utf-16"))
    assert json.load(saved_on_windows["Payload"]) == "é"


def test_listing(daemon):
    client = daemon.boto()
    paging = {"PaginationConfig": {"PageSize": 1}, "FunctionVersion": "ALL"}
    pages = client.get_paginator("list_functions").paginate(**paging)
    assert [[(f["FunctionName"], f["Version"]) for f in p["Functions"]] for p in pages] == [
        [(name, version)] for name in ["single", "worker"] for version in ["$LATEST", "1"]
    ]
    single = client.get_function(FunctionName="single")
    assert (single["Configuration"]["MemorySize"], single["Configuration"]["Timeout"]) == (256, 120)
    assert single["Concurrency"] == {"ReservedConcurrentExecutions": 1}


def test_events_run_and_failing_ones_are_kept(daemon):
    client = daemon.boto()
    for event in [{"say": "later"}, {"fail": "always"}]:
        assert invoke(client, event, InvocationType="Event")[0]["StatusCode"] == 202
    eventually(lambda: daemon.metric("pending_events") == 0)
    assert daemon.metric("invocations_total", outcome="ok") == 1
    assert daemon.metric("invocations_total", outcome="error") == 3
    (kept,) = (daemon.home / "daemon/failed-events").iterdir()
    assert kept.read_text().endswith('\n{"fail": "always"}')


def test_an_event_is_given_up_when_its_functions_settings_say_so(daemon):
    client, named = daemon.boto(), {"FunctionName": "worker"}
    client.put_function_event_invoke_config(**named, MaximumRetryAttempts=0)
    client.update_function_event_invoke_config(**named, MaximumEventAgeInSeconds=60)
    (settings,) = client.list_function_event_invoke_configs(**named)["FunctionEventInvokeConfigs"]
    assert (settings["MaximumRetryAttempts"], settings["MaximumEventAgeInSeconds"]) == (0, 60)
    invoke(client, {"fail": "once"}, InvocationType="Event")
    eventually(lambda: daemon.metric("pending_events") == 0)
    assert daemon.metric("invocations_total", outcome="error") == 1

    daemon.stop()
    (failed,) = (daemon.home / "daemon/failed-events").iterdir()
    failed.rename(daemon.home / f"daemon/events/{int((time.time() - 61) * 1e6):020}-old.event")
    daemon.start()
    assert "maximum age" in eventually(lambda: daemon.logged("giving up"))[0]["cause"]
    assert not daemon.logged("invoked")

    client = daemon.boto()
    with pytest.raises(ClientError, match="DestinationConfig is not supported"):
        failures = {"OnFailure": {"Destination": "arn:aws:sqs:us-east-1:000000000000:q"}}
        client.put_function_event_invoke_config(**named, DestinationConfig=failures)
    client.delete_function_event_invoke_config(**named)
    with pytest.raises(ClientError, match="ResourceNotFoundException"):
        client.get_function_event_invoke_config(**named)


def test_an_event_keeps_its_trace(daemon):
    headers = {"X-Amz-Invocation-Type": "Event", "X-Amzn-Trace-Id": "Root=1-a-b"}
    assert daemon.invoke({"trace": 1}, headers=headers).status_code == 202
    assert "Root=1-a-b" in eventually(lambda: daemon.logs("worker"))


def test_aws_cli(daemon, tmp_path):
    aws = daemon.aws
    output = tmp_path / "result"
    invoked = aws("invoke", "--function-name", "worker", "--payload", '{"echo": 5}', output)
    assert json.loads(invoked.stdout) == {"StatusCode": 200, "ExecutedVersion": "1"}
    assert json.loads(output.read_text())["echo"] == 5
    names = aws("list-functions", "--query", "Functions[].FunctionName")
    assert json.loads(names.stdout) == ["single", "worker"]
    described = aws("get-function", "--function-name", "worker", "--qualifier", "1")
    assert json.loads(described.stdout)["Configuration"]["Version"] == "1"
    refused = aws("list-functions", secret="wrong")
    assert refused.returncode != 0 and "InvalidSignatureException" in refused.stderr


@pytest.mark.parametrize(
    "keys, code",
    [
        ({"secret": "wrong"}, "InvalidSignatureException"),
        ({"key": "other"}, "UnrecognizedClientException"),
    ],
)
def test_wrong_keys_are_refused(daemon, keys, code):
    with pytest.raises(ClientError, match=code):
        invoke(daemon.boto(**keys), {})
    assert daemon.metric("invocations_total") == 0
