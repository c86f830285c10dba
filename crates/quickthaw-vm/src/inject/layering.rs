//! Applies one [`Layout`], as far as the VMM's limits and this host allow.
//!
//! 1. [`Layering::start`] reads the VMM's limits, passes it the files, and starts to fill huge pages.
//! 2. Where the VMM has mapped guest memory, the layers are mapped over that, and the first frame.
//! 3. Where it registers that memory with KVM, the slot's flags show whether it tracks dirty pages.
//!    Only then is it settled whether the VM gets private memory ahead of its own writes. More frames
//!    are mapped there.
//! 4. Where it starts its first vCPU thread, the other frames are mapped as they arrive, the huge pages
//!    are moved into place, and we detach.
//!
//! Each mapping gives its pages the bytes that they had. So after a failure the rest is skipped, and the
//! VM runs with less help. The VMM is killed only if the kernel has unmapped guest memory and then failed.

use std::borrow::Cow;
use std::io;
use std::os::fd::{AsFd, RawFd};
use std::path::Path;
use std::time::Instant;

use quickthaw_prefetch::tuning::MAPPING_WINDOW;
use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_sys::OrLog;
use quickthaw_sys::limits::Limits;

use super::cover::Cover;
use super::fill::Filling;
use super::load::{FileMapping, Slot};
use super::remote::Remote;
use super::same_core::SameCore;
use super::tracee::{Call, Tracee, word};
use super::{kvm, late};
use crate::decoded::CloseOnDrop;
use crate::layout::{Layered, Layout, Piece, Region, Step};

/// The VMM keeps up to four descriptors of ours. It gets them only if it could open this many more.
const SPARE_DESCRIPTORS: u64 = 512;

/// Beside guest memory and our copy of it, the VMM needs address space for stacks and `malloc` arenas.
const SPARE_ADDRESS_BYTES: u64 = 256 << 20;

/// If it is dropped before it is finished, the VMM goes on with the layers that it has.
#[derive(Debug)]
pub struct Layering<'a> {
    /// It drops before the tracee, so that no decoder writes into a VMM that has been let go.
    arrivals: Option<CloseOnDrop>,
    tracee: Tracee,
    /// What is left of the layout that was asked for.
    layout: Cow<'a, Layout>,
    /// The tracee's descriptor of the packed file, until all of guest memory is mapped.
    packed: Option<RawFd>,
    /// The tracee's descriptors of the memory file and the claim. They stay open if private memory is
    /// granted, because the locks on them count the running clones.
    locked: Vec<RawFd>,
    filling: Option<Filling>,
    /// The decoded pages that it has so far.
    mapped: PageSet,
    /// The pages that differ from the memory file's, which no later frame may hide.
    covered: PageSet,
    has_failed: bool,
    layered: Layered,
}

impl<'a> Layering<'a> {
    /// Does what needs no guest memory, and so can come before the VMM maps it.
    pub fn start(tracee: Tracee, layout: &'a Layout) -> Self {
        let layered = Layered {
            gets_private_memory: layout.claim.is_some(),
            withheld: layout.withheld.clone(),
            ..Layered::default()
        };
        let mut this = Self {
            arrivals: layout.decoded.as_ref().map(|it| CloseOnDrop(it.arrivals.clone())),
            tracee,
            layout: Cow::Borrowed(layout),
            packed: None,
            locked: Vec::new(),
            filling: None,
            mapped: PageSet::default(),
            covered: PageSet::default(),
            has_failed: false,
            layered,
        };
        this.attempt(|this| {
            let limits = Limits::of(this.tracee.pid().cast_unsigned());
            this.keep_within(&limits)?;
            this.pass_files(limits.spare_tasks())
        });
        this
    }

    /// A jailer may have given the VMM other limits than those that the layout was planned for.
    fn keep_within(&mut self, limits: &Limits) -> io::Result<()> {
        let guest_bytes = self.layout.guest_bytes;
        if limits.address_space() < 2 * guest_bytes + SPARE_ADDRESS_BYTES {
            return Err(io::Error::other("the VMM has little address space to spare"));
        }
        if guest_bytes > 0 && !limits.memory().holds_guest(guest_bytes) {
            self.withhold_all(Layout::MEMORY_IS_SHORT);
        } else if limits.descriptors() < SPARE_DESCRIPTORS {
            self.withhold_private_memory("the VMM has few descriptors to spare");
            self.withhold_decoded();
        }
        Ok(())
    }

    /// For a VMM that may take diff snapshots. Without dirty tracking, those hold each page that `mincore`
    /// calls resident. Near a memory limit the kernel evicts the file's pages that the guest has only
    /// read, but never those of an anonymous zero region, so there are then no such regions.
    pub fn keep_diffs_small(&mut self) {
        if self.layered.withheld.as_deref() == Some(Layout::MEMORY_IS_SHORT) {
            self.layout.to_mut().file_backed = None;
        }
    }

