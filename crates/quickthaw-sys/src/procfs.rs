//! What the kernel tells about a process: its counters and its mappings.

use std::ffi::OsStr;
use std::fs::{self, read_to_string};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::capabilities::own_read_bytes;

/// The number after `key` in a file of `key value` lines.
pub fn field(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|&first| first == key).and_then(|_| words.next()?.parse().ok())
    })
}

/// Totals over all threads of a process.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub minor_faults: u64,
    pub major_faults: u64,
    /// Bytes fetched from storage, not from the page cache.
    pub read_bytes: u64,
}

impl Usage {
    pub fn of(pid: u32) -> io::Result<Self> {
        let stat = read_to_string(format!("/proc/{pid}/stat"))?;
        // The process name comes before the last parenthesis and may hold anything.
        let fields: Vec<&str> = stat.rsplit(')').next().unwrap_or("").split_whitespace().collect();
        let number = |index: usize| fields.get(index).and_then(|n| n.parse().ok()).unwrap_or(0);
        Ok(Self { minor_faults: number(7), major_faults: number(9), read_bytes: read_bytes(pid) })
    }
}

/// The memory that a process has mapped now, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MemoryUsage {
    /// Anonymous memory, which cannot be reclaimed without swap.
    pub private_bytes: u64,
    /// The part of that which is in huge pages.
    pub private_huge_bytes: u64,
    /// Huge folios of files, each mapped by one entry.
    pub shared_huge_bytes: u64,
}

impl MemoryUsage {
    /// The kernel walks the process's page tables for this, so keep it off a restore's path.
    pub fn of(pid: u32) -> io::Result<Self> {
        let totals = read_to_string(format!("/proc/{pid}/smaps_rollup"))?;
        let bytes = |key| field(&totals, key).unwrap_or(0) << 10;
        Ok(Self {
            private_bytes: bytes("Anonymous:"),
            private_huge_bytes: bytes("AnonHugePages:"),
            shared_huge_bytes: bytes("FilePmdMapped:") + bytes("ShmemPmdMapped:"),
        })
    }
}

/// Bytes that the process fetched from storage; 0 if the kernel does not tell.
pub fn read_bytes(pid: u32) -> u64 {
    if pid == std::process::id() {
        return own_read_bytes();
    }
    let io = read_to_string(format!("/proc/{pid}/io")).unwrap_or_default();
    field(&io, "read_bytes:").unwrap_or(0)
}

/// The threads on the whole host that run or wait for a core; 0 if the kernel does not tell.
pub fn runnable_threads() -> u32 {
    let load = read_to_string("/proc/loadavg").unwrap_or_default();
    load.split([' ', '/']).nth(3).and_then(|count| count.parse().ok()).unwrap_or(0)
}

/// The first thread of the process whose name starts with `prefix`.
pub fn thread_named(pid: u32, prefix: &str) -> Option<u32> {
    fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten().find_map(|task| {
        let is_it = read_to_string(task.path().join("comm")).ok()?.starts_with(prefix);
        task.file_name().to_str()?.parse().ok().filter(|_| is_it)
    })
}

pub fn is_own_child(pid: u32) -> bool {
    status_field(pid, "PPid:") == Some(std::process::id().into())
}

/// The thread that traces the process's main thread.
pub fn tracer_of(pid: u32) -> Option<u64> {
    status_field(pid, "TracerPid:").filter(|&tracer| tracer != 0)
}

fn status_field(pid: u32, key: &str) -> Option<u64> {
    field(&read_to_string(format!("/proc/{pid}/status")).ok()?, key)
}

/// An open file of another process.
#[derive(Clone, Debug)]
pub struct Descriptor {
    pub number: i32,
    /// Opens the same file, whatever root the process has.
    pub link: PathBuf,
}

impl Descriptor {
    pub fn of(pid: u32, number: i32) -> Self {
        Self { number, link: format!("/proc/{pid}/fd/{number}").into() }
    }

    /// The `O_*` flags.
    pub fn flags(&self) -> Option<i32> {
        let info = self.link.parent()?.with_file_name("fdinfo").join(self.link.file_name()?);
        let info = read_to_string(info).ok()?;
        let flags = info.lines().find_map(|line| line.strip_prefix("flags:"))?;
        i32::from_str_radix(flags.trim(), 8).ok()
    }

