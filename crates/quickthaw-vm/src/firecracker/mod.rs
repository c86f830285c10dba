//! Firecracker, unmodified, with its seccomp filter on, and optionally jailed.

mod api;
mod jail;
mod release;
mod running;
mod workdir;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use quickthaw_prefetch::{PAGE_SIZE, sparse};
use quickthaw_protocol::VSOCK_PORT;
use quickthaw_sys::{OrLog, path_of};
use rustix::fs::{Mode, OFlags};
use serde_json::{Value, json};

use self::api::Api;
use self::jail::Jail;
pub use self::jail::jail_is_requested;
pub use self::running::{ConfiguredDrive, RunningVm, path_in_process};
use self::workdir::Workdir;
use crate::inject::{Layering, Tracee};
use crate::layout::{Layered, Layout};
use crate::network::{self, GUEST_MAC, TAP};
use crate::platform::{self, Platform};
use crate::process::{COMMAND_TIMEOUT, Process, SNAPSHOT_TIMEOUT};
use crate::uffd::{Pager, Paging, receive_handshake};
use crate::{
    Error, IdleVmm, Kernel, Kind, Machine, Memory, Restored, Result, SnapshotFiles, Vm, Vmm,
};

const API_SOCKET: &str = "api.sock";
const VSOCK_SOCKET: &str = "vsock.sock";
const FAULT_SOCKET: &str = "faults.sock";
const VOLUME: &str = "volume";

#[derive(Debug)]
pub struct Firecracker {
    binary: PathBuf,
    jail: Option<Jail>,
    scratch: PathBuf,
    platform: Platform,
    /// For measurements: restores come with KVM's statistics, which takes a little time.
    pub wants_statistics: bool,
}

impl Firecracker {
    pub(crate) fn locate(scratch: &Path, known: Option<&Platform>) -> Result<Self> {
        let firecracker = Self::locate_on_any_kvm(scratch, known)?;
        platform::require_kvm()?;
        Ok(firecracker)
    }

    /// Also accepts a KVM without hardware support, which runs only guests that have no kernel.
    pub fn locate_on_any_kvm(scratch: &Path, known: Option<&Platform>) -> Result<Self> {
        let fix = format!(
            "install an official release ({}) from \
             https://github.com/firecracker-microvm/firecracker/releases on PATH, or set FIRECRACKER",
            release::SUPPORTED
        );
        let binary = platform::configured_program("FIRECRACKER", "firecracker", &fix)?;
        let platform = Platform::probe(Kind::Firecracker, &binary, known)?;
        release::check(&platform.vmm_version, known.is_none())
            .map_err(|reason| Error::Unavailable { reason, fix })?;
        let jail = Jail::from_environment()?;
        Ok(Self { binary, jail, scratch: scratch.to_owned(), platform, wants_statistics: false })
    }

    fn start(&self, machine: &Machine, files: [(&str, &File); 2]) -> Result<FirecrackerVm> {
        let workdir = Workdir::create(&self.scratch, &self.binary, self.jail.clone())?;
        let names: Vec<_> = (0..machine.drives.len()).map(drive_name).collect();
        let drives =
            names.iter().map(String::as_str).zip(machine.drives.iter().map(|drive| &**drive));
        let volume = machine.volume.as_deref().map(|volume| (VOLUME, volume));
        let (mut command, inherited) =
            workdir.command(&self.binary, &drives.chain(files).collect::<Vec<_>>(), volume)?;
        command.args(["--api-sock", API_SOCKET]);
        let process = network::spawn(
            machine.network.as_ref(),
            machine.is_unplugged,
            "Firecracker",
            command,
            &inherited,
        )?;
        Ok(FirecrackerVm {
            process,
            api: None,
            vsock: None,
            memory_bytes: machine.memory_bytes(),
            wants_statistics: self.wants_statistics,
            workdir,
        })
    }
}

fn drive_name(index: usize) -> String {
    format!("drive{index}")
}

impl Vmm for Firecracker {
    fn platform(&self) -> &Platform {
        &self.platform
    }

