//! Prints the ELF file of a guest with one trace, for tests that are not written in Rust.
//!
//!     cargo run --example scattered -- MEMORY_MIB >kernel
//!
//! The trace reads pages all over the image and writes to none, so its answer never changes.

use std::error::Error;
use std::io::{self, Write};

use quickthaw_bare::{IMAGE_PAGE, Trace};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet};

fn main() -> Result<(), Box<dyn Error>> {
    let memory_mib: u64 = std::env::args().nth(1).ok_or("usage: scattered MEMORY_MIB")?.parse()?;
    let image_pages = (memory_mib << 20) / PAGE_SIZE - IMAGE_PAGE;
    let pages = (0..image_pages).step_by(29).map(PageRange::single);
    let trace = Trace::writing(pages, &PageSet::default());
    Ok(io::stdout().write_all(&quickthaw_bare::kernel(image_pages, &[trace]))?)
}
