//! A whole sandbox service, on `firecracker-rs-sdk`. It obeys one command on each line of its input:
//!
//!     create NAME TEMPLATE    starts a sandbox from a named snapshot
//!     run NAME TEXT           types a line into its serial console, which prints to this terminal
//!     pause NAME              saves it, and ends its Firecracker
//!     resume NAME             starts it again, here or on any host with the same QUICKTHAW_STORE
//!     fork NAME COPY          starts a second sandbox from the same instant
//!
//!     cargo run --example sandboxes -- examples/sdk/firecracker FOLDER

use std::collections::HashMap;
use std::error::Error;
use std::fs;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use firecracker_rs_sdk::firecracker::FirecrackerOption;
use firecracker_rs_sdk::instance::Instance;
use firecracker_rs_sdk::models::{BackendType, MemoryBackend, SnapshotLoadParams};
use quickthaw_snapshot::Names;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Dropping it ends its Firecracker.
struct Sandbox {
    vm: Instance,
    console: io::PipeWriter,
    dir: PathBuf,
}

struct Service {
    /// A script that starts Firecracker under `quickthaw snapshot exec`.
    wrapper: String,
    folder: PathBuf,
    names: Names,
    running: HashMap<String, Sandbox>,
}

impl Service {
    fn start(&mut self, name: &str, snapshot: &str) -> Result<()> {
        if self.running.contains_key(name) || !name.chars().all(char::is_alphanumeric) {
            return Err("that name is running already, or is not letters and digits".into());
        }
        let dir = self.folder.join(name);
        self.names.checkout(snapshot, &dir)?;
        let (typed, console) = io::pipe()?;
        let mut vm = FirecrackerOption::new(&self.wrapper)
            .api_sock(dir.join("api.sock"))
            .stdin(format!("/proc/self/fd/{}", typed.as_raw_fd()))
            .build()?;
        vm.start_vmm()?;
        let backend_path = dir.join("memory");
        vm.load_snapshot(&SnapshotLoadParams {
            snapshot_path: dir.join("state"),
            mem_backend: Some(MemoryBackend { backend_type: BackendType::File, backend_path }),
            resume_vm: Some(true),
            mem_file_path: None,
            enable_diff_snapshots: None,
        })?;
        self.running.insert(name.into(), Sandbox { vm, console, dir });
        Ok(())
    }

    fn sandbox(&mut self, name: &str) -> Result<&mut Sandbox> {
        Ok(self.running.get_mut(name).ok_or("no such sandbox is running")?)
    }

    /// The sandbox goes on, whether or not the save succeeds, unless it `ends`.
    fn save(&mut self, name: &str, ends: bool) -> Result<()> {
        let dir = self.sandbox(name)?.dir.clone();
        let saved = self.names.save(name, dir.join("api.sock"));
        if saved.is_ok() && ends {
            self.running.remove(name);
            return Ok(fs::remove_dir_all(dir)?);
        }
        self.sandbox(name)?.vm.resume()?;
        Ok(saved.map(drop)?)
    }

    fn obey(&mut self, line: &str) -> Result<()> {
        match Vec::from_iter(line.splitn(3, ' '))[..] {
            ["create", name, template] => self.start(name, template),
            ["run", name, text] => Ok(writeln!(self.sandbox(name)?.console, "{text}")?),
            ["pause", name] => self.save(name, true),
            ["resume", name] => self.start(name, name),
            ["fork", name, copy] => self.save(name, false).and_then(|()| self.start(copy, name)),
            _ => Err("the commands are create, run, pause, resume and fork".into()),
        }
    }
}

fn main() -> Result<()> {
    let [_, wrapper, folder] = &Vec::from_iter(std::env::args())[..] else {
        return Err("usage: sandboxes FIRECRACKER FOLDER".into());
    };
    let (wrapper, folder) = (wrapper.clone(), folder.into());
    let mut service = Service { wrapper, folder, names: Names::open()?, running: HashMap::new() };
    for line in io::stdin().lines() {
        match service.obey(&line?) {
            Ok(()) => eprintln!("ok"),
            Err(error) => eprintln!("error: {error}"),
        }
    }
    Ok(())
}
