"""Lambda's life-cycle API and URLs, with each call on another host."""

import itertools
import json
from urllib.parse import quote

import pytest
from cluster import Balancer
from harness import FUNCTIONS, VMM, eventually, zipped

APP = "import shared\ndef handler(event, context):\n    return [{!r}, shared.WORD]"
NAMED = {"FunctionName": "app"}


def test_every_host_knows_what_another_has_done(host, prefix):
    hosts = [host(prefix=prefix, create_vmm=VMM, keep_versions=0) for _ in range(2)]
    clients = itertools.cycle([daemon.boto() for daemon in hosts])

    def call(operation, **arguments):
        return getattr(next(clients), operation)(**arguments)

    def settle():
        eventually(
            lambda: call("get_function_configuration", **NAMED)["LastUpdateStatus"] != "InProgress",
            300,
        )
        assert call("get_function_configuration", **NAMED)["LastUpdateStatus"] == "Successful"

    content = {"ZipFile": zipped({"python/shared.py": "WORD = 'layer'"})}
    layer = call("publish_layer_version", LayerName="shared", Content=content)["LayerVersionArn"]
    settings = {"Runtime": "python3.13", "Handler": "app.handler", "Role": "any", "Timeout": 120}
    code = {"ZipFile": zipped({"app.py": APP.format("one")})}
    call("create_function", **NAMED, **settings, Code=code, Layers=[layer], Publish=True)
    assert call("get_function_configuration", **NAMED)["State"] == "Pending"
    assert "app" in [it["FunctionName"] for it in call("list_functions")["Functions"]]
    settle()
    call("create_alias", **NAMED, Name="live", FunctionVersion="1")
    call("create_function_url_config", **NAMED, Qualifier="live", AuthType="NONE")
    call("delete_layer_version", LayerName="shared", VersionNumber=1)
    for _ in hosts:
        call("update_function_code", **NAMED, ZipFile=zipped({"app.py": APP.format("two")}))
        with pytest.raises(Exception, match="in progress"):
            call("update_function_configuration", **NAMED, Timeout=5)
        settle()
    for daemon in hosts:
        assert json.load(daemon.boto().invoke(**NAMED)["Payload"]) == ["two", "layer"]
        assert daemon.call("GET", "/fn/app:live/", None).json() == ["one", "layer"]
    call("delete_function", **NAMED)
    with pytest.raises(Exception, match="ResourceNotFound"):
        call("get_function", **NAMED)


def test_a_servers_url_behind_the_balancer(folder, host, prefix):
    hosts = [host(prefix=prefix) for _ in range(3)]
    files = {name: (FUNCTIONS / "site" / name).read_text() for name in ["bootstrap", "server.py"]}
    hosts[0].deploy("site", zipped(files), port=80, public=True).raise_for_status()
    with Balancer(folder, hosts) as balancer:
        assert balancer.call("GET", "/fn/site/a", None).json()["line"] == "GET /a HTTP/1.1"
        assert balancer.call("GET", "/v1/vms", None, {"Host": "site.fn.localhost"}).ok
        busy = quote("HTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n")
        assert balancer.call("GET", f"/fn/site/raw/{busy}", None).status_code == 503
    assert sorted(len(daemon.logged("invoked")) for daemon in hosts) == [0, 0, 3]
