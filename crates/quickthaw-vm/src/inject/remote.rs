//! Runs batches of system calls in a tracee, and moves descriptors in and out of it.
//!
//! Stopping for each call costs tens of microseconds. So the [stub](super::stub) walks a
//! table of calls in a scratch mapping, and stops once. New threads can walk tables of their own.

use std::io;
use std::mem::offset_of;
use std::ops::Range;
use std::os::fd::{BorrowedFd, OwnedFd, RawFd};

use quickthaw_prefetch::{PageRange, PageSet, to_usize};
use quickthaw_sys::{OrLog, pidfd, procfs, ptrace};
use rustix::io::Errno;
use rustix::process::{PidfdGetfdFlags, pidfd_getfd};

use super::tracee::{Call, Scratch, Tracee, word};
use crate::layout::Region;
use crate::socket::send_with_descriptor;

pub const ENTRY_BYTES: u64 = 7 * 8;

/// Only the pages that are used take memory.
const SCRATCH_BYTES: u64 = 16 << 20;

pub type Outcome = Result<u64, Errno>;

/// Calls that lie in the tracee's memory.
#[derive(Clone, Copy, Debug)]
pub struct Table {
    pub address: u64,
    pub calls: usize,
}

/// A tracee that is at rest and has a scratch mapping. It keeps that until it is detached.
pub struct Remote<'a> {
    pub tracee: &'a mut Tracee,
}

impl<'a> Remote<'a> {
    pub fn enter(tracee: &'a mut Tracee) -> io::Result<Self> {
        tracee.borrow()?;
        if tracee.scratch.is_none() {
            let address = tracee.call(Call::map_anonymous(SCRATCH_BYTES))?;
            tracee.scratch = Some(Scratch { address, bytes: SCRATCH_BYTES, used: 0 });
        }
        Ok(Self { tracee })
    }

    /// `mmap` with `MAP_FIXED` and `mremap` unmap their target first, and may fail after that. The VMM's
    /// next mapping could land in such a hole, so it must not go on with one.
    pub fn kill_unless_mapped(&self, region: Region) {
        let pages = |it: &Range<u64>| PageRange::covering(it.start, it.end - it.start);
        let is_whole = procfs::mapped_addresses(self.pid()).is_ok_and(|mapped| {
            let wanted = PageRange::covering(region.address, region.pages.bytes());
            mapped.iter().map(pages).collect::<PageSet>().gaps(wanted).next().is_none()
        });
        if !is_whole {
            tracing::debug!(pid = self.pid(), "killing a VMM whose guest memory has a hole");
            ptrace::signal(self.tracee.pid(), libc::SIGKILL).or_log("kill it");
        }
    }

    pub fn pid(&self) -> u32 {
        self.tracee.pid().cast_unsigned()
    }

    /// Copies `bytes` into the tracee, and returns their address.
    pub fn place(&mut self, bytes: &[u8]) -> io::Result<u64> {
        let scratch = self.tracee.scratch.as_mut().expect("entering has made it");
        let address = scratch.address + scratch.used;
        scratch.used += (bytes.len() as u64).next_multiple_of(8);
        if scratch.used > SCRATCH_BYTES {
            return Err(io::Error::other("the layout needs too many system calls"));
        }
        self.write(address, bytes).map(|()| address)
    }

    pub fn place_table(&mut self, calls: &[Call]) -> io::Result<Table> {
        let entry = |call: &Call| [call.number.cast_unsigned()].into_iter().chain(call.arguments);
        let bytes: Vec<u8> = calls.iter().flat_map(entry).flat_map(u64::to_ne_bytes).collect();
        Ok(Table { address: self.place(&bytes)?, calls: calls.len() })
    }

    /// What the calls of a table that has been walked returned.
    pub fn outcomes(&self, table: Table) -> io::Result<Vec<Outcome>> {
        let mut bytes = vec![0; table.calls * to_usize(ENTRY_BYTES)];
        self.read(table.address, &mut bytes)?;
        let results = bytes.as_chunks().0.iter().step_by(7);
        Ok(results.map(|result| Call::outcome(u64::from_ne_bytes(*result))).collect())
    }

