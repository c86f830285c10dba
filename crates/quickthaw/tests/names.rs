//! Fails or kills each file operation of `snapshot save` in turn, with strace.
#![allow(clippy::unwrap_used)]

mod support;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use quickthaw_snapshot::{Files, Names};

use self::support::*;

const CALLS: &str = "openat,write,pwrite64,fsync,mkdir,rename,renameat,renameat2,unlink,flock,ftruncate,pread64,getdents64";
const MEMORY_BYTES: usize = 1 << 20;

/// Its checksum is right, and it describes 1 MiB.
const STATE: &[u8] = include_bytes!("names.state");

fn exported(names: &Names, name: &str, dir: &Path) -> Option<Vec<u8>> {
    match names.export(name, dir) {
        Err(error) if error.kind() == quickthaw_snapshot::ErrorKind::NoSuchName => None,
        exported => exported.map(|_| fs::read(dir.join("memory")).ok()).unwrap(),
    }
}

/// Saves `name`, from `parent` if there is one, in a store that has `old`.
fn sweep(name: &str, parent: Option<&str>) {
    // Syncs cost nothing here, and strace sees them all the same.
    let dir = tempfile::tempdir_in("/dev/shm").unwrap();
    let [home, state, old_file, new_file, log, out] =
        ["home", "state", "old", "new", "log", "out"].map(|it| dir.path().join(it));
    let mut old = vec![0; MEMORY_BYTES];
    old[..8192].fill(1);
    old[0xe_0000..][..8].copy_from_slice(b"RSD PTR ");
    let mut new = old.clone();
    new[4096..12288].fill(2);
    fs::write(&state, STATE).and(fs::write(&old_file, &old)).unwrap();
    let file = File::create(&new_file).unwrap();
    let written = if parent.is_some() { 4096..12288 } else { 0..MEMORY_BYTES };
    file.write_all_at(&new[written.clone()], written.start as u64).unwrap();
    file.set_len(MEMORY_BYTES as u64).unwrap();

    let save = |options: &[String]| {
        _ = fs::remove_dir_all(&home);
        let names = Names::in_folder(&home).unwrap();
        names.save_files("old", &Files::new(&state, &old_file)).unwrap();
        let mut command = Command::new("strace");
        command.args(["-f", "-qq", "-o"]).arg(&log).args(options).env("QUICKTHAW_HOME", &home);
        command.env_remove("LD_LIBRARY_PATH").args([
            env!("CARGO_BIN_EXE_quickthaw"),
            "snapshot",
            "save",
            name,
        ]);
        command.arg("--state").arg(&state).arg("--memory").arg(&new_file);
        (run(command.args(parent.iter().flat_map(|parent| ["--parent", parent]))), names)
    };
    save(&[format!("--trace={CALLS}")]).0.ok();
    // strace counts the calls of each thread by themselves.
    let mut counts = BTreeMap::<(&str, &str), u32>::new();
    let trace = fs::read_to_string(&log).unwrap();
    let mut points = std::collections::BTreeSet::new();
    for (thread, line) in trace.lines().filter_map(|line| line.split_once(' ')) {
        let Some((call, _)) = line.trim_start().split_once('(').filter(|it| !it.0.contains(' '))
        else {
            continue;
        };
        let count = counts.entry((thread, call)).or_default();
        *count += 1;
        let is_of_the_store = !["\"/etc/", "\"/lib", "\"/usr/", "\"/sys/", "write(2,"]
            .iter()
            .any(|it| line.contains(it));
        points.extend(is_of_the_store.then_some((call, *count)));
    }
    assert!(points.len() > 30, "{trace}");

    let mut failures = 0;
    for (call, count) in points {
        for fault in ["error=ENOSPC", "signal=KILL"] {
            let what = format!("--inject={call}:{fault}:when={count}");
            let (outcome, names) = save(&[format!("--trace={call}"), what.clone()]);
            let is_clear = outcome.code == Some(1) && outcome.stderr.contains("No space left");
            // The dynamic loader makes some of these calls too.
            assert!(
                is_clear || matches!(outcome.code, None | Some(0 | 127 | 137)),
                "{what}: {outcome:?}"
            );
            failures += u32::from(is_clear);
            names.collect(std::time::Duration::ZERO).unwrap();
            let saved = exported(&names, name, &out);
            let before = (name == "old").then(|| old.clone());
            assert!(
                saved.as_ref() == Some(&new) || outcome.code != Some(0) && saved == before,
                "{what}"
            );
            assert!(
                name == "old" || exported(&names, "old", &out).as_ref() == Some(&old),
                "{what}"
            );
            if saved == before {
                let files = Files::new(&state, &new_file);
                names
                    .save_files(name, &parent.into_iter().fold(files, Files::with_parent))
                    .unwrap();
                assert!(exported(&names, name, &out).as_ref() == Some(&new), "{what}");
            }
        }
    }
    assert!(failures > 15);
}

#[test]
fn a_save_over_its_parent_leaves_the_old_snapshot_or_the_new() {
    sweep("old", Some("old"));
}

#[test]
#[ignore = "takes half a minute"]
fn the_long_sweep_of_a_new_base_leaves_all_of_it_or_nothing() {
    sweep("new", None);
}
