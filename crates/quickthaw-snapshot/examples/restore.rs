//! A tiny orchestrator: restores a snapshot in a new Firecracker, with layers and prefetching.
//!
//!     cargo run --example restore -- STATE MEMORY API_SOCKET
//!
//! The guest's serial console is this program's terminal.

use std::error::Error;
use std::process::Command;
use std::thread;

use quickthaw_snapshot::{Attachment, Snapshot};

fn main() -> Result<(), Box<dyn Error>> {
    let [_, state, memory, socket]: [String; 4] =
        std::env::args()
            .collect::<Vec<_>>()
            .try_into()
            .map_err(|_| "usage: restore STATE MEMORY API_SOCKET")?;
    let snapshot = Snapshot::open(&state, &memory)?;
    let mut firecracker = Command::new("firecracker").args(["--api-sock", &socket]).spawn()?;
    let attachment = Attachment::new(firecracker.id())?;

    // The orchestrator's own load call, unchanged. It runs beside `finish`.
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
    let _loading =
        attachment.finish(Some(&snapshot)).inspect_err(|error| eprintln!("no layers: {error}"));

    load.join().map_err(|_| "the load call panicked")??;
    firecracker.wait()?;
    Ok(())
}
