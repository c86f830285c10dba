//! `guest.py`, as the engine sees a VMM.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;

use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_restore::Snapshot;
use quickthaw_sys::path_of;
use quickthaw_vm::inject::{FileMapping, Layering, Tracee};
use quickthaw_vm::layout::Region;
use quickthaw_vm::process::Process;
use quickthaw_vm::{IdleVmm, Memory, Restored, Result, SnapshotFiles, Vm};

#[derive(Debug)]
struct Guest {
    process: Process,
    stream: UnixStream,
    pages: PageRange,
    /// The page at which a second region starts, as one does above 3 GiB in Firecracker.
    split: u64,
    /// The pages whose first byte becomes [`RESTORED`] during the load.
    restored: Vec<u64>,
}

pub const RESTORED: u8 = 0xdd;

pub fn spawn(snapshot: &Snapshot) -> Result<Box<dyn IdleVmm>> {
    spawn_split(snapshot, snapshot.memory_seal.all_pages().end, &[])
}

pub fn spawn_split(snapshot: &Snapshot, split: u64, restored: &[u64]) -> Result<Box<dyn IdleVmm>> {
    let (stream, theirs) = UnixStream::pair()?;
    let files = || [&snapshot.files.memory].into_iter().chain(&snapshot.drives);
    let mut command = Command::new("/usr/bin/python3");
    command.args(["-I", "-S", "-c", include_str!("guest.py"), &theirs.as_raw_fd().to_string()]);
    command.args(files().map(path_of));
    let inherited: Vec<_> = files().map(AsFd::as_fd).chain([theirs.as_fd()]).collect();
    let process = Process::spawn("the guest", command, &inherited)?;
    drop(theirs);
    read_word(&stream).map_err(|error| process.failure(error))?;
    Ok(Box::new(Guest {
        process,
        stream,
        pages: snapshot.memory_seal.all_pages(),
        split,
        restored: restored.into(),
    }))
}

fn read_word(mut stream: &UnixStream) -> io::Result<u64> {
    let mut word = [0; 8];
    stream.read_exact(&mut word).map(|()| u64::from_ne_bytes(word))
}

impl IdleVmm for Guest {
    fn process(&self) -> &Process {
        &self.process
    }

    fn wait_until_idle(&mut self) -> Result<()> {
        Ok(())
    }

    fn restore(mut self: Box<Self>, memory: Memory) -> Result<Restored> {
        let (Memory::Layered(layout) | Memory::PreferLayered(layout)) = &memory else {
            writeln!(self.stream, "{}", self.split)?;
            let region = Region { address: read_word(&self.stream)?, pages: self.pages };
            // Only a layout needs the descriptor.
            let mapping = FileMapping { region, descriptor: RawFd::MAX };
            return Ok(memory.back(&self.process, || Ok(mapping))?.running(self));
        };
        let mut layering = Layering::start(Tracee::attach(self.process.id())?, layout);
        let restored: Vec<_> = self.restored.iter().map(u64::to_string).collect();
        writeln!(self.stream, "{} {}", self.split, restored.join(" "))?;
        layering.apply_when_mapped(self.pages.end);
        let layered = layering.finish_at_vcpus()?;
        read_word(&self.stream)?;
        Ok(Restored { vm: self, layered, pager: None })
    }
}

impl Vm for Guest {
    fn process(&self) -> &Process {
        &self.process
    }

    fn connect(&mut self, _: Duration) -> Result<UnixStream> {
        Ok(self.stream.try_clone()?)
    }

    fn snapshot(&mut self, _: &SnapshotFiles) -> Result<()> {
        Err(self.process.failure("this guest takes no snapshots"))
    }

    fn resume(&mut self) -> Result<()> {
        Err(self.process.failure("this guest takes no snapshots"))
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Touch {
    Read,
    Write,
    /// Reads, and rests after each miss as on a slow disk. A follower then gets its turn even on a
    /// crowded machine.
    Crawl,
    /// Reads from the first drive.
    Drive,
}

#[derive(Clone, Copy, Debug)]
pub struct Faults {
    pub minor: u64,
    pub major: u64,
}

/// Has the guest touch `pages` in address order. Returns the faults that it took for them.
pub fn touch(vm: &mut dyn Vm, how: Touch, pages: &PageSet) -> Faults {
    let mut stream = vm.connect(Duration::ZERO).unwrap();
    let bounds: Vec<_> =
        pages.iter().map(|range| format!("{} {}", range.start, range.end)).collect();
    writeln!(stream, "{} {}", format!("{how:?}").to_lowercase(), bounds.join(" ")).unwrap();
    Faults { minor: read_word(&stream).unwrap(), major: read_word(&stream).unwrap() }
}

/// All that the guest sees in its `bytes` of memory.
pub fn dump(vm: &mut dyn Vm, bytes: usize) -> Vec<u8> {
    let mut stream = vm.connect(Duration::ZERO).unwrap();
    writeln!(stream, "dump").unwrap();
    let mut memory = vec![0; bytes];
    stream.read_exact(&mut memory).unwrap();
    memory
}
