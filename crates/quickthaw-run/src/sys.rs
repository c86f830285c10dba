//! The system calls that make and replace processes, without the C library. x86-64 only.
#![allow(unsafe_code)]

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::arch::asm;
use core::ffi::{CStr, c_char};
use core::ptr;

use rustix::fd::RawFd;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mm::{MapFlags, MprotectFlags, ProtFlags, mmap_anonymous, mprotect};
use rustix::process::{self, Signal};

const WRITE: usize = 1;
const PAUSE: usize = 34;
const CLONE: usize = 56;
const EXECVE: usize = 59;
const EXIT: usize = 60;
const WAIT4: usize = 61;
const SCHED_SETSCHEDULER: usize = 144;
const EXIT_GROUP: usize = 231;
const CLOSE_RANGE: usize = 436;

const CLONE_VM: usize = 0x100;
const CLONE_VFORK: usize = 0x4000;
/// Memory, working folder, descriptors, signal handlers and thread group.
const CLONE_AS_THREAD: usize = 0x10f00;
const WAIT_FOR_ANY_KIND: usize = 0x4000_0000;
const SCHED_BATCH: usize = 3;

const STACK_BYTES: usize = 128 << 10;
const GUARD_BYTES: usize = 4096;

type Work = Box<dyn FnOnce() + Send>;

/// # Safety
/// The call must do nothing to memory or descriptors that Rust's rules forbid.
unsafe fn syscall(number: usize, [a, b, c]: [usize; 3]) -> isize {
    let result;
    // SAFETY: the kernel changes only the registers that are named. The caller vouches for the rest.
    unsafe {
        asm!("syscall", inlateout("rax") number => result, in("rdi") a, in("rsi") b, in("rdx") c,
            in("r10") 0, lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    result
}

/// A list of C strings that ends in null, as the kernel passes arguments and the environment.
#[derive(Clone, Copy, Debug)]
pub struct Strings(&'static [usize]);

impl Strings {
    /// # Safety
    /// `first` must be the start of such a list, which must never change.
    pub unsafe fn at(first: *const usize) -> Self {
        // SAFETY: all up to the null may be read.
        unsafe {
            let count = (0..).take_while(|&index| *first.add(index) != 0).count();
            Self(core::slice::from_raw_parts(first, count + 1))
        }
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = &'static CStr> {
        self.0.iter().take_while(|&&address| address != 0).map(|&address| {
            // SAFETY: `at` was promised that.
            unsafe { CStr::from_ptr(ptr::with_exposed_provenance(address)) }
        })
    }
}

pub fn exec(path: &CStr, words: &[&CStr], environment: Strings) -> Errno {
    let words: Vec<*const c_char> = words.iter().map(|w| w.as_ptr()).chain([ptr::null()]).collect();
    let lists = [path.as_ptr() as usize, words.as_ptr() as usize, environment.0.as_ptr() as usize];
    // SAFETY: both lists end in null, and their strings outlive the call.
    let result = unsafe { syscall(EXECVE, lists) };
    Errno::from_raw_os_error(i32::try_from(-result).unwrap_or(i32::MAX))
}

pub fn exit(status: u8) -> ! {
    loop {
        // SAFETY: it touches no memory.
        unsafe { syscall(EXIT_GROUP, [status.into(), 0, 0]) };
    }
}

pub fn complain(parts: &[&[u8]]) {
    let line = parts.concat();
    // SAFETY: the kernel only reads the line.
    unsafe { syscall(WRITE, [2, line.as_ptr() as usize, line.len()]) };
}

pub fn spawn_thread(work: Work) -> bool {
    clone(CLONE_AS_THREAD, work).is_some()
}

/// Runs `work` in a new session and process, which holds no descriptor but those in `keep`.
///
/// It shares this process's memory, so nothing is copied, and the `exec` has nothing to free.
///
/// The helper is a grandchild, and becomes an orphan at once. PID 1 and subreapers would adopt it,
/// so for them the process in between stays until the caller ends. That one has no exit signal,
/// which hides it from `wait`.
pub fn detach(keep: [RawFd; 2], work: Work) -> Option<()> {
    let caller = process::getpid();
    let adopts = caller.is_init() || process::child_subreaper().is_ok_and(|flag| flag.is_some());
    let helper = move || {
        let_go(&keep);
        // Its threads must not take a core from the program when they wake up.
        // SAFETY: the kernel only reads the priority.
        unsafe { syscall(SCHED_SETSCHEDULER, [0, SCHED_BATCH, ptr::from_ref(&0u32) as usize]) };
        work();
        exit(0)
    };
    let in_between = move || {
        // This fails only for the leader of a process group, which a new process is not.
        _ = process::setsid();
        let helper = clone(CLONE_VM, Box::new(helper));
        if adopts
            && process::set_parent_process_death_signal(Some(Signal::KILL)).is_ok()
            && process::getppid() == Some(caller)
        {
            let_go(&[]);
            helper.into_iter().for_each(reap);
            loop {
                // SAFETY: it touches no memory.
                unsafe { syscall(PAUSE, [0; 3]) };
            }
        }
    };
    let child =
        clone(if adopts { CLONE_VM } else { CLONE_VM | CLONE_VFORK }, Box::new(in_between))?;
    if !adopts {
        reap(child);
    }
    Some(())
}

fn reap(child: usize) {
    // SAFETY: a null status is allowed.
    unsafe { syscall(WAIT4, [child, 0, WAIT_FOR_ANY_KIND]) };
}

/// Releases the caller's pipes, terminal and working folder.
fn let_go(keep: &[RawFd]) {
    let mut from = 0;
    loop {
        let kept = keep.iter().map(|kept| kept.unsigned_abs()).filter(|&kept| kept >= from).min();
        if kept != Some(from) {
            let last = kept.map_or(u32::MAX, |kept| kept - 1);
            // SAFETY: this process has a table of its own, and no value in it owns these.
            unsafe { syscall(CLOSE_RANGE, [from as usize, last as usize, 0]) };
        }
        let Some(kept) = kept else { break };
        from = kept + 1;
    }
    // Occupy the standard descriptors, so that no message of `quickthaw` can land in a profile.
    let occupy = || rustix::fs::open(c"/proc", OFlags::RDONLY, Mode::empty());
    (0..3).for_each(|_| core::mem::forget(occupy()));
    _ = process::chdir(c"/");
}

/// Runs `work` on a new stack in this memory. There is no thread-local storage to set up.
fn clone(flags: usize, work: Work) -> Option<usize> {
    extern "C" fn enter(work: *mut Work) -> ! {
        // SAFETY: `clone` gave the box up. Ending one thread touches no memory.
        unsafe {
            Box::from_raw(work)();
            loop {
                syscall(EXIT, [0; 3]);
            }
        }
    }
    let work = Box::into_raw(Box::new(work));
    let access = ProtFlags::READ | ProtFlags::WRITE;
    let result: isize;
    // SAFETY: the stack is new, aligned, guarded and never unmapped. The child leaves this block only
    // for `enter`, with work that may be sent to it.
    unsafe {
        let stack = mmap_anonymous(ptr::null_mut(), STACK_BYTES, access, MapFlags::PRIVATE).ok()?;
        mprotect(stack, GUARD_BYTES, MprotectFlags::empty()).ok()?;
        asm!("syscall", "test rax, rax", "jnz 2f", "mov rdi, r12", "call {enter}", "2:",
            enter = sym enter, inlateout("rax") CLONE => result, in("rdi") flags,
            in("rsi") stack.byte_add(STACK_BYTES), in("r12") work, lateout("rcx") _, lateout("r11") _);
    }
    result.try_into().ok()
}