    fn boot(&self, machine: &Machine, kernel: &Kernel<'_>) -> Result<Box<dyn Vm>> {
        let mut vm =
            self.start(machine, [("kernel", kernel.image), ("initramfs", kernel.initramfs)])?;
        vm.attempt(|vm| {
            let api = vm.api()?;
            let put = |path: &str, body: Value| api.call("PUT", path, &body);
            put("/machine-config", json!({ "vcpu_count": machine.vcpus, "mem_size_mib": machine.memory_mib }))?;
            let arguments = format!("{} reboot=k", kernel.arguments);
            let source = json!({ "kernel_image_path": "kernel", "initrd_path": "initramfs", "boot_args": arguments });
            put("/boot-source", source)?;
            for name in (0..machine.drives.len()).map(drive_name) {
                let drive =
                    json!({ "drive_id": name, "path_on_host": name, "is_root_device": false, "is_read_only": true });
                put(&format!("/drives/{name}"), drive)?;
            }
            if machine.volume.is_some() {
                // Under Firecracker's default type of cache, the guest's flushes are ignored.
                let drive = json!({ "drive_id": VOLUME, "path_on_host": VOLUME, "is_root_device": false, "cache_type": "Writeback" });
                put(&format!("/drives/{VOLUME}"), drive)?;
            }
            if machine.network.is_some() {
                let interface = json!({ "iface_id": "eth0", "host_dev_name": TAP, "guest_mac": GUEST_MAC });
                put("/network-interfaces/eth0", interface)?;
            }
            put("/vsock", json!({ "guest_cid": 3, "uds_path": VSOCK_SOCKET }))?;
            put("/actions", json!({ "action_type": "InstanceStart" }))
        })?;
        Ok(Box::new(vm))
    }

    fn spawn(&self, machine: &Machine, snapshot: &SnapshotFiles) -> Result<Box<dyn IdleVmm>> {
        Ok(Box::new(
            self.start(machine, [("state", &snapshot.state), ("memory", &snapshot.memory)])?,
        ))
    }
}

/// Each socket is unlinked once it is connected, so that even `kill -9` leaves none behind.
#[derive(Debug)]
struct FirecrackerVm {
    process: Process,
    api: Option<Api>,
    /// Names the unlinked socket, because a snapshot resets the connection through it.
    vsock: Option<OwnedFd>,
    memory_bytes: u64,
    wants_statistics: bool,
    /// Declared last: it can go only after the process has.
    workdir: Workdir,
}

impl FirecrackerVm {
    fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> io::Result<T>) -> Result<T> {
        work(self).map_err(|error| self.process.failure(error))
    }

    fn api(&mut self) -> io::Result<&Api> {
        let api = match self.api.take() {
            Some(api) => api,
            None => {
                // Firecracker logs a line once it listens.
                let socket = self.workdir.path(API_SOCKET);
                let stream = self
                    .process
                    .retry_on_output(COMMAND_TIMEOUT, || UnixStream::connect(&socket))?;
                fs::remove_file(socket)?;
                Api::new(stream)?
            }
        };
        Ok(self.api.insert(api))
    }

    fn begin_load(&mut self, backend: &str, path: &str, resume: bool) -> io::Result<()> {
        let memory = json!({ "backend_type": backend, "backend_path": path });
        let load = json!({ "snapshot_path": "state", "mem_backend": memory, "resume_vm": resume });
        self.api()?.send("PUT", "/snapshot/load", &load)
    }

    fn layer(&self, tracee: Tracee, layout: &Layout) -> io::Result<Layered> {
        let _watchdog = self.process.watchdog(COMMAND_TIMEOUT).or_log("time the load");
        Layering::start(tracee, layout).follow_own_load(
            &self.workdir.path("memory"),
            self.memory_bytes / PAGE_SIZE,
            self.wants_statistics,
        )
    }

    /// Attaches to a process that gets no layout, if that is needed for its statistics.
    fn attach_to_count(&mut self) -> io::Result<Option<Tracee>> {
        if !self.wants_statistics {
            return Ok(None);
        }
        // Once it has answered, the next thread that it makes is a vCPU's.
        self.api()?.get("/version")?;
        Tracee::attach(self.process.id()).map(Some)
    }

    fn load_through_userfaultfd(&mut self, paging: Paging) -> io::Result<(Layered, Pager)> {
        let socket = self.workdir.path(FAULT_SOCKET);
        let listener = UnixListener::bind(&socket)?;
        self.workdir.share(FAULT_SOCKET)?;
        let mut counted = self.attach_to_count()?;
        self.begin_load("Uffd", FAULT_SOCKET, false)?;
        counted.iter_mut().try_for_each(Tracee::run_on)?;
        self.api()?.wait_unless_answered(&listener)?;
        let (stream, _) = listener.accept()?;
        fs::remove_file(socket)?;
        let pager = Pager::start(receive_handshake(&stream, self.memory_bytes)?, paging)?;
        let layered = count(counted)?;
        self.api()?.receive()?;
        pager.wait_until_installed();
        self.api()?.call("PATCH", "/vm", &json!({ "state": "Resumed" }))?;
        Ok((layered, pager))
    }
}

