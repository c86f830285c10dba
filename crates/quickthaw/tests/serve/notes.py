"""Deploys and drives the server `notes`, which has a volume."""

import json
import os
import shutil
import signal
import tarfile

from harness import FUNCTIONS, PATIENCE, VMM, run, written

FLAGS = ["--port", 8080, "--memory", 128, "--timeout", 60 * PATIENCE, "--vmm", VMM]
VOLUME = ["--volume", ".", "--volume", "/opt/data", "--volume-size", 64]


class Notes:
    def __init__(self, daemon, name="notes"):
        self.daemon, self.name = daemon, name
        self.volume = daemon.home / "volumes" / name

    def deploy(self, code, *flags, volume=VOLUME, **options):
        """`code` is in a file of the function, and in one that the volume starts with."""
        folder = self.daemon.home.parent / "notes"
        shutil.copytree(FUNCTIONS / "notes", folder, dirs_exist_ok=True)
        layer = written(self.daemon.home.parent / "layer", {"data/first": code})
        arguments = [self.name, written(folder, {"code": code}), "--layer", layer]
        return self.daemon.local("deploy", *arguments, *FLAGS, *volume, *flags, **options)

    def call(self, path=""):
        return self.daemon.call("POST", f"/fn/{self.name}/{path}")

    def ask(self, path="", start=None):
        response = self.call(path)
        assert response.ok, response.text + self.log()
        assert start in (None, response.headers["X-Quickthaw-Start"]), self.log()
        return response.json()

    def log(self):
        return self.daemon.logs(self.name)

    def evict(self):
        self.daemon.ok("POST", f"/v1/functions/{self.name}/evict")

    def is_paused(self):
        listed = json.loads(self.daemon.cli("volume", "list", "--json").stdout)
        return any(it["name"] == self.name and it["paused_bytes"] for it in listed)

    def kill_vmms(self):
        for pid in self.daemon.children():
            try:
                os.kill(pid, signal.SIGKILL)
            except ProcessLookupError:
                continue

    def check_file_system(self, folder):
        """On a copy, which needs nothing but the replay of its journal."""
        self.daemon.cli("volume", "export", self.name, folder / "backup.tar")
        with tarfile.open(folder / "backup.tar") as backup:
            (disk,) = backup.getnames()
        run("tar", "-xf", folder / "backup.tar", "-C", folder)
        run("e2fsck", "-p", "-E", "journal_only", folder / disk)
        run("e2fsck", "-fn", folder / disk)
