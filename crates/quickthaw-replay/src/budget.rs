//! How much may be prefetched without pushing other pages, or earlier prefetched ones, out.

use alloc::string::String;

use rustix::path::DecInt;

use crate::files::{field, read_text};

/// One part in this many of the available memory may be prefetched. The rest is left for what the
/// starting process allocates. A judgement.
const MEMORY_ONE_IN: u64 = 2;

/// A share of the memory that is free or reclaimable, on the host and in every enclosing cgroup.
pub fn memory_budget() -> u64 {
    budget_in(&membership("self"))
}

/// The same for another process, if that is in other cgroups than this one, as in a jail.
pub fn own_budget_of(pid: u32) -> Option<u64> {
    let theirs = membership(DecInt::new(pid).as_str());
    (theirs != membership("self")).then(|| budget_in(&theirs))
}

fn read(path: &[&str]) -> Option<String> {
    read_text(path, &mut [0; 8192]).map(String::from)
}

fn membership(process: &str) -> String {
    read(&["/proc/", process, "/cgroup"]).unwrap_or_default()
}

fn budget_in(membership: &str) -> u64 {
    let meminfo = read(&["/proc/meminfo"]).unwrap_or_default();
    let host = field(&meminfo, "MemAvailable:").map_or(u64::MAX, |kib| kib * 1024);
    membership.lines().filter_map(|line| cgroup_room(line, host)).fold(host, u64::min)
        / MEMORY_ONE_IN
}

struct Controller {
    mount: &'static str,
    limits: &'static [&'static str],
    usage: &'static str,
    reclaimable: &'static str,
}

const V1: Controller = Controller {
    mount: "/sys/fs/cgroup/memory",
    limits: &["memory.limit_in_bytes"],
    usage: "memory.usage_in_bytes",
    reclaimable: "total_inactive_file",
};

const V2: Controller = Controller {
    mount: "/sys/fs/cgroup",
    limits: &["memory.max", "memory.high"],
    usage: "memory.current",
    reclaimable: "inactive_file",
};

/// The tightest room along the hierarchy that one line of `/proc/self/cgroup` names.
fn cgroup_room(line: &str, host: u64) -> Option<u64> {
    let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
    let controller = match controllers {
        "" => V2,
        list if list.split(',').any(|name| name == "memory") => V1,
        _ => return None,
    };
    let room = |group: &str| {
        let read = |name| read(&[controller.mount, group, "/", name]);
        let number = |name| read(name)?.trim_ascii().parse::<u64>().ok();
        let limit = controller.limits.iter().copied().filter_map(number).min()?;
        // Version 1 spells "no limit" as a huge number. Skip its costly statistics.
        if limit / 1024 > host {
            return None;
        }
        let reclaimable = field(&read("memory.stat")?, controller.reclaimable)?;
        Some(limit.saturating_sub(number(controller.usage)?.saturating_sub(reclaimable)))
    };
    let first = Some(group.trim_end_matches('/'));
    core::iter::successors(first, |group| Some(group.rsplit_once('/')?.0)).filter_map(room).min()
}
