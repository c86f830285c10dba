"""Guests' networks. The daemon and every listener live in namespaces that the test makes.

guest -- host (the daemon) ---- outside
"""

import json
import os
import signal
import subprocess
import sys
import zlib

import pytest
from harness import FLAGS, ROOT, TOKEN, WORKER, eventually, run

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")

HOST, OUTSIDE = "203.0.113.1", "203.0.113.2"
LINK_LOCAL, ALLOWED_LINK_LOCAL = "169.254.77.1", "169.254.77.2"
REFUSED = "ConnectionRefusedError"

# Tells each client the address that it came from.
LISTENER = """
import socket, sys
server = socket.create_server(("0.0.0.0", int(sys.argv[1])))
print(flush=True)
while True:
    connection, (address, _) = server.accept()
    connection.sendall(address.encode())
    connection.close()
"""

# Answers every question with 192.0.2.53.
NAME_SERVER = """
import socket
server = socket.socket(type=socket.SOCK_DGRAM)
server.bind(("0.0.0.0", 53))
print(flush=True)
while True:
    question, client = server.recvfrom(512)
    header, record = bytes.fromhex("81800001000100000000"), "c00c00010001000000000004c0000235"
    server.sendto(question[:2] + header + question[12:] + bytes.fromhex(record), client)
"""


def inside(pid):
    return ["nsenter", "--target", str(pid), "--net"]


@pytest.fixture
def spawn():
    """Starts a process, and waits for its first line."""
    processes = []

    def start(*command):
        processes.append(subprocess.Popen(command, stdout=subprocess.PIPE))
        assert processes[-1].stdout.readline()
        return processes[-1].pid

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.fixture
def world(spawn, tmp_path):
    """The command prefixes that enter the host and the outside."""
    holder = ["unshare", "--net", "--mount", "sh", "-c", "echo; exec sleep 900"]
    host_pid, outside_pid = spawn(*holder), spawn(*holder)
    host, outside = [*inside(host_pid), "--mount"], inside(outside_pid)
    (tmp_path / "resolv.conf").write_text(f"nameserver {OUTSIDE}\n")
    run(*host, "mount", "--bind", tmp_path / "resolv.conf", "/etc/resolv.conf")
    run(*host, "sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward")
    near = f"""link add wan type veth peer name wan netns {outside_pid}
        link set lo up
        link set wan up
        address add {HOST}/24 dev wan
        route add 169.254.77.0/24 via {OUTSIDE}"""
    run(*host, "ip", "-batch", "-", input=near)
    far = [f"address add {a}/24 dev wan" for a in [OUTSIDE, LINK_LOCAL, ALLOWED_LINK_LOCAL]]
    run(*outside, "ip", "-batch", "-", input="\n".join(["link set wan up", *far]))
    return host, outside


def invoke(daemon, name, event):
    (file := daemon.home.parent / "event.json").write_text(json.dumps(event))
    return json.loads(daemon.cli("invoke", name, "--event", file).stdout)


def links(host):
    """The host's address on each guest's link."""
    devices = json.loads(run(*host, "ip", "-json", "-4", "address").stdout)
    return [d["addr_info"][0]["local"] for d in devices if d.get("ifname", "").startswith("qthaw")]


