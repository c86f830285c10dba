//! Makes the guest of the sandboxes' benchmark from stages of the restore benchmark.
//!
//!     cargo run --example sandbox -- FOLDER STAGE...
//!
//! It writes `kernel` and `image` into the folder. The image is the first stage's memory, followed by
//! the non-zero pages of the others, up to 1 GiB. Trace 0 is the start of what the first stage's function
//! touched, and writes half of what a sandbox does between two pauses. Trace N writes the other half
//! for generation N, on pages that no other trace touches.

use std::error::Error;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use quickthaw_bare::{IMAGE_PAGE, Trace};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, sparse, to_usize};

const MIB: u64 = (1 << 20) / PAGE_SIZE;
const IMAGE_PAGES: u64 = 2048 * MIB - IMAGE_PAGE;
const HELD: u64 = 1024 * MIB;
const TOUCHED: u64 = 100 * MIB;
const HALF_WRITTEN: u64 = 5 * MIB;
const RUN_PAGES: u64 = 16;
const GENERATIONS: usize = 60;

fn first_pages(ranges: impl Iterator<Item = PageRange>, count: u64) -> Vec<PageRange> {
    ranges.flat_map(|range| range.chunks(1)).take(to_usize(count)).collect()
}

fn write_image(stages: &[PathBuf], image: &File) -> std::io::Result<PageSet> {
    let mut held = PageSet::default();
    let (mut count, mut next) = (0, 0);
    for (index, stage) in stages.iter().enumerate() {
        sparse::for_each_nonzero(&File::open(stage.join("memory"))?, |pages, bytes| {
            if pages.start >= IMAGE_PAGE && count < HELD {
                let start = if index == 0 { pages.start - IMAGE_PAGE } else { next };
                image.write_all_at(bytes, start * PAGE_SIZE)?;
                (count, next) = (count + pages.len(), start + pages.len());
                held.insert(PageRange::new(start, next));
            }
            Ok(())
        })?;
    }
    Ok(held)
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments = Vec::from_iter(std::env::args_os().skip(1).map(PathBuf::from));
    let [folder, stages @ ..] = &arguments[..] else {
        return Err("usage: sandbox FOLDER STAGE...".into());
    };
    let held = write_image(stages, &File::create(folder.join("image"))?)?;
    if held.pages() < HELD || held.iter().any(|range| range.end > IMAGE_PAGES) {
        return Err("these stages hold less than 1 GiB, or do not fit into 2".into());
    }
    let [recorded, _]: [Trace; 2] =
        postcard::from_bytes(&fs::read(Path::join(&stages[0], "traces"))?)?;
    let touched = first_pages(recorded.0.iter().map(|run| run.pages), TOUCHED - HALF_WRITTEN);
    let common = PageSet::from(touched.clone());
    let written =
        recorded.0.iter().filter(|run| run.writes).flat_map(|run| common.within(run.pages));
    let written = PageSet::from(first_pages(written, HALF_WRITTEN));
    if (common.pages(), written.pages()) != (TOUCHED - HALF_WRITTEN, HALF_WRITTEN) {
        return Err("the first stage's function touches or writes too little".into());
    }
    let free = held.difference(&common);
    let runs = free.iter().flat_map(|range| range.chunks(RUN_PAGES));
    let runs: Vec<_> = runs.filter(|run| run.len() == RUN_PAGES).collect();
    let stride = runs.len() / to_usize(HALF_WRITTEN / RUN_PAGES);
    let own = |generation: usize| {
        let runs = runs.iter().skip(generation * stride / GENERATIONS).step_by(stride).copied();
        let pages = PageSet::from(first_pages(runs, HALF_WRITTEN));
        Trace::writing(pages.iter(), &pages)
    };
    let traces = [Trace::writing(touched, &written)].into_iter().chain((0..GENERATIONS).map(own));
    Ok(fs::write(
        folder.join("kernel"),
        quickthaw_bare::kernel(IMAGE_PAGES, &Vec::from_iter(traces)),
    )?)
}
