//! What users bring: a function's files, and other orchestrators' snapshots.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use quickthaw_image::{archive, fuzzing};
use quickthaw_snapshot::Snapshot;

use crate::Target;

fn in_new_dir<T>(work: impl FnOnce(&Path) -> io::Result<T>) -> T {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    dir.and_then(|dir| work(dir.path())).expect("the temporary directory works")
}

pub const REQUIREMENTS: Target = Target {
    name: "requirements",
    seed: || {
        b"# The first half of this file is a comment, and so it lists no package at all.\r\na[b]>=1 ; os_name == 'posix' \\\n --hash=sha256:00\n--pre".into()
    },
    check: |text| in_new_dir(|dir| fuzzing::python_packages(dir, "requirements.txt", text)),
};

pub const PYPROJECT: Target = Target {
    name: "pyproject",
    seed: || {
        b"[tool.poetry.dependencies]\na = { version = '^1.2', extras = ['b'], markers = 'os_name == \"posix\"' }".into()
    },
    check: |text| in_new_dir(|dir| fuzzing::python_packages(dir, "pyproject.toml", text)),
};

pub const NPM_LOCK: Target = Target {
    name: "npm-lock",
    seed: || {
        br#"{"dependencies": {"a": "file:a"}, "workspaces": ["b/*"], "packages": {"a": {"link": true, "resolved": "b"}}}"#.into()
    },
    check: |text| in_new_dir(|dir| fuzzing::npm_lock(dir, text)),
};

pub const ARCHIVE: Target = Target {
    name: "archive",
    seed: || {
        in_new_dir(|dir| {
            let (code, packed) = (dir.join("code"), dir.join("packed"));
            std::fs::create_dir_all(code.join("a"))?;
            std::fs::write(code.join("a/b"), "text".repeat(600))?;
            std::os::unix::fs::symlink("a/b", code.join("c"))?;
            archive::pack(&code, Path::new(""), std::fs::File::create(&packed)?)
                .map_err(io::Error::other)?;
            std::fs::read(packed)
        })
    },
    check: |bytes| in_new_dir(|dir| fuzzing::archive(dir, bytes)),
};

/// Gets its checksum, which a fuzzer would never find.
pub const VM_STATE: Target = Target {
    name: "vm-state",
    seed: || [&[0][..], &0x0710_1984_8664_0000_u64.to_le_bytes(), b"\x0612.0.0"].concat(),
    check: |bytes| {
        in_new_dir(|dir| {
            let [state, memory] = ["state", "memory"].map(|name| dir.join(name));
            std::fs::write(&state, [bytes, &crc64::crc64(0, bytes).to_le_bytes()].concat())?;
            let file = std::fs::File::create(&memory)?;
            file.set_len(1 << 20)?;
            file.write_all_at(b"RSD PTR ", 0xe_0000)?;
            Ok(Snapshot::open(state, memory).is_ok())
        })
    },
};
