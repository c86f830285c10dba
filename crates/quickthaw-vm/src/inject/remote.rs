//! Runs batches of system calls in a tracee, and moves descriptors in and out of it.
//!
//! Stopping for each call costs tens of microseconds. So a short loop is placed in a scratch
//! mapping, walks a table of calls, and stops once.

use std::io;
use std::mem::offset_of;
use std::os::fd::{BorrowedFd, OwnedFd, RawFd};

use quickthaw_prefetch::{PAGE_SIZE, to_usize};
use quickthaw_sys::{pidfd, ptrace};
use rustix::process::{PidfdGetfdFlags, pidfd_getfd};

use super::tracee::{Borrowed, Call, Tracee, word};

/// Makes the calls from `rbx` up to `rbp`, stores each result over its number, and stops at the
/// first failure.
#[rustfmt::skip]
const LOOP: [u8; 49] = [
    0x48, 0x39, 0xeb,                   // next: cmp  rbx, rbp
    0x73, 0x2b,                         //       jae  done
    0x48, 0x8b, 0x03,                   //       mov  rax, [rbx]
    0x48, 0x8b, 0x7b, 0x08,             //       mov  rdi, [rbx+8]
    0x48, 0x8b, 0x73, 0x10,             //       mov  rsi, [rbx+16]
    0x48, 0x8b, 0x53, 0x18,             //       mov  rdx, [rbx+24]
    0x4c, 0x8b, 0x53, 0x20,             //       mov  r10, [rbx+32]
    0x4c, 0x8b, 0x43, 0x28,             //       mov  r8,  [rbx+40]
    0x4c, 0x8b, 0x4b, 0x30,             //       mov  r9,  [rbx+48]
    0x0f, 0x05,                         //       syscall
    0x48, 0x89, 0x03,                   //       mov  [rbx], rax
    0x48, 0x85, 0xc0,                   //       test rax, rax
    0x78, 0x06,                         //       js   done
    0x48, 0x83, 0xc3, 0x38,             //       add  rbx, 56
    0xeb, 0xd0,                         //       jmp  next
    0xcc,                               // done: int3
];

const ENTRY_BYTES: u64 = 7 * 8;

// The scratch mapping: a page of code, a page for arguments, then the table.
const ARGUMENTS: u64 = PAGE_SIZE;
const TABLE: u64 = 2 * PAGE_SIZE;

pub struct Remote<'a> {
    tracee: &'a mut Tracee,
    thread: Borrowed,
    scratch: u64,
    length: u64,
}

impl<'a> Remote<'a> {
    /// Prepares for batches of up to `calls` calls.
    pub fn enter(tracee: &'a mut Tracee, calls: usize) -> io::Result<Self> {
        let thread = tracee.borrow()?;
        let length = (TABLE + (calls as u64 + 4) * ENTRY_BYTES).next_multiple_of(PAGE_SIZE);
        let access = (libc::PROT_READ | libc::PROT_WRITE) as u64;
        let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as u64;
        let scratch = tracee
            .call(&thread, Call::new(libc::SYS_mmap, [0, length, access, flags, word(-1)]))?;
        let remote = Self { tracee, thread, scratch, length };
        remote.write(0, &LOOP)?;
        let runnable = [scratch, PAGE_SIZE, (libc::PROT_READ | libc::PROT_EXEC) as u64];
        remote.tracee.call(&remote.thread, Call::new(libc::SYS_mprotect, runnable))?;
        Ok(remote)
    }

    /// Removes the scratch mapping and restores the thread's registers.
    pub fn leave(self) -> io::Result<()> {
        self.tracee.call(&self.thread, Call::new(libc::SYS_munmap, [self.scratch, self.length]))?;
        self.tracee.give_back(self.thread)
    }

