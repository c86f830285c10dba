"""Volumes under bad input, and the commands that manage them. `scripts/test volumes`."""

import contextlib
import fcntl
import json
import os
import signal
import socket
import struct
import sys
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from conftest import new_home
from harness import BINARY, FUNCTIONS, Daemon, environment, eventually, run, written, zipped
from notes import FLAGS, Notes
from test_network import OUTSIDE, spawn, world  # noqa: F401

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


@pytest.fixture(scope="module")
def template():
    for home in new_home():
        daemon = Daemon(home, {})
        Notes(daemon).deploy("one", "--stop-timeout", 3, "--requests-per-guest", 2)
        daemon.stop()
        yield home


@pytest.fixture
def home(template):
    for home in new_home():
        run("cp", "-al", template / "functions", home)
        run("cp", "-a", template / "volumes", home)
        yield home


@pytest.fixture
def notes(daemon):
    return Notes(daemon)


@contextlib.contextmanager
def mounted(image, home):
    """Puts the store's functions and volumes on the file system in `image`."""
    (point := home.parent / "mount").mkdir(exist_ok=True)
    run("mount", "-o", "loop", image, point)
    try:
        for name in ["functions", "volumes"]:
            if not (home / name).is_symlink():
                run("mv", home / name, point)
                (home / name).symlink_to(point / name)
        yield point
    finally:
        run("umount", "--lazy", point)


@pytest.fixture
def disk(home):
    run("mke2fs", "-q", "-t", "ext4", "-m", 0, image := home.parent / "host.img", "2G")
    return image


def test_a_full_volume_is_named_and_can_grow(notes):
    notes.ask("add/1")
    assert "No space left" in notes.call("fill/100").text
    assert "quickthaw volume grow" in notes.log()
    notes.daemon.cli("volume", "grow", "notes", 256)
    assert "cannot shrink" in notes.daemon.cli("volume", "grow", "notes", 64, check=False).stderr
    notes.ask("fill/150", start="boot")
    notes.deploy("two", volume=["--volume", ".", "--volume", "/opt/data", "--volume-size", 400])
    notes.ask("fill/300", start="boot")
    assert notes.ask("numbers")["database"] == [1]


@needs_root
def test_on_a_full_host_a_server_writes_on_and_is_shut_down_in_place_of_a_pause(home, disk):
    with mounted(disk, home) as point:
        notes = Notes(daemon := Daemon(home, {}))
        try:
            notes.ask("remember/a")
            run("dd", "if=/dev/zero", f"of={point}/filler", "bs=4M", check=False)
            notes.ask("fill/30")
            notes.ask("add/1")
            notes.evict()
            assert "cannot be paused" in notes.log() and "No space left" in notes.log()
            assert "no room" in daemon.cli("volume", "grow", "notes", 999, check=False).stderr
            assert notes.ask(start="boot")["flushed"] == ["a"]
            assert notes.ask("numbers")["database"] == [1]
        finally:
            assert daemon.stop() == 0


def cut_power(point):
    """What has not reached the loop device is lost, the journal's tail too."""
    shutdown, without_flush = 0x8004587D, 2
    descriptor = os.open(point, os.O_RDONLY)
    fcntl.ioctl(descriptor, shutdown, struct.pack("I", without_flush))
    os.close(descriptor)


@needs_root
def test_a_power_cut_keeps_a_finished_pause_and_never_brings_an_earlier_one_back(home, disk):
    runs = []
    for number, (start, pauses) in enumerate([("boot", True), ("restore", False), ("boot", False)]):
        with mounted(disk, home) as point:
            run("sync", "--file-system", point)
            notes = Notes(daemon := Daemon(home, {}))
            try:
                assert notes.ask("numbers", start=start)["file"] == [*range(number)]
                runs.append(notes.ask()["run"])
                notes.ask(f"add/{number}")
                if pauses:
                    notes.evict()
                cut_power(point)
            finally:
                daemon.stop(signal.SIGKILL)
        eventually(lambda: not run("losetup", "--associated", disk).stdout)
    assert runs[0] == runs[1] != runs[2]


