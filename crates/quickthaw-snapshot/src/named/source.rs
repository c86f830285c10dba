//! What a save reads pages from: a file, or the memory of a paused VM.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};

use quickthaw_pages::pack::read_pages;
use quickthaw_prefetch::{PageRange, PageSet, sparse, to_usize};
use quickthaw_sys::{join_scoped, ptrace};
use quickthaw_vm::layout::Region;
use quickthaw_vm::page_scan::{self, Mapped};

#[derive(Debug)]
enum Contents {
    File(File),
    Vm {
        pid: u32,
        regions: Vec<Region>,
    },
    /// It is known to be the parent's.
    Unchanged,
}

/// A page that is in neither set is the parent's.
#[derive(Debug)]
pub struct Source {
    pub size: u64,
    /// These have to be compared with the parent's.
    pub candidates: PageSet,
    pub zeros: PageSet,
    contents: Contents,
}

impl Source {
    /// Its holes are zeros. It may be a block device.
    pub fn whole(mut file: File) -> io::Result<Self> {
        let size = file.seek(SeekFrom::End(0))?;
        let all = PageSet::from(PageRange::covering(0, size));
        let candidates =
            if file.metadata()?.is_file() { sparse::allocated(&file)? } else { all.clone() };
        Ok(Self {
            size,
            zeros: all.difference(&candidates),
            candidates,
            contents: Contents::File(file),
        })
    }

    /// Its holes are the parent's pages.
    pub fn diff(file: File) -> io::Result<Self> {
        Ok(Self { zeros: PageSet::default(), ..Self::whole(file)? })
    }

    pub fn unchanged(size: u64) -> Self {
        let [candidates, zeros] = Default::default();
        Self { size, candidates, zeros, contents: Contents::Unchanged }
    }

    /// For a VM whose mappings of files are all private, and held the parent's bytes at its restore.
    /// Also returns the pages that it has mapped from those files.
    pub fn of_vm(pid: u32, regions: Vec<Region>) -> io::Result<(Self, PageSet)> {
        let (mapped, anonymous) = std::thread::scope(|scope| {
            let list = || page_scan::anonymous(pid, &regions);
            let listing = std::thread::Builder::new().spawn_scoped(scope, list);
            (Mapped::of(pid, &regions), listing.map_or_else(|_| list(), join_scoped))
        });
        let Mapped { private, shared, zeros } = mapped?;
        let zeros = anonymous?.difference(&private).union(&zeros);
        let size = regions.iter().map(|region| region.pages.bytes()).sum();
        Ok((
            Self { size, candidates: private, zeros, contents: Contents::Vm { pid, regions } },
            shared,
        ))
    }

    /// The pages, one after another.
    pub fn read(&self, ranges: &[PageRange]) -> io::Result<Vec<u8>> {
        let (pid, regions) = match &self.contents {
            Contents::File(file) => return read_pages(file, self.size, ranges),
            Contents::Unchanged => return Err(io::Error::other("it has no pages of its own")),
            Contents::Vm { pid, regions } => (pid.cast_signed(), regions),
        };
        let mut bytes = vec![0; to_usize(ranges.iter().map(|range| range.bytes()).sum())];
        let mut rest = &mut bytes[..];
        for (range, region) in
            ranges.iter().flat_map(|range| regions.iter().map(move |it| (range, it)))
        {
            let pages = range.overlap(region.pages);
            if pages.is_empty() {
                continue;
            }
            let part;
            (part, rest) = rest.split_at_mut(to_usize(pages.bytes()));
            let read = ptrace::read_memory(pid, region.address_of(pages.start), part).map_err(
                |error| {
                    io::Error::new(error.kind(), format!("cannot read the VM's memory: {error}"))
                },
            )?;
            if read.len() as u64 != pages.bytes() {
                return Err(io::Error::other("a part of the VM's memory cannot be read"));
            }
        }
        Ok(bytes)
    }
}