    /// Returns each call's result, or the first failure.
    pub fn run(&mut self, calls: &[Call]) -> io::Result<Vec<u64>> {
        let entry = |call: &Call| [call.number.cast_unsigned()].into_iter().chain(call.arguments);
        let mut table: Vec<u8> = calls.iter().flat_map(entry).flat_map(u64::to_ne_bytes).collect();
        assert!(TABLE + table.len() as u64 <= self.length, "more calls than were prepared for");
        self.write(TABLE, &table)?;
        let (start, end) = (self.scratch + TABLE, self.scratch + TABLE + table.len() as u64);
        let [reached, result] = self.tracee.jump(&self.thread, self.scratch, [start, end])?;
        if reached != end {
            let failed = calls.get(to_usize(reached.wrapping_sub(start) / ENTRY_BYTES));
            let cause =
                Call::outcome(result).err().map_or(io::ErrorKind::Other.into(), io::Error::from);
            let message = format!(
                "system call {} failed in the VMM: {cause}",
                failed.map_or(-1, |c| c.number)
            );
            return Err(io::Error::new(cause.kind(), message));
        }
        self.read(TABLE, &mut table)?;
        Ok(table
            .as_chunks()
            .0
            .iter()
            .step_by(7)
            .map(|result| u64::from_ne_bytes(*result))
            .collect())
    }

    /// A copy of one of the tracee's descriptors.
    pub fn take(&self, fd: RawFd) -> io::Result<OwnedFd> {
        let process = pidfd(self.tracee.pid().cast_unsigned())?;
        Ok(pidfd_getfd(process, fd, PidfdGetfdFlags::empty())?)
    }

    /// Passes `file` over a socket, which works whatever root and user the tracee has.
    pub fn give(&mut self, file: BorrowedFd<'_>) -> io::Result<RawFd> {
        const CONTROL: usize = size_of::<libc::msghdr>();
        const CONTROL_BYTES: usize = size_of::<libc::cmsghdr>() + 8;
        let arguments = self.scratch + ARGUMENTS;
        let kind = (libc::SOCK_DGRAM | libc::SOCK_CLOEXEC) as u64;
        self.run(&[Call::new(libc::SYS_socketpair, [libc::AF_UNIX as u64, kind, 0, arguments])])?;
        let [sender, receiver] = [self.read_descriptor(0)?, self.read_descriptor(4)?];

        crate::socket::send_with_descriptor(self.take(sender)?, &[], file)?;

        let mut message = [0; CONTROL + CONTROL_BYTES];
        let mut set =
            |at: usize, value: u64| message[at..at + 8].copy_from_slice(&value.to_ne_bytes());
        set(offset_of!(libc::msghdr, msg_control), arguments + CONTROL as u64);
        set(offset_of!(libc::msghdr, msg_controllen), CONTROL_BYTES as u64);
        // An invalid descriptor stays here if none arrives, so that nothing else gets mapped.
        set(CONTROL + size_of::<libc::cmsghdr>(), word(-1));
        self.write(ARGUMENTS, &message)?;
        let receive = [word(receiver), arguments, libc::MSG_CMSG_CLOEXEC as u64];
        self.run(&[
            Call::new(libc::SYS_recvmsg, receive),
            Call::close(sender),
            Call::close(receiver),
        ])?;
        self.read_descriptor((CONTROL + size_of::<libc::cmsghdr>()) as u64)
    }

    fn read_descriptor(&self, at: u64) -> io::Result<RawFd> {
        let mut bytes = [0; 4];
        self.read(ARGUMENTS + at, &mut bytes)?;
        Ok(RawFd::from_ne_bytes(bytes))
    }

    fn write(&self, at: u64, bytes: &[u8]) -> io::Result<()> {
        whole(ptrace::write_memory(self.tracee.pid(), self.scratch + at, bytes)?, bytes.len())
    }

    fn read(&self, at: u64, bytes: &mut [u8]) -> io::Result<()> {
        let wanted = bytes.len();
        whole(ptrace::read_memory(self.tracee.pid(), self.scratch + at, bytes)?.len(), wanted)
    }
}

fn whole(copied: usize, wanted: usize) -> io::Result<()> {
    if copied == wanted {
        Ok(())
    } else {
        Err(io::Error::other("a copy to or from the VMM was cut short"))
    }
}
