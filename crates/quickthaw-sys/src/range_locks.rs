//! Locks on ranges of bytes, which last until their open file is closed in every process.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

pub fn share(file: &File, bytes: Range<i64>) -> io::Result<()> {
    control(file, libc::F_OFD_SETLK, libc::F_RDLCK, bytes).map(drop)
}

/// The file must be open for writing.
pub fn wait_for_exclusive(file: &File, bytes: Range<i64>) -> io::Result<()> {
    control(file, libc::F_OFD_SETLKW, libc::F_WRLCK, bytes).map(drop)
}

pub fn release(file: &File, bytes: Range<i64>) -> io::Result<()> {
    control(file, libc::F_OFD_SETLK, libc::F_UNLCK, bytes).map(drop)
}

/// Up to `limit` of the locks within `bytes` that are held through other opens of the file.
pub fn others(file: &File, bytes: Range<i64>, limit: usize) -> io::Result<Vec<Range<i64>>> {
    let mut unsearched = vec![bytes];
    let mut locks = Vec::new();
    while let Some(bytes) = unsearched.pop().filter(|_| locks.len() < limit) {
        let found = control(file, libc::F_OFD_GETLK, libc::F_WRLCK, bytes.clone())?;
        if i32::from(found.l_type) != libc::F_UNLCK {
            // A length of zero reaches to the end.
            let end = if found.l_len == 0 { bytes.end } else { found.l_start + found.l_len };
            locks.push(found.l_start.max(bytes.start)..end.min(bytes.end));
            let sides = [bytes.start..found.l_start, end..bytes.end];
            unsearched.extend(sides.into_iter().filter(|side| !side.is_empty()));
        }
    }
    Ok(locks)
}

fn control(file: &File, command: i32, kind: i32, bytes: Range<i64>) -> io::Result<libc::flock> {
    let l_type = kind.try_into().map_err(io::Error::other)?;
    let (l_start, l_len) = (bytes.start, bytes.end - bytes.start);
    let mut lock = libc::flock { l_type, l_whence: 0, l_start, l_len, l_pid: 0 };
    // SAFETY: each of these commands takes this type, and stays within it.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(lock),
    }
}
