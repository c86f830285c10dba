//! Every number that trades one cost of a start against another, each with its evidence.
//!
//! None of them can change what a process reads, only how soon. A *judgement* is a value that no
//! recorded measurement compares with others. `docs/performance.md` describes the hardware behind the
//! figures, its disk models and its *local* disk. The *slow* disk had 2 GB/s and 1.2 ms a read.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::pages::PAGES_PER_HUGE;

// The size of requests.

/// Single pages reach the page cache no faster than this, whatever the disk can do. It caps each
/// size that follows from a disk's figures, so all fast disks get about the same requests.
/// A judgement.
pub const SMALL_PAGE_BYTES_PER_SECOND: u64 = 600_000_000;

/// The bounds of the widest gap that is read through to save a request. A judgement.
pub const BRIDGE_PAGES: RangeInclusive<u64> = 4..=64;

/// The bounds of the largest request: 256 KiB to one huge folio. A judgement.
pub const REQUEST_PAGES: RangeInclusive<u64> = 64..=512;

/// An aligned 2 MiB with this many wanted pages is read as one folio. A judgement.
pub const HUGE_FOLIO_FROM_PAGES: u64 = PAGES_PER_HUGE * 3 / 4;

/// A miss may read a whole huge folio where that takes no longer than this many single pages. On the
/// gp3 model it takes 19, and a small function with another input then read 54 MB for the 7 that it needed.
pub const CHEAP_FOLIO_MISSES: u64 = 6;

/// It also may where a folio takes no longer than this, which is about 50 of a guest's faults.
pub const CHEAP_FOLIO_TIME: Duration = Duration::from_micros(500);

// The loader's pace.

/// The loader has in flight what the disk streams during one lone read and this much longer, which lets
/// a thread wait for a core without the disk running dry. A miss waits about as long behind the plan.
pub const IN_FLIGHT_SLACK_US: u64 = 4000;

/// The bounds of that. A judgement.
pub const IN_FLIGHT_BYTES: RangeInclusive<u64> = 512 << 10..=4 << 20;

/// The bounds of the loader's threads where there are huge folios, each of which occupies a thread
/// until it has arrived. With fewer than two, the disk would rest between folios.
pub const LOADER_THREADS: RangeInclusive<usize> = 2..=8;

/// A plan with few huge folios gets no more threads than this. A judgement.
pub const USUAL_LOADER_THREADS: usize = 4;

/// Within those bounds, there is a thread for this many huge folios. A judgement.
pub const FOLIOS_PER_THREAD: usize = 8;

/// A plan with fewer huge folios than this gets [`READAHEAD_THREADS`]. A judgement.
pub const FEW_FOLIOS: usize = 4;

/// Threads that only queue readahead. More would take cores from the starting process. A judgement.
pub const READAHEAD_THREADS: usize = 2;

// Following misses.

/// Up to this much, the kernel's own readahead serves a miss, and no follower runs. With 128 KiB it
/// was as good as any follower, or better, in a simulation of seven workloads on the three disk models.
pub const SMALL_READAHEAD_BYTES: u64 = 256 << 10;

/// An untouched page beside a touched one costs a restore one part in this many of a lone read. Over
/// fifteen workloads with another input, one such page in a hundred was missed, and several at a time.
pub const MISS_ONE_IN: u64 = 200;

/// That holds up to this many pages from a touched one, and beyond them misses were rarer.
pub const MISS_REACH_PAGES: u64 = 8;

/// The follower starts to read once the process has waited this long for misses in all. Reading
/// around a few stray misses slowed a restore from the local disk. The value is a judgement.
pub const FOLLOW_AFTER_STALLS: Duration = Duration::from_millis(10);

/// How often it checks for that. A judgement.
pub const FOLLOW_WAITING_PERIOD: Duration = Duration::from_millis(2);

/// How often it then looks for misses: from while it finds some, to after it has long found none.
/// A judgement.
pub const FOLLOW_PERIOD: RangeInclusive<Duration> =
    Duration::from_micros(500)..=Duration::from_millis(8);

/// On crowded cores those periods are up to this many times longer. Without that, polling took a
/// third of the time of a burst of sixteen clones. The limit is a judgement.
pub const FOLLOW_MAX_SLOWDOWN: u32 = 32;

/// The bounds of the narrowest window that is read around a miss. A judgement.
pub const FOLLOW_LEAST_WINDOW_PAGES: RangeInclusive<u64> = 16..=256;

/// The widest window. With it and [`STREAMED_RUN_BYTES`], a guest that read 200 MB outside its
/// profile took 1.05 times as long as under the kernel's readahead. The value is a judgement.
pub const FOLLOW_MAX_WINDOW_PAGES: u64 = 1024;

