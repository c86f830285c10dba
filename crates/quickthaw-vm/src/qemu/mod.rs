//! QEMU's `microvm` machine, under KVM or emulated.
//!
//! A booted guest's memory is a shared in-memory file, which a migration leaves out of the state.
//! A restored guest maps the stored memory file privately. Nothing is created in the file system.

mod clock;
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
use quickthaw_sys::procfs::{Mapping, file_mappings};
use quickthaw_sys::unix_time;
use rustix::fs::{AtFlags, MemfdFlags, StatxFlags, memfd_create, statx};
use serde_json::json;

use self::clock::Stamp;
use self::command::Launch;
use self::qmp::Qmp;
use crate::inject::FileMapping;
use crate::layout::Region;
use crate::platform::{self, Platform};
use crate::process::{COMMAND_TIMEOUT, Process, SNAPSHOT_TIMEOUT};
use crate::{
    IdleVmm, Kernel, Kind, Machine, Memory, Restored, Result, SnapshotFiles, Vm, Vmm, tsc,
};

#[derive(Clone, Debug)]
pub struct Qemu {
    binary: PathBuf,
    platform: Platform,
    /// Under its seccomp filter. Emulation is no security boundary, and so does not need one.
    is_sandboxed: bool,
}

impl Qemu {
    pub fn locate(kind: Kind, known: Option<&Platform>) -> Result<Self> {
        let fix = "sudo apt-get install qemu-system-x86";
        let binary = platform::configured_program("QEMU", "qemu-system-x86_64", fix)?;
        if !kind.is_emulated() {
            platform::require_kvm()?;
        }
        let platform = Platform::probe(kind, &binary, known)?;
        Ok(Self { binary, platform, is_sandboxed: !kind.is_emulated() })
    }

    /// Without `memory`, the guest gets new shared memory.
    fn start(
        &self,
        machine: &Machine,
        memory: Option<&Arc<File>>,
        kernel: Option<&Kernel<'_>>,
    ) -> Result<QemuVm> {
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
        let (control, their_control) = UnixStream::pair()?;
        let (agent, their_agent) = UnixStream::pair()?;
        let launch = Launch {
            binary: &self.binary,
            emulated: self.platform.kind.is_emulated(),
            sandboxed: self.is_sandboxed,
            machine,
            memory: &memory,
            shared,
            kernel,
            control: &their_control,
            agent: &their_agent,
        };
        let (command, inherited) = launch.command();
        let process = crate::network::spawn(
            machine.network.as_ref(),
            machine.is_unplugged,
            "QEMU",
            command,
            &inherited,
        )?;

        Ok(QemuVm {
            qmp: Qmp::new(control).map_err(|error| process.failure(error))?,
            agent,
            process,
            qemu: self.clone(),
            machine: machine.clone(),
            memory,
            shared,
            tsc_khz: None,
        })
    }
}

impl Vmm for Qemu {
    fn platform(&self) -> &Platform {
        &self.platform
    }

    fn boot(&self, machine: &Machine, kernel: &Kernel<'_>) -> Result<Box<dyn Vm>> {
        let mut vm = self.start(machine, None, Some(kernel))?;
        vm.tsc_khz = (machine.catches_up && self.platform.kind.is_emulated()).then(tsc::host_khz);
        Ok(Box::new(vm))
    }

    fn spawn(&self, machine: &Machine, snapshot: &SnapshotFiles) -> Result<Box<dyn IdleVmm>> {
        let mut vm = self.start(machine, Some(&snapshot.memory), None)?;
        vm.attempt(|vm| vm.leave_memory_out(true))?;
        Ok(Box::new(IdleQemu { vm, state: snapshot.state.clone() }))
    }
}

#[derive(Debug)]
struct QemuVm {
    process: Process,
    qmp: Qmp,
    agent: UnixStream,
    qemu: Qemu,
    machine: Machine,
    memory: Arc<File>,
    shared: bool,
    /// The rate of the guest's counter, if its snapshots get a [`Stamp`].
    tsc_khz: Option<u64>,
}

