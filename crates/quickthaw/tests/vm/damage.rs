//! Stored files that are damaged, or no longer fit.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use quickthaw_prefetch::profile::Profile;
use quickthaw_sys::envelope::Format;
use serde_json::json;

use crate::support::*;

fn flip(path: &Path, offset: u64) {
    let (file, mut byte) = (File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

#[test]
fn a_bad_profile_is_ignored_with_a_warning() {
    let home = Home::with_probe();
    let path = home.version_folder("probe", 1).join("derived/profile");
    let good = fs::read(&path).unwrap();
    let mut foreign = Profile::load(&path).unwrap();
    foreign.files[0].identity.size *= 2;
    let oversized = [&good[..12], &[255; 4], &good[16..]].concat();
    let cases = [
        (good[..good.len() / 2].to_vec(), "it is truncated"),
        (b"something else".to_vec(), "it is not a Quickthaw profile"),
        (oversized, "and the limit is"),
        (foreign.encode().unwrap(), "it was recorded for another snapshot"),
    ];
    for (contents, cause) in cases {
        fs::remove_file(&path).unwrap();
        fs::write(&path, contents).unwrap();
        let outcome = home.invoke("probe", &json!({"do": "echo", "value": 1}), &[]).ok();
        assert_eq!(outcome.stdout, "1\n");
        assert!(
            outcome.stderr.starts_with("warning: ignoring the profile")
                && outcome.stderr.contains(cause),
            "{outcome:?}"
        );
    }
}

#[test]
fn a_damaged_snapshot_is_named_and_never_run() {
    let (home, event) = (Home::with_probe_copy(), json!({"do": "echo", "value": 1}));
    let folder = home.version_folder("probe", 1);
    for (name, offset) in [
        ("memory", 100 << 20),
        ("state", 900),
        ("task.img", 2000),
        ("seals", 60),
        ("manifest.json", 0),
    ] {
        flip(&folder.join(name), offset);
        home.invoke("probe", &event, &[]).fails_with(&format!("/{name} is damaged"));
        flip(&folder.join(name), offset);
    }
    assert_eq!(home.invoke("probe", &event, &[]).json(), 1);

    // Rot that leaves the file's time alone shows only when every byte is read.
    let memory = File::options().write(true).open(folder.join("memory")).unwrap();
    let modified = memory.metadata().unwrap().modified().unwrap();
    flip(&folder.join("memory"), 5);
    memory.set_modified(modified).unwrap();
    home.run(&["inspect", "probe", "--verify"]).fails_with("do not match their checksum");

    let cause =
        format!("it has 1048576 bytes, and should have {}", memory.metadata().unwrap().len());
    memory.set_len(1 << 20).unwrap();
    home.invoke("probe", &event, &[]).fails_with(&cause);
    home.run(&["delete", "probe"]).ok();
}

#[test]
fn a_damaged_loading_set_is_made_again() {
    let (home, event) = (Home::with_probe(), json!({"do": "checksum"}));
    home.invoke("probe", &event, &["--strategy", "auto,packed=on"]).ok();
    let path = home.version_folder("probe", 1).join("derived/auto.set");
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
    let set = File::options().write(true).open(path).unwrap();
    set.write_all_at(&vec![0xcc; 1 << 20], 2 << 20).unwrap();
    assert_eq!(
        home.invoke("probe", &event, &["--strategy", "auto,packed=on"]).json()["intact"],
        true
    );
}

#[test]
fn another_vmm_version_is_refused_with_the_difference_named() {
    let home = Home::with_probe();
    let (variable, version) =
        if vmm() == "qemu" { ("QEMU", "99.1.0") } else { ("FIRECRACKER", "1.16.99") };
    let upgraded = home.file("vmm", format!("#!/bin/sh\necho version {version}\n"));
    run(std::process::Command::new("chmod").args(["+x", &upgraded])).ok();
    run(home.command(&["invoke", "probe"]).env(variable, upgraded))
        .fails_with(&format!("and is now {version}"));
}

#[test]
fn another_cpu_is_refused_with_the_difference_named() {
    let home = Home::with_probe();
    let manifest = fs::read(home.version_folder("probe", 1).join("manifest.json")).unwrap();
    let mut platform =
        serde_json::from_slice::<serde_json::Value>(&manifest).unwrap()["platform"].take();
    let here: quickthaw_vm::platform::Platform = serde_json::from_value(platform.clone()).unwrap();
    platform["host"]["CPU model"] = "Other 0x1".into();
    let difference = here.difference(&serde_json::from_value(platform).unwrap()).unwrap();
    assert!(
        difference.starts_with("the CPU model was ")
            && difference.ends_with("and is now Other 0x1")
    );
}
