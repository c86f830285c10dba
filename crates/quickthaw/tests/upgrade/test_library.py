"""Programs that were written for the release's `quickthaw-snapshot` compile against today's."""

import json
import re
from pathlib import Path

import pytest
from harness import run
from releases import NEW, OLD, SOURCE

CRATE = SOURCE / "crates/quickthaw-snapshot"
PROGRAM = Path(__file__).with_name("snapshot_api.rs")


def libraries(build):
    messages = map(json.loads, build.artifacts.read_text().splitlines())
    files = ((m["target"]["name"], Path(f)) for m in messages for f in m.get("filenames", []))
    return {name: file for name, file in files if file.suffix == ".rlib"}


def check(source, folder, build, **replaced):
    """Type-checks `source` against the libraries that Cargo has built already."""
    built = libraries(build)
    crates = {name: built[name] for name in ["quickthaw_snapshot", "serde_json"]} | replaced
    command = [
        "rustc",
        "--edition=2024",
        "--crate-type=lib",
        "--emit=metadata",
        "--out-dir",
        folder,
    ]
    command += [f"-Ldependency={path}" for path in {file.parent for file in built.values()}]
    command += [f"--extern={name}={path}" for name, path in crates.items()]
    return run(*command, source, check=False)


@pytest.mark.parametrize("build", [OLD, NEW], ids=["release", "today"])
def test_the_whole_api_compiles(folder, build):
    for source in [PROGRAM, *(CRATE / "examples").glob("*.rs")]:
        done = check(source, folder, build)
        assert done.returncode == 0, done.stderr


def test_the_program_names_all_that_the_release_published():
    exported = " ".join(re.findall(r"pub use (.*);", (CRATE / "src/lib.rs").read_text()))
    types, names = set(re.findall(r"\b[A-Z]\w+", exported)), set()
    for file in (CRATE / "src").glob("*.rs"):
        blocks = re.findall(
            r"(?ms)^(?:pub struct|pub enum|impl) (\w+) \{(.*?)^\}", file.read_text()
        )
        for name, body in blocks:
            if name in types:
                names |= {
                    f"{name}::{n}" for n in re.findall(r"(?m)^    (?:pub fn |(?=[A-Z]))(\w+)", body)
                }
                names |= {f"{name.lower()}.{n}" for n in re.findall(r"(?m)^    pub (\w+):", body)}
    assert {"Snapshot::open", "FaultMode::Record", "report.runs"} <= names
    assert {name for name in types | names if name not in PROGRAM.read_text()} == set()


def test_a_loss_would_be_noticed(folder):
    # Today's crate, but with a `Loading` that has lost its methods.
    (changed := folder / "changed.rs").write_text(
        "pub use quickthaw_snapshot::*;\npub struct Loading;"
    )
    assert check(changed, folder, NEW).returncode == 0
    done = check(PROGRAM, folder, NEW, quickthaw_snapshot=folder / "libchanged.rmeta")
    assert done.returncode == 1 and "named `wait` found" in done.stderr, done.stderr