impl QemuVm {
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
        ours.set_read_timeout(Some(SNAPSHOT_TIMEOUT))?;
        ours.set_write_timeout(Some(COMMAND_TIMEOUT))?;
        self.qmp.send_descriptor("state", theirs.as_fd())?;
        self.qmp.send(command, json!({ "uri": "fd:state" }))?;
        Ok(ours)
    }

    /// A running guest would be migrated live, with a log of the pages that it writes meanwhile.
    /// Before version 9.0, QEMU's emulator can leave writes out of that log.
    fn stop(&mut self) -> io::Result<()> {
        self.qmp.send("stop", json!({}))?;
        self.qmp.wait_for_answers()?;
        // The end of the migration that restored this guest must not pass for that of the next one.
        self.qmp.forget_events();
        Ok(())
    }

    /// Saves a guest that has been stopped, and whose memory is shared.
    fn save(&mut self, stopped_at: Duration, files: &SnapshotFiles) -> Result<()> {
        // Through memory, so that a full disk does not break the migration off halfway.
        let mut state = Vec::new();
        self.attempt(|this| {
            this.leave_memory_out(true).and_then(|()| this.send_state(&mut state))
        })?;
        if let Some(khz) = self.tsc_khz {
            self.attempt(|_| Stamp::append(&mut state, stopped_at, khz))?;
        }
        (&*files.state).write_all(&state)?;
        Ok(sparse::copy_sparse(&self.memory, &files.memory)?)
    }

    fn send_state(&mut self, mut target: impl Write) -> io::Result<()> {
        self.qmp.set_timeout(SNAPSHOT_TIMEOUT)?;
        self.qmp.send("migrate-set-parameters", json!({ "max-bandwidth": 1u64 << 40 }))?;
        let mut stream = self.migrate("migrate")?;
        self.qmp.wait_for_answers()?;
        io::copy(&mut stream, &mut target)?;
        self.qmp.wait_for("completed")?;
        self.qmp.set_timeout(COMMAND_TIMEOUT)
    }

    /// QEMU maps all of the memory file in one piece.
    fn find_memory(&self) -> io::Result<FileMapping> {
        // This process may be serving the file itself, and must never wait for its own answer.
        let cached = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let inode = statx(&*self.memory, "", cached, StatxFlags::INO)?.stx_ino;
        let size = self.machine.memory_bytes();
        let is_memory = |mapping: &Mapping| {
            mapping.addresses.end - mapping.addresses.start == size && mapping.has_inode(inode)
        };
        let mapping = file_mappings(self.process.id())?.into_iter().find(is_memory);
        let mapping =
            mapping.ok_or_else(|| io::Error::other("it has not mapped the memory file"))?;
        let address = mapping.addresses.start;
        let region = Region { address, pages: PageRange::covering(0, size) };
        Ok(FileMapping { region, descriptor: self.memory.as_raw_fd() })
    }
}

impl Vm for QemuVm {
    fn process(&self) -> &Process {
        &self.process
    }

    fn connect(&mut self, _timeout: Duration) -> Result<UnixStream> {
        Ok(self.agent.try_clone()?)
    }

    fn snapshot(&mut self, files: &SnapshotFiles) -> Result<()> {
        self.attempt(Self::stop)?;
        let stopped_at = unix_time();
        if self.shared {
            return self.save(stopped_at, files);
        }
        // Private memory cannot be left out of the state, so the guest moves to shared memory first.
        // It arrives there stopped, and so never runs in two places.
        let mut twin =
            self.qemu.start(&Machine { is_unplugged: true, ..self.machine.clone() }, None, None)?;
        twin.tsc_khz = self.tsc_khz;
        let stream = twin.attempt(|twin| {
            twin.leave_memory_out(false).and_then(|()| twin.migrate("migrate-incoming"))
        })?;
        self.attempt(|this| this.leave_memory_out(false).and_then(|()| this.send_state(&stream)))?;
        twin.attempt(|twin| twin.qmp.wait_for("completed"))?;
        twin.save(stopped_at, files)
    }

    fn resume(&mut self) -> Result<()> {
        self.attempt(|this| {
            this.qmp.send("migrate_cancel", json!({}))?;
            // QEMU reports the end of a migration a moment before it takes `cont` again.
            while this.qmp.run_state()? == "finish-migrate" {
                std::thread::sleep(Duration::from_millis(1));
            }
            this.qmp.send("cont", json!({}))?;
            this.qmp.wait_for_answers()?;
            this.qmp.forget_events();
            Ok(())
        })
    }
}

#[derive(Debug)]
struct IdleQemu {
    vm: QemuVm,
    state: Arc<File>,
}

impl IdleVmm for IdleQemu {
    fn process(&self) -> &Process {
        &self.vm.process
    }

    fn wait_until_idle(&mut self) -> Result<()> {
        self.vm.attempt(|vm| vm.qmp.wait_for_answers())
    }

