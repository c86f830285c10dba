//! Private huge pages, which the VMM reads from the memory file while it loads its snapshot.
//!
//! Only a process's own threads can read straight into its memory. So a few are started in it. They
//! read into a spare mapping, and end. Just before the guest may run, each huge page that arrived
//! whole takes the place of its part of the file's mapping. Until then, and if anything fails, that
//! mapping stays: so the guest never sees a page that is not filled.
//!
//! A huge page that comes from a compressed frame is written into the spare mapping by its decoder.

use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;

use quickthaw_prefetch::page_table::{Entry, PageTable};
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, to_usize};
use quickthaw_sys::OrLog;

use super::remote::{ENTRY_BYTES, Remote, Table};
use super::tracee::{Call, word};
use crate::decoded::{Arrivals, Decoded};
use crate::layout::{Fill, Region};

pub const HUGE_BYTES: u64 = PAGES_PER_HUGE * PAGE_SIZE;

/// A thread whose id is cleared when it has ended. These are the flags of `pthread_create`, and QEMU's
/// seccomp filter kills for any others.
const THREAD: i32 = libc::CLONE_VM
    | libc::CLONE_FS
    | libc::CLONE_FILES
    | libc::CLONE_SIGHAND
    | libc::CLONE_THREAD
    | libc::CLONE_SYSVSEM
    | libc::CLONE_SETTLS
    | libc::CLONE_PARENT_SETTID
    | libc::CLONE_CHILD_CLEARTID;

/// Reads that are under way.
#[derive(Debug)]
pub struct Filling {
    /// The tracee's descriptor of the memory file.
    file: RawFd,
    /// The spare mapping's address and length.
    spare: [u64; 2],
    readers: Vec<Reader>,
    /// The chunks that a decoder fills.
    decoded: Option<(Arc<Arrivals>, Vec<Chunk>)>,
}

#[derive(Debug)]
struct Reader {
    /// Where its thread's id is, for as long as that runs.
    id_address: u64,
    table: Table,
    chunks: Vec<Chunk>,
    /// The calls in its table: which chunk each is for, and which part of that it reads.
    reads: Vec<(Chunk, PageRange)>,
    is_started: bool,
}

#[derive(Clone, Copy, Debug)]
struct Chunk {
    pages: PageRange,
    spare_address: u64,
}

impl Filling {
    /// `file` is the tracee's descriptor of `fill.file`. Guest memory need not be mapped yet.
    pub fn start(
        remote: &mut Remote<'_>,
        fill: &Fill,
        decoded: Option<&Decoded>,
        file: RawFd,
        spare_threads: usize,
    ) -> io::Result<Option<Self>> {
        let wanted = &fill.chunks;
        if wanted.is_empty() {
            return Ok(None);
        }
        let length = (wanted.len() as u64 + 1) * HUGE_BYTES;
        let address = remote.run(&[Call::map_anonymous(length)])?[0];

        // In address order, so that neighbours stay one mapping when they are moved.
        let mut by_address = wanted.clone();
        by_address.sort_unstable();
        let place = |&pages: &PageRange| {
            let index = by_address.partition_point(|other| *other < pages) as u64;
            Chunk {
                pages,
                spare_address: address.next_multiple_of(HUGE_BYTES) + index * HUGE_BYTES,
            }
        };
        let is_decoded =
            |chunk: &Chunk| decoded.is_some_and(|it| it.private.contains(chunk.pages.start));
        let (delivered, read): (Vec<_>, Vec<_>) = wanted.iter().map(place).partition(is_decoded);
        let threads = fill.threads.min(spare_threads).max(1).min(read.len());
        let mut readers = Vec::new();
        for index in 0..threads {
            let chunks = read.iter().skip(index).step_by(threads).copied().collect();
            readers.push(Reader::place(remote, file, chunks, &fill.skipped)?);
        }

        // The threads have no stack, so no signal may be delivered to them.
        let masks = remote.place(&[0xff; 16])?;
        let set_mask =
            |new, old| Call::new(libc::SYS_rt_sigprocmask, [word(libc::SIG_SETMASK), new, old, 8]);
        let advise = Call::new(libc::SYS_madvise, [address, length, word(libc::MADV_HUGEPAGE)]);
        let mut calls = vec![advise, set_mask(masks, masks + 8)];
        let started = threads.min(spare_threads);
        calls.extend(readers[..started].iter().map(Reader::start));
        calls.push(set_mask(masks + 8, 0));
        remote.tracee.has_readers = true;
        for (reader, outcome) in readers[..started].iter_mut().zip(&remote.attempt(&calls)?[2..]) {
            reader.is_started = outcome.is_ok();
        }
        let decoded = decoded.map(|Decoded { arrivals, .. }| {
            let addresses = delivered.iter().map(|chunk| (chunk.pages.start, chunk.spare_address));
            arrivals.offer_huge_pages(remote.pid(), addresses.collect());
            (arrivals.clone(), delivered)
        });
        Ok(Some(Self { file, spare: [address, length], readers, decoded }))
    }

    /// Ends the readers after their current call, and frees what they have read.
    pub fn cancel(self, remote: &mut Remote<'_>) -> io::Result<()> {
        self.take_decoded();
        for Reader { table, .. } in &self.readers {
            // A call's number is the first word of its entry, and these numbers differ in one byte.
            for entry in (table.address..).step_by(to_usize(ENTRY_BYTES)).take(table.calls) {
                remote.write(entry, &libc::SYS_exit.to_le_bytes()[..1])?;
            }
        }
        self.readers.iter().try_for_each(|reader| reader.wait(remote))?;
        remote.tracee.has_readers = false;
        remote.run(&[Call::new(libc::SYS_munmap, self.spare)]).map(drop)
    }

