//! Applies one [`Layout`], in two stops: when memory is mapped, and before the guest may run.

use std::io;
use std::os::fd::{AsFd, RawFd};
use std::path::Path;
use std::time::{Duration, Instant};

use quickthaw_prefetch::{PAGE_SIZE, PageRange};

use super::fill::Filling;
use super::kvm;
use super::load::FileMapping;
use super::remote::{Remote, Scratch};
use super::tracee::{Call, Tracee, word};
use crate::layout::{Layout, Region, Step};
use crate::statistics::Statistics;

/// What applying a layout took.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub steps: usize,
    /// The batches that made the mappings.
    pub mapping: Duration,
    /// From attaching to detaching.
    pub attached: Duration,
}

/// A layout that is in place.
#[derive(Debug, Default)]
pub struct Layered {
    /// Where guest memory lies in the process.
    pub regions: Vec<Region>,
    /// How many 2 MiB were filled and moved into place. [`quickthaw_sys::procfs::MemoryUsage`] says
    /// what the kernel has made of them, and of all that the guest has touched since.
    pub private_huge_pages: usize,
    /// Why the VM got less than the layout asked for.
    pub withheld: Option<String>,
    pub cost: Cost,
    /// If they were asked for.
    pub statistics: Option<Statistics>,
}

/// Dropping it before it is finished kills the process.
#[derive(Debug)]
pub struct Layering<'a> {
    tracee: Tracee,
    layout: &'a Layout,
    scratch: Option<Scratch>,
    /// The tracee's descriptor of the packed file.
    packed: Option<RawFd>,
    filling: Option<Filling>,
    layered: Layered,
}

impl<'a> Layering<'a> {
    /// Does what needs no guest memory, and so can come before the VMM maps it.
    pub fn start(mut tracee: Tracee, layout: &'a Layout) -> io::Result<Self> {
        let packed = layout.packed.as_ref().map(|(file, _)| file.as_fd());
        let memory = layout.fill.as_ref().map(|fill| fill.file.as_fd());
        let mut remote = Remote::enter(&mut tracee, None)?;
        let mut given = remote.give(&Vec::from_iter(packed.into_iter().chain(memory)))?.into_iter();
        let packed = packed.and_then(|_| given.next());
        // This one is never closed, because a lock on it stands for the clone.
        let filling = match layout.fill.as_ref().zip(given.next()) {
            Some((fill, file)) => Filling::start(&mut remote, fill, file)?,
            None => None,
        };
        let scratch = Some(remote.pause()?);
        Ok(Self { tracee, layout, scratch, packed, filling, layered: Layered::default() })
    }

    /// Follows a load to each mapping of a memory file of `pages`, before anything is written to it.
    pub fn apply_when_mapped(&mut self, pages: u64) -> io::Result<()> {
        let first = self.tracee.run_to_memory_mapping()?;
        self.apply_from(
            first.ok_or_else(|| io::Error::other("it did not map the memory file"))?,
            pages,
        )
    }

    /// Applies the layout to `first`, and to each further mapping of a memory file of `pages`.
    pub fn apply_from(&mut self, first: FileMapping, pages: u64) -> io::Result<()> {
        let mut next = Some(first);
        while let Some(mapping) = next {
            self.apply(mapping)?;
            next = self.tracee.run_to_next_mapping(mapping, pages)?;
        }
        Ok(())
    }

    fn apply(&mut self, mapping: FileMapping) -> io::Result<()> {
        let packed = self.packed;
        tracing::debug!(?mapping.region, "the VMM has mapped its memory");
        let mut remote = Remote::enter(&mut self.tracee, self.scratch.take())?;
        let steps = self.layout.steps(mapping.region.pages);
        // A kernel without huge pages refuses advice about them.
        let has_huge_pages = Path::new("/sys/kernel/mm/transparent_hugepage").exists();
        let calls: Vec<_> =
            steps.iter().flat_map(|&step| calls(step, mapping, packed, has_huge_pages)).collect();
        let started = Instant::now();
        remote.run(&calls)?;
        let took = started.elapsed();
        tracing::debug!(
            steps = steps.len(),
            packed = packed.is_some(),
            ?took,
            "applied the layers"
        );
        self.layered.cost.mapping += took;
        self.layered.cost.steps += steps.len();
        self.layered.regions.push(mapping.region);
        self.scratch = Some(remote.pause()?);
        Ok(())
    }

