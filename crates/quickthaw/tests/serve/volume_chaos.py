"""Writes amid pauses, deploys and kills, and many pauses in a row. `scripts/test volumes`."""

import itertools
import os
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import requests
from harness import PATIENCE, run
from notes import Notes

IS_SHORT = "QUICKTHAW_TEST_IN_LAB" in os.environ
WRITES = int(os.environ.get("QUICKTHAW_TEST_WRITES", 300 if IS_SHORT else 10_000))
PAUSES = 3 if IS_SHORT else 100
SEED = int(os.environ.get("QUICKTHAW_TEST_SEED", 1))


def test_every_acknowledged_write_is_kept(shared, tmp_path):
    notes, chance = Notes(shared), random.Random(SEED)
    notes.deploy("0")
    acknowledged, numbers, starts = [], itertools.count(), Counter()
    is_over = threading.Event()

    def write():
        while not is_over.is_set():
            number = next(numbers)
            try:
                response = notes.call(f"add/{number}")
            except requests.RequestException:
                time.sleep(0.05)
                continue
            if response.ok:
                acknowledged.append(number)
                starts[response.headers["X-Quickthaw-Start"]] += 1

    def pause():
        """A command that wants the volume has it paused, however busy it is."""
        shared.local("volume", "export", "notes", "/dev/null")

    def kill_daemon():
        shared.stop(signal.SIGKILL)
        shared.start()

    def restart_daemon():
        assert shared.stop() == 0
        shared.start()

    def deploy():
        notes.deploy(str(len(acknowledged)))

    def roll_back():
        shared.local("rollback", "notes", check=False)

    def invoke():
        event = '{"path": "/add/-1"}'
        shared.local("invoke", "notes", "--event", "-", input=event, check=False)

    def kill_during(change):
        def both():
            with ThreadPoolExecutor(1) as thread:
                changed = thread.submit(change)
                time.sleep(chance.uniform(0, 2 * PATIENCE))
                chance.choice([notes.kill_vmms, kill_daemon])()
                changed.result()

        return both

    mishaps = [pause, deploy, notes.kill_vmms, kill_daemon, kill_during(pause)]
    if not IS_SHORT:
        mishaps += [restart_daemon, roll_back, invoke, kill_during(invoke), kill_during(pause)]
    rounds = len(mishaps) * (1 if IS_SHORT else 4)
    order = [*mishaps] * (rounds // len(mishaps))
    chance.shuffle(order)

    def await_writes(count):
        deadline = time.monotonic() + 300 * PATIENCE
        while len(acknowledged) < count:
            assert time.monotonic() < deadline, notes.log()
            time.sleep(0.001)

    with ThreadPoolExecutor(4) as threads:
        writers = [threads.submit(write) for _ in range(4)]
        try:
            for number, mishap in enumerate(order, 1):
                due = WRITES * number // (rounds + 1)
                await_writes(max(due, len(acknowledged) + chance.randint(1, 20)))
                mishap()
            await_writes(max(WRITES, len(acknowledged) + 1))
        finally:
            is_over.set()
    for writer in writers:
        writer.result()

    kept = notes.ask("numbers")
    print(f"{len(acknowledged)} writes, {rounds} mishaps, starts: {dict(starts)}")
    assert starts["restore"] and starts["boot"] > 2
    assert set(acknowledged) - set(kept["database"]) == set()
    assert set(acknowledged) - set(kept["file"]) == set()
    assert kept["integrity"] == "ok"
    notes.check_file_system(tmp_path)


def test_what_a_paused_server_stores_does_not_grow(shared):
    notes = Notes(shared, "steady")
    notes.deploy("0")
    first_run = notes.ask()["run"]
    sizes = []
    for number in range(PAUSES):
        notes.ask(f"add/{number}", start="restore" if number else "warm")
        notes.evict()
        assert not shared.children()
        own = run("find", notes.volume, "-type", "f", "-links", 1, "-printf", "%k\n").stdout
        sizes.append(sum(map(int, own.split())))
    print(f"KiB stored after each pause: {sizes}")
    assert notes.ask()["run"] == first_run
    # The guest's caches take a few pauses to settle.
    assert max(sizes[PAUSES // 2 :]) <= (1.03 if IS_SHORT else 1.01) * max(sizes[: PAUSES // 5 + 1])