/// An untouched run of this size keeps the kernel's readahead. A guest that entered a large table
/// paid for many single reads before the follower caught up. The size is a judgement.
pub const STREAMED_RUN_BYTES: u64 = 4 << 20;

// The packed copy.

/// A packed copy takes space and mappings, so it must save this much reading time. A judgement,
/// and a doubtful one: a set of 6 MB replayed in 9.7 ms in place, and in 6.1 ms from REAP's copy.
pub const PACK_MIN_SAVING: Duration = Duration::from_millis(5);

/// It may add one part in this many to the snapshot. A judgement.
pub const PACK_SPACE_ONE_IN: u64 = 11;

/// That limit does not hold where a read takes this long. A judgement: it lies between the two
/// disks that were measured, at about 45 µs and 1.3 ms.
pub const PACK_SLOW_DISK_US: u64 = 400;

/// A copy is always made of this many scattered bytes, which then load as huge folios. A judgement.
pub const PACK_ALWAYS_FROM_BYTES: u64 = 16_000_000;

/// Gaps of up to this many pages are always packed too, to save a mapping. A judgement.
pub const PACK_BRIDGE_PAGES: u64 = 2;

/// The most pieces of a copy, each of which is a mapping to inject, where filling the gaps between
/// more of them costs little reading. A judgement.
pub const PACK_MAX_PIECES: usize = 384;

/// A copy is padded with what the disk streams during this many misses. On the slow disk, the gaps
/// between recorded pages caught most misses. The value is a judgement.
pub const PACK_PADDING_MISSES: u64 = 20;

/// The most padding. A judgement.
pub const PACK_MAX_PADDING_BYTES: u64 = 32 << 20;

/// A packed copy is at most this many times the recorded pages in it, plus [`PACK_MAX_PADDING_BYTES`].
/// A judgement.
pub const PACK_MAX_GROWTH: u64 = 2;

// Frames.

/// The pages in a frame of the packed copy. Frames of twice the size shrank no more, and those of half
/// the size 2% less.
pub const FRAME_PAGES: u64 = 64;

/// A frame must save one part in this many. The guest waits for its frames, while plain pages are read
/// beside it, which hides some of their time. A judgement.
pub const FRAME_SAVES_ONE_IN: u64 = 5;

/// What one core decodes, checks and copies. Both were measured in restores on an AMD EPYC, and rounded down.
pub const LZ4_BYTES_PER_SECOND: u64 = 1_500_000_000;
pub const ZSTD_BYTES_PER_SECOND: u64 = 900_000_000;

/// Up to so many bytes of a set, frames are packed at this level of zstd, and after them at level 1.
/// A Python heap shrank 2.9, 3.3 and 3.5 times at levels 1, 9 and 16, which packed 600, 90 and 11 MB/s.
pub const ZSTD_LEVELS: [(u64, i8); 2] = [(8 << 20, 16), (64 << 20, 9)];

/// What `MADV_COLLAPSE` delays a small restore by. It took 0.1 to 2.5 ms beside a starting VMM.
pub const COLLAPSE_TIME: Duration = Duration::from_micros(500);

/// There is a decoder for each so many bytes. On two cores, a second one slowed a set of 10 MB by a tenth.
pub const BYTES_PER_DECODER: u64 = 8 << 20;

/// A VMM is held for up to this long where it registers its memory, to map frames. KVM would have it
/// wait there anyway, for one or two ticks of a 250 Hz timer. It saved a small restore 4 of 35 ms.
pub const MAPPING_WINDOW: Duration = Duration::from_millis(5);

/// So many decoders outrun any disk that gains from frames.
pub const MAX_DECODERS: usize = 8;

// Correcting the disk's figures.

/// So many restores in a row must find the disk's bandwidth off by more than this factor. Judgements:
/// the loads of small sets on an idle disk model vary by less.
pub const OBSERVED_RESTORES: usize = 3;
pub const OBSERVED_FACTOR: u64 = 2;

/// A load shows the bandwidth only if it takes as long as this many lone reads.
pub const OBSERVED_FROM_LATENCIES: u32 = 8;

/// Beyond this rate, a load shows what the cores can do, and not what the disk can.
pub const OBSERVED_MAX_BYTES_PER_SECOND: u64 = SMALL_PAGE_BYTES_PER_SECOND;

// Mappings.

/// Non-zero regions up to this many pages apart share a mapping. FaaSnap (section 4.6) merges its
/// loading set at this distance, which took hello-world from over 1,000 regions to under 100, for
/// 5% more data. It was not measured again for this layer.
pub const FILE_MAPPING_BRIDGE_PAGES: u64 = 32;

