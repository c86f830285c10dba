//! The few instructions that a borrowed thread runs for us.
//!
//! They end by putting the thread's own registers back. Just before that, they stop it with a signal
//! that is ignored unless it is traced. So a tracer may die at any moment: the thread finishes the calls
//! that it was given, and goes on with its own work.
//!
//! They lie over the vDSO's section headers, which are executable and which only debuggers read. No
//! system call has to be injected to make room for them.
#![allow(unsafe_code)]

use std::io;

use quickthaw_sys::ptrace::{self, Registers, Tid};

pub const STOP_SIGNAL: i32 = libc::SIGURG;

/// Offsets in the stub.
const CALL: u64 = 0;
const WALK: u64 = 8;
const STOPPED: u64 = 112;
const SAVED: u64 = 240;
const BYTES: usize = 360;

std::arch::global_asm!(
    r#"
    .pushsection .rodata.quickthaw_stub, "a"
    .globl quickthaw_stub
quickthaw_stub:
    syscall                         // One call, whose result is left in rbx.
    mov rbx, rax
    jmp 40f

    .org quickthaw_stub + {walk}, 0x90
10: cmp rbx, rbp                    // The calls from rbx up to rbp. Each result replaces its number.
    jae 40f
    mov r12, [rbx]
    mov rdi, [rbx + 8]
    mov rsi, [rbx + 16]
    mov rdx, [rbx + 24]
    mov r10, [rbx + 32]
    mov r8, [rbx + 40]
    mov r9, [rbx + 48]
    cmp r12, {pread}                // The kernel would clear a read's huge page under the lock that
    jne 20f                         // each change of a mapping needs. A fault from here does not.
    mov byte ptr [rsi], 0
20: mov eax, r12d
    syscall
    xor r12, {clone}
    or r12, rax
    jz 30f
    mov [rbx], rax
    add rbx, 56
    jmp 10b
30: mov rbx, r9                     // A new thread goes on with the table in its clone's last
    or rbp, -1                      // argument, which must end with exit.
    jmp 10b

40: mov eax, {gettid}
    syscall
    mov edi, eax
    mov esi, {signal}
    mov eax, {tkill}
    .org quickthaw_stub + {stopped} - 2, 0x90
    syscall

    lea rax, [rip + 90f]
    lea rsp, [rsp - 128]            // Past the red zone.
    push qword ptr [rax]
    popfq
    lea rsp, [rsp + 128]
    mov rbx, [rax + 8]
    mov rcx, [rax + 16]
    mov rdx, [rax + 24]
    mov rsi, [rax + 32]
    mov rdi, [rax + 40]
    mov rbp, [rax + 48]
    mov r8, [rax + 56]
    mov r9, [rax + 64]
    mov r10, [rax + 72]
    mov r11, [rax + 80]
    mov r12, [rax + 88]
    mov rax, [rax + 96]
    jmp qword ptr [rip + 90f + 104]
    .org quickthaw_stub + {saved}
90: .org quickthaw_stub + {bytes}
    .popsection
    "#,
    walk = const WALK,
    stopped = const STOPPED,
    saved = const SAVED,
    bytes = const BYTES,
    pread = const libc::SYS_pread64,
    clone = const libc::SYS_clone,
    gettid = const libc::SYS_gettid,
    tkill = const libc::SYS_tkill,
    signal = const STOP_SIGNAL,
);

// SAFETY: the block above defines this symbol, with this size, in read-only memory.
unsafe extern "C" {
    #[link_name = "quickthaw_stub"]
    safe static CODE: [u8; BYTES];
}

/// The stub in one process.
#[derive(Debug)]
pub struct Stub {
    address: u64,
    covered: [u8; BYTES],
}

impl Stub {
    pub fn install(tid: Tid) -> io::Result<Self> {
        let address = find_room(tid)?;
        let mut covered = [0; BYTES];
        ptrace::read_memory(tid, address, &mut covered)?;
        ptrace::poke(tid, address, CODE.as_chunks().0)?;
        Ok(Self { address, covered })
    }

    pub fn remove(self, tid: Tid) -> io::Result<()> {
        ptrace::poke(tid, self.address, self.covered.as_chunks().0)
    }

    /// Sets where the thread goes on if its tracer is gone.
    pub fn save(&self, tid: Tid, resume: &Registers) -> io::Result<()> {
        let &Registers {
            eflags,
            rbx,
            rcx,
            rdx,
            rsi,
            rdi,
            rbp,
            r8,
            r9,
            r10,
            r11,
            r12,
            rax,
            rip,
            ..
        } = resume;
        let words = [eflags, rbx, rcx, rdx, rsi, rdi, rbp, r8, r9, r10, r11, r12, rax, rip];
        ptrace::poke(tid, self.address + SAVED, &words.map(u64::to_ne_bytes))
    }

    /// The code that makes the call in the registers.
    pub fn call(&self) -> u64 {
        self.address + CALL
    }

    /// The code that walks a table of calls.
    pub fn walk(&self) -> u64 {
        self.address + WALK
    }

    /// Where either of them has stopped.
    pub fn stopped(&self) -> u64 {
        self.address + STOPPED
    }
}

fn find_room(tid: Tid) -> io::Result<u64> {
    let vector = std::fs::read(format!("/proc/{tid}/auxv"))?;
    let words: Vec<_> = vector.as_chunks().0.iter().copied().map(u64::from_ne_bytes).collect();
    let vdso = words.as_chunks().0.iter().find(|[key, _]| *key == libc::AT_SYSINFO_EHDR);
    let &[_, vdso] = vdso.ok_or_else(|| io::Error::other("the process has no vDSO"))?;
    let mut header = [[0; 8]; 8];
    ptrace::read_memory(tid, vdso, header.as_flattened_mut())?;
    let [.., sections_at, _, sizes] = header.map(u64::from_ne_bytes);
    let (size, count) = (sizes >> 16 & 0xffff, sizes >> 32 & 0xffff);
    match size * count >= BYTES as u64 {
        true => Ok(vdso + sections_at),
        false => Err(io::Error::other("the vDSO has no room for a few instructions")),
    }
}
