//! Maps decoded pages over guest memory as they arrive, while the VMM is in the middle of its load.

use std::io;
use std::os::fd::RawFd;

use quickthaw_prefetch::page_table::{Entry, PageTable};
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::{PageRange, PageSet};

use super::remote::Remote;
use super::tracee::Call;
use crate::layout::{Piece, Region};

/// Those of `pages` that the VMM may have written, as it does when it restores its devices. A new
/// mapping would undo that.
pub fn written(pid: u32, regions: &[Region], pages: &PageSet) -> io::Result<PageSet> {
    let table = PageTable::of(pid)?;
    let spans = pages.bridged(PAGES_PER_HUGE);
    let mut written = Vec::new();
    for region in regions {
        for span in spans.within(region.pages) {
            let addresses = PageRange::covering(region.address_of(span.start), span.bytes());
            let found = table.find(addresses, Entry::may_be_written)?;
            written.extend(
                found.iter().map(|it| PageRange::new(span.start + it.start, span.start + it.end)),
            );
        }
    }
    Ok(written.into())
}

/// Maps `pieces` of `file`, except for the `written` pages. Returns the pages that it has mapped.
pub fn map(
    remote: &mut Remote<'_>,
    regions: &[Region],
    file: RawFd,
    pieces: &[Piece],
    written: &PageSet,
) -> io::Result<Vec<PageRange>> {
    let parts = pieces.iter().flat_map(|piece| piece.outside(written));
    let parts: Vec<_> = parts
        .flat_map(|piece| regions.iter().map(move |&region| (region, piece.clipped(region.pages))))
        .filter(|(_, piece)| !piece.pages.is_empty())
        .collect();
    let call = |&(region, piece): &(Region, Piece)| {
        Call::map_over(region, piece.pages, Some((file, piece.at_page)))
    };
    let outcomes = remote.attempt(&Vec::from_iter(parts.iter().map(call)))?;
    if let Some(errno) = outcomes.iter().find_map(|outcome| outcome.err()) {
        regions.iter().for_each(|&region| remote.kill_unless_mapped(region));
        return Err(io::Error::other(format!("mmap failed in the VMM: {errno}")));
    }
    Ok(parts.into_iter().map(|(_, piece)| piece.pages).collect())
}