def test_guests_get_out_and_reach_nothing_else(world, spawn, serve):
    host, outside = world
    for place, port in [(outside, 7000), (host, 7000), (host, 7001)]:
        spawn(*place, sys.executable, "-c", LISTENER, str(port))
    spawn(*outside, sys.executable, "-c", NAME_SERVER)
    daemon = serve(prefix=host)
    daemon.stop()
    daemon.address = "0.0.0.0:9480"
    daemon.start()
    daemon.url = "http://127.0.0.1:9480"

    def reach(*targets, name="online"):
        return invoke(daemon, name, {"reach": targets})["reached"]

    allow = [f"{HOST}:7001", ALLOWED_LINK_LOCAL, "198.18.0.0/15"]
    flags = ["--network", "--fresh", *(f"--allow={entry}" for entry in allow)]
    daemon.cli("deploy", "online", WORKER, *FLAGS, *flags)
    assert reach((OUTSIDE, 7000), name="worker") == ["OSError"]

    # The outside has no route to the guests, so each answer proves the NAT.
    for _ in range(3):
        assert reach((OUTSIDE, 7000)) == [HOST]
    # It has no samples, and no event may run twice, so the first two were themselves recorded.
    assert json.loads(daemon.cli("inspect", "online", "--json").stdout)["profile"]["runs"] == 3
    counters = run(*outside, "cat", "/proc/net/snmp").stdout.split("\n")
    names, values = (line.split() for line in counters if line.startswith("Tcp:"))
    assert values[names.index("RetransSegs")] == "0"
    assert invoke(daemon, "online", {"resolve": "name.test"})["resolved"] == "192.0.2.53"

    assert reach((LINK_LOCAL, 7000), (ALLOWED_LINK_LOCAL, 7000)) == [REFUSED, HOST]
    *closed, opened = reach((HOST, 9480), (HOST, 7000), ("198.19.0.1", 9480), (HOST, 7001))
    assert closed == [REFUSED] * 3 and opened.startswith("198.18.")

    # A neighbour whose own rules are gone, with a listener on its addresses.
    eventually(lambda: len(links(host)) == 1 and len(daemon.children()) == 3)
    earlier = daemon.children()
    curl = ["curl", "--fail", "--noproxy", "*", "--oauth2-bearer", TOKEN, f"{daemon.url}/v1/vms"]
    run(*host, *curl, "--data", '{"function": "online"}')
    (neighbour,) = (inside(pid) for pid in daemon.children() if pid not in earlier)
    run(*neighbour, "nft", "flush", "chain", "ip", "guest", "input")
    spawn(*neighbour, sys.executable, "-c", LISTENER, "7000")
    route = json.loads(run(*neighbour, "ip", "-json", "route", "get", OUTSIDE).stdout)[0]
    probe = f"import socket; socket.create_connection(('{route['prefsrc']}', 7000), 1)"
    run(*neighbour, "ip", "link", "set", "lo", "up")
    run(*neighbour, sys.executable, "-c", probe)
    assert reach((route["prefsrc"], 7000), (route["gateway"], 9480)) == [REFUSED] * 2

    # Reloading the host's firewall does not open the host to a guest that is running.
    vm = json.loads(run(*host, *curl, "--data", '{"function": "online"}').stdout)["id"]
    eventually(lambda: len(links(host)) == 3)
    run(*host, "nft", "flush", "ruleset")
    curl[-1] += f"/{vm}/invoke"
    answer = run(*host, *curl, "--data", json.dumps({"reach": [[HOST, 7000]]})).stdout
    assert json.loads(answer)["reached"] == [REFUSED]


def test_the_redis_example_and_what_a_crash_leaves(world, spawn, serve, tmp_path):
    host, _ = world
    example = ROOT / "examples/redis"
    run(sys.executable, "-m", "pip", "download", "-r", example / "requirements.txt", "-d", tmp_path)
    server = ["redis-server", "--bind", HOST, "--protected-mode", "no", "--save", ""]
    spawn(*host, *server, "--loglevel", "warning", "--dir", str(tmp_path))
    redis = [*host, "redis-cli", "-h", HOST]
    eventually(lambda: run(*redis, "set", "report", "cold " * 1000, check=False).stdout == "OK\n")

    daemon = serve(prefix=host, env={"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(tmp_path)})
    flags = ["--network", "--allow", f"{HOST}:6379", "--env", f"REDIS_URL=redis://{HOST}"]
    daemon.cli("deploy", "redis", example, *FLAGS, *flags, "--event", example / "sample.json")
    sizes = json.loads(daemon.cli("invoke", "redis", "--event", example / "event.json").stdout)
    stored = subprocess.check_output([*redis, "--raw", "get", "report.z"])[:-1]
    assert zlib.decompress(stored) == b"cold " * 1000
    assert sizes == {"input_bytes": 5000, "output_bytes": len(stored)}

    assert links(host)
    daemon.stop(signal.SIGKILL)
    eventually(lambda: not links(host), 30)
    daemon.start()
    run(*host, "sh", "-c", "echo 0 >/proc/sys/net/ipv4/ip_forward")
    assert "needs IP forwarding" in daemon.cli("invoke", "redis", check=False).stderr
