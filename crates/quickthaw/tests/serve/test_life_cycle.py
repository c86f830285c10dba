"""Lambda's life-cycle API, through AWS's own clients."""

import base64
import hashlib
import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError
from harness import TOKEN, VMM, eventually, zipped

ROLE = "arn:aws:iam::000000000000:role/any"
QUICKLY = {"Delay": 1, "MaxAttempts": 300}
WORKER = {"FunctionName": "worker"}
APP = """
import os, shared
def handler(event, context):
    return [{!r}, shared.WORD, os.environ["TAG"], context.invoked_function_arn.split(":", 6)[6]]
"""


def new(name, **settings):
    required = {"Runtime": "python3.13", "Handler": "app.handler", "Role": ROLE}
    return {"FunctionName": name, "Code": {"ZipFile": zipped({"app.py": ""})}} | required | settings


def refusal(call, **arguments):
    with pytest.raises(ClientError) as caught:
        call(**arguments)
    return "{Code}: {Message}".format(**caught.value.response["Error"])


def test_from_creation_to_deletion(serve):
    daemon = serve(create_vmm=VMM, keep_versions=0)
    client, named = daemon.boto(), {"FunctionName": "app"}

    def result(qualifier="$LATEST"):
        return json.load(client.invoke(**named, Qualifier=qualifier)["Payload"])

    def wait(waiter):
        client.get_waiter(waiter).wait(**named, WaiterConfig=QUICKLY)

    content = {"ZipFile": zipped({"python/shared.py": "WORD = 'layer'"})}
    layer = client.publish_layer_version(LayerName="shared", Content=content)["LayerVersionArn"]
    # Past the limit of other signed requests.
    code = zipped({"app.py": APP.format("one"), "ballast": os.urandom(7 << 20)})
    settings = {"Layers": [layer], "Environment": {"Variables": {"TAG": "a"}}, "Timeout": 120}
    created = client.create_function(**new("app", Code={"ZipFile": code}, Publish=True, **settings))
    assert (created["State"], created["Version"], created["Role"]) == ("Pending", "1", ROLE)
    assert created["CodeSha256"] == base64.b64encode(hashlib.sha256(code).digest()).decode()
    assert "Pending" in refusal(client.invoke, **named)
    assert "already exists" in refusal(client.create_function, **new("app"))
    assert "app" in [it["FunctionName"] for it in client.list_functions()["Functions"]]
    wait("function_active_v2")
    client.create_alias(**named, Name="live", FunctionVersion="1")
    assert result() == ["one", "layer", "a", "app"]
    client.delete_layer_version(LayerName="shared", VersionNumber=1)

    def race(_):
        try:
            return daemon.boto().update_function_code(
                **named, ZipFile=zipped({"app.py": APP.format("two")})
            )["LastUpdateStatus"]
        except ClientError as error:
            return error.response["Error"]["Code"]

    with ThreadPoolExecutor(4) as threads:
        assert (
            sorted(threads.map(race, range(4)))
            == ["InProgress"] + ["ResourceConflictException"] * 3
        )
    assert "in progress" in refusal(client.publish_version, **named)
    assert result()[0] == "one"
    wait("function_updated_v2")
    client.update_function_configuration(**named, Environment={"Variables": {"TAG": "b"}})
    wait("function_updated")
    assert (result(), result("live")) == (
        ["two", "layer", "b", "app"],
        ["one", "layer", "a", "app:live"],
    )

    client.update_function_configuration(**named, Handler="absent.handler")
    eventually(lambda: client.get_function_configuration(**named)["LastUpdateStatus"] == "Failed")
    failed = client.get_function_configuration(**named)
    assert "absent" in failed["LastUpdateStatusReason"] and result()[0] == "two"
    assert (failed["State"], failed["Handler"], failed["Timeout"]) == ("Active", "app.handler", 120)

    second = client.publish_version(**named, Description="second")["Version"]
    versions = client.list_versions_by_function(**named)["Versions"]
    assert [(it["Version"], it["Description"]) for it in versions] == [
        ("$LATEST", ""),
        ("1", ""),
        (second, "second"),
    ]
    client.update_alias(
        **named, Name="live", RoutingConfig={"AdditionalVersionWeights": {second: 0.5}}
    )
    assert {result("live")[0] for _ in range(30)} == {"one", "two"}
    assert "alias live uses" in refusal(client.delete_function, **named, Qualifier="1")
    client.update_alias(**named, Name="live", FunctionVersion=second, RoutingConfig={})
    client.delete_function(**named, Qualifier="1")
    assert "NotFound" in refusal(client.invoke, **named, Qualifier="1")
    client.invoke(**named, Qualifier="live", InvocationType="Event")
    eventually(lambda: daemon.metric("pending_events") == 0)
    assert not list((daemon.home / "daemon/failed-events").iterdir())
    client.delete_function(**named)
    assert "NotFound" in refusal(client.get_function, **named)


