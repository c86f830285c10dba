//! Running from a file that `setcap` has marked, as an ordinary user does to get eBPF.
//!
//! Linux guards such a process. Nobody may trace it, not even it may read its own `/proc/self/io`,
//! and its loader removes variables such as `LD_LIBRARY_PATH` and `TMPDIR`. The programs that it
//! starts inherit none of the capabilities, so they must not inherit the losses either.
#![allow(unsafe_code)]

use std::ffi::{CString, OsStr};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;
use std::sync::LazyLock;

use rustix::process::{self, DumpableBehavior, dumpable_behavior, set_dumpable_behavior};
use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities};

use crate::OrLog;

/// Whether the executable gave this process capabilities. It makes no system call if not.
fn were_gained() -> bool {
    // SAFETY: this only reads the vector that the kernel left on the stack.
    let is_guarded = unsafe { libc::getauxval(libc::AT_SECURE) } != 0;
    is_guarded && process::getuid() == process::geteuid() && process::getgid() == process::getegid()
}

/// Gives up the executable's capabilities, so that this process can be traced by its own user.
///
/// Call it before any other thread exists. `CAP_SYS_PTRACE` stays, since its holder needs no help.
pub fn drop_file_capabilities() {
    let drop_all = || -> io::Result<()> {
        let held = capabilities(None)?;
        let kept = held.permitted & CapabilitySet::SYS_PTRACE;
        let effective = held.effective & kept;
        set_capabilities(None, CapabilitySets { effective, permitted: kept, ..held })?;
        if kept.is_empty() {
            set_dumpable_behavior(DumpableBehavior::Dumpable)?;
        }
        Ok(())
    };
    if were_gained() {
        drop_all().or_log("drop the executable's capabilities");
    }
}

/// Whether this thread may use `capability` now.
pub fn holds(capability: CapabilitySet) -> bool {
    capabilities(None).is_ok_and(|held| held.effective.contains(capability))
}

/// The `NAME=VALUE` strings that this process was given, if its loader may have removed some.
pub fn original_environment() -> Option<&'static [CString]> {
    static ORIGINAL: LazyLock<Option<Vec<CString>>> = LazyLock::new(|| {
        let block = were_gained().then(read_environment)?.or_log("read the whole environment")?;
        let entries = block.split_inclusive(|&byte| byte == 0);
        Some(entries.filter_map(|entry| CString::from_vec_with_nul(entry.to_vec()).ok()).collect())
    });
    ORIGINAL.as_deref()
}

/// Gives `command` the variables that this process's loader removed.
pub fn restore_environment(command: &mut Command) -> &mut Command {
    for entry in original_environment().unwrap_or_default() {
        let mut parts = entry.as_bytes().splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
        if let (Some(name), Some(value)) = (parts.next(), parts.next())
            && std::env::var_os(name).is_none()
        {
            command.env(name, value);
        }
    }
    command
}

/// The file is root's unless the process is dumpable. Being so for a moment lets nobody in, because
/// a tracer must also hold every capability of its target.
fn read_environment() -> io::Result<Vec<u8>> {
    let was_dumpable = dumpable_behavior()? == DumpableBehavior::Dumpable;
    set_dumpable_behavior(DumpableBehavior::Dumpable)?;
    let block = std::fs::read("/proc/self/environ");
    if !was_dumpable {
        set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    }
    block
}

/// Bytes that this process has fetched from storage, which `/proc` may refuse to tell it.
pub(crate) fn own_read_bytes() -> u64 {
    // SAFETY: all zeros is a valid `rusage`, and the call writes only to it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &raw mut usage);
        usage
    };
    usage.ru_inblock.unsigned_abs() * 512
}