# Tells each client how many there have been.
COUNTER = """
import itertools, socket
server = socket.create_server(("0.0.0.0", 7000))
print(flush=True)
for count in itertools.count(1):
    server.accept()[0].sendall(b"%d" % count)
"""


@needs_root
def test_the_recording_of_a_pause_reaches_no_other_host(world, spawn, home):  # noqa: F811
    host, outside = world
    spawn(*outside, sys.executable, "-c", COUNTER)
    options = {"env": environment(home), "input": json.dumps({"path": f"/reach/{OUTSIDE}"})}
    flags = [*FLAGS, "--network", "--volume", ".", "--env", "DATA=."]
    run(*host, BINARY, "deploy", "online", FUNCTIONS / "notes", *flags, **options)
    for count in ["1", "2", "3"]:
        invoked = run(*host, BINARY, "invoke", "online", "--event", "-", **options)
        assert json.loads(json.loads(invoked.stdout)["body"]) == count
        assert (home / "volumes/online/paused/derived/profile").exists()


@pytest.mark.parametrize("name", ["paused/memory", "paused/state", "paused.json", "disk.img"])
def test_a_damaged_pause_is_named_and_the_server_starts_from_its_disk(notes, name):
    notes.ask("add/1")
    notes.evict()
    with (notes.volume / name).open("r+b") as file:
        # On the disk, that is before the file system. It only shows that someone has written.
        file.write(b"damage")
    assert notes.ask("numbers", start="boot")["database"] == [1]
    assert "memory is lost, and its disk is kept" in notes.log()


def test_a_server_that_ignores_sigterm_or_exits_loses_no_file(notes):
    notes.ask("add/1")
    assert notes.call("exit").status_code == 502
    notes.ask("deafen", start="boot")
    notes.daemon.cli("volume", "grow", "notes", 65)
    assert "--stop-timeout" in notes.log()
    assert notes.ask("numbers", start="boot")["database"] == [1]


def test_requests_wait_out_a_pause_and_a_full_guest(serve):
    notes = Notes(serve(keep_alive_seconds=0))
    first_run = notes.ask()["run"]
    for stage in ["draft", "paused.json", "draft/seals"]:
        eventually(
            lambda stage=stage: (notes.volume / stage).exists() or not notes.daemon.children()
        )
        assert notes.ask(start="restore")["run"] == first_run
    with ThreadPoolExecutor(4) as threads:
        began = time.monotonic()
        assert set(threads.map(lambda _: notes.ask("sleep/1"), range(4))) == {first_run}
        assert time.monotonic() - began >= 2


def test_a_stop_of_the_daemon_pauses_and_a_rollback_takes_the_volume_over(notes):
    first_run = notes.ask()["run"]
    notes.ask("remember/a")
    assert notes.daemon.stop() == 0
    notes.daemon.start()
    assert notes.ask(start="restore")["run"] == first_run
    with ThreadPoolExecutor(1) as thread:
        notes.deploy("two")
        notes.ask("remember/b")
        slow = thread.submit(notes.ask, "sleep/3")
        time.sleep(1)
        notes.daemon.cli("rollback", "notes")
        after = notes.ask()
        assert slow.done() and slow.result() != after["run"]
    assert (after["code"], after["flushed"]) == (["one"], ["a", "b"])
    for route, body in [("vms", {"function": "notes"}), ("functions/notes/record", {})]:
        assert "no clones" in notes.daemon.call("POST", f"/v1/{route}", json=body).text