    /// Makes every call, whether or not an earlier one has failed.
    pub fn attempt(&mut self, calls: &[Call]) -> io::Result<Vec<Outcome>> {
        if calls.is_empty() {
            return Ok(Vec::new());
        }
        let table = self.place_table(calls)?;
        let end = table.address + calls.len() as u64 * ENTRY_BYTES;
        self.tracee.walk([table.address, end])?;
        self.outcomes(table)
    }

    /// The same, for calls that must all succeed.
    pub fn run(&mut self, calls: &[Call]) -> io::Result<Vec<u64>> {
        let named = |(outcome, call): (Outcome, &Call)| {
            outcome.map_err(|errno| {
                let message = format!("system call {} failed in the VMM: {errno}", call.number);
                io::Error::new(errno.kind(), message)
            })
        };
        self.attempt(calls)?.into_iter().zip(calls).map(named).collect()
    }

    /// A copy of one of the tracee's descriptors.
    pub fn take(&self, fd: RawFd) -> io::Result<OwnedFd> {
        Ok(pidfd_getfd(pidfd(self.pid())?, fd, PidfdGetfdFlags::empty())?)
    }

    /// Passes `files` over a socket, which works whatever root and user the tracee has. After a failure
    /// the tracee has no more descriptors than before.
    pub fn give(&mut self, files: &[BorrowedFd<'_>]) -> io::Result<Vec<RawFd>> {
        if files.is_empty() {
            return Ok(Vec::new());
        }
        let ends = self.place(&[0; 8])?;
        let kind = (libc::SOCK_DGRAM | libc::SOCK_CLOEXEC) as u64;
        self.run(&[Call::new(libc::SYS_socketpair, [libc::AF_UNIX as u64, kind, 0, ends])])?;
        let [sender, receiver] = [self.read_int(ends)?, self.read_int(ends + 4)?];
        let sent = self.take(sender).and_then(|socket| {
            files.iter().try_for_each(|&file| send_with_descriptor(&socket, &[], file).map(drop))
        });
        let mut calls = Vec::new();
        let mut places = Vec::new();
        for _ in 0..if sent.is_ok() { files.len() } else { 0 } {
            let (call, place) = self.prepare_receipt(receiver)?;
            calls.push(call);
            places.push(place);
        }
        calls.extend([Call::close(sender), Call::close(receiver)]);
        self.attempt(&calls)?;
        sent?;
        let mut given: Vec<_> =
            places.into_iter().map(|place| self.read_int(place)).collect::<io::Result<_>>()?;
        given.retain(|&fd| fd >= 0);
        if given.len() < files.len() {
            self.attempt(&Vec::from_iter(given.into_iter().map(Call::close)))?;
            return Err(io::Error::other("the VMM could not receive a descriptor"));
        }
        Ok(given)
    }

    /// A `recvmsg` for one descriptor, and where its number will be. That stays -1 if none arrives.
    fn prepare_receipt(&mut self, socket: RawFd) -> io::Result<(Call, u64)> {
        const HEADER: usize = size_of::<libc::cmsghdr>();
        let control = self.place(&[0xff; HEADER + 8])?;
        let mut message = [0; size_of::<libc::msghdr>()];
        let mut set =
            |at: usize, value: u64| message[at..at + 8].copy_from_slice(&value.to_ne_bytes());
        set(offset_of!(libc::msghdr, msg_control), control);
        set(offset_of!(libc::msghdr, msg_controllen), HEADER as u64 + 8);
        let arguments = [word(socket), self.place(&message)?, libc::MSG_CMSG_CLOEXEC as u64];
        Ok((Call::new(libc::SYS_recvmsg, arguments), control + HEADER as u64))
    }

    pub fn read_int(&self, address: u64) -> io::Result<i32> {
        let mut bytes = [0; 4];
        self.read(address, &mut bytes)?;
        Ok(i32::from_ne_bytes(bytes))
    }

    pub fn write(&self, address: u64, bytes: &[u8]) -> io::Result<()> {
        whole(ptrace::write_memory(self.tracee.pid(), address, bytes)?, bytes.len())
    }

    pub fn read(&self, address: u64, bytes: &mut [u8]) -> io::Result<()> {
        let wanted = bytes.len();
        whole(ptrace::read_memory(self.tracee.pid(), address, bytes)?.len(), wanted)
    }
}

fn whole(copied: usize, wanted: usize) -> io::Result<()> {
    if copied == wanted {
        Ok(())
    } else {
        Err(io::Error::other("a copy to or from the VMM was cut short"))
    }
}