    /// For a process that is idle, and touches no guest memory until it is told to.
    pub(crate) fn finish_now(self) -> io::Result<Layered> {
        self.announce();
        self.finish(|_, _| Ok(()))
    }

    /// For a Firecracker in its load. If anything is left to do, it runs on until it starts its first
    /// vCPU thread. By then it has restored all state, and has no seccomp filter yet.
    pub fn finish_at_vcpus(mut self, wants_statistics: bool) -> io::Result<Layered> {
        let pre_faulted = &self.layout.pre_faulted;
        if self.filling.is_none() && pre_faulted.is_empty() && !wants_statistics {
            return self.finish_now();
        }
        self.announce();
        self.tracee.run_to_new_thread()?;
        tracing::debug!("the VMM starts its vCPUs");
        self.finish(|remote, layered| {
            if !pre_faulted.is_empty() {
                let started = Instant::now();
                let pages = kvm::pre_fault(remote, &layered.regions, pre_faulted)?;
                tracing::debug!(pages, took = ?started.elapsed(), "filled KVM's tables");
            }
            layered.statistics = wants_statistics.then(|| kvm::statistics(remote)).transpose()?;
            Ok(())
        })
    }

    fn announce(&self) {
        if let Some(listener) = &self.layout.listener {
            // Nobody has to be listening.
            _ = listener.send((self.tracee.pid().cast_unsigned(), self.layered.regions.clone()));
        }
    }

    fn finish(
        mut self,
        last: impl FnOnce(&mut Remote<'_>, &mut Layered) -> io::Result<()>,
    ) -> io::Result<Layered> {
        let mut remote = Remote::enter(&mut self.tracee, self.scratch)?;
        if let Some(filling) = self.filling {
            let started = Instant::now();
            let count = filling.finish(&mut remote, &self.layered.regions)?;
            tracing::debug!(count, waited = ?started.elapsed(), "filled private huge pages");
            self.layered.private_huge_pages = count;
        }
        remote.run(self.packed.map(Call::close).as_slice())?;
        last(&mut remote, &mut self.layered)?;
        remote.leave()?;
        self.layered.cost.attached = self.tracee.detach()?;
        Ok(self.layered)
    }
}

/// Maps `pages` privately over what was there: from a descriptor and page, or as zeros.
pub(super) fn map(region: Region, pages: PageRange, source: Option<(RawFd, u64)>) -> Call {
    let access = (libc::PROT_READ | libc::PROT_WRITE) as u64;
    let flags = (libc::MAP_PRIVATE | libc::MAP_FIXED | libc::MAP_NORESERVE) as u64;
    let (flags, fd, page) = match source {
        Some((fd, page)) => (flags, fd, page),
        None => (flags | libc::MAP_ANONYMOUS as u64, -1, 0),
    };
    let address = region.address_of(pages.start);
    Call::new(libc::SYS_mmap, [address, pages.bytes(), access, flags, word(fd), page * PAGE_SIZE])
}

fn calls(
    step: Step,
    mapping: FileMapping,
    packed: Option<RawFd>,
    has_huge_pages: bool,
) -> Vec<Call> {
    let FileMapping { region, descriptor } = mapping;
    let advise = |pages: PageRange, advice: i32| {
        Call::new(libc::SYS_madvise, [region.address_of(pages.start), pages.bytes(), word(advice)])
    };
    match step {
        Step::MapZeros(pages) => vec![map(region, pages, None)],
        Step::MapMemoryFile(pages) => vec![map(region, pages, Some((descriptor, pages.start)))],
        Step::MapPackedFile(piece) => {
            vec![map(region, piece.pages, Some((packed.unwrap_or(-1), piece.at_page)))]
        }
        Step::DisableReadahead(pages) if has_huge_pages => {
            vec![advise(pages, libc::MADV_RANDOM), advise(pages, libc::MADV_NOHUGEPAGE)]
        }
        Step::DisableReadahead(pages) => vec![advise(pages, libc::MADV_RANDOM)],
        Step::EnableReadahead(pages) => vec![advise(pages, libc::MADV_NORMAL)],
        Step::UseHugePages(pages) if has_huge_pages => vec![advise(pages, libc::MADV_HUGEPAGE)],
        Step::UseHugePages(_) => Vec::new(),
    }
}
