//! Restores under `snapshot exec --learn`.

use std::path::PathBuf;

use serde_json::Value;

use crate::orchestrator::*;
use crate::support::*;

/// One host's learners, which share a home and a report.
pub struct Learner {
    pub home: Home,
    words: Vec<String>,
    report: String,
}

impl Learner {
    pub fn new() -> Self {
        let home = Home::new();
        let report = home.file("report", "");
        let variable = format!("QUICKTHAW_HOME={}", home.path.display());
        let quickthaw = env!("CARGO_BIN_EXE_quickthaw");
        let command = ["env", &variable, quickthaw, "snapshot", "exec", "--learn"];
        let options = ["--seconds", "900", "--report", &report, "--"];
        Self { words: command.into_iter().chain(options).map(String::from).collect(), home, report }
    }

    pub fn wrapper(&self) -> Vec<&str> {
        self.words.iter().map(String::as_str).collect()
    }

    /// The wrapper with more variables in its environment, and more options.
    pub fn wrapper_with<'a>(&'a self, variables: &[&'a str], options: &[&'a str]) -> Vec<&'a str> {
        let words = self.wrapper();
        [&words[..1], variables, &words[1..words.len() - 1], options, &["--"]].concat()
    }

    pub fn start(&self, plain: &Plain) -> Vm {
        plain.restore(&self.wrapper())
    }

    /// Ends `vm`, waits for its learner to end too, and returns the report on it.
    pub fn end(&self, vm: Vm) -> Value {
        let pid = vm.child.id();
        // It may have done its work already.
        let tracer = children(pid).pop();
        drop(vm);
        eventually("the learner has ended", || tracer.is_none_or(has_ended).then_some(()));
        let report = std::fs::read_to_string(&self.report).unwrap();
        let mut lines = report.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let line = lines.rfind(|line| line["pid"] == pid).unwrap();
        eprintln!("{line}");
        line
    }

    /// The report on a restore that runs `command`.
    pub fn run(&self, plain: &Plain, command: &str) -> Value {
        let mut vm = self.start(plain);
        vm.ask(command);
        self.end(vm)
    }

    pub fn inspect(&self, plain: &Plain) -> Value {
        let files = ["--state", &plain.state, "--memory", &plain.memory];
        self.home.run(&[&["snapshot", "inspect", "--json"][..], &files].concat()).json()
    }

    pub fn list(&self) -> Vec<Value> {
        self.home.run(&["snapshot", "list", "--json"]).json().as_array().unwrap().clone()
    }

    pub fn data(&self) -> PathBuf {
        self.list()[0]["folder"].as_str().unwrap().into()
    }
}

pub fn bytes(report: &Value, field: &str) -> u64 {
    report[format!("{field}_bytes")].as_u64().unwrap()
}

/// What a profile holds of memory, by the report of `inspect`.
pub fn touched(report: &Value) -> u64 {
    bytes(report, "loading") + bytes(report, "released")
}
