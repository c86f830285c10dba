//! What a launch reads, in which order, and whether as single pages or as large folios.

use std::ops::Range;

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::plan::Shape;
use quickthaw_prefetch::profile::{Extent, Profile};
use quickthaw_prefetch::{FileId, PageRange, PageSet, tuning};
use quickthaw_replay::plan::{FOLIO_PAGES, Method, Read};

/// Each aligned 2 MiB, or what a file has of it, is read whichever way is quicker on `disk`.
pub(super) fn in_order_of_need(profile: &Profile, extents: &[Extent], disk: &Disk) -> Vec<Read> {
    let shape = Shape::for_disk(disk);
    let mut recorded = vec![Vec::new(); profile.files.len()];
    extents.iter().for_each(|extent| recorded[extent.file].push(extent.pages));
    let wanted: Vec<_> =
        recorded.into_iter().map(|pages| PageSet::from(pages).bridged(shape.bridge)).collect();
    let mut planned = vec![PageSet::default(); profile.files.len()];
    let mut reads = Vec::new();
    for &Extent { file, pages, .. } in extents {
        let whole = PageRange::covering(0, profile.files[file].identity.size);
        for needed in pages.overlap(whole).split_at_multiples(PAGES_PER_HUGE) {
            if planned[file].gaps(needed).next().is_none() {
                continue;
            }
            let chunk = needed.widened(PAGES_PER_HUGE).overlap(whole);
            let runs: Vec<_> = wanted[file].within(chunk).collect();
            if folios_pay(chunk, &runs, shape, disk) {
                reads.extend(read(file, chunk, Method::Folios));
                reads.extend(runs.iter().filter_map(|&run| read(file, run, Method::Pages)));
                planned[file].insert(chunk);
                continue;
            }
            for piece in runs.iter().flat_map(|run| run.chunks(shape.max_request)) {
                if !piece.overlap(needed).is_empty() && !planned[file].contains(piece.start) {
                    reads.extend(read(file, piece, Method::Pages));
                    planned[file].insert(piece);
                }
            }
        }
    }
    reads
}

/// Each request after the first costs as much as a gap that is just worth reading through.
fn folios_pay(chunk: PageRange, runs: &[PageRange], shape: Shape, disk: &Disk) -> bool {
    let requests = runs.len().saturating_sub(1) as u64 * shape.bridge;
    let singly = requests + runs.iter().map(|run| run.len()).sum::<u64>();
    chunk.len() >= tuning::LAUNCH_FOLIOS_FROM_PAGES
        && singly * PAGES_PER_HUGE >= chunk.len() * disk.small_pages_per_folio()
}

/// Behind a shorter folio, its file ends.
pub(super) fn filler(reads: &[Read]) -> Vec<Read> {
    let is_whole = |read: &&Read| read.pages.len() == FOLIO_PAGES as usize;
    let folios = reads.iter().filter(|read| read.method == Method::Folios).filter(is_whole);
    folios.map(|read| Read { method: Method::Filler, ..read.clone() }).collect()
}

/// Those of the earliest reads that are of `file`.
pub(super) fn first_wave(reads: &[Read], file: usize) -> Vec<Read> {
    let mut bytes = 0;
    let early = reads.iter().take_while(|read| {
        let is_early = bytes < tuning::LAUNCH_FIRST_WAVE_BYTES && read.method != Method::Filler;
        bytes += if read.method == Method::Pages { read.bytes() } else { 0 };
        is_early
    });
    early.filter(|read| read.file as usize == file).cloned().collect()
}

pub(super) fn read(file: FileId, pages: PageRange, method: Method) -> Option<Read> {
    Some(Read { file: file.index().try_into().ok()?, pages: narrowed(pages)?, method })
}

/// Plans reach the first 16 TiB of a file.
pub(super) fn narrowed(pages: PageRange) -> Option<Range<u32>> {
    Some(pages.start.try_into().ok()?..pages.end.try_into().ok()?).filter(|pages| !pages.is_empty())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use quickthaw_prefetch::PAGE_SIZE;
    use quickthaw_prefetch::profile::FileRecord;

    use super::Method::{Filler, Folios, Pages};
    use super::*;

    const FAST: Disk = Disk { bytes_per_second: 3_000_000_000, ..Disk::ASSUMED };
    const SLOW: Disk = Disk { bytes_per_second: 125_000_000, ..Disk::ASSUMED };

    /// For one file of `size` bytes, whose pages are used in the given order.
    fn planned(size: u64, used: &[(u64, u64)], disk: &Disk) -> Vec<Read> {
        let mut file = FileRecord::named("a");
        file.identity.size = size;
        let touch = |&(start, end)| {
            Extent::touch(FileId::new(0), PageRange::new(start, end), Duration::ZERO)
        };
        let extents: Vec<_> = used.iter().map(touch).collect();
        in_order_of_need(&Profile { files: vec![file], ..Profile::default() }, &extents, disk)
    }

    fn shown(reads: &[Read]) -> Vec<(Method, Range<u32>)> {
        reads.iter().map(|read| (read.method, read.pages.clone())).collect()
    }

    #[test]
    fn a_fast_disk_reads_a_third_of_a_chunk_as_folios_and_a_slow_one_reads_no_more_than_it_must() {
        let used = [(1100, 1101), (0, 60), (300, 360), (100, 160)];
        let parts = [(Pages, 0..60), (Pages, 100..160), (Pages, 300..360)];
        let fast = shown(&planned(1 << 30, &used, &FAST));
        assert_eq!(fast, [&[(Pages, 1100..1101), (Folios, 0..512)], &parts[..]].concat());
        let slow = shown(&planned(1 << 30, &used, &SLOW));
        assert_eq!(
            slow,
            [(Pages, 1100..1101), (Pages, 0..60), (Pages, 300..360), (Pages, 100..160)]
        );
    }

    #[test]
    fn a_library_is_read_as_folios_and_a_small_file_with_one_call() {
        let library = planned(170 * PAGE_SIZE, &[(0, 100)], &FAST);
        assert_eq!(shown(&library), [(Folios, 0..170), (Pages, 0..100)]);
        assert_eq!(shown(&planned(3000, &[(0, 1)], &FAST)), [(Pages, 0..1)]);
    }

    #[test]
    fn filler_repeats_whole_folios_and_is_never_in_the_first_wave() {
        let mut reads = planned(600 * PAGE_SIZE, &[(0, 120), (512, 600)], &FAST);
        let exact = reads.clone();
        assert_eq!(shown(&filler(&reads)), [(Filler, 0..512)]);
        reads.extend(filler(&reads));
        assert_eq!(first_wave(&reads, 0), exact);
        assert_eq!(first_wave(&reads, 1), []);
    }
}
