//! Fails or kills each file operation of each change to the local store in turn.
//!
//! The change runs in a child process, and strace tampers with one of its system calls.
#![allow(clippy::unwrap_used)]

mod support;

use std::collections::HashMap;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitCode, ExitStatus};
use std::{env, fs, io};

use libtest_mimic::{Arguments, Trial};
use quickthaw_store::{Home, Local, Published, Registry, Result};

use self::support::*;

const KEEP: usize = 3;
const NEW: u64 = 99;

/// Each kind of call, with the errors that it can meet besides EIO.
const CALLS: [(&str, &[&str]); 4] = [
    ("openat", &["EMFILE", "ENOSPC"]),
    (
        "write pwrite64 fsync fdatasync ftruncate mkdir linkat rename renameat renameat2",
        &["ENOSPC"],
    ),
    ("unlink unlinkat rmdir fchmod flock", &[]),
    ("read pread64 lseek getdents64 statx fstat newfstatat", &[]),
];

/// A change to the function `f`, and the versions that it leaves, of which the first is current.
struct Change {
    name: &'static str,
    apply: fn(&Local) -> Result<()>,
    after: &'static [u64],
}

/// Version 1 is current, after a rollback.
const BEFORE: &[u64] = &[1, 2, 3, 4];

fn deploy_f(local: &Local) -> Result<()> {
    deploy(local, manifest(&name("f")), NEW, KEEP).map(drop)
}

const CHANGES: [Change; 7] = [
    Change { name: "deploy", apply: deploy_f, after: &[5, 1, 3, 4] },
    Change { name: "deploy over a damaged head", apply: deploy_f, after: &[5, 1, 3, 4] },
    Change { name: "deploy over a lost head", apply: deploy_f, after: &[5, 1, 2, 3, 4] },
    Change {
        name: "rollback",
        apply: |local| local.make_current(&name("f"), 3),
        after: &[3, 1, 2, 4],
    },
    Change {
        name: "VM snapshot",
        apply: |local| snapshot_vm(local, &local.open(&name("f"), None)?, NEW, KEEP).map(drop),
        after: &[5, 1, 3, 4],
    },
    Change {
        name: "collection",
        apply: |local| {
            local.collect_garbage();
            Ok(())
        },
        after: BEFORE,
    },
    Change { name: "delete of another", apply: |local| local.delete(&name("g")), after: BEFORE },
];

fn is_lost(change: &Change) -> bool {
    change.name.contains("lost")
}

fn fill(home: &Path, change: &Change) -> Local {
    let local = Local::new(Home::new(home));
    for &number in BEFORE {
        deploy(&local, manifest(&name("f")), number, KEEP).unwrap();
    }
    local.make_current(&name("f"), 1).unwrap();
    deploy(&local, manifest(&name("g")), 1, KEEP).unwrap();
    if is_lost(change) {
        fs::remove_file(home.join("functions/f/head-copy.json")).unwrap();
    }
    if is_lost(change) || change.name.contains("damaged") {
        fs::write(home.join("functions/f/head.json"), "{\"format\": 1, \"curr").unwrap();
    } else {
        // What a deploy that was killed has left.
        fs::create_dir_all(home.join("functions/f/7/tree")).unwrap();
        fs::write(home.join("functions/f/7/tree/file"), "garbage").unwrap();
    }
    local
}

/// The current version, and then the others. Each is checked to be whole.
fn versions(local: &Local) -> Vec<u64> {
    let Published { current, mut versions } = local.published(&name("f")).unwrap();
    for &number in &versions {
        let mark = if BEFORE.contains(&number) { number } else { NEW };
        assert_whole(&local.open(&name("f"), Some(number)).unwrap(), mark);
    }
    versions.sort_by_key(|&number| (number != current, number));
    versions
}

/// Garbage that could not be removed takes a number with it.
fn renumbered(versions: &[u64]) -> Vec<u64> {
    versions.iter().map(|&number| number.min(5)).collect()
}

fn run_traced(home: &Path, change: &Change, strace: &[String]) -> ExitStatus {
    let mut command = Command::new("strace");
    command.arg("-o").arg(home.join("trace")).args(strace).arg(env::current_exe().unwrap());
    command.env("SWEEP_HOME", home).env("SWEEP_CHANGE", change.name);
    command.status().expect("strace is installed")
}

