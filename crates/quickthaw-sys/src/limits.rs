//! How much more memory, and how many more threads and descriptors, a process may take.
//!
//! Each figure is the tightest of the host, the process's rlimits, and every cgroup that encloses it,
//! of version 1 or 2. A limit that cannot be read counts as none.

use std::fs::{self, read_to_string};
use std::path::{Path, PathBuf};

use crate::procfs::field;

/// One part in this many of the idle memory may be prefetched. The rest is left for what the starting
/// process allocates. A judgement.
const PREFETCH_ONE_IN: u64 = 2;

/// The tasks that a VMM may still need: Firecracker's 32 vCPUs, its API thread, and KVM's workers.
const TASKS_OF_A_VMM: u64 = 36;

/// The address space that a thread of ours may take: its stack, and an arena of glibc's `malloc`.
const THREAD_ADDRESS_BYTES: u64 = 72 << 20;

/// The bytes that this process may prefetch without pushing pages out that are in use.
pub fn memory_budget() -> u64 {
    Limits::own().memory().prefetch_budget()
}

/// The threads that this process may start to help a restore. They leave room for a VMM's own.
pub fn spare_threads() -> usize {
    let limits = Limits::own();
    let stacks = limits.address_space() / THREAD_ADDRESS_BYTES;
    // One share of the address space is left for the heap.
    limits.spare_tasks().min(stacks.saturating_sub(1).try_into().unwrap_or(usize::MAX))
}

/// Free memory, in bytes, by two ways to count the page cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryRoom {
    /// With the cached pages that are not in use.
    idle: u64,
    /// With all cached pages. So much anonymous memory fits before the OOM killer acts.
    pub anonymous: u64,
}

impl MemoryRoom {
    pub fn prefetch_budget(self) -> u64 {
        self.idle / PREFETCH_ONE_IN
    }

    /// Whether a guest could write all of its memory. Its page tables, KVM's, and the VMM need room too.
    pub fn holds_guest(self, guest_bytes: u64) -> bool {
        self.anonymous >= guest_bytes + guest_bytes / 128 + (16 << 20)
    }
}

/// The limits of one process.
#[derive(Debug)]
pub struct Limits {
    process: PathBuf,
    cgroup_root: PathBuf,
    /// The text of `/proc/PID/cgroup`.
    membership: String,
    /// The text of `/proc/PID/limits`.
    rlimits: String,
}

impl Limits {
    pub fn own() -> Self {
        Self::read("/proc/self".into(), "/sys/fs/cgroup".into())
    }

    pub fn of(pid: u32) -> Self {
        Self::read(format!("/proc/{pid}").into(), "/sys/fs/cgroup".into())
    }

    fn read(process: PathBuf, cgroup_root: PathBuf) -> Self {
        let [membership, rlimits] = ["cgroup", "limits"].map(|name| text(&process, name));
        Self { process, cgroup_root, membership, rlimits }
    }

    pub fn memory(&self) -> MemoryRoom {
        let available = field(&text(Path::new("/proc"), "meminfo"), "MemAvailable:");
        let host = available.map_or(u64::MAX, |kib| kib << 10);
        let mut room = MemoryRoom { idle: host, anonymous: host };
        for (folder, version) in self.cgroups("memory") {
            let (limits, usage, prefix): (&[_], _, _) = match version {
                Version::V1 => (&["memory.limit_in_bytes"], "memory.usage_in_bytes", "total_"),
                Version::V2 => (&["memory.max", "memory.high"], "memory.current", ""),
            };
            let limit = limits.iter().filter_map(|name| number(&folder, name)).min();
            // Version 1 spells "no limit" as a huge number. Skip its costly statistics.
            let Some(limit) = limit.filter(|&limit| limit < 1 << 60) else { continue };
            let usage = number(&folder, usage).unwrap_or(0);
            let statistics = text(&folder, "memory.stat");
            let cached = |list| field(&statistics, &format!("{prefix}{list}_file")).unwrap_or(0);
            let room_without = |cached| limit.saturating_sub(usage.saturating_sub(cached));
            room.idle = room.idle.min(room_without(cached("inactive")));
            room.anonymous =
                room.anonymous.min(room_without(cached("inactive") + cached("active")));
        }
        room
    }

    /// The threads that can be started here, beyond those that a VMM may still need.
    pub fn spare_tasks(&self) -> usize {
        let in_cgroup = |(folder, _): (PathBuf, _)| {
            Some(number(&folder, "pids.max")?.saturating_sub(number(&folder, "pids.current")?))
        };
        let room = self.cgroups("pids").filter_map(in_cgroup).chain(self.tasks_of_user()).min();
        room.unwrap_or(u64::MAX).saturating_sub(TASKS_OF_A_VMM).try_into().unwrap_or(usize::MAX)
    }

    /// The bytes of private, writable mappings that can be added, by `RLIMIT_AS` and `RLIMIT_DATA`.
    pub fn address_space(&self) -> u64 {
        let room = |(name, used)| {
            Some(self.rlimit(name)?.saturating_sub(self.status(used).unwrap_or(0) << 10))
        };
        let limits = [("Max address space", "VmSize:"), ("Max data size", "VmData:")];
        limits.into_iter().filter_map(room).min().unwrap_or(u64::MAX)
    }

