//! The toucher, as the strategies see a VMM.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;

use quickthaw_restore::Snapshot;
use quickthaw_sys::path_of;
use quickthaw_vm::inject::FileMapping;
use quickthaw_vm::layout::Region;
use quickthaw_vm::process::Process;
use quickthaw_vm::{IdleVmm, Memory, Restored, Result, SnapshotFiles, Vm};

use super::trace::Trace;

#[derive(Debug)]
pub struct Standin {
    process: Process,
    stream: UnixStream,
    mapping: FileMapping,
}

fn read_word(mut stream: &UnixStream) -> io::Result<u64> {
    let mut word = [0; 8];
    stream.read_exact(&mut word).map(|()| u64::from_ne_bytes(word))
}

impl Standin {
    /// Returns once the process has the trace and has mapped the memory file.
    pub fn start(snapshot: &Snapshot, trace: &Trace) -> anyhow::Result<Self> {
        let (mut stream, theirs) = UnixStream::pair()?;
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("toucher").arg(theirs.as_raw_fd().to_string());
        command.args(snapshot.all_files().map(path_of));
        let inherited: Vec<_> =
            snapshot.all_files().map(AsFd::as_fd).chain([theirs.as_fd()]).collect();
        let process = Process::spawn("the toucher", command, &inherited)?;
        drop(theirs);
        let trace = postcard::to_stdvec(trace)?;
        stream.write_all(&trace.len().to_ne_bytes())?;
        stream.write_all(&trace)?;
        let address = read_word(&stream).map_err(|error| process.failure(error))?;
        let region = Region { address, pages: snapshot.memory_seal.all_pages() };
        let mapping = FileMapping { region, descriptor: snapshot.files.memory.as_raw_fd() };
        Ok(Self { process, stream, mapping })
    }
}

pub fn await_checksum(vm: &mut dyn Vm) -> Result<u64> {
    read_word(&vm.connect(Duration::ZERO)?).map_err(|error| vm.process().failure(error))
}

impl IdleVmm for Standin {
    fn process(&self) -> &Process {
        &self.process
    }

    fn wait_until_idle(&mut self) -> Result<()> {
        Ok(())
    }

    fn restore(self: Box<Self>, memory: Memory) -> Result<Restored> {
        let backed = memory.back(&self.process, || Ok(self.mapping))?;
        self.stream.shutdown(Shutdown::Write)?;
        Ok(backed.running(self))
    }
}

impl Vm for Standin {
    fn process(&self) -> &Process {
        &self.process
    }

    fn connect(&mut self, _: Duration) -> Result<UnixStream> {
        Ok(self.stream.try_clone()?)
    }

    fn resume(&mut self) -> Result<()> {
        Ok(())
    }

    fn snapshot(&mut self, _: &SnapshotFiles) -> Result<()> {
        Err(io::Error::other("a replay has no guest to take a snapshot of").into())
    }
}
