//! Restores a snapshot with `firecracker-rs-sdk`, which knows nothing of Quickthaw.
//!
//!     cargo run --example sdk -- examples/sdk/firecracker STATE MEMORY API_SOCKET
//!
//! The first argument is the one changed line. The guest's serial console is this program's terminal,
//! and Ctrl-C ends both.

use std::error::Error;

use firecracker_rs_sdk::firecracker::FirecrackerOption;
use firecracker_rs_sdk::models::{BackendType, MemoryBackend, SnapshotLoadParams};

fn main() -> Result<(), Box<dyn Error>> {
    let [_, binary, state, memory, socket] = &Vec::from_iter(std::env::args())[..] else {
        return Err("usage: sdk FIRECRACKER STATE MEMORY API_SOCKET".into());
    };
    let mut vm = FirecrackerOption::new(binary).api_sock(socket).build()?;
    vm.start_vmm()?;
    let backend = MemoryBackend { backend_type: BackendType::File, backend_path: memory.into() };
    vm.load_snapshot(&SnapshotLoadParams {
        snapshot_path: state.into(),
        mem_backend: Some(backend),
        resume_vm: Some(true),
        mem_file_path: None,
        enable_diff_snapshots: None,
    })?;
    loop {
        std::thread::park();
    }
}
