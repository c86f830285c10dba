//! What the daemon asks of a VMM. Its APIs have a suite of their own, in `tests/serve`.

use std::io::{BufRead, BufReader};
use std::process::Child;

use serde_json::{Value, json};

use crate::support::*;

struct Daemon {
    home: Home,
    process: Child,
    url: String,
}

impl Daemon {
    fn start(settings: &str) -> Self {
        let home = Home::with_probe();
        let config = home.file("config.toml", format!("refresh_seconds = 0\n{settings}"));
        let mut serve = home.command(&["serve", "--listen", "127.0.0.1:0", "--config", &config]);
        let mut process = spawn(&mut serve, b"");
        let lines = BufReader::new(process.stderr.as_mut().unwrap()).lines();
        let mut records = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
        let address = records.find_map(|record| record["address"].as_str().map(str::to_owned));
        // A full pipe would stop the daemon.
        let mut log = process.stderr.take().unwrap();
        std::thread::spawn(move || std::io::copy(&mut log, &mut std::io::sink()));
        Self { home, process, url: format!("http://{}", address.unwrap()) }
    }

    /// The hooks and events that the answering guest has seen.
    fn history(&self) -> Value {
        let event = json!({"do": "identity"});
        self.home.invoke("probe", &event, &["--remote", &self.url]).json()["same"][2].take()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

#[test]
fn a_warm_guest_is_frozen_and_then_takes_the_next_event() {
    let daemon = Daemon::start("spare_vmms = 0");
    let mut history = vec!["before", "after", "event", "before", "after"];
    for _ in 0..3 {
        history.push("event");
        assert_eq!(daemon.history(), json!(history));
        eventually("the guest is frozen", || {
            let [guest] = children(daemon.process.id())[..] else { return None };
            status(guest, "State")?.starts_with('T').then_some(())
        });
    }
}

#[test]
fn a_spare_vmm_takes_the_next_restore() {
    let daemon = Daemon::start("keep_alive_seconds = 0");
    let first = daemon.history();
    let spare = eventually("only a spare VMM is left", || {
        let [child] = children(daemon.process.id())[..] else { return None };
        // A VMM that has been restored in has the memory file in many layers.
        let maps = std::fs::read_to_string(format!("/proc/{child}/maps")).ok()?;
        (maps.matches("/probe/1/memory").count() <= 1).then_some(child)
    });
    // A restore passes over a spare that is still starting.
    eventually("the spare has ended with its guest", || {
        assert_eq!(daemon.history(), first);
        has_ended(spare).then_some(())
    });
}
