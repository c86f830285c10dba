"""The web examples in a real browser, and servers that cannot be deployed. `scripts/test web`."""

import pytest
from browser import chromium
from harness import FLAGS, ROOT, VMM, written, zipped
from playwright.sync_api import expect

expect.set_options(timeout=60_000)


@pytest.fixture
def pages(shared):
    """Deploys an example, and opens it under its path and then under its host name."""

    def each(name, *flags):
        folder = ROOT / "examples" / name
        flags = [
            "--port",
            8080,
            "--public",
            "--event",
            folder / "sample.json",
            "--vmm",
            VMM,
            *flags,
        ]
        shared.cli("deploy", name, folder, *flags)
        under_host = shared.url.replace("127.0.0.1", f"{name}.fn.localhost")
        with chromium() as browser:
            for url in [f"{shared.url}/fn/{name}", under_host]:
                page = browser.new_page()
                page.goto(url)
                yield page

    return each


def test_fastapi(shared, pages):
    for page in pages("fastapi"):
        expect(page.locator("#greeting")).to_have_text("Hello, world!")
        expect(page.locator("#echo")).to_have_text("connected")
        page.locator("#words").fill("quiet")
        page.keyboard.press("Enter")
        expect(page.locator("#echo")).to_have_text("QUIET")
    event = {"input": '{"path": "/greet/a"}'}
    assert (
        len({shared.local("invoke", "fastapi", "--event", "-", **event).stdout for _ in "ab"}) == 2
    )


def test_express(pages):
    for page in pages("express"):
        expect(page.locator("li")).to_have_text(["3", "2", "1", "Lift-off"])


def test_tomcat(pages):
    flags = ["--package", "tomcat10-common", "--package", "default-jre-headless", "--timeout", 300]
    for page in pages("tomcat", *flags):
        page.get_by_placeholder("Your name").fill("<Zoë>")
        page.keyboard.press("Enter")
        expect(page.locator("h1")).to_have_text("Hello, <Zoë>!")


@pytest.mark.parametrize(
    "script, cause",
    [
        ("echo 'no config'; exit 3", "no config"),
        ("exec python3 -m http.server 9000", "did not listen on port 8080"),
    ],
)
def test_a_server_that_never_listens_fails_its_deploy(shared, script, cause):
    before = shared.children()
    archive = zipped({"bootstrap": f"#!/bin/sh\n{script}\n"})
    refused = shared.deploy("deaf", archive, port=8080)
    assert refused.status_code == 400 and cause in refused.text, refused.text
    assert not list(shared.home.glob("functions/deaf/*")) and set(shared.children()) <= set(before)


def test_a_server_needs_no_sample_and_may_write_to_its_scratch(shared, tmp_path):
    script = "#!/bin/sh\necho hi >/var/task/made\nexec python3 -m http.server --bind :: $PORT\n"
    folder = written(tmp_path, {"bootstrap*": script})
    shared.local("deploy", "files", folder, "--port", 80, "--scratch", "/", *FLAGS)
    assert shared.call("GET", "/fn/files/made").text == "hi\n"
    assert shared.call("GET", "/fn/files/made", None).status_code == 401


DIES_IN_A_HOOK = """
import http.server, os, time
from snapshot_restore_py import register_after_restore

register_after_restore(lambda: time.sleep(1) or os._exit(7))
address = ("127.0.0.1", int(os.environ["PORT"]))
http.server.HTTPServer(address, http.server.SimpleHTTPRequestHandler).serve_forever()
"""


def test_a_server_that_dies_in_a_hook_is_named_and_not_waited_for(shared):
    files = {"bootstrap": "#!/bin/sh\nexec python3 server.py\n", "server.py": DIES_IN_A_HOOK}
    refused = shared.deploy("hooked", zipped(files), [{"path": "/"}], port=8080)
    assert refused.status_code == 400 and "exited with status 7" in refused.text, refused.text