/// Each call that the change makes, as its name and its number among the calls of that name.
fn calls_of(change: &Change) -> Vec<(String, usize)> {
    let home = scratch();
    fill(home.path(), change);
    assert!(run_traced(home.path(), change, &[]).success());
    let mut counts = HashMap::<&str, usize>::new();
    let mut calls = Vec::new();
    let trace = fs::read_to_string(home.path().join("trace")).unwrap();
    for (call, _) in trace.lines().filter_map(|line| line.split_once('(')) {
        let count = counts.entry(call).or_default();
        *count += 1;
        calls.push((call.to_owned(), *count));
    }
    calls.split_off(calls.iter().position(|(call, _)| call == "chdir").unwrap())
}

/// If the head were lost now, its copy must give the same function, or else a closed one.
fn assert_copy_is_not_behind(local: &Local, point: &str) {
    let path = local.home().path().join("functions/f/head.json");
    let read = || local.head(&name("f"), &|_| true).unwrap();
    let head = read();
    if fs::rename(&path, path.with_extension("kept")).is_ok() {
        let copy = read();
        assert!(
            copy.is_lost()
                || copy.published(&name("f")).unwrap() == head.published(&name("f")).unwrap(),
            "{point}"
        );
        fs::rename(path.with_extension("kept"), path).unwrap();
    }
}

fn check_point(change: &Change, call: &str, number: usize, fault: &str) {
    let point = format!("{}: {fault} at {call} number {number}", change.name);
    let home = scratch();
    let local = fill(home.path(), change);
    let strace = [format!("-etrace={call}"), format!("-einject={call}:{fault}:when={number}")];
    let status = run_traced(home.path(), change, &strace);
    if fault == "signal=KILL" {
        assert_eq!(status.signal(), Some(9), "{point}");
    } else {
        assert!(matches!(status.code(), Some(0 | 1)), "{point}: {status}");
        assert!(
            fs::read_to_string(home.path().join("trace")).unwrap().contains("INJECTED"),
            "{point}"
        );
    }

    assert_copy_is_not_behind(&local, &point);
    local.collect_garbage();
    let is_still_lost = is_lost(change) && local.published(&name("f")).is_err();
    let found = if is_still_lost { BEFORE.to_vec() } else { renumbered(&versions(&local)) };
    assert!(found == change.after || found == BEFORE && !status.success(), "{point}: {found:?}");

    if !status.success() {
        let is_deleted = local.published(&name("g")).is_err();
        assert_eq!((change.apply)(&local).is_ok(), !is_deleted, "{point}: the retry");
    }
    let left = versions(&local);
    if found == BEFORE {
        assert!(change.after.iter().all(|n| renumbered(&left).contains(n)), "{point}: {left:?}");
    }
    local.repair(&name("f")).unwrap();
    local.collect_garbage();
    let entries = fs::read_dir(home.path().join("functions/f")).unwrap().map(io::Result::unwrap);
    let is_set_aside =
        |entry: &fs::DirEntry| entry.file_name().to_str().unwrap().starts_with("damaged-");
    let entries = entries.filter(|entry| !is_set_aside(entry)).count();
    assert_eq!(entries, left.len() + 2, "{point}: garbage stays");
}

/// It has a `main` of its own, because strace counts the calls of each thread apart.
fn main() -> ExitCode {
    if let Some(home) = env::var_os("SWEEP_HOME") {
        let wanted = env::var("SWEEP_CHANGE").unwrap();
        let change = CHANGES.iter().find(|change| change.name == wanted).unwrap();
        // This call marks the start in the trace.
        env::set_current_dir(&home).unwrap();
        return u8::from((change.apply)(&Local::new(Home::new(home))).is_err()).into();
    }
    let test = Trial::test("no_failed_file_operation_loses_a_version", || {
        sweep_all();
        Ok(())
    });
    libtest_mimic::run(&Arguments::from_args(), vec![test]).exit_code()
}

fn sweep_all() {
    let sweep = |change: &Change| {
        let mut points = 0;
        for (call, number) in calls_of(change) {
            let kind = CALLS.iter().find(|(names, _)| names.split(' ').any(|name| name == call));
            let Some((_, errors)) = kind else { continue };
            let errors = ["EIO"].iter().chain(*errors).map(|error| format!("error={error}"));
            for fault in errors.chain(["signal=KILL".into()]) {
                check_point(change, &call, number, &fault);
                points += 1;
            }
        }
        println!("{}: {points} points", change.name);
        points
    };
    let points: usize = std::thread::scope(|scope| {
        let threads = CHANGES.each_ref().map(|change| scope.spawn(move || sweep(change)));
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    assert!(points >= 1000, "only {points} points");
}