    fn pass_files(&mut self, spare_threads: usize) -> io::Result<()> {
        let Layout { packed, decoded, fill, claim, .. } = &*self.layout;
        let shared = decoded.as_ref().and_then(|decoded| decoded.shared.as_ref());
        let files = [
            packed.as_ref().map(|(file, _)| file.as_fd()),
            shared.map(|(file, _)| file.as_fd()),
            shared.map(|(_, claim)| claim.file.as_fd()),
            fill.as_ref().map(|fill| fill.file.as_fd()),
            claim.as_ref().map(|claim| claim.file.as_fd()),
        ];
        let mut remote = Remote::enter(&mut self.tracee)?;
        let mut given = remote.give(&Vec::from_iter(files.into_iter().flatten()))?.into_iter();
        let [packed, shared, _, memory, claim] = files.map(|file| file.and_then(|_| given.next()));
        (self.packed, self.layered.decoded_descriptor) = (packed, shared);
        self.locked = memory.into_iter().chain(claim).collect();
        if let Some((fill, memory)) = fill.as_ref().zip(memory) {
            self.filling =
                Filling::start(&mut remote, fill, decoded.as_ref(), memory, spare_threads)?;
        }
        if let Some(decoded) = decoded.as_ref().filter(|_| self.filling.is_none()) {
            decoded.arrivals.take_huge_pages();
        }
        Ok(())
    }

    /// Follows a load to each mapping of a memory file of `pages`, before anything is written to it.
    pub fn apply_when_mapped(&mut self, pages: u64) {
        self.attempt(|this| {
            let first = this.tracee.run_to_memory_mapping()?;
            let first = first.ok_or_else(|| io::Error::other("it did not map the memory file"))?;
            this.apply_from(first, pages);
            Ok(())
        });
    }

    /// Applies the layout to `first`, and to each further mapping of a memory file of `pages`.
    pub fn apply_from(&mut self, first: FileMapping, pages: u64) {
        self.attempt(|this| {
            let mut next = Some(first);
            while let Some(mapping) = next {
                this.apply(mapping)?;
                if let Some(decoded) = &this.layout.decoded
                    && mapping.region.pages.end >= pages
                    && !decoded.pieces.is_empty()
                {
                    // The VMM has touched no guest memory yet.
                    let first = decoded.arrivals.first();
                    this.map_decoded(&first, &PageSet::default())?;
                }
                next = this.tracee.run_to_next_mapping(mapping, pages)?;
            }
            let close = this.packed.take().map(Call::close);
            Remote::enter(&mut this.tracee)?.attempt(close.as_slice()).map(drop)
        });
    }

    /// Call it after [`Self::apply_from`]. The layout must have no `fill`, which would come above it.
    pub fn cover(&mut self, cover: &dyn Cover, pages: u64) -> io::Result<Vec<Region>> {
        assert!(self.filling.is_none(), "private huge pages would hide the cover");
        self.covered = cover.pages().clone();
        self.tracee.cover(cover, pages)
    }

    fn apply(&mut self, mapping: FileMapping) -> io::Result<()> {
        let FileMapping { region, descriptor } = mapping;
        tracing::debug!(?region, "the VMM has mapped its memory");
        let steps = self.layout.steps(region.pages);
        let calls: Vec<_> = steps.iter().map(|&step| call(step, mapping, self.packed)).collect();
        let started = Instant::now();
        let mut remote = Remote::enter(&mut self.tracee)?;
        // Advice is only a hint, which a kernel without huge pages refuses.
        let outcomes = remote.attempt(&calls)?.into_iter().zip(&calls);
        let mut mappings = outcomes.filter(|(_, call)| call.number == libc::SYS_mmap);
        if let Some(errno) = mappings.find_map(|(outcome, _)| outcome.err()) {
            let original =
                Call::map_over(region, region.pages, Some((descriptor, region.pages.start)));
            if remote.run(&[original]).is_err() {
                remote.kill_unless_mapped(region);
            }
            return Err(io::Error::other(format!("mmap failed in the VMM: {errno}")));
        }
        let took = started.elapsed();
        let packed = self.packed.is_some();
        tracing::debug!(steps = steps.len(), packed, ?took, "applied the layers");
        self.layered.cost.mapping += took;
        self.layered.cost.steps += steps.len();
        self.layered.regions.push(region);
        Ok(())
    }

