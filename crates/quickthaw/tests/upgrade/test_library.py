"""The Rust code and items that the release's docs show, against today's `quickthaw-snapshot`."""

import json
import os
import re
from pathlib import Path

from documented import PAGES
from harness import run
from releases import SOURCE

CRATE = SOURCE / "crates/quickthaw-snapshot"
FRONT_PAGE = "\n".join(re.findall(r"(?m)^//! ?(.*)", (CRATE / "src/lib.rs").read_text()))
MANUAL = "\n".join(PAGES.values())


def libraries():
    """Today's, from the messages of the Cargo that has built them."""
    lines = Path(os.environ["QUICKTHAW_TEST_ARTIFACTS"]).read_text().splitlines()
    messages = map(json.loads, lines)
    files = ((m["target"]["name"], Path(f)) for m in messages for f in m.get("filenames", []))
    return {name: file for name, file in files if file.suffix == ".rlib"}


def check(folder, source, *tool):
    (file := folder / "program.rs").write_text(source)
    built = libraries()
    command = [*tool, "--edition=2024", "--crate-type=lib", "--out-dir", folder, file]
    command += [f"-Ldependency={path}" for path in {file.parent for file in built.values()}]
    return run(*command, f"--extern=quickthaw_snapshot={built['quickthaw_snapshot']}", check=False)


def resolve(folder, items):
    """Rustdoc finds a method, a variant or a type by its path alone, which rustc cannot."""
    links = "".join(f"//! [`{item}`]\n" for item in items)
    source = f"{links}use quickthaw_snapshot::*;"
    return check(folder, source, "rustdoc", "--deny=rustdoc::broken_intra_doc_links")


def test_the_examples_compile(folder):
    programs = [(CRATE / "examples/restore.rs").read_text()]
    # Rustdoc hides the lines that start with `#`, and compiles them.
    programs.append(re.sub(r"(?m)^# ", "", re.search(r"(?s)```no_run\n(.*?)```", FRONT_PAGE)[1]))
    for lines in re.findall(r"(?s)```rust\n(.*?)```", MANUAL):
        programs.append(f"fn main() -> Result<(), Box<dyn std::error::Error>> {{\n{lines}Ok(()) }}")
    for program in programs:
        done = check(folder, program, "rustc", "--emit=metadata")
        assert done.returncode == 0, done.stderr


def test_the_items_stay(folder):
    items = re.findall(r"\[`([\w:]+)`\]", FRONT_PAGE) + re.findall(r"`([A-Z]\w+::\w+)`", MANUAL)
    assert "Snapshot::serve_faults" in items
    done = resolve(folder, items)
    assert done.returncode == 0, done.stderr


def test_a_loss_would_be_noticed(folder):
    done = resolve(folder, ["Snapshot::open", "Snapshot::absent"])
    assert done.returncode == 1 and "unresolved link to `Snapshot::absent`" in done.stderr
