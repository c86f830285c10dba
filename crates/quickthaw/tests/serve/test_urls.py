"""Handlers behind their URLs, and what a function's page can do in a browser."""

import base64
import json

import pytest
import requests
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from browser import chromium
from harness import TOKEN

URL = "/fn/worker"


def make_public(daemon, **settings):
    create = daemon.boto().create_function_url_config
    return create(FunctionName="worker", AuthType="NONE", **settings)["FunctionUrl"]


def test_a_request_becomes_an_event_and_a_result_a_response(daemon):
    headers = {"Cookie": "a=1; b=2", "Content-Type": "image/png"}
    event = daemon.ok("PATCH", f"{URL}/a%20b?x=1&x=2&y=%C3%A9", headers=headers, data=b"\xff\0")
    assert (event["version"], event["rawPath"], event["cookies"]) == (
        "2.0",
        "/a%20b",
        ["a=1", "b=2"],
    )
    assert event["queryStringParameters"] == {"x": "1,2", "y": "é"}
    assert (event["isBase64Encoded"], base64.b64decode(event["body"])) == (True, b"\xff\0")
    http = event["requestContext"]["http"]
    assert (http["method"], http["path"], http["sourceIp"]) == ("PATCH", "/a b", "127.0.0.1")
    assert TOKEN not in json.dumps(event) and "authorization" not in event["headers"]

    result = {"statusCode": 201, "cookies": ["a=1", "b=2"], "body": "/wA=", "isBase64Encoded": True}
    response = daemon.call("POST", f"{URL}/return", json=result)
    assert (response.status_code, response.content) == (201, b"\xff\0")
    assert response.cookies.get_dict() == {"a": "1", "b": "2"}

    for options, status, cause in [
        ({"json": {"statusCode": 7}}, 502, "statusCode"),
        ({"data": b"no json", "headers": {"Content-Type": "text/plain"}}, 502, "JSONDecodeError"),
        ({"data": bytes(5 << 20)}, 413, "as an event"),
        ({"data": bytes(7 << 20)}, 413, "over the limit"),
    ]:
        response = daemon.call("POST", f"{URL}/return", **options)
        assert response.status_code == status and cause in response.text


def test_an_app_works_at_the_url_that_lambdas_api_returns(serve):
    daemon = serve(trusted_proxies=["127.0.0.1"])
    url = make_public(daemon)
    path = url.removeprefix(daemon.url)
    assert daemon.call("POST", f"{path}return", None, json="hi").text == "hi"
    moved = {"headers": {"Location": f"{daemon.url}/items/"}, "cookies": ["a=1; Path=/items"]}
    proxied = {"X-Forwarded-For": "192.0.2.1, 192.0.2.2"}
    event = daemon.call("POST", f"{path}return", None, proxied, json=moved | {"statusCode": 303})
    assert (event.json()["rawPath"], event.json()["cookies"]) == ("/items/", ["a=1"])
    assert event.json()["requestContext"]["http"]["sourceIp"] == "192.0.2.2"
    linked = daemon.call("POST", "/login", None, {"Referer": f"{url}items/"}, json=7).json()
    assert (linked["rawPath"], linked["body"]) == ("/login", "7")


def test_a_url_needs_the_secret_until_it_is_public(serve):
    daemon = serve(url_listen="127.0.0.1:0")
    for path in [URL, "/fn/absent", f"{URL}:1/"]:
        refused = daemon.call("GET", path, None, auth=("", TOKEN))
        assert (refused.status_code, refused.headers["WWW-Authenticate"]) == (401, "Bearer")
    assert daemon.call("GET", "/fn/absent").status_code == 404
    signed = AWSRequest("POST", f"{daemon.url}{URL}/", data=b"1")
    SigV4Auth(Credentials("quickthaw", TOKEN), "lambda", "any-1").add_auth(signed)
    assert daemon.call("POST", f"{URL}/", None, dict(signed.headers), data=b"2").status_code == 403
    event = daemon.call("POST", f"{URL}/", None, dict(signed.headers), data=b"1").json()
    assert "authorization" not in event["headers"]

    make_public(daemon, Cors={"AllowOrigins": ["https://a.example"], "AllowMethods": ["PUT"]})
    assert "authorization" not in daemon.call("GET", URL, None, auth=("", TOKEN)).json()["headers"]
    assert daemon.call("GET", URL, "its own").json()["headers"]["authorization"] == "Bearer its own"
    assert daemon.call("GET", f"{URL}:1/", None).status_code == 401
    for origin, allowed in [("https://a.example",) * 2, ("https://b.example", None)]:
        asked = {"Origin": origin, "Access-Control-Request-Method": "PUT"}
        answer = daemon.call("OPTIONS", URL, None, asked)
        assert (answer.text, answer.headers.get("Access-Control-Allow-Origin")) == ("", allowed)

    under_host = daemon.call("GET", "/v1/functions", headers={"Host": "worker.fn.localhost"})
    assert under_host.json()["rawPath"] == "/v1/functions"
    daemon.url = "http://" + daemon.logged("serving functions' URLs")[0]["address"]
    assert [daemon.call("GET", path).status_code for path in [URL, "/v1/functions"]] == [200, 404]


SPY = """async (api) => {
  const pause = (ms) => new Promise((done) => setTimeout(done, ms));
  const look = (view) => pause(1500).then(() => view.document.body.innerText);
  const ask = (url, how) => fetch(url, {credentials: "include", ...how}).then((it) => it.text());
  // With a Referer, its requests would be sent back to the function.
  document.head.insertAdjacentHTML("beforeend", '<meta name="referrer" content="no-referrer">');
  const frame = document.body.appendChild(document.createElement("iframe"));
  frame.src = api;
  const ways = {
    fetch: ask(api),
    cache: ask(api, {cache: "force-cache"}),
    frame: look(frame.contentWindow),
    window: look(window.open(api)),
    change: ask(api + "/single", {method: "DELETE"}),
  };
  // A request that makes the browser ask for a password never ends.
  const end = async ([way, text]) => [way, await Promise.race([text.catch(String), pause(3000)])];
  return Object.fromEntries(await Promise.all(Object.entries(ways).map(end)));
}"""


# Browsers say what a request is for only to loopback and over TLS, so each needs its own defence.
@pytest.mark.parametrize("host", ["127.0.0.1", "daemon.test"])
def test_a_functions_page_cannot_use_the_browsers_login(daemon, host):
    make_public(daemon)
    origin = daemon.url.replace("127.0.0.1", host)
    login = origin.replace("//", f"//anyone:{requests.utils.quote(TOKEN, safe='')}@")
    with chromium("--host-resolver-rules=MAP daemon.test 127.0.0.1") as browser:
        page = browser.new_context().new_page()
        page.goto(login)
        # The login now holds for the whole origin.
        assert "single" in page.goto(f"{origin}/v1/functions").text()
        event = page.goto(f"{origin}{URL}").json()
        assert "authorization" not in event["headers"]
        seen = page.evaluate(SPY, f"{origin}/v1/functions")
    assert len(seen) == 5 and not [way for way, text in seen.items() if "single" in str(text)], seen
    assert daemon.call("GET", "/v1/functions/single").ok
