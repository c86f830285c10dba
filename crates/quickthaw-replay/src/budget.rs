//! How much may be prefetched without pushing other pages, or earlier prefetched ones, out.
//!
//! The launcher cannot use `quickthaw_sys::limits`, which needs the standard library.

use alloc::string::String;

use crate::files::{field, read_text};

/// One part in this many of the available memory may be prefetched. The rest is left for what the
/// starting process allocates. A judgement.
const MEMORY_ONE_IN: u64 = 2;

/// A share of the memory that is free or reclaimable, on the host and in every enclosing cgroup.
pub fn memory_budget() -> u64 {
    let meminfo = read(&["/proc/meminfo"]).unwrap_or_default();
    let host = field(&meminfo, "MemAvailable:").map_or(u64::MAX, |kib| kib * 1024);
    let membership = read(&["/proc/self/cgroup"]).unwrap_or_default();
    membership.lines().filter_map(|line| cgroup_room(line, host)).fold(host, u64::min)
        / MEMORY_ONE_IN
}

fn read(path: &[&str]) -> Option<String> {
    read_text(path, &mut [0; 8192]).map(String::from)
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
