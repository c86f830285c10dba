//! A child that goes on in this program, which is quicker than starting the program again.
#![allow(unsafe_code)]

use std::io;

/// Runs `child` in a copy of this process, which then ends. Returns its id.
///
/// Fails if this process has other threads, whose locks the copy would find held for ever.
pub fn fork(child: impl FnOnce()) -> io::Result<u32> {
    if std::fs::read_dir("/proc/self/task")?.count() != 1 {
        return Err(io::Error::other("this process has more than one thread"));
    }
    // SAFETY: this is the only thread, so no other can have been started since the check.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(child));
            std::process::exit(outcome.is_err().into())
        }
        pid => Ok(pid.cast_unsigned()),
    }
}

/// Has the kernel reap the children of this process, also after `execve`. `waitpid` then finds none.
pub fn reap_children_at_once() {
    // SAFETY: no handler is installed.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_IGN) };
}

/// Closes what this program was given besides its standard streams, so that whoever waits for the end
/// of such a pipe, or for such a lock, does not wait for this process.
pub fn forget_inherited_descriptors() -> io::Result<()> {
    let names = std::fs::read_dir("/proc/self/fd")?.flatten().map(|entry| entry.file_name());
    let numbers: Vec<i32> = names.filter_map(|name| name.to_str()?.parse().ok()).collect();
    for number in numbers.into_iter().filter(|&number| number > 2) {
        // SAFETY: all that this program opens is closed on exec, so no value owns any other descriptor.
        unsafe {
            if libc::fcntl(number, libc::F_GETFD) == 0 {
                libc::close(number);
            }
        }
    }
    Ok(())
}
