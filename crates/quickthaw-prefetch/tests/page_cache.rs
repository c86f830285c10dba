//! The loader and the recorders, against the real page cache.
#![allow(clippy::unwrap_used)]

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::time::Duration;

use quickthaw_prefetch::cache::{Held, Residency, evict, release};
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::folios::FolioReader;
use quickthaw_prefetch::identity::{Damage, Seal};
use quickthaw_prefetch::loader::{Loader, Pace, Source, readahead};
use quickthaw_prefetch::plan::{Method, Plan, Shape};
use quickthaw_prefetch::profile::{Extent, FileRecord, Profile};
use quickthaw_prefetch::record::{Recorder, bpf::CacheFills, mincore::Scanner};
use quickthaw_prefetch::{FileId, PageRange, PageSet, sparse};
use quickthaw_reclaim::despite_reclaim;

fn empty_file() -> File {
    tempfile::tempfile_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn cold_file(mebibytes: usize) -> File {
    let file = empty_file();
    file.write_all_at(&vec![7; mebibytes << 20], 0).unwrap();
    evict(&file).unwrap();
    file
}

fn load(file: &File, plan: Plan) -> PageSet {
    let sources = vec![Arc::new(Source::new(file.try_clone().unwrap()).unwrap())];
    let mut loader = Loader::start(sources, plan, Pace::for_disk(&Disk::ASSUMED)).unwrap();
    loader.wait();
    // Only the last page of each request is waited for, and a disk may finish out of order.
    std::thread::sleep(Duration::from_millis(100));
    Residency::of(file).unwrap().all().unwrap()
}

#[test]
fn the_loader_reads_exactly_the_plan() {
    despite_reclaim(|| {
        let file = cold_file(16);
        let wanted = [PageRange::new(3, 5), PageRange::new(500, 1700), PageRange::single(4000)];
        let extents = wanted.map(|pages| Extent::touch(FileId::FIRST, pages, Duration::ZERO));
        let plan = Plan::shaped(&extents, Shape::for_disk(&Disk::ASSUMED));
        assert!(plan.requests.iter().any(|request| request.method == Method::HugeFolio));
        assert_eq!(load(&file, plan), PageSet::from_iter(wanted));
    });
}

#[test]
fn one_large_extent_becomes_resident_and_the_end_of_the_file_cuts_it() {
    despite_reclaim(|| {
        let file = cold_file(64);
        let plan = Plan::listed(FileId::FIRST, [PageRange::new(0, 1 << 20)], Method::Readahead);
        assert_eq!(load(&file, plan).bytes(), 64 << 20);
    });
}

#[test]
fn hundreds_of_folios_of_one_file_are_each_read_whole() {
    despite_reclaim(|| {
        let (file, all) = (Arc::new(empty_file()), PageRange::new(0, 200 * 512));
        file.set_len(all.bytes()).unwrap();
        let (residency, reader) = (Residency::of(&file).unwrap(), FolioReader::new(file));
        for folio in all.chunks(512) {
            reader.read(folio.start).unwrap();
            assert_eq!(residency.within(folio).unwrap(), folio.into());
        }
    });
}

#[test]
fn a_held_file_stays_cached_until_it_is_let_go() {
    let file = cold_file(4);
    let held = Held::of(&file).unwrap();
    release(&file).unwrap();
    assert_eq!(Residency::of(&file).unwrap().all().unwrap().bytes(), 4 << 20);
    drop(held);
    evict(&file).unwrap();
}

fn sees_order_and_only_its_file(start: fn(&[File]) -> Box<dyn Recorder>) {
    let (file, other) = (cold_file(8), cold_file(8));
    let recorder = start(&[file.try_clone().unwrap()]);
    let touched = [PageRange::single(900), PageRange::single(7), PageRange::new(1024, 1536)];
    for (pages, method) in
        touched.into_iter().zip([Method::Readahead, Method::Readahead, Method::HugeFolio])
    {
        load(&file, Plan::listed(FileId::FIRST, [pages], method));
        readahead(&other, PageRange::new(0, 64));
    }
    let trace = recorder.finish().unwrap();
    assert_eq!(trace.lost, 0);
    let profile = Profile::from_run("test", vec![FileRecord::named("file")], trace.touches);
    assert_eq!(profile.pages_of(FileId::FIRST), PageSet::from_iter(touched));
    assert_eq!([profile.extents[0].pages, profile.extents[1].pages], touched[..2]);
}

#[test]
fn mincore_records() {
    sees_order_and_only_its_file(|files| Box::new(Scanner::timed(files).unwrap()));
}

#[test]
#[ignore = "needs root"]
fn root_ebpf_records_and_counts_large_folios() {
    sees_order_and_only_its_file(|files| Box::new(CacheFills::start(files).unwrap()));
}

#[test]
fn a_seal_holds_for_a_sparse_copy_and_for_nothing_else() {
    let (dense, copy) = (empty_file(), empty_file());
    let mut bytes = vec![0; (4 << 20) + 100];
    (bytes[5000], bytes[(4 << 20) + 99]) = (1, 2);
    dense.write_all_at(&bytes, 0).unwrap();
    sparse::copy_sparse(&dense, &copy).unwrap();
    assert!(copy.metadata().unwrap().blocks() * 512 < 64 << 10);

    let mut seal = Seal::read(&dense).unwrap();
    assert_eq!(seal.nonzero.ranges(), [PageRange::single(1), PageRange::single(1024)]);
    assert!(seal.check(&copy).unwrap());
    assert!(!seal.check(&copy).unwrap());

    // The same non-zero bytes, one page further on.
    copy.write_all_at(&[0], 5000).unwrap();
    copy.write_all_at(&[1], 5000 + 4096).unwrap();
    assert!(matches!(seal.verify(&copy), Err(Damage::Contents)));
    copy.set_len(4096).unwrap();
    assert!(matches!(seal.check(&copy), Err(Damage::Size { found: 4096, .. })));
}