    fn map_decoded(&mut self, pieces: &[Piece], written: &PageSet) -> io::Result<()> {
        let Self { tracee, layout, layered, .. } = self;
        let Some((decoded, file)) = layout.decoded.as_ref().zip(layered.decoded_descriptor) else {
            return Ok(());
        };
        let started = Instant::now();
        let mapped =
            late::map(&mut Remote::enter(tracee)?, &layered.regions, file, pieces, written)?;
        layered.cost.mapping += started.elapsed();
        layered.cost.steps += mapped.len();
        layered.decoded_bytes += mapped.iter().map(|pages| pages.bytes()).sum::<u64>();
        self.mapped = self.mapped.union(&mapped.clone().into());
        decoded.arrivals.note_mapped(mapped);
        Ok(())
    }

    /// Maps frames as they arrive, until the last or the `deadline`. The VMM is stopped meanwhile.
    fn map_frames(&mut self, deadline: Option<Instant>) -> io::Result<()> {
        let Some(decoded) = &self.layout.decoded else { return Ok(()) };
        let (arrivals, started) = (decoded.arrivals.clone(), Instant::now());
        let expected: PageSet = decoded.pieces.iter().map(|piece| piece.pages).collect();
        let pid = self.tracee.pid().cast_unsigned();
        let written =
            late::written(pid, &self.layered.regions, &expected.difference(&self.mapped))?;
        let kept = written.union(&self.covered);
        while let Some(pieces) = arrivals.next(deadline) {
            self.map_decoded(&pieces, &kept)?;
        }
        let bytes = self.layered.decoded_bytes;
        tracing::debug!(bytes, waited = ?started.elapsed(), "mapped decoded frames");
        Ok(())
    }

    /// For a process that is idle, and touches no guest memory until it is told to.
    ///
    /// This and the other ways to finish fail only if the process has ended.
    pub(crate) fn finish_now(mut self) -> io::Result<Layered> {
        self.settle(&[]);
        self.finish(&[], false)
    }

    /// For a Firecracker that someone else has asked to load, perhaps with dirty tracking.
    pub fn finish_at_vcpus(mut self) -> io::Result<Layered> {
        let needs_slots = self.filling.is_some()
            || self.layered.gets_private_memory
            || !self.layout.pre_faulted.is_empty()
            || self.layout.decoded.is_some();
        let slots = if needs_slots { self.run_to_slots() } else { Vec::new() };
        self.settle(&slots);
        self.finish_load(&slots, false)
    }

    /// Does all the rest for a Firecracker that this process has started, and asked to load the file
    /// `memory` of `pages`. Its slots are known beforehand.
    pub(crate) fn follow_own_load(
        mut self,
        memory: &Path,
        pages: u64,
        wants_statistics: bool,
    ) -> io::Result<Layered> {
        self.attempt(|this| this.tracee.run_to_opening(memory));
        let same_core = SameCore::with(self.tracee.pid());
        self.apply_when_mapped(pages);
        let slots = Slot::usual(&self.layered.regions);
        self.settle(&slots);
        if self.layout.decoded.is_some() {
            self.run_to_slots();
        }
        drop(same_core);
        self.finish_load(&slots, wants_statistics)
    }

    fn run_to_slots(&mut self) -> Vec<Slot> {
        let mut slots = Vec::new();
        self.attempt(|this| {
            slots = this.tracee.run_to_memory_slots(&this.layered.regions)?;
            Ok(())
        });
        slots
    }

    /// If anything is left to do, the VMM runs on until it starts its first vCPU thread. By then it has
    /// restored all state, and has no seccomp filter yet.
    fn finish_load(mut self, slots: &[Slot], wants_statistics: bool) -> io::Result<Layered> {
        // Registering memory waits for an SRCU grace period, which began when the VMM made its interrupt
        // controllers. That period passes just as well while we map frames.
        self.attempt(|this| this.map_frames(Some(Instant::now() + MAPPING_WINDOW)));
        if self.filling.is_some()
            || self.layout.decoded.is_some()
            || !self.layout.pre_faulted.is_empty()
            || wants_statistics
        {
            self.attempt(|this| this.tracee.run_to_new_thread());
            tracing::debug!("the VMM starts its vCPUs");
        }
        self.finish(slots, wants_statistics)
    }

    /// Decides whether private memory is of any use, and tells the listener what the VM gets.
    fn settle(&mut self, slots: &[Slot]) {
        if slots.iter().any(|slot| slot.logs_dirty_pages) {
            // KVM then maps only small pages, and logs each one that it maps writable, even for a read.
            self.withhold_private_memory("the VMM tracks dirty pages");
            self.attempt(Self::restore_default_advice);
        } else if self.layered.gets_private_memory
            && !self.layered.regions.iter().all(Region::is_aligned)
        {
            self.withhold_private_memory("guest memory is not aligned for huge pages");
            self.attempt(Self::restore_default_advice);
        }
        if !self.layered.gets_private_memory && self.layout.fill.is_none() {
            self.release_private_memory().or_log("take back what the VMM was given");
        }
        if let Some(listener) = &self.layout.listener {
            (listener.0)(self.tracee.pid().cast_unsigned(), &self.layered);
        }
    }