    /// The descriptors that can still be opened.
    pub fn descriptors(&self) -> u64 {
        let limit = self.rlimit("Max open files").unwrap_or(u64::MAX);
        let folder = self.process.join("fd");
        // From Linux 6.2 the folder's size is their number. Listing it walks the whole table.
        let open = match folder.metadata().map_or(0, |metadata| metadata.len()) {
            0 => folder.read_dir().map_or(0, |entries| entries.count() as u64),
            count => count,
        };
        limit.saturating_sub(open)
    }

    /// The room under `RLIMIT_NPROC`, which counts all threads of the user and does not bind root.
    fn tasks_of_user(&self) -> Option<u64> {
        let limit = self.rlimit("Max processes")?;
        let load = text(Path::new("/proc"), "loadavg");
        let on_host = load.split([' ', '/']).nth(4).and_then(|count| count.parse().ok());
        // Counting the user's own threads takes a look at every process, so it is the last resort.
        let least_room = limit.saturating_sub(on_host.unwrap_or(u64::MAX));
        if least_room >= 4 * TASKS_OF_A_VMM {
            return Some(least_room);
        }
        let user = self.status("Uid:").filter(|&user| user != 0)?;
        let processes = fs::read_dir("/proc").ok()?.flatten();
        let used = processes
            .filter(|entry| entry.file_name().as_encoded_bytes()[0].is_ascii_digit())
            .map(|entry| text(&entry.path(), "status"))
            .filter(|status| field(status, "Uid:") == Some(user))
            .filter_map(|status| field(&status, "Threads:"));
        Some(limit.saturating_sub(used.sum()))
    }

    /// The soft limit, unless it is `unlimited`.
    fn rlimit(&self, name: &str) -> Option<u64> {
        let values = self.rlimits.lines().find_map(|line| line.strip_prefix(name))?;
        values.split_whitespace().next()?.parse().ok()
    }

    fn status(&self, key: &str) -> Option<u64> {
        field(&text(&self.process, "status"), key)
    }

    /// The folders of the process's cgroup and of its ancestors. A container may see only the last.
    fn cgroups(&self, controller: &str) -> impl Iterator<Item = (PathBuf, Version)> {
        let hierarchies = self.membership.lines().filter_map(move |line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
            if controllers.is_empty() {
                return Some((self.cgroup_root.clone(), group, Version::V2));
            }
            let is_wanted = controllers.split(',').any(|name| name == controller);
            is_wanted.then(|| (self.cgroup_root.join(controller), group, Version::V1))
        });
        hierarchies.flat_map(|(mount, group, version)| {
            let ancestors = Path::new(group.trim_start_matches('/')).ancestors();
            ancestors.map(move |group| (mount.join(group), version))
        })
    }
}

#[derive(Clone, Copy, Debug)]
enum Version {
    V1,
    V2,
}

fn text(folder: &Path, name: &str) -> String {
    read_to_string(folder.join(name)).unwrap_or_default()
}

fn number(folder: &Path, name: &str) -> Option<u64> {
    text(folder, name).trim().parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs `check` on a process whose files, and whose cgroups' files, have these contents.
    fn with_files(files: &[(&str, &str)], check: impl FnOnce(Limits)) {
        let root = tempfile::tempdir().unwrap();
        for (name, contents) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, contents).unwrap();
        }
        check(Limits::read(root.path().into(), root.path().into()));
    }

    #[test]
    fn the_tightest_ancestor_counts_in_cgroup_v2() {
        let files = [
            ("cgroup", "0::/pod/vm\n"),
            ("pod/vm/memory.max", "max\n"),
            ("pod/vm/pids.max", "100\n"),
            ("pod/vm/pids.current", "2\n"),
            ("pod/memory.max", "9000\n"),
            ("pod/memory.high", "8000\n"),
            ("pod/memory.current", "7000\n"),
            ("pod/memory.stat", "inactive_file 2000\nactive_file 500\n"),
            ("pod/pids.max", "50\n"),
            ("pod/pids.current", "10\n"),
        ];
        with_files(&files, |limits| {
            assert_eq!(limits.memory(), MemoryRoom { idle: 3000, anonymous: 3500 });
            assert_eq!(limits.spare_tasks(), 4);
        });
    }

    #[test]
    fn a_container_on_cgroup_v1_sees_its_limit_at_the_root() {
        let files = [
            ("cgroup", "4:memory:/docker/a\n3:pids:/docker/a\n0::/\n"),
            ("memory/memory.limit_in_bytes", "8000\n"),
            ("memory/memory.usage_in_bytes", "7000\n"),
            ("memory/memory.stat", "total_inactive_file 2000\ntotal_active_file 500\n"),
            ("pids/pids.max", "9\n"),
            ("pids/pids.current", "3\n"),
        ];
        with_files(&files, |limits| {
            assert_eq!(limits.memory(), MemoryRoom { idle: 3000, anonymous: 3500 });
            assert_eq!(limits.spare_tasks(), 0);
        });
    }

    #[test]
    fn rlimits_count_less_what_is_used() {
        let rlimits = "Max data size  unlimited  unlimited  bytes\n\
                       Max processes  40  40  processes\n\
                       Max open files  100  4096  files\n\
                       Max address space  10240  unlimited  bytes\n";
        let status = "Uid:\t3999999\t0\nVmSize:\t4 kB\n";
        with_files(&[("limits", rlimits), ("status", status)], |limits| {
            assert_eq!((limits.address_space(), limits.descriptors()), (6144, 100));
            assert_eq!(limits.spare_tasks(), 4);
        });
    }
}