fn count(tracee: Option<Tracee>) -> io::Result<Layered> {
    let Some(tracee) = tracee else { return Ok(Layered::default()) };
    Ok(Layered { statistics: Some(tracee.take_statistics()?), ..Layered::default() })
}

impl IdleVmm for FirecrackerVm {
    fn process(&self) -> &Process {
        &self.process
    }

    fn wait_until_idle(&mut self) -> Result<()> {
        self.attempt(|this| this.api().map(drop))
    }

    fn restore(mut self: Box<Self>, memory: Memory) -> Result<Restored> {
        self.wait_until_idle()?;
        if let Memory::Faulted(paging) = memory {
            let (layered, pager) = self.attempt(|this| this.load_through_userfaultfd(paging))?;
            return Ok(Restored { vm: self, layered, pager: Some(pager) });
        }
        let attached = memory.attach(&self.process)?;
        let layered = self.attempt(|this| {
            let counted = if attached.is_none() { this.attach_to_count()? } else { None };
            this.begin_load("File", "memory", true)?;
            let layered = match attached {
                Some((tracee, layout)) => this.layer(tracee, layout)?,
                None => count(counted)?,
            };
            this.api()?.receive()?;
            Ok(layered)
        })?;
        memory.check(&layered)?;
        Ok(Restored { vm: self, layered, pager: None })
    }
}

impl Vm for FirecrackerVm {
    fn process(&self) -> &Process {
        &self.process
    }

    fn connect(&mut self, timeout: Duration) -> Result<UnixStream> {
        self.attempt(|this| {
            let socket = this.vsock.as_ref().map_or(this.workdir.path(VSOCK_SOCKET), path_of);
            let stream = this.process.retry_on_output(timeout, || dial(&socket, timeout))?;
            if this.vsock.is_none() {
                let handle = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
                this.vsock = Some(rustix::fs::open(&socket, handle, Mode::empty())?);
                fs::remove_file(socket)?;
            }
            Ok(stream)
        })
    }

    fn snapshot(&mut self, files: &SnapshotFiles) -> Result<()> {
        self.attempt(|this| {
            let api = this.api()?;
            api.set_timeout(SNAPSHOT_TIMEOUT)?;
            api.call("PATCH", "/vm", &json!({ "state": "Paused" }))?;
            api.call(
                "PUT",
                "/snapshot/create",
                &json!({ "snapshot_path": "new-state", "mem_file_path": "new-memory" }),
            )?;
            api.set_timeout(COMMAND_TIMEOUT)
        })?;
        for (name, target) in [("new-state", &files.state), ("new-memory", &files.memory)] {
            sparse::copy_sparse(&self.workdir.open(name)?, target)?;
        }
        Ok(())
    }

    fn resume(&mut self) -> Result<()> {
        for name in ["new-state", "new-memory"] {
            fs::remove_file(self.workdir.path(name)).or_log("remove what a snapshot has left");
        }
        self.attempt(|this| this.api()?.call("PATCH", "/vm", &json!({ "state": "Resumed" })))
    }
}

/// Firecracker answers `OK <port>` when the guest has accepted, and hangs up otherwise.
fn dial(socket: &Path, timeout: Duration) -> io::Result<UnixStream> {
    let mut stream = UnixStream::connect(socket)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.write_all(format!("CONNECT {VSOCK_PORT}\n").as_bytes())?;
    // One byte at a time, because the agent's first frame may follow at once.
    let mut byte = [0];
    while byte != *b"\n" {
        stream
            .read_exact(&mut byte)
            .map_err(|_| io::Error::other("the guest agent does not answer on vsock"))?;
    }
    Ok(stream)
}
