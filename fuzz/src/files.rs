//! What users bring: a function's files, and other orchestrators' snapshots.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use quickthaw_image::{archive, fuzzing};
use quickthaw_snapshot::Snapshot;

use crate::Target;

fn in_new_dir<T>(work: impl FnOnce(&Path) -> io::Result<T>) -> T {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    dir.and_then(|dir| work(dir.path())).expect("the temporary directory works")
}

fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = bytes.iter().position(|&byte| byte == separator)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}

/// Mends the checksum of each tar header, which a fuzzer would rarely get right.
fn with_checksums(archive: &[u8]) -> Vec<u8> {
    let mut archive = archive.to_vec();
    for block in archive.chunks_exact_mut(512).filter(|block| block[257..].starts_with(b"ustar")) {
        let mut header = tar::Header::from_byte_slice(block).clone();
        header.set_cksum();
        block.copy_from_slice(header.as_bytes());
    }
    archive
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

pub const PYTHON_LOCK: Target = Target {
    name: "python-lock",
    seed: || br#"{"default": {"a": {"version": "==1", "markers": "os_name == 'posix'"}}}"#.into(),
    check: |text| {
        let name = if text.starts_with(b"{") { "Pipfile.lock" } else { "uv.lock" };
        in_new_dir(|dir| fuzzing::python_packages(dir, name, text))
    },
};

pub const PIP_SETTINGS: Target = Target {
    name: "pip-settings",
    seed: || b"[DEFAULT]\n; a\n--Log: b\n[install]\nfind_links = /c\n  https://d:e@f/".into(),
    check: |text| fuzzing::pip_settings(&String::from_utf8_lossy(text), "https://f"),
};

/// The first line is the file's name.
pub const SOURCE_FILE: Target = Target {
    name: "source-file",
    seed: || b"index.mjs\nexport const handler = () => import('@aws-sdk/client-s3')".into(),
    check: |bytes| {
        let Some((name, contents)) = split_once(bytes, b'\n') else { return false };
        in_new_dir(|dir| fuzzing::source_file(dir, OsStr::from_bytes(name).as_ref(), contents))
    },
};

/// The documents, a zero, and the layer.
pub const CONTAINER: Target = Target {
    name: "container",
    seed: || {
        let documents = br#"{"manifests": [{"digest": "@1"}]}
            {"config": {"digest": "@2"}, "layers": [{"digest": "@3"}]}
            {"os": "linux", "architecture": "amd64", "rootfs": {"diff_ids": ["@3"]}, "config": {"Cmd": ["a"], "Env": ["A=b"]}}"#;
        let mut layer = tar::Builder::new([&documents[..], b"\0"].concat());
        for (name, kind, contents) in [
            ("link", tar::EntryType::Symlink, &[][..]),
            ("a/.wh..wh..opq", tar::EntryType::Regular, &[]),
            (".wh.b", tar::EntryType::Regular, &[]),
            ("a/c", tar::EntryType::Regular, &[b'c'; 3500]),
        ] {
            let mut header = tar::Header::new_gnu();
            header.set_entry_type(kind);
            header.set_mode(0o644);
            header.set_size(contents.len() as u64);
            header.set_link_name("a").expect("it is short");
            layer.append_data(&mut header, name, contents).expect("memory can be written");
        }
        layer.into_inner().expect("memory can be written")
    },
    check: |bytes| {
        let Some((documents, layer)) = split_once(bytes, 0) else { return false };
        let documents = String::from_utf8_lossy(documents);
        in_new_dir(|dir| fuzzing::container(dir, &documents, &with_checksums(layer)))
    },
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
    check: |bytes| in_new_dir(|dir| fuzzing::archive(dir, &with_checksums(bytes))),
};

pub const VOLUME_ARCHIVE: Target = Target {
    name: "volume-archive",
    seed: ARCHIVE.seed,
    check: |bytes| in_new_dir(|dir| fuzzing::volume_archive(dir, &with_checksums(bytes))),
};

pub const SERVER_COMMAND: Target = Target {
    name: "server-command",
    seed: || b"# a comment\r\nrelease: a\nweb: b $PORT".into(),
    check: |text| in_new_dir(|dir| fuzzing::server_command(dir, text)),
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