    /// Whether it is an object without a file, such as `anon_inode:[userfaultfd]`, of that name.
    pub fn is(&self, name: &str) -> bool {
        self.link.read_link().is_ok_and(|target| target.as_os_str() == name)
    }
}

/// In the order of their numbers.
pub fn descriptors(pid: u32) -> io::Result<Vec<Descriptor>> {
    let names = fs::read_dir(format!("/proc/{pid}/fd"))?.flatten().map(|entry| entry.file_name());
    let numbers = names.filter_map(|name| name.to_str()?.parse().ok());
    Ok(numbers.map(|number| Descriptor::of(pid, number)).collect())
}

pub fn resident_pages(pid: u32) -> Option<u64> {
    read_to_string(format!("/proc/{pid}/statm")).ok()?.split(' ').nth(1)?.parse().ok()
}

/// A range of a process's address space that is backed by a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub addresses: Range<u64>,
    /// Whether writes are allowed, and stay with the process.
    pub is_copy_on_write: bool,
    pub is_executable: bool,
    /// In the file, in bytes.
    pub offset: u64,
    pub inode: u64,
    /// It ends in ` (deleted)` if the file has no name any more.
    pub path: PathBuf,
}

impl Mapping {
    /// Overlayfs may add its own high bits. A device's number differs there too, so it cannot help.
    pub fn has_inode(&self, inode: u64) -> bool {
        (self.inode ^ inode) << 32 == 0
    }
}

/// The mappings of files in a process or thread, in order of address.
pub fn file_mappings(pid: u32) -> io::Result<Vec<Mapping>> {
    let maps = fs::read(format!("/proc/{pid}/maps"))?;
    let with_true_path = |mut mapping: Mapping| {
        // A newline is shown as "\012", and so are those four characters themselves.
        if mapping.path.as_os_str().as_bytes().contains(&b'\\') {
            let Range { start, end } = mapping.addresses;
            let link = fs::read_link(format!("/proc/{pid}/map_files/{start:x}-{end:x}"));
            mapping.path = link.unwrap_or(mapping.path);
        }
        mapping
    };
    Ok(maps.split(|&byte| byte == b'\n').filter_map(parse_mapping).map(with_true_path).collect())
}

/// The addresses of all mappings below the main thread's stack, in ascending order.
pub fn mapped_addresses(pid: u32) -> io::Result<Vec<Range<u64>>> {
    let maps = fs::read(format!("/proc/{pid}/maps"))?;
    let addresses = |line: &str| {
        let (start, end) = line.split_once(' ')?.0.split_once('-')?;
        Some(u64::from_str_radix(start, 16).ok()?..u64::from_str_radix(end, 16).ok()?)
    };
    let maps = String::from_utf8_lossy(&maps);
    let is_stack = |line: &&str| line.ends_with(" [stack]") && !line.contains('/');
    Ok(maps.lines().take_while(|line| !is_stack(line)).filter_map(addresses).collect())
}

/// Reads `start-end permissions offset device inode   path`.
fn parse_mapping(line: &[u8]) -> Option<Mapping> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let mut field = || str::from_utf8(fields.next()?).ok();
    let hex = |digits| u64::from_str_radix(digits, 16).ok();
    let (start, end) = field()?.split_once('-')?;
    let permissions = field()?;
    let offset = hex(field()?)?;
    let _device = field()?;
    let inode = field()?.parse().ok()?;
    let path = Some(fields.next()?.trim_ascii_start()).filter(|path| path.starts_with(b"/"))?;
    Some(Mapping {
        addresses: hex(start)?..hex(end)?,
        is_copy_on_write: permissions.contains('w') && permissions.contains('p'),
        is_executable: permissions.contains('x'),
        offset,
        inode,
        path: OsStr::from_bytes(path).into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapping_keeps_its_whole_path_and_anonymous_memory_is_left_out() {
        let expected = Mapping {
            addresses: 0x7f00..0x9f00,
            is_copy_on_write: true,
            is_executable: false,
            offset: 0x2000,
            inode: 77,
            path: OsStr::from_bytes(b"/a b/\xff ").into(),
        };
        assert_eq!(
            parse_mapping(b"7f00-9f00 rw-p 00002000 fe:00 77    /a b/\xff "),
            Some(expected)
        );
        for name in ["", "   [heap]", "   [anon:a/b]"] {
            assert_eq!(parse_mapping(format!("1-2 rw-p 0 00:00 0 {name}").as_bytes()), None);
        }
    }
}
