"""Runs the commands of each page of the manual, in order, in one shell. `scripts/test docs`."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import pytest
import store
from conftest import new_home
from harness import BINARY, ROOT, environment
from manual import PAGES, script

# These are suites and benchmarks of their own.
ELSEWHERE = ("scripts/", "bench/", "cargo test", "sudo kernel/")
FIRECRACKER = os.environ.get("FIRECRACKER") or shutil.which("firecracker")
# What an orchestrator would do with the Firecracker that it has started.
ORCHESTRATOR = " &\nsleep 2; curl --fail --unix-socket api.sock http://localhost/version; kill $!"


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


@pytest.fixture
def places(request, tmp_path):
    """What stands for the reader's own hosts and keys."""
    daemon = free_address()
    places = {"quickthaw serve &": f"quickthaw serve --listen {daemon} &", "127.0.0.1:9480": daemon}
    places["--api-sock api.sock"] = "--api-sock api.sock" + ORCHESTRATOR
    places["/tmp/wordcount"] = str(tmp_path / "wordcount")
    if request.node.callspec.params["page"] != "fleet":
        yield places
        return
    with store.running(tmp_path / "s3") as s3:
        own = store.variables(s3.port, "production")
        yield {
            "0.0.0.0:9480 &": f"{daemon} & sleep 2",
            "balancer:9400": daemon,
            "s3://functions/production": own["QUICKTHAW_STORE"],
            "https://s3.internal": own["AWS_ENDPOINT_URL"],
            "=KEY_ID ": f"={own['AWS_ACCESS_KEY_ID']} ",
            "=KEY ": f"={own['AWS_SECRET_ACCESS_KEY']} ",
        }


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(not line.startswith(ELSEWHERE) for line in script(page))]
)
def test_the_page_works_as_printed(page, places, tmp_path):
    text = "\n".join(line for line in script(page) if not line.startswith(ELSEWHERE))
    if "firecracker" in text and not FIRECRACKER:
        pytest.skip("needs Firecracker")
    if "./restore-and-request" in text:
        if not os.access("/dev/kvm", os.R_OK | os.W_OK):
            pytest.skip("needs /dev/kvm")
        shutil.copy(Path(__file__).with_name("restore-and-request"), tmp_path)
        text = f"./restore-and-request create\n{text}"
    for placeholder, own in places.items():
        text = text.replace(placeholder, own)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    folders = [Path(program).parent for program in [BINARY, FIRECRACKER] if program]
    path = os.pathsep.join([*map(str, folders), os.environ["PATH"]])
    for home in new_home():
        variables = environment(home, PATH=path)
        command = ["bash", "-euxo", "pipefail", "-c", text.replace("curl ", "curl --fail ")]
        shell = subprocess.Popen(command, cwd=tmp_path, env=variables, start_new_session=True)
        try:
            assert shell.wait(1200) == 0
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
