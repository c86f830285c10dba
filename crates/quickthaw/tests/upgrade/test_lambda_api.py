"""Today's binary on what the release stored for Lambda's API: layers, aliases and the like."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from harness import FUNCTIONS, VMM, eventually, run, zipped
from releases import APP, assert_holds

pytestmark = pytest.mark.since("79bbda3")

COUNTER = {"FunctionName": "counter"}
ORIGIN = "https://shop.example"
# It reads a layer's file for each event, so the answer needs the drive as well as the memory.
LAYERED_APP = f"""{APP}
def layered(event, context):
    return handler(event, context) | {{"layer": open("/opt/word").read()}}
"""


@dataclass
class Published:
    """Versions 1 and 2 are published. `live` is 1, and `canary` sends half of its requests to 2."""

    place: object
    # Of each version.
    answers: dict
    description: dict
    # The folder of an event for `live`, and that event's request id.
    events: Path
    pending: str


def publish_layer(client, name, files):
    details = {"Description": name, "LicenseInfo": "MIT", "CompatibleRuntimes": ["python3.13"]}
    layer = client.publish_layer_version(LayerName=name, Content={"ZipFile": files}, **details)
    return layer["LayerVersionArn"]


def watcher_zip():
    extension = FUNCTIONS / "watcher/extensions/watcher"
    # This keeps the file's mode.
    entry = zipfile.ZipInfo.from_file(extension, "extensions/watcher")
    return zipped({entry: extension.read_text()})


def await_update(client):
    def status():
        return client.get_function_configuration(**COUNTER)["LastUpdateStatus"]

    eventually(lambda: status() != "InProgress")
    return status()


def publish_versions(client):
    """Version 1 has an extension too, and a layer that is deleted afterwards."""
    words = [publish_layer(client, "words", zipped({"word": word})) for word in ["a", "b", "c"]]
    client.create_function(
        **COUNTER,
        Code={"ZipFile": zipped({"app.py": LAYERED_APP})},
        Runtime="python3.13",
        Handler="app.layered",
        Role="arn:aws:iam::000000000000:role/any",
        Timeout=120,
        Environment={"Variables": {"TAG": "old"}},
        Layers=[words[2], publish_layer(client, "watcher", watcher_zip())],
        Tags={"team": "é"},
        Publish=True,
    )
    assert await_update(client) == "Successful"
    client.update_function_configuration(**COUNTER, Layers=[words[1]])
    assert await_update(client) == "Successful"
    client.publish_version(**COUNTER, Description="second")
    client.delete_layer_version(LayerName="words", VersionNumber=3)
    client.update_function_code(**COUNTER, ZipFile=zipped({"requirements.txt": "/refused"}))
    assert await_update(client) == "Failed"


def publish_aliases(client):
    """The URL of `live` is open, and that of `canary` is closed."""
    live, canary = (COUNTER | {"Qualifier": name} for name in ["live", "canary"])
    client.create_alias(**COUNTER, Name="live", FunctionVersion="1", Description="for users")
    half = {"AdditionalVersionWeights": {"2": 0.5}}
    client.create_alias(**COUNTER, Name="canary", FunctionVersion="1", RoutingConfig=half)
    client.create_function_url_config(**live, AuthType="NONE", Cors={"AllowOrigins": [ORIGIN]})
    client.create_function_url_config(**canary, AuthType="AWS_IAM", InvokeMode="RESPONSE_STREAM")
    client.add_permission(**live, StatementId="s", Action="lambda:InvokeFunctionUrl", Principal="*")
    client.put_function_concurrency(**COUNTER, ReservedConcurrentExecutions=7)


def describe(daemon):
    """All that Lambda's API tells, without the daemon's address."""
    client = daemon.boto()
    answers = {
        "function": client.get_function(**COUNTER),
        "versions": client.list_versions_by_function(**COUNTER),
        "aliases": client.list_aliases(**COUNTER),
        "urls": client.list_function_url_configs(**COUNTER),
        "policy": client.get_policy(**COUNTER, Qualifier="live"),
        "concurrency": client.get_function_concurrency(**COUNTER),
        "layers": client.list_layers(),
        "layer versions": client.list_layer_versions(LayerName="words"),
        "layer": client.get_layer_version(LayerName="words", VersionNumber=1),
    }
    for answer in answers.values():
        del answer["ResponseMetadata"]
    return json.loads(json.dumps(answers).replace(daemon.address, "daemon"))


@pytest.fixture(scope="module")
def published(place):
    with place.old(create_vmm=VMM, concurrency=1) as daemon:
        publish_versions(daemon.boto())
        publish_aliases(daemon.boto())
        answers = {version: daemon.restored(f"counter:{version}") for version in [1, 2]}
        description = describe(daemon)
        (pending,) = daemon.die_with_pending_events(["counter:live"])
    assert [answer["layer"] for answer in answers.values()] == ["c", "b"]
    return Published(place, answers, description, daemon.home / "daemon", pending)


@pytest.fixture
def daemon(published, folder):
    with published.place.new(folder, keep_versions=0) as daemon:
        yield daemon


def assert_aliases_answer(daemon, published):
    assert daemon.invoke({}, "counter:live").json() == published.answers[1]
    assert daemon.invoke({}, "counter:2").json() == published.answers[2]
    for answer in published.answers.values():
        assert any(daemon.invoke({}, "counter:canary").json() == answer for _ in range(40))


def assert_only_live_is_open(daemon, published):
    opened = daemon.call("GET", "/fn/counter:live/", token=None, headers={"Origin": ORIGIN})
    assert opened.json() == published.answers[1]
    assert opened.headers["Access-Control-Allow-Origin"] == ORIGIN
    for name in ["counter", "counter:canary", "counter:1"]:
        assert daemon.call("GET", f"/fn/{name}/", token=None).status_code in [401, 403], name


def test_everything_is_described_as_it_was(daemon, published):
    assert_holds(describe(daemon), published.description)


def test_aliases_and_urls_lead_to_the_old_guests(daemon, published):
    assert_aliases_answer(daemon, published)
    assert_only_live_is_open(daemon, published)


def test_an_extension_still_hears_of_requests_and_of_the_end(daemon):
    request = daemon.invoke({}, "counter:live").headers["X-Amzn-RequestId"]
    eventually(lambda: f"watcher: flushed {request} success" in daemon.logs("counter"))
    daemon.ok("POST", "/v1/functions/counter/evict")
    assert "watcher: shut down counter" in daemon.logs("counter")


def test_a_pending_event_goes_to_its_alias(daemon, published):
    assert daemon.stop() == 0
    run("cp", "-a", published.events, daemon.home)
    daemon.start()
    (invoked,) = eventually(lambda: daemon.logged("invoked"))
    assert invoked["request_id"] == published.pending
    assert f"counter:live {published.answers[1]['birth']}" in invoked["log"]


def test_a_change_keeps_all_else(daemon, published):
    client = daemon.boto()
    client.create_alias(**COUNTER, Name="added", FunctionVersion="2")
    client.delete_alias(**COUNTER, Name="added")
    assert daemon.stop() == 0
    daemon.start()
    assert_holds(describe(daemon), published.description)
    # A deleted layer's number is not given out again.
    assert publish_layer(client, "words", zipped({"word": "d"})).endswith(":words:4")


@pytest.mark.slow
def test_updates_build_from_the_old_code_and_layers_and_keep_what_is_published(daemon, published):
    client = daemon.boto()
    first = client.get_layer_version(LayerName="words", VersionNumber=1)["LayerVersionArn"]
    updates = {"b": {"Environment": {"Variables": {"TAG": "new"}}}, "a": {"Layers": [first]}}
    for word, update in updates.items():
        client.update_function_configuration(**COUNTER, **update)
        assert await_update(client) == "Successful"
        assert_holds(daemon.restored("counter"), {"tag": "new", "layer": word})
    assert_aliases_answer(daemon, published)
    assert_only_live_is_open(daemon, published)
