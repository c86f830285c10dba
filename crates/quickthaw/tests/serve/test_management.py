"""The management API, directly and through the command line."""

import json
import socket
import ssl
import sys
import threading

from harness import FLAGS, TOKEN, WORKER, run, zipped


def test_the_command_line_drives_a_remote_daemon(daemon, tmp_path):
    def tag():
        return json.loads(daemon.cli("invoke", "worker").stdout)["tag"]

    (event := tmp_path / "event.json").write_text('{"say": "hello \\u001b[31m"}')
    deployed = daemon.cli("deploy", "worker", WORKER, *FLAGS, "--env", "TAG=2", "--event", event)
    assert "Deployed worker version 2" in deployed.stderr
    assert tag() == "2" and daemon.invoke({}, "worker:1").json()["tag"] == "1"
    assert "hello \\u{1b}[31m\n" in daemon.cli("invoke", "worker", "--event", event).stderr
    assert daemon.cli("logs", "worker").stdout.endswith(" hello \\u{1b}[31m\n")

    assert daemon.cli("rollback", "worker").stderr == "worker is now at version 1\n"
    assert tag() == "1"
    assert "no version before 1" in daemon.cli("rollback", "worker", check=False).stderr
    daemon.cli("rollback", "worker", "2")
    details = daemon.cli("inspect", "worker", "--json", "--html", tmp_path / "map.html")
    assert json.loads(details.stdout)["environment"] == ["TAG"]
    assert "worker, version 2" in (tmp_path / "map.html").read_text()

    event.write_text('{"fail": "on purpose"}')
    failed = daemon.cli("invoke", "worker", "--event", event, check=False)
    assert (failed.returncode, failed.stdout) == (1, "")
    assert failed.stderr.endswith("error: the function failed: ValueError: on purpose\n")
    refused = daemon.cli("delete", "worker", check=False, QUICKTHAW_TOKEN="wrong")
    assert refused.returncode == 1 and "secret is missing or wrong" in refused.stderr
    daemon.cli("delete", "worker")
    assert [f["name"] for f in json.loads(daemon.cli("list", "--json").stdout)] == ["single"]


def test_the_command_line_checks_a_tls_proxys_certificate(daemon, tmp_path):
    key, certificate = tmp_path / "key", tmp_path / "certificate"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    request += " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    run("openssl", *request.split(), "-keyout", key, "-out", certificate)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    listener = socket.create_server(("127.0.0.1", 0))

    def relay_one_request():
        with context.wrap_socket(listener.accept()[0], server_side=True) as client:
            with socket.create_connection(tuple(daemon.address.split(":"))) as upstream:
                upstream.sendall(client.recv(65536))
                client.sendall(upstream.recv(65536))
                client.recv(1)

    def relay():
        for _ in range(2):
            try:
                relay_one_request()
            except OSError:
                continue

    threading.Thread(target=relay, daemon=True).start()
    url = f"https://127.0.0.1:{listener.getsockname()[1]}"
    assert "certificate" in daemon.cli("list", check=False, QUICKTHAW_REMOTE=url).stderr
    trusting = daemon.cli("list", QUICKTHAW_REMOTE=url, SSL_CERT_FILE=str(certificate))
    assert "worker" in trusting.stdout
    listener.close()


def test_a_single_vm_is_booted_invoked_snapshotted_and_stopped(daemon):
    booted = daemon.ok("POST", "/v1/vms", json={"function": "worker", "boot": True})
    restored = daemon.ok("POST", "/v1/vms", json={"function": "worker"})
    assert (booted["start"], restored["start"]) == ("boot", "restore")
    path, other = (f"/v1/vms/{vm['id']}" for vm in [booted, restored])
    assert [daemon.ok("POST", f"{path}/invoke")["seen"] for _ in range(5)] == [1, 2, 3, 4, 5]

    assert daemon.ok("POST", f"{path}/snapshot")["versions"] == [1, 2]
    assert daemon.invoke({}).json()["seen"] == 6
    assert daemon.ok("GET", "/v1/vms") == [restored]

    assert (
        "X-Amz-Function-Error" in daemon.call("POST", f"{other}/invoke", json={"exit": 1}).headers
    )
    assert daemon.call("POST", f"{other}/invoke").status_code == 409
    daemon.ok("DELETE", other)
    assert daemon.call("DELETE", other).status_code == 404


def test_a_failed_deploy_says_why_and_changes_nothing(daemon):
    failed = daemon.deploy("worker", zipped({"app.py": "print('so far')\nimport absent"}))
    assert failed.status_code == 400
    assert "No module named 'absent'" in failed.text and "| so far" in failed.text
    assert "unknown field `memory`" in daemon.deploy("worker", b"", memory=1).text
    assert "must be from 128" in daemon.deploy("worker", b"", memory_mib=1).text
    assert daemon.ok("GET", "/v1/functions/worker")["versions"] == [1]
    assert not (daemon.home / "functions/worker/2").exists()


def test_schemathesis_finds_nothing(daemon, tmp_path):
    # Half of the requests name a function that exists, so that they get past the 404.
    (tmp_path / "schemathesis.toml").write_text(
        '[dictionaries.names]\nvalues = ["worker"]\n[parameters]\n'
        + "".join(
            f'"path.{name}" = {{ dictionary = "names", probability = 0.5 }}\n'
            for name in ["name", "FunctionName"]
        )
    )
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{daemon.url}/openapi.json"]
    command += ["--header", f"Authorization: Bearer {TOKEN}", "--max-examples", "10"]
    command += ["--generation-deterministic", "--request-timeout", "120", "--no-color"]
    # The stateful phase would boot and snapshot VMs for minutes.
    command += ["--phases", "coverage,fuzzing"]
    # A schema cannot say what makes an archive, an ARN or a client context valid.
    command += ["--exclude-checks", "positive_data_acceptance"]
    # One of these would remove the function, and the other takes seconds for each valid request.
    apart = "^(delete|record)$"
    # Their schema says nothing of their fields. test_life_cycle.py covers them.
    loose = ["--exclude-tag", "life-cycle", "--exclude-tag", "url"]
    run(*command, "--exclude-operation-id-regex", apart, *loose, cwd=tmp_path)
    assert daemon.metric("invocations_total") > 0
    daemon.ok("DELETE", "/v1/functions/worker")
    run(*command, "--include-operation-id-regex", apart, cwd=tmp_path)
