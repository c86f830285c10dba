//! The function's processes and their sockets, as `/proc` shows them.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use rustix::process::Pid;

pub struct Process {
    pub pid: Pid,
    /// The file that it executes.
    pub program: PathBuf,
}

pub struct Mapping {
    pub addresses: Range<u64>,
    /// Where it begins in its file.
    pub offset: u64,
    /// Empty, or a name in brackets, unless it maps a file.
    pub path: String,
    pub is_executable: bool,
    /// Anonymous, private and writable.
    pub is_private_data: bool,
    /// Marked with `MADV_WIPEONFORK`.
    pub is_wiped_on_fork: bool,
}

pub struct TcpSocket {
    pub local_port: u16,
    pub remote_port: u16,
    pub is_listening: bool,
    /// What a descriptor for it links to.
    pub name: PathBuf,
}

impl Process {
    /// All but the agent. The kernel's threads and zombies have no program, and are left out too.
    pub fn all() -> Vec<Self> {
        let open = |pid: Pid| {
            let program = fs::read_link(format!("/proc/{pid}/exe")).ok()?;
            (!pid.is_init()).then_some(Self { pid, program })
        };
        ids_in("/proc".into()).filter_map(open).collect()
    }

    pub fn threads(&self) -> impl Iterator<Item = Pid> + use<> {
        ids_in(self.path("task"))
    }

    pub fn name(&self) -> String {
        self.program.file_name().unwrap_or_default().display().to_string()
    }

    pub fn path(&self, file: &str) -> PathBuf {
        format!("/proc/{}/{file}", self.pid).into()
    }

    fn status(&self, field: &str) -> Option<String> {
        let status = fs::read_to_string(self.path("status")).ok()?;
        let mut values = status.lines().filter_map(|line| line.strip_prefix(field));
        Some(values.next()?.trim().to_owned())
    }

    pub fn parent(&self) -> Option<Pid> {
        Pid::from_raw(self.status("PPid:")?.parse().ok()?)
    }

    pub fn is_stopped(&self) -> bool {
        self.status("State:").is_some_and(|state| state.starts_with(['T', 't']))
    }

    /// Running, or waiting for a disk.
    pub fn is_at_work(&self) -> bool {
        self.status("State:").is_some_and(|state| state.starts_with(['R', 'D']))
    }

    pub fn has_handler_for(&self, signal: i32) -> bool {
        let caught = self.status("SigCgt:").and_then(|mask| u64::from_str_radix(&mask, 16).ok());
        caught.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
    }

    /// What its descriptors link to.
    pub fn open_files(&self) -> impl Iterator<Item = PathBuf> + use<> {
        let descriptors = fs::read_dir(self.path("fd")).into_iter().flatten().flatten();
        descriptors.flat_map(|descriptor| descriptor.path().read_link())
    }

    pub fn mappings(&self) -> Vec<Mapping> {
        parse_mappings(&String::from_utf8_lossy(&fs::read(self.path("smaps")).unwrap_or_default()))
    }
}

fn ids_in(dir: PathBuf) -> impl Iterator<Item = Pid> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    entries.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?))
}

pub fn parse_mappings(smaps: &str) -> Vec<Mapping> {
    let mut mappings = Vec::<Mapping>::new();
    for line in smaps.lines() {
        match (line.strip_prefix("VmFlags:"), mappings.last_mut()) {
            (Some(flags), Some(last)) => last.is_wiped_on_fork = flags.contains(" wf"),
            _ => mappings.extend(parse_mapping(line)),
        }
    }
    mappings
}

/// Reads `start-end permissions offset device inode path`.
fn parse_mapping(line: &str) -> Option<Mapping> {
    let hex = |digits| u64::from_str_radix(digits, 16).ok();
    let mut fields = line.splitn(6, ' ');
    let (start, end) = fields.next()?.split_once('-')?;
    let (permissions, offset, inode) = (fields.next()?, fields.next()?, fields.nth(1)?);
    Some(Mapping {
        addresses: hex(start)?..hex(end)?,
        offset: hex(offset)?,
        path: fields.next().unwrap_or("").trim_start().to_owned(),
        is_executable: permissions.contains('x'),
        is_private_data: permissions == "rw-p" && inode == "0",
        is_wiped_on_fork: false,
    })
}

pub fn tcp_sockets() -> Vec<TcpSocket> {
    const LISTENING: &str = "0A";
    let port = |address: &str| u16::from_str_radix(address.split_once(':')?.1, 16).ok();
    let parse = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, remote, state, _, _, _, _, _, inode, ..] => Some(TcpSocket {
            local_port: port(local)?,
            remote_port: port(remote)?,
            is_listening: state == LISTENING,
            name: format!("socket:[{inode}]").into(),
        }),
        _ => None,
    };
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(fs::read_to_string);
    tables.iter().flatten().flat_map(|table| table.lines()).filter_map(parse).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_mapping_gets_its_own_flags_and_its_whole_path() {
        let smaps = "1000-3000 r--p 00002000 fe:00 12      /var/task/a b.so\nSize: 8 kB\n\
            VmFlags: rd mr\n3000-4000 rw-p 00000000 00:00 0 \nVmFlags: rd wr wf ac\n";
        let [file, sentinel] = &super::parse_mappings(smaps)[..] else { panic!("not two") };
        assert_eq!((file.path.as_str(), file.offset), ("/var/task/a b.so", 0x2000));
        assert!(!file.is_wiped_on_fork && !file.is_private_data);
        assert_eq!(sentinel.addresses, 0x3000..0x4000);
        assert!(sentinel.is_wiped_on_fork && sentinel.is_private_data);
    }
}