    fn restore(mut self: Box<Self>, memory: Memory) -> Result<Restored> {
        // An idle QEMU has mapped guest memory, and does not write to it before the state arrives.
        if !matches!(memory, Memory::Mapped) {
            self.wait_until_idle()?;
        }
        let Self { mut vm, state } = *self;
        let backed = memory.back(&vm.process, || vm.find_memory())?;
        vm.attempt(|vm| {
            let stream = vm.migrate("migrate-incoming")?;
            let stamp = Stamp::of(&state)?;
            vm.tsc_khz = stamp.map(|stamp| stamp.khz);
            clock::send(&state, stamp, unix_time() + vm.machine.extra_age, &stream)?;
            // A state says whether its guest was running, and QEMU starts only such a one by itself.
            if vm.qmp.wait_for_any(&["RESUME", "completed"])? != "RESUME" {
                vm.qmp.send("cont", json!({}))?;
                vm.qmp.wait_for_answers()?;
            }
            Ok(())
        })?;
        Ok(backed.running(Box::new(vm)))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use quickthaw_prefetch::PageSet;

    use super::*;
    use crate::layout::{Fill, Layout};

    const COUNTERS: std::ops::Range<u32> = 0x40_0000..0x44_0000;

    /// An ELF file with a PVH entry point. It adds one to the first word of each page of
    /// [`COUNTERS`], round after round.
    fn counting_kernel() -> File {
        const ADDRESS: u64 = 0x20_0000;
        let words =
            |words: &[u64]| words.iter().flat_map(|it| it.to_le_bytes()).collect::<Vec<_>>();
        let header =
            words(&[0x0001_0102_464c_457f, 0, 0x1_003e_0002, ADDRESS, 64, 0, 0x38_0040 << 32, 2]);
        let load = words(&[7 << 32 | 1, 200, ADDRESS, ADDRESS, 23, 23, 1]);
        let notes = words(&[4, 176, 0, 0, 24, 24, 4]);
        let entry_note = words(&[8 << 32 | 4, 0x6e_6558 << 32 | 18, ADDRESS]);
        let code = [
            &[0xb8][..], // mov eax, start
            &COUNTERS.start.to_le_bytes(),
            &[0xff, 0x00, 0x05, 0x00, 0x10, 0x00, 0x00, 0x3d], // inc [eax]; add eax, 4096; cmp eax, end
            &COUNTERS.end.to_le_bytes(),
            &[0x75, 0xf2, 0xeb, 0xeb], // jne to the inc; jmp to the mov
        ];
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&[header, load, notes, entry_note, code.concat(), vec![0; 8192]].concat())
            .unwrap();
        file
    }

    /// Zero while QEMU has not mapped its memory.
    fn first_counter_in(process: &Process, machine: &Machine) -> u32 {
        let mut mappings = file_mappings(process.id()).unwrap().into_iter().map(|it| it.addresses);
        let Some(memory) = mappings.find(|it| it.end - it.start == machine.memory_bytes()) else {
            return 0;
        };
        let mut word = [0; 4];
        let all = File::open(format!("/proc/{}/mem", process.id())).unwrap();
        all.read_exact_at(&mut word, memory.start + u64::from(COUNTERS.start)).unwrap();
        u32::from_le_bytes(word)
    }

    #[test]
    fn the_snapshot_of_a_busy_restored_guest_is_of_one_instant() {
        let qemu = Qemu::locate(Kind::QemuTcg, None).unwrap();
        let machine = Machine { memory_mib: 64, vcpus: 1, ..Machine::default() };
        let image = &counting_kernel();
        let mut vm =
            qemu.boot(&machine, &Kernel { image, initramfs: image, arguments: "" }).unwrap();
        // A guest that is still in its firmware would find no kernel after a restore.
        let has_booted = |_| {
            std::thread::sleep(Duration::from_millis(20));
            first_counter_in(vm.process(), &machine) > 0
        };
        assert!((0..3000).any(has_booted), "the guest does not boot");
        let mut rounds = vec![0];
        for _ in 0..500 {
            std::thread::sleep(Duration::from_millis(20));
            let [state, memory] = [(); 2].map(|()| Arc::new(tempfile::tempfile().unwrap()));
            let files = SnapshotFiles { state, memory };
            vm.snapshot(&files).unwrap();
            let counter = |address: u32| {
                let mut word = [0; 4];
                files.memory.read_exact_at(&mut word, address.into()).unwrap();
                u32::from_le_bytes(word)
            };
            let counters: Vec<_> = COUNTERS.step_by(4096).map(counter).collect();
            let is_one_round = counters.iter().all(|it| counters[0].wrapping_sub(*it) <= 1);
            assert!(is_one_round && counters.iter().rev().is_sorted(), "{counters:?}");
            // Otherwise a copy of the guest has run on, and could have written to a volume.
            assert_eq!(counters[0], first_counter_in(vm.process(), &machine));
            rounds.push(counters[0]);
            rounds.dedup();
            if rounds.len() > 8 {
                return;
            }
            vm = qemu.spawn(&machine, &files).unwrap().restore(Memory::Mapped).unwrap().vm;
        }
        panic!("the guest does not run");
    }

    #[test]
    fn the_seccomp_filter_lets_private_huge_pages_be_filled() {
        let qemu = Qemu { is_sandboxed: true, ..Qemu::locate(Kind::QemuTcg, None).unwrap() };
        let machine = Machine { memory_mib: 8, vcpus: 1, ..Machine::default() };
        let file = Arc::new(tempfile::tempfile().unwrap());
        file.write_all_at(&vec![7; 8 << 20], 0).unwrap();
        let mut vm = qemu.start(&machine, Some(&file), None).unwrap();
        vm.leave_memory_out(true).and_then(|()| vm.qmp.wait_for_answers()).unwrap();

        let chunks = vec![PageRange::new(512, 1024), PageRange::new(1536, 2048)];
        let fill = Some(Fill { file, chunks, skipped: PageSet::default(), threads: 2 });
        let memory = Memory::Layered(Layout { fill, ..Layout::default() });
        let backed = memory.back(&vm.process, || vm.find_memory()).unwrap();
        vm.qmp.run_state().unwrap();
        assert_eq!(backed.running(Box::new(vm)).layered.private_huge_pages, 2);
    }
}