    /// Small pages and the kernel's readahead, as without us.
    fn restore_default_advice(&mut self) -> io::Result<()> {
        let calls = self.layered.regions.iter().flat_map(|&region| {
            [libc::MADV_NOHUGEPAGE, libc::MADV_NORMAL].map(|it| advise(region, region.pages, it))
        });
        Remote::enter(&mut self.tracee)?.attempt(&Vec::from_iter(calls)).map(drop)
    }

    fn release_private_memory(&mut self) -> io::Result<()> {
        let descriptors = self.locked.drain(..).chain(self.packed.take());
        let closes: Vec<_> = descriptors.map(Call::close).collect();
        if closes.is_empty() {
            return Ok(());
        }
        let mut remote = Remote::enter(&mut self.tracee)?;
        if let Some(filling) = self.filling.take() {
            filling.cancel(&mut remote)?;
        }
        remote.attempt(&closes).map(drop)
    }

    fn finish(mut self, slots: &[Slot], wants_statistics: bool) -> io::Result<Layered> {
        self.attempt(|this| this.map_frames(None));
        self.attempt(|this| {
            let Self { tracee, layout, layered, filling, .. } = this;
            if let Some(filling) = filling.take() {
                let started = Instant::now();
                let count = filling.finish(&mut Remote::enter(tracee)?, &layered.regions)?;
                tracing::debug!(count, waited = ?started.elapsed(), "filled private huge pages");
                layered.private_huge_pages = count;
            }
            if !layout.pre_faulted.is_empty() && !slots.is_empty() {
                let started = Instant::now();
                let pages = kvm::pre_fault(&mut Remote::enter(tracee)?, slots, &layout.pre_faulted);
                tracing::debug!(?pages, took = ?started.elapsed(), "filled KVM's tables");
            }
            if wants_statistics {
                layered.statistics = Some(kvm::statistics(&mut Remote::enter(tracee)?)?);
            }
            Ok(())
        });
        self.arrivals = None;
        self.layered.cost.attached = self.tracee.detach()?;
        Ok(self.layered)
    }

    /// Runs one step, unless an earlier one has failed.
    fn attempt(&mut self, step: impl FnOnce(&mut Self) -> io::Result<()>) {
        if !self.has_failed
            && let Err(error) = step(self)
        {
            self.has_failed = true;
            self.withhold_all(&format!("the VMM's memory cannot be layered: {error}"));
        }
    }

    fn withhold_private_memory(&mut self, reason: &str) {
        tracing::debug!(reason, "the VM gets no memory ahead of its writes");
        let fill = self.layout.fill.iter();
        self.layered.left_in_place.extend(fill.flat_map(|fill| &fill.chunks));
        self.layered.gets_private_memory = false;
        self.layered.withheld = Some(reason.into());
        self.layout.to_mut().drop_private_memory();
    }

    fn withhold_decoded(&mut self) {
        let pieces = self.layout.decoded.iter().flat_map(|decoded| &decoded.pieces);
        self.layered.left_in_place.extend(pieces.map(|piece| piece.pages));
        self.layout.to_mut().drop_decoded();
    }

    fn withhold_all(&mut self, reason: &str) {
        self.withhold_private_memory(reason);
        self.withhold_decoded();
        let pieces = self.layout.packed.iter().flat_map(|(_, pieces)| pieces);
        self.layered.left_in_place.extend(pieces.map(|piece| piece.pages));
        self.layout.to_mut().make_frugal();
    }
}

pub(super) fn advise(region: Region, pages: PageRange, advice: i32) -> Call {
    Call::new(libc::SYS_madvise, [region.address_of(pages.start), pages.bytes(), word(advice)])
}

fn call(step: Step, mapping: FileMapping, packed: Option<RawFd>) -> Call {
    let FileMapping { region, descriptor } = mapping;
    match step {
        Step::MapZeros(pages) => Call::map_over(region, pages, None),
        Step::MapMemoryFile(pages) => {
            Call::map_over(region, pages, Some((descriptor, pages.start)))
        }
        Step::MapPackedFile(piece) => {
            Call::map_over(region, piece.pages, Some((packed.unwrap_or(-1), piece.at_page)))
        }
        Step::DisableReadahead(pages) => advise(region, pages, libc::MADV_RANDOM),
        Step::EnableReadahead(pages) => advise(region, pages, libc::MADV_NORMAL),
        Step::UseHugePages(pages) => advise(region, pages, libc::MADV_HUGEPAGE),
        Step::UseSmallPages(pages) => advise(region, pages, libc::MADV_NOHUGEPAGE),
    }
}
