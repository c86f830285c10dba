//! Decides which programs would draw the same random values in every clone of a snapshot.

use std::collections::HashMap;

use rustix::process::Pid;

use crate::process::{Process, tcp_sockets};
use crate::reseed::Answer;

/// These mostly start the program that matters, and wait for it. A shell with no such program below
/// it does the work itself, and has a generator in `$RANDOM`.
const WRAPPERS: [&str; 11] = [
    "ash",
    "bash",
    "busybox",
    "catatonit",
    "dash",
    "dumb-init",
    "env",
    "sh",
    "timeout",
    "tini",
    "tini-static",
];

/// These draw nothing that anyone would see.
const HARMLESS: [&str; 5] = ["cat", "curl", "sleep", "tail", "tee"];

/// The names of those programs, each with its reason if one is known.
///
/// `out_of_reach` has the processes with a library that could not be told of the restore.
/// `hooks_port` is the agent's, if the function is a server.
pub fn unseeded_programs(
    processes: &[Process],
    answers: &HashMap<Pid, Answer>,
    out_of_reach: &HashMap<Pid, String>,
    hooks_port: Option<u16>,
) -> Vec<String> {
    let sockets = tcp_sockets();
    let hooks: Vec<_> = sockets.iter().filter(|it| Some(it.remote_port) == hooks_port).collect();
    let has_hooks = |process: &Process| {
        process.open_files().any(|file| hooks.iter().any(|socket| socket.name == file))
    };
    // A script that calls the hooks with curl does so for other processes, and we cannot tell which.
    if processes.iter().any(|process| process.name() == "curl" && has_hooks(process)) {
        return Vec::new();
    }

    let parents: HashMap<_, _> = processes.iter().map(|it| (it.pid, it.parent())).collect();
    let is_one_of = |names: &[&str], process: &Process| names.contains(&process.name().as_str());
    let is_plain = |it: &&Process| !is_one_of(&WRAPPERS, it) && !is_one_of(&HARMLESS, it);
    let ancestors = |process: &Process| {
        std::iter::successors(parents[&process.pid], |pid| parents.get(pid).copied().flatten())
    };
    let wrapping: Vec<_> = processes.iter().filter(is_plain).flat_map(ancestors).collect();

    let objection = |process: &Process| {
        let name = process.name();
        match (answers.get(&process.pid), out_of_reach.get(&process.pid)) {
            (Some(Answer::Refused(reason)), _) => Some(format!("{name} ({reason})")),
            (Some(Answer::Ready), Some(library)) => Some(format!("{name} (in {library})")),
            (Some(Answer::Ready), None) => None,
            _ if is_one_of(&HARMLESS, process) || has_hooks(process) => None,
            _ if is_one_of(&WRAPPERS, process) && wrapping.contains(&process.pid) => None,
            _ => Some(name),
        }
    };
    let mut programs: Vec<_> = processes.iter().filter_map(objection).collect();
    programs.sort();
    programs.dedup();
    programs
}