    /// Waits for the reads, and moves the huge pages into place. Returns how many those were.
    pub fn finish(self, remote: &mut Remote<'_>, regions: &[Region]) -> io::Result<usize> {
        let mut filled = self.take_decoded();
        for reader in &self.readers {
            let outcomes = match reader.is_started {
                true => reader.wait(remote).and_then(|()| remote.outcomes(reader.table))?,
                false => {
                    tracing::debug!("the VMM may have no more threads, so its own one reads");
                    remote.attempt(&read_calls(self.file, &reader.reads))?
                }
            };
            let mut failed = PageSet::default();
            for ((chunk, part), outcome) in reader.reads.iter().zip(outcomes) {
                if outcome != Ok(part.bytes()) {
                    tracing::debug!(?chunk.pages, ?outcome, "a huge page could not be read");
                    failed.insert(chunk.pages);
                }
            }
            filled.extend(reader.chunks.iter().filter(|chunk| !failed.contains(chunk.pages.start)));
        }
        remote.tracee.has_readers = false;
        filled.sort_unstable_by_key(|chunk| chunk.pages);
        let moved = move_into_place(remote, &filled, regions);
        remote.attempt(&[Call::new(libc::SYS_munmap, self.spare)])?;
        moved
    }

    /// Stops the decoder's writing, and returns the chunks that it has filled.
    fn take_decoded(&self) -> Vec<Chunk> {
        let Some((arrivals, chunks)) = &self.decoded else { return Vec::new() };
        let filled = arrivals.take_huge_pages();
        chunks.iter().copied().filter(|chunk| filled.contains(chunk.pages.start)).collect()
    }
}

/// Returns how many chunks were moved. The others stay mapped from the file.
fn move_into_place(
    remote: &mut Remote<'_>,
    filled: &[Chunk],
    regions: &[Region],
) -> io::Result<usize> {
    let table = PageTable::of(remote.pid())?;
    let mut calls = Vec::new();
    let mut targets = Vec::new();
    for &region in regions {
        let is_inside = |chunk: &Chunk| chunk.pages.overlap(region.pages) == chunk.pages;
        let inside: Vec<_> = filled.iter().copied().filter(is_inside).collect();
        for run in inside.chunk_by(|a, b| a.pages.end == b.pages.start) {
            calls.push(prepare_move(remote, &table, run, region.address_of(run[0].pages.start))?);
            targets.push((region, run.len()));
        }
    }
    let mut moved = 0;
    for (outcome, (region, count)) in remote.attempt(&calls)?.into_iter().zip(targets) {
        match outcome.or_log("move huge pages into place") {
            Some(_) => moved += count,
            None => remote.kill_unless_mapped(region),
        }
    }
    Ok(moved)
}

/// Copies what the VMM has written there, while it restored its devices, into a run of chunks.
fn prepare_move(
    remote: &Remote<'_>,
    table: &PageTable,
    run: &[Chunk],
    to: u64,
) -> io::Result<Call> {
    let from = run[0].spare_address;
    let length = run.len() as u64 * HUGE_BYTES;
    for pages in table.find(PageRange::covering(to, length), Entry::may_be_written)?.iter() {
        let mut bytes = vec![0; to_usize(pages.bytes())];
        remote.read(to + pages.offset(), &mut bytes)?;
        remote.write(from + pages.offset(), &bytes)?;
    }
    let flags = word(libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
    Ok(Call::new(libc::SYS_mremap, [from, length, length, flags, to]))
}

impl Reader {
    fn place(
        remote: &mut Remote<'_>,
        file: RawFd,
        chunks: Vec<Chunk>,
        skipped: &PageSet,
    ) -> io::Result<Self> {
        let parts = |&chunk: &Chunk| skipped.gaps(chunk.pages).map(move |part| (chunk, part));
        let reads: Vec<_> = chunks.iter().flat_map(parts).collect();
        let mut calls = read_calls(file, &reads);
        calls.push(Call::new(libc::SYS_exit, []));
        let table = remote.place_table(&calls)?;
        Ok(Self { id_address: remote.place(&[0; 4])?, table, chunks, reads, is_started: false })
    }

    fn start(&self) -> Call {
        let Self { id_address, table, .. } = *self;
        Call::new(libc::SYS_clone, [word(THREAD), 0, id_address, id_address, 0, table.address])
    }

    fn wait(&self, remote: &mut Remote<'_>) -> io::Result<()> {
        while let id @ 1.. = remote.read_int(self.id_address)? {
            let wait = [self.id_address, word(libc::FUTEX_WAIT), word(id)];
            remote.attempt(&[Call::new(libc::SYS_futex, wait)])?;
        }
        Ok(())
    }
}

fn read_calls(file: RawFd, reads: &[(Chunk, PageRange)]) -> Vec<Call> {
    let read = |(chunk, part): &(Chunk, PageRange)| {
        let address = chunk.spare_address + (part.offset() - chunk.pages.offset());
        Call::new(libc::SYS_pread64, [word(file), address, part.bytes(), part.offset()])
    };
    reads.iter().map(read).collect()
}
