"""Named snapshots in a real bucket, with real Firecrackers. `scripts/test sandboxes` runs these."""

import contextlib
import hashlib
import json
import os
import random
import select
import socket
import struct
import subprocess
import time
from pathlib import Path

import pytest
import store
from harness import eventually
from orchestrator import Vm
from proxy import Proxy

QUICKTHAW = os.environ["QUICKTHAW_TEST_BINARY"]
IMAGE, MEMORY_MIB, DATA_MIB = 4 << 20, 128, 48


class Host:
    """An empty home, behind a proxy of its own."""

    def __init__(self, folder, s3, prefix):
        folder.mkdir()
        self.folder, self.proxy = folder, Proxy(s3.port)
        self.variables = store.variables(self.proxy.server_address[1], prefix)
        self.variables |= {"QUICKTHAW_HOME": str(folder / "home"), "QUICKTHAW_STORE_TIMEOUT": "60"}

    def run(self, *arguments):
        command = [QUICKTHAW, "snapshot", *map(str, arguments)]
        return subprocess.run(
            command, env=os.environ | self.variables, capture_output=True, text=True
        )

    def ok(self, *arguments):
        done = self.run(*arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def save(self, name):
        return json.loads(self.ok("save", name, "--api-sock", self.folder / "api.sock", "--json"))

    def resume(self, name, *options):
        self.ok("checkout", name, self.folder)
        settings = [f"{name}={value}" for name, value in self.variables.items()]
        report = ["--report", str(self.folder / "report")]
        vm = Vm(
            self.folder, ["env", *settings, QUICKTHAW, "snapshot", "exec", *options, *report, "--"]
        )
        memory = {"backend_type": "File", "backend_path": "memory"}
        vm.call("PUT /snapshot/load", snapshot_path="state", mem_backend=memory, resume_vm=True)
        return vm

    def fetched(self):
        """The bytes of blobs since the last call."""
        requests, self.proxy.requests = self.proxy.requests, []
        return sum(it.size for it in requests if it.method == "GET" and "/blobs/" in it.path)


@pytest.fixture
def new_host(tmp_path, s3):
    prefix = f"sandboxes-{random.getrandbits(32)}"
    with contextlib.ExitStack() as proxies:

        def new(name):
            host = Host(tmp_path / name, s3, prefix)
            proxies.enter_context(host.proxy)
            return host

        new.objects = lambda: s3.objects(f"{prefix}/named/")
        yield new


def peek(vm, offset):
    return vm.ask(b"r" + struct.pack("<II", IMAGE + offset, 0))


@pytest.fixture
def origin(new_host):
    """It has learnt `template`, and has saved `sandbox`, which has written one word."""
    host = new_host("origin")
    example = Path(QUICKTHAW).parent / "examples/scattered"
    (host.folder / "kernel").write_bytes(subprocess.check_output([example, str(MEMORY_MIB)]))
    with Vm(host.folder) as vm:
        vm.call("PUT /machine-config", vcpu_count=1, mem_size_mib=MEMORY_MIB)
        vm.call("PUT /boot-source", kernel_image_path="kernel")
        vm.call("PUT /actions", action_type="InstanceStart")
        vm.ask(b"")
        vm.snapshot("vm.state", "vm.mem")
    with (host.folder / "vm.mem").open("r+b") as memory:
        memory.seek(IMAGE)
        memory.write(random.Random(1).randbytes(DATA_MIB << 20))
    files = ["--state", host.folder / "vm.state", "--memory", host.folder / "vm.mem"]
    host.ok("save", "template", *files)
    host.fetched()
    with host.resume("template", "--learn") as vm:
        vm.ask(b"w" + struct.pack("<II", IMAGE + 4096, 7))
        host.sample = vm.ask(b"0")
        assert host.save("sandbox")["changed_bytes"] < 64 << 10
    with host.resume("sandbox") as vm:
        host.everything = vm.ask(b"*")
    assert host.fetched() < 4096, "it has all that it has saved"
    return host


def test_an_empty_host_starts_on_the_loading_set_and_keeps_what_it_fetches(origin, new_host):
    host = new_host("empty")
    with host.resume("sandbox", "--learn") as vm:
        assert (vm.ask(b"0"), peek(vm, 4096)) == (origin.sample, 7)
        early = [it for it in host.proxy.requests if "/blobs/" in it.path]
        assert len(early) < 20 and sum(it.size for it in early) < DATA_MIB << 18
        assert vm.ask(b"*") == origin.everything
        before = new_host.objects()
        vm.ask(b"w" + struct.pack("<II", IMAGE + 8192, 8))
        assert host.save("sandbox")["generation"] == 2
        added = [it["Size"] for key, it in new_host.objects().items() if key not in before]
        assert sum(added) < 200 << 10
    assert host.fetched() < (DATA_MIB << 20) * 1.3

    with host.resume("sandbox", "--learn") as vm:
        assert [peek(vm, offset) for offset in [4096, 8192]] == [7, 8]
    assert host.fetched() == 0
    report = json.loads((host.folder / "report").read_text().splitlines()[-1])
    assert report["action"] == "loaded", "the profile has travelled"
    with origin.resume("sandbox") as vm:
        assert peek(vm, 8192) == 8


def test_a_vm_whose_bucket_fails_is_killed_and_one_that_cannot_be_saved_goes_on(
    origin, new_host, capfd
):
    host = new_host("empty")
    with host.resume("sandbox") as vm:
        vm.ask(b"0")
        host.proxy.rule = lambda _: "flip"
        vm.ask(b"*")
        assert os.waitid(os.P_PID, vm.process.pid, os.WEXITED | os.WNOWAIT).si_status == 9
    eventually(lambda: "so its VM was killed" in capfd.readouterr().err)

    with origin.resume("sandbox") as vm:
        origin.proxy.rule = lambda it: "throttle" if "/blobs/" in it.path else None
        refused = origin.run("save", "sandbox", "--api-sock", origin.folder / "api.sock")
        assert refused.returncode == 1 and "the store is unavailable" in refused.stderr
        origin.proxy.rule = lambda _: None
        vm.call("PATCH /vm", state="Resumed")
        assert vm.ask(b"*") == origin.everything


def test_a_vm_is_saved_whole_when_another_host_has_collected_its_parent(origin, new_host):
    other = new_host("other")
    with origin.resume("sandbox") as vm:
        for name in ["sandbox", "template"]:
            other.ok("delete", name)
        other.ok("prune")
        assert any(key.startswith("blobs/") for key in new_host.objects())
        other.ok("prune", "--grace", "0")
        assert not any(key.startswith("blobs/") for key in new_host.objects())
        assert vm.ask(b"0") == origin.sample
        assert origin.save("sandbox")["changed_bytes"] > DATA_MIB << 20
    other.variables["QUICKTHAW_ON_DEMAND"] = "0"
    with other.resume("sandbox") as vm:
        assert vm.ask(b"*") == origin.everything


def test_the_proxy_variables_are_honoured(new_host):
    host = new_host("host")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        host.variables["http_proxy"] = f"http://127.0.0.1:{listener.getsockname()[1]}"
        host.variables |= {"NO_PROXY": "127.0.0.1", "QUICKTHAW_STORE_TIMEOUT": "1"}
        host.ok("list")
        assert not select.select([listener], [], [], 0)[0]
        host.variables["NO_PROXY"] = "elsewhere.invalid"
        assert host.run("list").returncode == 1
        with listener.accept()[0] as connection:
            port = host.proxy.server_address[1]
            assert connection.recv(4096).startswith(f"CONNECT 127.0.0.1:{port} ".encode())


def test_the_example_creates_runs_forks_and_resumes_elsewhere(origin, new_host):
    examples = Path(__file__).parents[4] / "examples"

    def serve(host, lines):
        path = f"{Path(QUICKTHAW).parent}:{os.environ['PATH']}"
        command = [Path(QUICKTHAW).parent / "examples/sandboxes", examples / "sdk/firecracker", "."]
        pipe = subprocess.PIPE
        environment = os.environ | host.variables | {"PATH": path}
        with subprocess.Popen(
            command, cwd=host.folder, env=environment, stdin=pipe, stdout=pipe, stderr=pipe
        ) as service:
            answers = []
            for line in lines:
                os.write(service.stdin.fileno(), line + b"\n")
                assert service.stderr.readline() == b"ok\n"
                digits = []
                while line.startswith(b"run") and len(digits) < 8:
                    digits += [it & 15 for it in service.stdout.read1(1) if it >= 0xF0]
                answers += [int("".join(f"{it:x}" for it in digits), 16)] if digits else []
            return answers

    # The newline is the last byte of each request.
    address = struct.pack("<I", IMAGE)
    write, read = b"w" + address + b"\1\2\3", b"r" + address + b"\0\0\0"
    serve(origin, [b"create a template", b"run a " + write, b"fork a b", b"pause a", b"pause b"])
    assert serve(new_host("far"), [b"resume b", b"run b " + read]) == [0x0A030201]


def shell(vm, command):
    os.write(vm.input.fileno(), command.encode() + b"\n")
    return answer(vm)


def answer(vm):
    while line := vm.output.readline():
        if b"answer: " in line:
            return line.split(b"answer: ")[1].strip().decode()
    raise AssertionError("the guest ended")


@pytest.mark.skipif("QUICKTHAW_TEST_KVM" not in os.environ, reason="Linux needs KVM, or the lab")
def test_linux_is_paused_amid_writes_and_resumed_in_an_empty_store(new_host):
    host, guest = new_host("first"), Path(os.environ["QUICKTHAW_TEST_GUEST"])
    disk = host.folder / "root.ext4"
    subprocess.run(["mke2fs", "-q", "-t", "ext4", disk, "32M"], check=True)
    # Each file holds its number many times. The counter lives only in the shell's memory.
    writer = "n=0; while :; do n=$((n+1)); yes $n | head -c 20000 >/files/$((n%50)); "
    writer += "echo $n >>/log; [ $((n%3)) = 0 ] && sync; done"
    with Vm(host.folder) as vm:
        vm.call("PUT /machine-config", vcpu_count=1, mem_size_mib=128)
        arguments = "console=ttyS0 quiet reboot=k panic=-1 pci=off i8042.noaux i8042.dumbkbd"
        source = {"kernel_image_path": guest / "vmlinux", "initrd_path": guest / "initramfs"}
        source = {name: str(path) for name, path in source.items()}
        vm.call(
            "PUT /boot-source", boot_args=f"{arguments} cryptomgr.notests mitigations=off", **source
        )
        vm.call("PUT /drives/root", drive_id="root", path_on_host=str(disk), is_root_device=False)
        vm.call("PUT /actions", action_type="InstanceStart")
        assert answer(vm) == "ready"
        # The writer's root, with its programs, is the disk.
        prepare = "mount -o remount,rw /dev/vda /mnt; mkdir /mnt/files /mnt/dev; cp -a /bin /mnt"
        assert shell(vm, f"{prepare}; cp -a /dev/null /mnt/dev; cp /data-a /mnt; sync") == ""
        pid = shell(vm, f"chroot /mnt /bin/sh -c '{writer}' >/dev/null 2>&1 & echo $!")
        original = shell(vm, "md5sum </data-a")
        host.save("linux")
    disk.unlink()

    count = 0
    for turn in range(5):
        host = new_host(f"host-{turn}")
        with host.resume("linux") as vm:
            while (now := int(shell(vm, "cat /mnt/log 2>/dev/null | wc -l"))) < count + 3:
                time.sleep(0.5)
            count = now
            assert shell(vm, f"kill -STOP {pid} && echo alive") == "alive"
            assert shell(vm, "awk '$1 != NR' /mnt/log") == ""
            # From the disk, and not from the guest's cache.
            assert (
                shell(vm, "dd if=/mnt/data-a iflag=direct bs=1M 2>/dev/null | md5sum") == original
            )
            shell(vm, f"kill -CONT {pid}")
            assert host.save("linux")["generation"] == turn + 1
    with host.resume("linux") as vm:
        assert shell(vm, f"kill -9 {pid}; sleep 5; umount /mnt") == ""
        host.save("linux")
    new_host("last").ok("export", "linux", host.folder / "export")
    disk = host.folder / "export/drive-root"
    subprocess.run(["e2fsck", "-fn", disk], check=True)

    def read(path):
        return subprocess.check_output(
            ["debugfs", "-R", f"cat {path}", disk], stderr=subprocess.DEVNULL
        )

    numbers = list(map(int, read("/log").split()))
    assert numbers == list(range(1, len(numbers) + 1)) and len(numbers) >= count
    assert original.startswith(hashlib.md5(read("/data-a")).hexdigest())
    for number in numbers[-49:]:
        assert read(f"/files/{number % 50}") == (b"%d\n" % number * 20000)[:20000]
