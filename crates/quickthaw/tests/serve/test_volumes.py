"""A server that keeps its data. `scripts/test volumes` has the longer tests."""

import json
import signal
import tarfile
from concurrent.futures import ThreadPoolExecutor

from notes import Notes


def test_a_server_keeps_its_memory_through_pauses_and_its_files_through_everything(
    shared, tmp_path
):
    notes = Notes(shared)
    sample = {"input": '{"path": "/add/0"}'}
    notes.deploy("one", "--scratch", "cache", "--event", "-", **sample)
    run = notes.ask(start="boot")["run"]
    for path in ["add/1", "remember/a", "write/var/task/cache/lost", "write/var/tmp/lost"]:
        notes.ask(path)
    for path in ["write/etc/a", "write/opt/a", "write/root/a"]:
        assert "Read-only file system" in notes.call(path).text

    # An answer that follows no write waits for no disk.
    flushes = [int(notes.ask("read/sys/block/vdc/stat")[15]) for _ in range(10)]
    assert flushes[0] > 0 and flushes[-1] - flushes[0] < 5

    notes.evict()
    assert not shared.children() and notes.is_paused()
    with ThreadPoolExecutor(8) as threads:
        assert set(threads.map(lambda _: notes.ask("sleep/0.2"), range(8))) == {run}
    # A command gets the same guest from the daemon, and gives it back.
    invoked = shared.local("invoke", "notes", "--event", "-", input='{"path": "/sleep/0"}')
    assert json.loads(json.loads(invoked.stdout)["body"]) == run

    # The paused version is resumed to write out its memory, before the next one starts.
    notes.deploy("two")
    assert notes.ask(start="boot") | {"run": run} == {"run": run, "code": ["two"], "flushed": ["a"]}
    assert notes.ask("read/opt/data/first") == ["one"]
    assert notes.ask("read/var/task/cache/lost") == notes.ask("read/var/tmp/lost") == []
    assert shared.call("GET", "/fn/notes:1/").status_code == 409

    # The snapshot that it was resumed from is older than these writes, which it does not sync.
    notes.ask("write/var/task/last")
    notes.evict()
    notes.ask("add/2", start="restore")
    notes.ask("write/var/task/last")
    shared.stop(signal.SIGKILL)
    shared.start()
    shared.cli("volume", "export", "notes", "--files", tmp_path / "files.tar")
    with tarfile.open(tmp_path / "files.tar") as files:
        assert files.extractfile("var/task/last").read() == b"\nwritten" * 2
    kept = {"database": [1, 2], "file": [1, 2], "integrity": "ok"}
    assert notes.ask("numbers", start="boot") == kept

    assert "uses its volume" in shared.cli("volume", "delete", "notes", check=False).stderr
    assert "volume stays" in shared.cli("delete", "notes").stderr
    notes.check_file_system(tmp_path)
    shared.cli("volume", "delete", "notes")
    assert not notes.volume.exists() and not shared.children()