@pytest.mark.parametrize("way", ["cli", "local"])
def test_a_volume_is_copied_out_and_in_and_outlasts_its_function(notes, tmp_path, way):
    command = getattr(notes.daemon, way)
    notes.ask("add/1")
    command("volume", "export", "notes", backup := tmp_path / "backup.tar")
    notes.ask("add/2", start="restore")
    assert "--replace" in command("volume", "import", "notes", backup, check=False).stderr
    (cut := tmp_path / "cut.tar").write_bytes(backup.read_bytes()[:100_000])
    assert command("volume", "import", "notes", cut, "--replace", check=False).returncode == 1
    assert notes.ask("numbers")["database"] == [1, 2]
    command("volume", "import", "notes", backup, "--replace")
    assert notes.ask("numbers", start="boot")["database"] == [1]

    folder = written(tmp_path / "files", {"a b/c": "imported"})
    command("volume", "import", "notes", folder, "--to", "/opt/data", "--replace")
    notes.ask("remember/a")
    notes.evict()
    command("delete", "notes")
    command("volume", "export", "notes", "--files", tmp_path / "files.tar")
    with tarfile.open(tmp_path / "files.tar") as files:
        assert files.extractfile("opt/data/a b/c").read() == b"imported"
        assert files.extractfile("opt/data/flushed").read() == b"\na"
    listed = json.loads(command("volume", "list", "--json").stdout)
    assert listed == [{"name": "notes", "size_mib": 64, "paused_bytes": None}]
    notes.deploy("two")
    assert notes.ask()["flushed"] == ["a"]
    command("delete", "notes", "--volume")
    assert not notes.volume.exists()


@pytest.mark.parametrize(
    "flags, cause",
    [
        (["--volume", "/usr"], "/usr cannot be on a volume"),
        (["--volume", "/tmp/data"], "/tmp/data cannot be on a volume"),
        (["--volume", "/node_modules"], "/node_modules writable"),
        (["--volume", "code"], "it is a file"),
        (["--volume", "data", "--fresh"], "has one guest"),
        (["--volume", "/opt/data", "--volume-size", 1 << 20], "no room"),
        ([], "--volume PATH to keep what it writes there, or with --scratch"),
    ],
)
def test_a_deploy_that_cannot_work_says_why_and_leaves_nothing(notes, flags, cause):
    other = Notes(notes.daemon, "other")
    refused = other.deploy("one", volume=flags, check=False)
    assert refused.returncode == 1 and cause in refused.stderr, refused.stderr
    assert [it["name"] for it in notes.daemon.ok("GET", "/v1/volumes")] == ["notes"]
    assert notes.daemon.call("GET", "/v1/functions/other").status_code == 404


def test_a_fleet_refuses_a_volume_before_it_asks_its_bucket(home):
    keys = {"AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "b", "AWS_REGION": "us-east-1"}
    with socket.create_server(("127.0.0.1", 0)) as bucket:
        keys["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{bucket.getsockname()[1]}"
        env = environment(home, QUICKTHAW_STORE="s3://bucket", **keys)
        deploy = ["deploy", "a", FUNCTIONS / "notes", *FLAGS, "--volume", "."]
        for arguments in [deploy, ["volume", "list"]]:
            refused = run(BINARY, *arguments, env=env, check=False, timeout=30)
            assert "a fleet cannot keep a volume" in refused.stderr


def test_an_images_volume_lasts(shared, tmp_path):
    files = {"bin/busybox*": Path("/bin/busybox").read_bytes(), "data/starts": "0"}
    root, image = written(tmp_path / "root", files), f"{tmp_path / 'image'}:1"
    (root / "bin/sh").symlink_to("busybox")
    run("umoci", "init", "--layout", tmp_path / "image")
    run("umoci", "new", "--image", image)
    run("umoci", "insert", "--rootless", "--image", image, root, "/")
    run("umoci", "config", "--image", image, "--config.volume=/data", "--config.volume=/tmp")
    command = "echo -n + >>/data/starts && exec busybox httpd -f -p $PORT -h /data"
    for expected in ["0+", "0++"]:
        shared.cli("deploy", "boxed", tmp_path / "image", *FLAGS, "--command", command)
        assert shared.call("GET", "/fn/boxed/starts").text == expected
    assert shared.ok("GET", "/v1/functions/boxed")["volumes"] == ["/data"]


def test_every_process_behind_a_shell_gets_sigterm(shared):
    files = {"server.py": (FUNCTIONS / "site/server.py").read_text()}
    options = {"port": 8080, "command": "python3 server.py; echo never"}
    assert shared.deploy("shell", zipped(files), **options).ok
    shared.call("GET", "/fn/shell/nothing")
    shared.ok("POST", "/v1/functions/shell/evict")
    assert shared.logs("shell").endswith("GOT SIGTERM\nFLUSHED\n")
