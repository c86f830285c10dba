"""Nothing opens and nothing vanishes unasked: not by a deletion, a rollback, damage or a repair."""

import contextlib
import http.client
import itertools
import os
import shutil
import socket

import pytest
from harness import BINARY, FLAGS, WORKER, Daemon, environment, eventually, run

NAMED = {"FunctionName": "worker"}
HEAD_LIMIT = 64 << 10


def deploy(daemon, *flags):
    """Without the daemon, into its store."""
    return daemon.local("deploy", "worker", WORKER, *FLAGS, *flags)


def is_open(daemon, address="worker"):
    status = daemon.call("GET", f"/fn/{address}/", None).status_code
    assert status in (200, 401)
    return status == 200


def damage(path):
    # The file is a hard link into the template.
    path.unlink()
    path.write_text('{"format": 1, "curr')


def test_only_a_public_deploy_opens_a_url_that_was_closed(daemon):
    client = daemon.boto()
    deploy(daemon, "--public")
    assert is_open(daemon)
    client.create_function_url_config(**NAMED, AuthType="AWS_IAM")
    assert not is_open(daemon)
    client.delete_function_url_config(**NAMED)
    assert not is_open(daemon)

    # An update takes the flag over from the version before it.
    client.update_function_configuration(**NAMED, Description="another")
    client.get_waiter("function_updated_v2").wait(**NAMED)
    assert not is_open(daemon)
    assert "stays closed" in daemon.cli("rollback", "worker").stderr
    assert not is_open(daemon)
    deploy(daemon, "--public")
    assert is_open(daemon)


def test_a_missing_folder_costs_only_its_version(serve):
    daemon = serve()
    client, folder = daemon.boto(), daemon.home / "functions/worker"
    daemon.cli("deploy", "worker", WORKER, *FLAGS, "--public")
    assert client.publish_version(**NAMED)["Version"] == "2"
    arn = client.get_function_configuration(**NAMED)["FunctionArn"]
    client.create_alias(**NAMED, Name="live", FunctionVersion="2")
    client.tag_resource(Resource=arn, Tags={"team": "a"})
    client.put_function_concurrency(**NAMED, ReservedConcurrentExecutions=7)
    client.create_function_url_config(**NAMED, AuthType="AWS_IAM")
    shutil.rmtree(folder / "1")

    def assert_all_is_kept():
        assert daemon.invoke({"echo": 7}, "worker:live").json()["echo"] == 7
        assert client.list_tags(Resource=arn)["Tags"] == {"team": "a"}
        assert client.get_function_concurrency(**NAMED)["ReservedConcurrentExecutions"] == 7
        listed = client.list_versions_by_function(**NAMED)["Versions"]
        assert "2" in [version["Version"] for version in listed]
        assert not is_open(daemon)

    for _ in range(2):
        deploy(daemon, "--public")
        assert_all_is_kept()
    damage(folder / "head.json")
    assert_all_is_kept()


def test_a_function_whose_head_is_lost_is_closed_until_it_is_repaired(daemon):
    deploy(daemon, "--public")
    for path in (daemon.home / "functions/worker").glob("head*"):
        damage(path)
    assert not is_open(daemon)
    assert "quickthaw repair worker" in daemon.invoke({}).text
    assert "quickthaw repair worker" in daemon.local("list").stderr

    assert "version 2" in daemon.cli("repair", "worker").stderr
    assert daemon.ok("GET", "/v1/functions/worker")["versions"] == [1, 2]
    assert daemon.invoke({"echo": 7}).json()["echo"] == 7 and not is_open(daemon)
    assert daemon.local("list").stderr == ""


def test_a_deploy_is_rolled_back_without_a_daemon(home):
    def local(*arguments):
        return run(BINARY, *arguments, env=environment(home))

    assert "--env TAG" in local("deploy", "worker", WORKER, *FLAGS).stderr
    assert local("rollback", "worker").stderr == "worker is now at version 1\n"
    assert '"tag": "1"' in local("invoke", "worker").stdout


@pytest.mark.skipif(os.geteuid() != 0, reason="it needs root, to mount a file system")
def test_a_function_is_deleted_on_a_full_disk(template, tmp_path):
    disk, image = tmp_path / "disk", tmp_path / "disk.img"
    disk.mkdir()
    run("mkfs.ext4", "-q", "-m", "0", image, "2G")
    run("mount", "-o", "loop", image, disk)

    def fill():
        with open(disk / "filler", "ab", buffering=0) as filler:
            for size in [1 << 26, 1 << 20, 1 << 10]:
                with contextlib.suppress(OSError):
                    while True:
                        os.posix_fallocate(filler.fileno(), filler.seek(0, os.SEEK_END), size)
        with pytest.raises(OSError, match="No space"):
            (disk / "byte").write_text("x")

    with contextlib.ExitStack() as stack:
        stack.callback(run, "umount", disk)
        run("cp", "-a", "--sparse=always", template / "functions", disk)
        daemon = Daemon(disk, {})
        stack.callback(daemon.stop)
        for name, command in {"worker": daemon.cli, "single": daemon.local}.items():
            fill()
            command("delete", name)
            eventually(lambda name=name: not (disk / "functions" / name).exists(), 10)


@pytest.mark.parametrize("piece", [1000, 50_000, 1 << 20])
def test_a_requests_head_is_held_to_its_limit(serve, piece):
    daemon = serve(url_listen="127.0.0.1:0")

    def status(connection, path, size):
        head = f"GET {path} HTTP/1.1\r\nHost: a\r\nPad: ".ljust(size - 4, "x") + "\r\n\r\n"
        for start in range(0, size, piece):
            connection.sendall(head[start : start + piece].encode())
        answer = http.client.HTTPResponse(connection)
        answer.begin()
        answer.read()
        return answer.status

    too_large = [HEAD_LIMIT + 1, 100_000]
    for address in [daemon.address, daemon.logged("serving functions' URLs")[0]["address"]]:
        daemon.address = address
        for path, usual in [("/health", 200), ("/fn/worker/", 401)]:
            # Earlier requests on a connection leave the daemon's buffer at other sizes.
            for earlier, size in itertools.product([[], [100], [HEAD_LIMIT]], too_large):
                with daemon.connect("") as connection:
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    assert all(status(connection, path, it) == usual for it in earlier)
                    assert status(connection, path, size) == 431
