//! Where pages of guest memory lie in another file.

use quickthaw_prefetch::{PageRange, PageSet};
use serde::{Deserialize, Serialize};

/// Pages of guest memory that have a copy in another file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub pages: PageRange,
    /// Where the copy starts.
    pub at_page: u64,
}

impl Piece {
    pub fn in_place(pages: PageRange) -> Self {
        Self { pages, at_page: pages.start }
    }

    /// The part of the piece that lies in `window`; may be empty.
    pub fn clipped(self, window: PageRange) -> Self {
        let pages = self.pages.overlap(window);
        Self { pages, at_page: self.at_page + (pages.start - self.pages.start) }
    }

    pub fn stored_at(self) -> PageRange {
        PageRange::new(self.at_page, self.at_page + self.pages.len())
    }

    /// The parts of the piece that hold none of `pages`.
    pub fn outside(self, pages: &PageSet) -> impl Iterator<Item = Self> {
        pages.gaps(self.pages).map(move |gap| self.clipped(gap))
    }
}

/// The parts of `pieces` that lie at `stored` in their file. They must be in that file's order.
pub fn pieces_within(pieces: &[Piece], stored: PageRange) -> impl Iterator<Item = Piece> {
    let first = pieces.partition_point(|piece| piece.stored_at().end <= stored.start);
    pieces[first..].iter().map_while(move |piece| {
        let part = piece.stored_at().overlap(stored);
        let start = piece.pages.start + (part.start - piece.at_page);
        (!part.is_empty()).then(|| Piece {
            pages: PageRange::new(start, start + part.len()),
            at_page: part.start,
        })
    })
}