def test_what_would_change_behaviour_is_refused_by_name(daemon):
    client = daemon.boto()
    for name, value in {
        "VpcConfig": {"SubnetIds": ["subnet-1"]},
        "DeadLetterConfig": {"TargetArn": "arn:aws:sqs:us-east-1:000000000000:q"},
        "KMSKeyArn": "arn:aws:kms:us-east-1:000000000000:key/1",
        "Architectures": ["arm64"],
        "EphemeralStorage": {"Size": 2048},
        "PackageType": "Image",
        "TenancyConfig": {"TenantIsolationMode": "PER_TENANT"},
    }.items():
        assert f"Exception: {name}" in refusal(client.create_function, **new("f", **{name: value}))
    for settings, cause in [
        ({"Code": {"S3Bucket": "bucket", "S3Key": "k"}}, "S3Bucket"),
        ({"Code": {"ZipFile": b"text"}}, "cannot be unzipped"),
        ({"Code": {"ZipFile": bytes(53 << 20)}}, "RequestTooLarge"),
        ({"Runtime": "java21"}, "Java"),
        ({"Timeout": 901}, "timeout"),
        (
            {"Layers": ["arn:aws:lambda:us-east-1:017000801446:layer:tools:1"]},
            "publish its zip here",
        ),
    ]:
        assert cause in refusal(client.create_function, **new("f", **settings))
    assert "Signature" in refusal(daemon.boto(secret="wrong").create_function, **new("f"))
    assert "Precondition" in refusal(
        client.update_function_configuration, **WORKER, RevisionId="old"
    )
    assert "NotFound" in refusal(client.get_function, FunctionName="f")
    assert client.get_function_configuration(**WORKER)["LastUpdateStatus"] == "Successful"


def test_tags_limits_urls_policies_and_layers_are_kept(daemon):
    client = daemon.boto()
    arn = client.get_function_configuration(**WORKER)["FunctionArn"]
    client.tag_resource(Resource=arn, Tags={"a b": "é", "c": "", "d": "1"})
    client.untag_resource(Resource=arn, TagKeys=["a b", "d"])
    client.create_alias(**WORKER, Name="live", FunctionVersion="1")
    live = WORKER | {"Qualifier": "live"}
    url = client.create_function_url_config(**live, AuthType="NONE")["FunctionUrl"]
    client.add_permission(**live, StatementId="s", Action="lambda:InvokeFunctionUrl", Principal="*")
    client.put_function_concurrency(**WORKER, ReservedConcurrentExecutions=0)
    for _ in range(3):
        client.publish_layer_version(LayerName="l", Content={"ZipFile": zipped({"a": ""})})
    client.delete_layer_version(LayerName="l", VersionNumber=3)
    daemon.stop()
    daemon.start()

    assert (
        client.get_function(**WORKER)["Tags"] == client.list_tags(Resource=arn)["Tags"] == {"c": ""}
    )
    assert "concurrency is 0" in refusal(client.invoke, **WORKER)
    client.delete_function_concurrency(**WORKER)
    assert daemon.call("GET", url.removeprefix(daemon.url), None).json()["rawPath"] == "/"
    assert json.loads(client.get_policy(**live)["Policy"])["Statement"][0]["Sid"] == "s"
    pages = client.get_paginator("list_layer_versions").paginate(
        LayerName="l", PaginationConfig={"PageSize": 1}
    )
    assert [[it["Version"] for it in page["LayerVersions"]] for page in pages] == [[2], [1]]
    assert client.list_layers()["Layers"][0]["LatestMatchingVersion"]["Version"] == 2
    client.delete_alias(**WORKER, Name="live")
    assert client.list_function_url_configs(**WORKER)["FunctionUrlConfigs"] == []

    path = "/2015-03-31/functions/worker/configuration"
    assert daemon.ok("GET", path)["Environment"] == {"Variables": {"TAG": "1"}}
    assert "Environment" not in daemon.call("GET", path, None, auth=("", TOKEN)).json()


def test_an_update_whose_daemon_dies_fails_and_loses_nothing(daemon):
    client = daemon.boto()
    client.update_function_configuration(**WORKER, Environment={"Variables": {"TAG": "2"}})
    daemon.stop(signal.SIGKILL)
    head = json.loads((path := daemon.home / "functions/worker/head.json").read_text())
    # As if its lease had run out.
    head["properties"]["update"]["expires_unix"] -= 60
    # That format has no checksum, which the edit would break.
    del head["checksum"]
    path.write_text(json.dumps(head | {"format": 2}))
    daemon.start()
    assert "stopped" in client.get_function_configuration(**WORKER)["LastUpdateStatusReason"]
    assert daemon.invoke({}).json()["tag"] == "1"
    assert client.publish_version(**WORKER)["Version"] == "1"
