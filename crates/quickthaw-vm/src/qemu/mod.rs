//! QEMU's `microvm` machine, under KVM or emulated.
//!
//! A booted guest's memory is a shared in-memory file, which a migration leaves out of the state.
//! A restored guest maps the stored memory file privately. Nothing is created in the file system.

mod command;
mod qmp;

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use quickthaw_prefetch::{PageRange, sparse};
use rustix::fs::{AtFlags, MemfdFlags, StatxFlags, memfd_create, statx};
use serde_json::json;

use self::command::Launch;
use self::qmp::Qmp;
use crate::inject::FileMapping;
use crate::layout::Region;
use crate::platform::{self, Platform};
use crate::process::Process;
use crate::{IdleVmm, Kernel, Kind, Machine, Memory, Restored, Result, SnapshotFiles, Vm, Vmm};

#[derive(Clone, Debug)]
pub struct Qemu {
    binary: PathBuf,
    platform: Platform,
}

impl Qemu {
    pub fn locate(kind: Kind, known: Option<&Platform>) -> Result<Self> {
        let fix = "sudo apt-get install qemu-system-x86";
        let binary = platform::configured_program("QEMU", "qemu-system-x86_64", fix)?;
        if !kind.is_emulated() {
            platform::require_kvm()?;
        }
        Ok(Self { platform: Platform::probe(kind, &binary, known)?, binary })
    }

    /// Without `memory`, the guest gets new shared memory.
    fn start(
        &self,
        machine: &Machine,
        memory: Option<&Arc<File>>,
        kernel: Option<&Kernel<'_>>,
    ) -> Result<Instance> {
        let shared = memory.is_none();
        let memory = match memory {
            Some(memory) => memory.clone(),
            None => {
                let memory = File::from(
                    memfd_create("guest", MemfdFlags::CLOEXEC).map_err(io::Error::from)?,
                );
                memory.set_len(machine.memory_bytes())?;
                Arc::new(memory)
            }
        };
        let (control, agent) = (UnixStream::pair()?, UnixStream::pair()?);
        let launch = Launch {
            binary: &self.binary,
            emulated: self.platform.kind.is_emulated(),
            machine,
            memory: &memory,
            shared,
            kernel,
            control: &control.1,
            agent: &agent.1,
        };
        let (command, inherited) = launch.command();
        let process = crate::network::spawn(machine, "QEMU", command, &inherited)?;

        Ok(Instance {
            qmp: Qmp::new(control.0).map_err(|error| process.failure(error))?,
            agent: agent.0,
            process,
            qemu: self.clone(),
            machine: machine.clone(),
            memory,
            shared,
        })
    }
}

impl Vmm for Qemu {
    fn platform(&self) -> &Platform {
        &self.platform
    }

    fn boot(&self, machine: &Machine, kernel: &Kernel<'_>) -> Result<Box<dyn Vm>> {
        Ok(Box::new(self.start(machine, None, Some(kernel))?))
    }

    fn spawn(&self, machine: &Machine, snapshot: &SnapshotFiles) -> Result<Box<dyn IdleVmm>> {
        let mut instance = self.start(machine, Some(&snapshot.memory), None)?;
        instance.attempt(|instance| instance.leave_memory_out(true))?;
        Ok(Box::new(Waiting { instance, state: snapshot.state.clone() }))
    }
}

#[derive(Debug)]
struct Instance {
    process: Process,
    qmp: Qmp,
    agent: UnixStream,
    qemu: Qemu,
    machine: Machine,
    memory: Arc<File>,
    shared: bool,
}

