"""Public apps, unchanged, in a real browser. Their code is fetched. `scripts/test volumes`."""

import json
import os
import signal
import sys

import pytest
from browser import chromium
from harness import VMM, run, written
from playwright.sync_api import expect

expect.set_options(timeout=120_000)

DJANGO = "django==5.2.*"
FLAGS = ["--port", 8000, "--public", "--timeout", 300, "--vmm", VMM, "--volume-size", 128]


def pause(daemon, name):
    """The browser may still have a request open."""
    while daemon.children():
        daemon.ok("POST", f"/v1/functions/{name}/evict")


def crash(daemon):
    daemon.stop(signal.SIGKILL)
    daemon.start()


@pytest.fixture
def page():
    with chromium() as browser:
        page = browser.new_context(http_credentials={"username": "me", "password": "pw"}).new_page()
        page.set_default_timeout(300_000)
        yield page


def test_django_with_sqlite(shared, page, tmp_path):
    tools, site = tmp_path / "tools", tmp_path / "site"
    run(sys.executable, "-m", "pip", "install", "--quiet", "--target", tools, DJANGO)
    env = os.environ | {"PYTHONPATH": str(tools), "DJANGO_SUPERUSER_PASSWORD": "pw"}
    start = "web: gunicorn --timeout 120 mysite.wsgi\n"
    written(site, {"requirements.txt": f"{DJANGO}\ngunicorn\n", "Procfile": start})
    run(sys.executable, "-m", "django", "startproject", "mysite", site, env=env)
    for step in ["migrate", "createsuperuser --no-input --username me --email me@example.org"]:
        run(sys.executable, "manage.py", *step.split(), cwd=site, env=env)
    deploy = ["deploy", "django", site, *FLAGS, "--volume", "."]
    shared.cli(*deploy)
    url = shared.boto().create_function_url_config(FunctionName="django", AuthType="NONE")

    page.goto(url["FunctionUrl"] + "admin")
    page.get_by_label("Username").fill("me")
    page.get_by_label("Password").fill("pw")
    page.keyboard.press("Enter")
    expect(page.locator("#content h1")).to_have_text("Site administration")

    mishaps = [lambda: pause(shared, "django"), lambda: crash(shared), lambda: shared.cli(*deploy)]
    for number, mishap in enumerate(mishaps):
        page.locator("a[href='/admin/auth/group/add/']").first.click()
        page.get_by_label("Name:").fill(f"group {number}")
        page.get_by_role("button", name="Save", exact=True).click()
        expect(page.locator(".success")).to_contain_text("added successfully")
        mishap()
        page.reload()
        expect(page.locator("#result_list tbody tr")).to_have_count(number + 1)
    assert "WORKER TIMEOUT" not in shared.log_file.read_text()


def test_tiddlywiki(shared, page, tmp_path):
    scripts = {
        "prestart": "test -e wiki/tiddlywiki.info || tiddlywiki wiki --init server",
        "start": "tiddlywiki wiki --listen port=$PORT username=me password=pw",
    }
    package = {"dependencies": {"tiddlywiki": "5.3.8"}, "scripts": scripts}
    folder = written(tmp_path, {"package.json": json.dumps(package)})
    shared.cli("deploy", "wiki", folder, *FLAGS, "--volume", "wiki")

    page.goto(shared.url.replace("127.0.0.1", "wiki.fn.localhost"))
    page.get_by_role("button", name="new tiddler").first.click()
    page.locator("input.tc-titlebar").fill("Kept")
    with page.expect_response(lambda it: it.url.endswith("/tiddlers/Kept") and it.ok):
        page.locator("button[title^='Confirm changes']").click()
    url = page.url.partition("#")[0]
    for mishap, start in [
        (lambda: pause(shared, "wiki"), "restore"),
        (lambda: crash(shared), "boot"),
    ]:
        page.goto("about:blank")
        mishap()
        assert page.goto(f"{url}#Kept").headers["x-quickthaw-start"] == start
        expect(page.locator(".tc-tiddler-exists[data-tiddler-title=Kept]")).to_be_visible()
        if start == "restore":
            # It writes a tiddler to its file a moment after it has answered.
            shared.cli("volume", "export", "wiki", "--files", tmp_path / "files.tar")
            assert "wiki/tiddlers/Kept.tid" in run("tar", "-tf", tmp_path / "files.tar").stdout
