//! Calls that KVM takes only from the VMM's own address space.

use std::fs::File;
use std::io;
use std::os::fd::RawFd;

use quickthaw_prefetch::page_table::{Entry, PageTable};
use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_sys::{OrLog, procfs};

use super::load::Slot;
use super::remote::Remote;
use super::tracee::{Call, word};
use crate::layout::MAX_RANGES_PER_LAYER;
use crate::statistics::Statistics;

const KVM_GET_STATS_FD: u64 = 0xaece;
const KVM_PRE_FAULT_MEMORY: u64 = 0xc040_aed5;

/// Enters those of `pages` that the VMM has mapped into KVM's own tables. Returns how many.
///
/// The others would have to be waited for, while the guest could be running.
pub fn pre_fault(remote: &mut Remote<'_>, slots: &[Slot], pages: &PageSet) -> io::Result<u64> {
    let Some(vcpu) = first_vcpu(remote.pid()).or_log("fill KVM's tables") else { return Ok(0) };
    let table = PageTable::of(remote.pid())?;
    let mut requests = Vec::new();
    for &Slot { region, guest_address, .. } in slots {
        for span in pages.bridged(512).within(region.pages) {
            let addresses = PageRange::covering(region.address_of(span.start), span.bytes());
            for found in table.find(addresses, Entry::is_present)?.iter() {
                let found = PageRange::new(span.start + found.start, span.start + found.end);
                requests.extend(pages.within(found).map(|pages| {
                    let address = guest_address + pages.offset() - region.pages.offset();
                    [address, pages.bytes(), 0, 0, 0, 0, 0, 0]
                }));
            }
        }
    }
    requests.truncate(MAX_RANGES_PER_LAYER);
    let bytes: Vec<_> = requests.iter().flatten().copied().flat_map(u64::to_ne_bytes).collect();
    let first = remote.place(&bytes)?;
    let call = |at| Call::new(libc::SYS_ioctl, [word(vcpu), KVM_PRE_FAULT_MEMORY, at]);
    let calls: Vec<_> = (first..).step_by(64).take(requests.len()).map(call).collect();
    let outcomes = remote.attempt(&calls)?.into_iter().zip(requests);
    let filled = outcomes.filter_map(|(outcome, [_, bytes, ..])| {
        outcome.or_log("fill KVM's tables").map(|_| PageRange::covering(0, bytes).len())
    });
    Ok(filled.sum())
}

pub fn statistics(remote: &mut Remote<'_>) -> io::Result<Statistics> {
    let get = Call::new(libc::SYS_ioctl, [word(first_vcpu(remote.pid())?), KVM_GET_STATS_FD]);
    let theirs = remote.run(&[get])?[0].try_into().map_err(io::Error::other)?;
    let ours = remote.take(theirs)?;
    remote.run(&[Call::close(theirs)])?;
    Ok(Statistics::new(File::from(ours)))
}

fn first_vcpu(pid: u32) -> io::Result<RawFd> {
    let found = procfs::descriptors(pid)?.into_iter().find(|fd| fd.is("anon_inode:kvm-vcpu:0"));
    found.map(|fd| fd.number).ok_or_else(|| io::Error::other("the process has no vCPU"))
}