/// The most mappings of the memory file that `auto` injects. A judgement.
pub const MAX_FILE_MAPPINGS: usize = 96;

/// A zero 2 MiB of which the guest touches some pages, but fewer than this, gets no huge page.
/// A judgement.
pub const HUGE_ZEROS_FROM_PAGES: u64 = PAGES_PER_HUGE / 4;

// Weighing faults against reads.

/// What a MiB of private memory must save a start, while few clones hold any. A judgement.
pub const PRIVATE_MIB_PRICE: Duration = Duration::from_micros(20);

/// With many clones, a private page must save this many faults. A 2 MiB then becomes a private huge
/// page only if four fifths of it are written anyway. A judgement.
pub const SHARING_PAGE_PRICE_FAULTS: u64 = 4;

/// The clones of one snapshot may hold this much more private memory than sharing would give them.
/// A clone that is alone may hold more. A judgement.
pub const EXTRA_PRIVATE_BYTES: u64 = 64 << 20;

/// Private huge pages, huge zeros and pages that are copied ahead take at most one part in this many of
/// the host's memory, over all VMs. A judgement.
pub const HOST_PRIVATE_ONE_IN: u64 = 16;

/// A clone that is alone first waits this long, which is about a VMM's start, to see that it is not the
/// first of a burst. Without that, ten clones of a language model took 1.6 times the memory.
pub const BURST_TIME: Duration = Duration::from_millis(2);

/// This many of a profile's first pages may be the VMM's own, which it touches during its load.
/// A judgement: Firecracker touches a page for the generation ID, two for each vCPU's clock, and up
/// to three for each queue.
pub const VMM_TOUCHES: usize = 24;

// The second tier.

/// A 2 MiB depends on the input if a run touches this many of its pages that other runs do not.
/// A judgement: two runs of one event differ by a few pages, all over the guest's kernel.
pub const VARYING_PAGES_PER_RUN: u64 = 8;

/// The second tier is at most what the disk streams in this time. A judgement.
pub const SECOND_TIER_TIME: Duration = Duration::from_millis(100);

// Drift.

/// A restore strays from its profile if it misses this much. A judgement: timers alone make two runs
/// of one event differ by less.
pub const STRAY_BYTES: u64 = 1 << 20;

/// It must also miss one part in this many of what was loaded for it. A judgement.
pub const STRAY_ONE_IN: u64 = 4;

// Programs.

/// The launcher itself asks for those of the executable's pages that are among so many first bytes of
/// the plan. A judgement.
pub const LAUNCH_FIRST_WAVE_BYTES: u64 = 1 << 20;

/// The first lookup in a folder moves ahead of at most this many others. A judgement: from 16 to 512,
/// launches differed by less than their noise.
pub const LAUNCH_SPREAD_LOOKUPS: usize = 64;

/// A shorter file, or end of one, is read as single pages, with one call that does not block. From 8
/// pages on, launches were no faster.
pub const LAUNCH_FOLIOS_FROM_PAGES: u64 = 32;

/// A launch has in flight what the disk streams in this time, within these bounds. At 3 GB/s,
/// 16 MiB left short programs waiting a tenth less than 4 MiB did.
pub const LAUNCH_IN_FLIGHT_MS: u64 = 8;
pub const LAUNCH_IN_FLIGHT_BYTES: RangeInclusive<u64> = 4 << 20..=16 << 20;

/// From this much kernel readahead on, a launch ends with filler. A judgement.
pub const LAUNCH_FILLER_READAHEAD_BYTES: u64 = 2 << 20;

/// The disk must also be this fast. A judgement: both measured disks were over twice as fast.
pub const LAUNCH_FILLER_BYTES_PER_SECOND: u64 = 400_000_000;

/// A program's job has changed if, after the replay, it still reads one part in this many of its
/// profile's size. A judgement.
pub const LAUNCH_MISSED_ONE_IN: u64 = 2;

/// It must also be more than the readahead of this many misses. A judgement.
pub const LAUNCH_TOLERATED_MISSES: u64 = 4;

/// And more than this, which another input easily explains. A judgement.
pub const LAUNCH_TOLERATED_BYTES: u64 = 2 << 20;

/// What a sorted prefetch has in flight. A judgement; no rotating disk was measured.
pub const LAUNCH_SORTED_IN_FLIGHT_BYTES: u64 = 16 << 20;

/// `value`, or the nearer of `bounds`.
pub fn clamp<T: Ord>(value: T, bounds: RangeInclusive<T>) -> T {
    let (least, most) = bounds.into_inner();
    value.clamp(least, most)
}
