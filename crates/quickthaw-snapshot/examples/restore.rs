//! A tiny orchestrator: restores a snapshot in a new Firecracker, and learns from that.
//!
//!     cargo run --example restore -- STATE MEMORY API_SOCKET
//!
//! The guest's serial console is this program's terminal.

use std::error::Error;
use std::process::Command;
use std::thread;
use std::time::Duration;

use quickthaw_snapshot::{Attachment, Outcome};

fn main() -> Result<(), Box<dyn Error>> {
    let [_, state, memory, socket]: [String; 4] =
        std::env::args()
            .collect::<Vec<_>>()
            .try_into()
            .map_err(|_| "usage: restore STATE MEMORY API_SOCKET")?;
    let binary = std::env::var_os("FIRECRACKER").unwrap_or("firecracker".into());
    let mut firecracker = Command::new(binary).args(["--api-sock", &socket]).spawn()?;
    let attachment = Attachment::new(firecracker.id())?;

    // The orchestrator's own load call, unchanged. It runs beside `learn`.
    let load = thread::spawn(move || {
        let body = format!(
            r#"{{"snapshot_path": {state:?}, "resume_vm": true,
                "mem_backend": {{"backend_type": "File", "backend_path": {memory:?}}}}}"#
        );
        let mut curl = Command::new("curl");
        curl.args([
            "--silent",
            "--fail-with-body",
            "--retry",
            "5",
            "--retry-all-errors",
            "--unix-socket",
            &socket,
        ]);
        curl.args(["-X", "PUT", "--data", &body, "http://localhost/snapshot/load"]).status()
    });
    let report = |outcome: &Outcome| eprintln!("{outcome:?}");
    if let Err(error) = attachment.learn(None, Duration::from_secs(10), report) {
        eprintln!("nothing was learnt: {error}");
    }

    load.join().map_err(|_| "the load call panicked")??;
    firecracker.wait()?;
    Ok(())
}
