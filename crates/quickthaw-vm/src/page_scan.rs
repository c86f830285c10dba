//! Which pages of guest memory a VMM has mapped, in a time that follows their number.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use linux_raw_sys::general::{
    PAGE_IS_FILE, PAGE_IS_HUGE, PAGE_IS_PFNZERO, PAGE_IS_PRESENT, PAGE_IS_SWAPPED, page_region,
    pm_scan_arg,
};
use quickthaw_prefetch::page_table::{Entry, PageTable};
use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_sys::{OrLog, procfs};

use crate::layout::Region;

/// `_IOWR('f', 16, struct pm_scan_arg)`, since Linux 6.7.
const PAGEMAP_SCAN: u32 = 0xc060_6610;

/// In pages of the memory file.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Mapped {
    /// Anonymous pages, in memory or in swap. Each page that was written is among them.
    pub private: PageSet,
    /// Pages of files. A huge page says little about what was touched, so a scan leaves those out.
    pub shared: PageSet,
    /// The kernel's page of zeros, which KSM may put in place of a written one. Only a scan tells
    /// these from private pages.
    pub zeros: PageSet,
}

impl Mapped {
    pub fn of(pid: u32, regions: &[Region]) -> io::Result<Self> {
        Self::scan(pid, regions)
            .or_log("scan page tables")
            .map_or_else(|| Self::read(pid, regions), Ok)
    }

    fn scan(pid: u32, regions: &[Region]) -> io::Result<Self> {
        let table = File::open(format!("/proc/{pid}/pagemap"))?;
        const KINDS: [u32; 3] = [PAGE_IS_PFNZERO, PAGE_IS_FILE, PAGE_IS_HUGE];
        let (mut private, mut shared, mut zeros) = (Vec::new(), Vec::new(), Vec::new());
        let mut found = vec![page_region { start: 0, end: 0, categories: 0 }; 4096];
        for region in regions {
            let (mut start, end) = (region.address, region.address_of(region.pages.end));
            while start < end {
                let mut request = pm_scan_arg {
                    size: size_of::<pm_scan_arg>() as u64,
                    flags: 0,
                    start,
                    end,
                    walk_end: 0,
                    vec: found.as_mut_ptr().expose_provenance() as u64,
                    vec_len: found.len() as u64,
                    max_pages: 0,
                    category_inverted: 0,
                    category_mask: 0,
                    category_anyof_mask: (PAGE_IS_PRESENT | PAGE_IS_SWAPPED).into(),
                    return_mask: KINDS.iter().sum::<u32>().into(),
                };
                // SAFETY: the kernel writes to `request`, and to at most `vec_len` entries of `found`.
                let count =
                    unsafe { libc::ioctl(table.as_raw_fd(), PAGEMAP_SCAN as _, &raw mut request) };
                let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
                for it in &found[..count] {
                    let pages = region.pages_at(it.start, it.end);
                    match KINDS.map(|bit| it.categories & u64::from(bit) != 0) {
                        [true, ..] => zeros.push(pages),
                        [_, false, _] => private.push(pages),
                        [_, true, false] => shared.push(pages),
                        [_, true, true] => {}
                    }
                }
                if request.walk_end <= start {
                    return Err(io::Error::other("the scan made no progress"));
                }
                start = request.walk_end;
            }
        }
        Ok(Self { private: private.into(), shared: shared.into(), zeros: zeros.into() })
    }

    /// Reads eight bytes for each page of the guest, twice.
    fn read(pid: u32, regions: &[Region]) -> io::Result<Self> {
        let table = PageTable::of(pid)?;
        let find = |wanted: fn(Entry) -> bool| {
            let mut found = Vec::new();
            for &Region { address, pages } in regions {
                let relative = table.find(PageRange::covering(address, pages.bytes()), wanted)?;
                let absolute =
                    |it: PageRange| PageRange::new(pages.start + it.start, pages.start + it.end);
                found.extend(relative.iter().map(absolute));
            }
            io::Result::Ok(PageSet::from(found))
        };
        let is_shared = |entry: Entry| entry.is_present() && entry.is_file_backed();
        Ok(Self {
            private: find(Entry::may_be_written)?,
            shared: find(is_shared)?,
            zeros: PageSet::default(),
        })
    }
}

/// The pages that no file backs. They are zeros unless they are private. Firecracker makes such
/// mappings for what a balloon gives back.
pub fn anonymous(pid: u32, regions: &[Region]) -> io::Result<PageSet> {
    let mappings = procfs::file_mappings(pid)?;
    let in_region = |region: &Region| {
        let pages = |it: &procfs::Mapping| region.pages_at(it.addresses.start, it.addresses.end);
        Vec::from_iter(mappings.iter().map(pages).collect::<PageSet>().gaps(region.pages))
    };
    Ok(regions.iter().flat_map(in_region).collect())
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use rustix::mm::{MapFlags, ProtFlags, mmap};

    use super::*;

    #[test]
    fn both_ways_find_each_of_many_written_pages() {
        const PAGES: usize = 10_000;
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&vec![1; PAGES * 4096]).unwrap();
        let (access, null) = (ProtFlags::READ | ProtFlags::WRITE, std::ptr::null_mut());
        // SAFETY: a new mapping of a file that nobody changes, which is never removed.
        let mapped: &mut [u8] = unsafe {
            let address = mmap(null, PAGES * 4096, access, MapFlags::PRIVATE, &file, 0).unwrap();
            std::slice::from_raw_parts_mut(address.cast(), PAGES * 4096)
        };
        assert!(mapped.iter().step_by(4096).all(|&byte| byte == 1));
        mapped.iter_mut().step_by(2 * 4096).for_each(|byte| *byte = 2);
        let pages = PageRange::new(7, 7 + PAGES as u64);
        let regions = [Region { address: mapped.as_ptr().addr() as u64, pages }];
        let written: PageSet = (pages.start..pages.end).step_by(2).map(PageRange::single).collect();
        let pid = std::process::id();
        assert_eq!(Mapped::of(pid, &regions).unwrap().private, written);
        assert_eq!(Mapped::read(pid, &regions).unwrap().private, written);
        assert!(anonymous(pid, &regions).unwrap().is_empty());
    }
}
