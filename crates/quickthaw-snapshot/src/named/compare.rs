//! Finds the pages in which a source differs from its parent.
//!
//! The parent's own pages are unpacked and compared. For the base's, the digests of single pages are
//! enough, so a save reads none of the base, which may be on a cold disk or in a bucket.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use quickthaw_pages::frame::{Digest, digest};
use quickthaw_pages::overlay::Extent;
use quickthaw_pages::pack::read_pages;
use quickthaw_pages::threads::{in_parallel, on_all_cores};
use quickthaw_prefetch::identity::SealedFile;
use quickthaw_prefetch::pages::grouped;
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, PageSet, to_usize};

use super::failure::Result;
use super::layers::{Layers, extents_within, pages_of};
use super::manifest::{base_name, digests_name};
use super::source::Source;

const PAGE: usize = to_usize(PAGE_SIZE);
const DIGEST_BYTES: u64 = size_of::<Digest>() as u64;

/// One thread takes this many pages at a time, whose digests fill one page.
const BATCH_PAGES: u64 = PAGE_SIZE / DIGEST_BYTES;

#[derive(Debug, Default)]
pub struct Changes {
    pub written: PageSet,
    pub zeroed: PageSet,
}

fn is_zero(page: &[u8]) -> bool {
    page == [0; PAGE]
}

/// Writes the digest of each non-zero page of `file` into the empty file `target`.
pub fn write_digests(SealedFile { file, seal, .. }: &SealedFile, target: &File) -> io::Result<()> {
    target.set_len(seal.all_pages().end * DIGEST_BYTES)?;
    let batches = seal.nonzero.iter().flat_map(|range| range.split_at_multiples(BATCH_PAGES));
    on_all_cores(&Vec::from_iter(batches), |&pages| {
        let bytes = read_pages(file, seal.stamp.size, &[pages])?;
        let digests: Vec<_> = bytes.chunks(PAGE).map(digest).collect();
        target.write_all_at(digests.as_flattened(), pages.start * DIGEST_BYTES)
    })
    .map(drop)
}

/// `extents` are the parent's, for this file.
pub fn compare(
    parent: &Layers,
    file: FileId,
    extents: &[Extent],
    source: &Source,
) -> Result<Changes> {
    if source.candidates.is_empty() && source.zeros.is_empty() {
        return Ok(Changes::default());
    }
    let own = pages_of(extents);
    let in_base =
        parent.base.nonzero(&base_name(file))?.difference(&parent.overlay.files[file].zeroed);
    let (others, digests) = (source.candidates.difference(&own), digests_name(file));
    let digest_pages = |pages: PageRange| {
        PageRange::covering(pages.start * DIGEST_BYTES, pages.len() * DIGEST_BYTES)
    };
    parent
        .base
        .read_ahead(&digests, &others.iter().map(digest_pages).collect::<PageSet>().bridged(8));

    // Each page that differs, and whether it is zeros now.
    let mut differing =
        parent.read_own(extents_within(extents, &source.candidates), |pages, then| {
            let now = source.read(&[pages])?;
            let pairs = (pages.start..).zip(now.chunks(PAGE).zip(then.chunks(PAGE)));
            Ok(Vec::from_iter(
                pairs
                    .filter(|(_, (now, then))| now != then)
                    .map(|(page, (now, _))| (page, is_zero(now))),
            ))
        })?;
    let compare_with_base = |ranges: &Vec<PageRange>| {
        let bytes = source.read(ranges)?;
        let mut differing = Vec::new();
        // The first page that a run of digests is for, and that run.
        let mut known = (u64::MAX, Vec::new());
        for (page, now) in
            ranges.iter().flat_map(|range| range.start..range.end).zip(bytes.chunks(PAGE))
        {
            let is_same = match (in_base.contains(page), is_zero(now)) {
                (true, false) => {
                    let first = page - page % BATCH_PAGES;
                    if known.0 != first {
                        let count = BATCH_PAGES.min(source.size.div_ceil(PAGE_SIZE) - first);
                        known = (
                            first,
                            parent.base.read(
                                &digests,
                                first * DIGEST_BYTES,
                                count * DIGEST_BYTES,
                            )?,
                        );
                    }
                    known.1.as_chunks().0[to_usize(page - first)] == digest(now)
                }
                (was_nonzero, is_zero) => is_zero && !was_nonzero,
            };
            if !is_same {
                differing.push((page, is_zero(now)));
            }
        }
        Result::Ok(differing)
    };
    let batches =
        grouped(others.iter().flat_map(|it| it.chunks(BATCH_PAGES)), BATCH_PAGES, |it| it.len());
    differing.extend(match parent.base.is_whole() {
        true => on_all_cores(&batches, compare_with_base)?,
        false => in_parallel(&batches, compare_with_base)?,
    });

    let pages = |are_zeros: bool| -> PageSet {
        let found = differing.iter().flatten().filter(|&&(_, is_zero)| is_zero == are_zeros);
        found.map(|&(page, _)| PageRange::single(page)).collect()
    };
    let zeroed = source.zeros.intersection(&in_base.union(&own)).union(&pages(true));
    Ok(Changes { written: pages(false), zeroed })
}
