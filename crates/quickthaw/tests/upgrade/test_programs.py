"""Today's launcher on the release's profiles and wrappers."""

import glob
import os
import shutil
import subprocess

import pytest
from harness import environment, eventually, run
from releases import NEW, OLD, Build, assert_holds, stamps

DATA_BYTES = 4 << 20


class Program:
    """A script around `cat`, learnt while it read `data`."""

    def __init__(self, folder):
        self.home, self.data, self.path = folder / "home", folder / "data", folder / "reader"
        self.data.write_bytes(b"x" * DATA_BYTES)
        self.path.write_text('#!/bin/sh\nexec cat "$@"\n')
        self.path.chmod(0o755)

    def profiles(self, build):
        return build.json(self.home, "program", "list", "--json")

    def learn(self, build, launches):
        for _ in range(launches):
            before = sum(profile["launches"] for profile in self.profiles(build))
            build.run(self.home, "run", "--", self.path, self.data)
            eventually(lambda n=before: sum(p["launches"] for p in self.profiles(build)) > n, 30)

    def cached_bytes(self):
        return int(run("fincore", "-bno", "RES", self.data).stdout)

    def assert_prefetched_by(self, *command):
        """Without an argument it reads only its input, so whatever arrives was prefetched."""
        with self.data.open("rb") as data:
            os.fsync(data.fileno())
            os.posix_fadvise(data.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert self.cached_bytes() == 0
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        with subprocess.Popen(command, env=environment(self.home), **pipes) as process:
            eventually(lambda: self.cached_bytes() == DATA_BYTES, 30)
            assert process.communicate(b"through") == (b"through", b"")
        assert process.returncode == 0


@pytest.fixture
def program(folder):
    yield Program(folder)
    # A helper may still be writing a profile of version 1 anew.
    mentions = ["grep", "-lsaF", f"QUICKTHAW_HOME={folder}/"]
    eventually(lambda: not run(*mentions, *glob.glob("/proc/*/environ"), check=False).stdout, 30)


def test_a_learned_profile_is_found_shown_and_replayed(program):
    program.learn(OLD, 3)
    (old,), (new,) = program.profiles(OLD), program.profiles(NEW)
    assert old["state"] == "learned"
    assert_holds(new, old)
    old, new = (
        b.json(program.home, "program", "inspect", old["name"], "--json") for b in [OLD, NEW]
    )
    assert old["files"] and old["lookups"]
    assert_holds(new, old, "files", "lookups")

    # The first launch adds a plan to a profile that has none. Nothing is lost or recorded anew.
    (profile,) = (program.home / "programs").glob("*.profile")
    program.assert_prefetched_by(NEW.launcher, "--", program.path)
    eventually(lambda: b"QTLNPLAN" in profile.read_bytes() and program.profiles(NEW), 30)
    assert NEW.json(program.home, "program", "inspect", old["name"], "--json") == new
    before = stamps(program.home)
    program.assert_prefetched_by(NEW.binary, "run", "--", program.path)
    program.assert_prefetched_by(NEW.launcher, "--", program.path)
    assert stamps(program.home) == before


def test_learning_goes_on(program):
    program.learn(OLD, 2)
    program.learn(NEW, 1)
    assert [(p["state"], p["launches"]) for p in program.profiles(NEW)] == [("learned", 3)]


def test_a_profile_that_was_shipped_is_replayed(program, folder):
    program.learn(OLD, 3)
    (profile,) = (program.home / "programs").glob("*.profile")
    shipped = profile.rename(folder / "shipped")
    program.assert_prefetched_by(NEW.launcher, "--profile", shipped, "--", program.path)


@pytest.mark.parametrize("names", [["quickthaw"], ["quickthaw", "quickthaw-run"]], ids=" and ".join)
def test_a_wrapper_outlives_an_upgrade_in_place(program, folder, names):
    def install(build):
        for name in names:
            (folder / name).unlink(missing_ok=True)
            shutil.copy(build.binary.with_name(name), folder)
        return Build(folder / "quickthaw")

    wrapper, where = folder / "bin/reader", ["--dir", folder / "bin"]
    installed = install(OLD)
    program.learn(installed, 3)
    installed.run(program.home, "program", "wrap", program.path, *where)
    install(NEW)
    program.assert_prefetched_by(wrapper)
    installed.run(program.home, "program", "unwrap", "reader", *where)
    assert not wrapper.exists()