impl Instance {
    fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> io::Result<T>) -> Result<T> {
        work(self).map_err(|error| self.process.failure(error))
    }

    fn leave_memory_out(&mut self, state: bool) -> io::Result<()> {
        let capabilities = json!([
            { "capability": "events", "state": true },
            { "capability": "x-ignore-shared", "state": state },
        ]);
        self.qmp.send("migrate-set-capabilities", json!({ "capabilities": capabilities }))
    }

    /// Starts a migration in or out. Returns our end of the socket that carries it.
    fn migrate(&mut self, command: &str) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(crate::SNAPSHOT_TIMEOUT))?;
        ours.set_write_timeout(Some(crate::COMMAND_TIMEOUT))?;
        self.qmp.send_descriptor("state", theirs.as_fd())?;
        self.qmp.send(command, json!({ "uri": "fd:state" }))?;
        Ok(ours)
    }

    /// The guest is not paused first, so that its state says "running" and a restore starts it.
    fn send_state(&mut self, mut target: impl Write) -> io::Result<()> {
        self.qmp.set_timeout(crate::SNAPSHOT_TIMEOUT)?;
        self.qmp.send("migrate-set-parameters", json!({ "max-bandwidth": 1u64 << 40 }))?;
        let mut stream = self.migrate("migrate")?;
        self.qmp.settle()?;
        io::copy(&mut stream, &mut target)?;
        self.qmp.wait_for("completed")
    }

    /// QEMU maps all of the memory file in one piece.
    fn find_memory(&self) -> io::Result<FileMapping> {
        let maps = std::fs::read(format!("/proc/{}/maps", self.process.id()))?;
        // This process may be serving the file itself, and must never wait for its own answer.
        let cached = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let inode = statx(&*self.memory, "", cached, StatxFlags::INO)?.stx_ino;
        let size = self.machine.memory_bytes();
        let address = |line: &str| {
            let mut fields = line.split_whitespace();
            let (start, end) = fields.next()?.split_once('-')?;
            let (start, end) =
                (u64::from_str_radix(start, 16).ok()?, u64::from_str_radix(end, 16).ok()?);
            // Overlayfs may add its own high bits.
            (end - start == size && (fields.nth(3)?.parse::<u64>().ok()? ^ inode) << 32 == 0)
                .then_some(start)
        };
        let address = String::from_utf8_lossy(&maps).lines().find_map(address);
        let address =
            address.ok_or_else(|| io::Error::other("it has not mapped the memory file"))?;
        let region = Region { address, pages: PageRange::covering(0, size) };
        Ok(FileMapping { region, descriptor: self.memory.as_raw_fd() })
    }
}

impl Vm for Instance {
    fn process(&self) -> &Process {
        &self.process
    }

    fn connect(&mut self, _timeout: Duration) -> Result<UnixStream> {
        Ok(self.agent.try_clone()?)
    }

    fn snapshot(&mut self, files: &SnapshotFiles) -> Result<()> {
        if self.shared {
            // Through memory, so that a full disk does not break the migration off halfway.
            let mut state = Vec::new();
            self.attempt(|this| {
                this.leave_memory_out(true).and_then(|()| this.send_state(&mut state))
            })?;
            (&*files.state).write_all(&state)?;
            return Ok(sparse::copy_sparse(&self.memory, &files.memory)?);
        }
        // Private memory cannot be left out of the state, so the guest moves to shared memory first.
        let mut twin = self.qemu.start(&self.machine, None, None)?;
        let stream = twin.attempt(|twin| {
            twin.leave_memory_out(false).and_then(|()| twin.migrate("migrate-incoming"))
        })?;
        self.attempt(|this| this.leave_memory_out(false).and_then(|()| this.send_state(&stream)))?;
        twin.attempt(|twin| twin.qmp.wait_for("completed"))?;
        twin.snapshot(files)
    }

    fn resume(&mut self) -> Result<()> {
        self.attempt(|this| {
            this.qmp.send("migrate_cancel", json!({}))?;
            // QEMU reports the end of a migration a moment before it takes `cont` again.
            while this.qmp.run_state()? == "finish-migrate" {
                std::thread::sleep(Duration::from_millis(1));
            }
            this.qmp.send("cont", json!({}))?;
            this.qmp.settle()?;
            this.qmp.forget_events();
            Ok(())
        })
    }
}

#[derive(Debug)]
struct Waiting {
    instance: Instance,
    state: Arc<File>,
}

impl IdleVmm for Waiting {
    fn process(&self) -> &Process {
        &self.instance.process
    }

    fn wait_until_idle(&mut self) -> Result<()> {
        self.instance.attempt(|instance| instance.qmp.settle())
    }

    fn restore(mut self: Box<Self>, memory: Memory<'_>) -> Result<Restored> {
        // An idle QEMU has mapped guest memory, and does not write to it before the state arrives.
        if !matches!(memory, Memory::Mapped) {
            self.wait_until_idle()?;
        }
        let Self { mut instance, state } = *self;
        let backed = memory.back(&instance.process, || instance.find_memory())?;
        instance.attempt(|instance| {
            let mut stream = instance.migrate("migrate-incoming")?;
            let all = PageRange::covering(0, state.metadata()?.len());
            sparse::for_each_chunk(&state, [all], |_, bytes| stream.write_all(bytes))?;
            instance.qmp.wait_for("RESUME")
        })?;
        Ok(backed.running(Box::new(instance)))
    }
}
