//! Finding and copying the pages of a file that are not all zeros.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use crate::sys::AlignedBuffer;
use crate::{PAGE_SIZE, PageRange, PageSet, to_usize};

const CHUNK_PAGES: u64 = 256;
static ZERO_PAGE: [u8; to_usize(PAGE_SIZE)] = [0; to_usize(PAGE_SIZE)];

/// The pages that the file system does not report as holes.
pub fn allocated(file: &File) -> io::Result<PageSet> {
    let mut pages = PageSet::default();
    let mut offset = 0;
    loop {
        let start = match seek(file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => return Ok(pages),
            found => found?,
        };
        offset = seek(file, SeekFrom::Hole(start))?;
        pages.insert(PageRange::covering(start, offset - start));
    }
}

/// Calls `visit` with the contents of `pages`, a piece at a time. The file's end may cut one short.
pub fn for_each_chunk(
    file: &File,
    pages: impl IntoIterator<Item = PageRange>,
    mut visit: impl FnMut(PageRange, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let size = file.metadata()?.len();
    // The file may be open for direct I/O.
    let mut buffer = AlignedBuffer::new(CHUNK_PAGES);
    for chunk in pages.into_iter().flat_map(|range| range.chunks(CHUNK_PAGES)) {
        let bytes = &mut buffer[..to_usize(chunk.bytes().min(size.saturating_sub(chunk.offset())))];
        file.read_exact_at(bytes, chunk.offset())?;
        visit(chunk, bytes)?;
    }
    Ok(())
}

/// Calls `visit` with each run of non-zero pages, in ascending order.
pub fn for_each_nonzero(
    file: &File,
    mut visit: impl FnMut(PageRange, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    for_each_chunk(file, allocated(file)?.iter(), |chunk, bytes| {
        let mut runs = PageSet::default();
        for (page, contents) in (0..).zip(bytes.chunks(ZERO_PAGE.len())) {
            if contents != &ZERO_PAGE[..contents.len()] {
                runs.insert(PageRange::single(page));
            }
        }
        runs.iter().try_for_each(|run| {
            let contents = &bytes[to_usize(run.offset())..];
            let contents = &contents[..contents.len().min(to_usize(run.bytes()))];
            visit(PageRange::new(chunk.start + run.start, chunk.start + run.end), contents)
        })
    })
}

/// Copies `source` into the empty file `target`, with a hole for every zero page.
pub fn copy_sparse(source: &File, target: &File) -> io::Result<()> {
    target.set_len(source.metadata()?.len())?;
    for_each_nonzero(source, |pages, bytes| target.write_all_at(bytes, pages.offset()))
}

/// Copies `source` into the empty file `target`, zeros included.
pub fn copy_dense(source: &File, target: &File) -> io::Result<()> {
    let all = PageRange::covering(0, source.metadata()?.len());
    for_each_chunk(source, [all], |pages, bytes| target.write_all_at(bytes, pages.offset()))
}
