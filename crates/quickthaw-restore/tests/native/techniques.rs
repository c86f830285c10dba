//! Each technique, with the others off, has its own effect, and has it only when it is on.

use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_reclaim::despite_reclaim;
use quickthaw_restore::Thawed;
use quickthaw_sys::procfs::field;

use crate::fixture::{Fixture, pages, striped};
use crate::guest::{self, Faults, Touch};

const PAGES: u64 = 4096;
const AUTO: &str =
    "auto,regions=off,packed=off,huge-folios=off,huge-zeros=off,populate=off,follow=off";
const FAASNAP: &str = "faasnap,concurrent=off,groups=off,regions=off,packed=off,merge=0";

/// Measures with `setting` off and then on, after the settings of `base`.
fn off_and_on<T>(base: &str, setting: &str, measure: impl Fn(&str) -> T) -> [T; 2] {
    ["off", "on"].map(|value| measure(&format!("{base},{setting}={value}")))
}

fn faults(fixture: &Fixture, strategy: &str, how: Touch, pages: &PageSet) -> Faults {
    guest::touch(&mut *fixture.restore(strategy).restored.vm, how, pages)
}

/// Memory that is all data, and a profile of 64 single pages of it.
fn scattered(written: bool) -> (Fixture, PageSet) {
    let touched = striped(PAGES, 64, 1);
    let written = if written { touched.clone() } else { PageSet::default() };
    (Fixture::new(PAGES, &pages(0, PAGES)).with_profile(touched.iter(), &written), touched)
}

#[test]
fn a_loader_spares_the_guest_its_major_faults() {
    despite_reclaim(|| {
        let (fixture, touched) = scattered(false);
        let major = |strategy: &str| faults(&fixture, strategy, Touch::Read, &touched).major;
        let [off, on] = off_and_on(FAASNAP, "concurrent", major);
        assert!(off > 0 && on == 0, "{off} {on}");
        assert_eq!([major(AUTO), major("auto")], [0, 0]);
    });
}

#[test]
fn groups_are_loaded_in_the_order_of_need() {
    let touched = [3000, 100, 2000].map(PageRange::single);
    let fixture = Fixture::new(PAGES, &pages(0, PAGES)).with_profile(touched, &PageSet::default());
    let order = off_and_on(&format!("{FAASNAP},concurrent=on"), "groups", |strategy| {
        let mut loaded = fixture.restore(strategy).helpers.loader.as_ref().unwrap().loaded();
        loaded.sort_by_key(|&(_, at)| at);
        Vec::from_iter(loaded.iter().map(|(request, _)| request.pages.start))
    });
    assert_eq!(order, [[100, 2000, 3000], [3000, 100, 2000]]);
}

#[test]
fn zero_regions_are_not_read() {
    let zeros = pages(3072, PAGES);
    let fixture = Fixture::new(PAGES, &pages(0, 8)).with_profile([], &PageSet::default());
    for base in [FAASNAP, AUTO] {
        let read = off_and_on(base, "regions", |strategy| {
            faults(&fixture, strategy, Touch::Read, &zeros);
            fixture.cached_memory().intersection(&zeros).pages()
        });
        assert_eq!(read, [zeros.pages(), 0], "{base}");
    }
}

#[test]
fn packed_pages_are_not_read_from_the_memory_file() {
    let (fixture, touched) = scattered(false);
    for base in [FAASNAP, AUTO] {
        let read = off_and_on(base, "packed", |strategy| {
            faults(&fixture, strategy, Touch::Read, &touched);
            fixture.cached_memory().intersection(&touched).pages()
        });
        assert_eq!(read, [touched.pages(), 0], "{base}");
    }
}

#[test]
fn merged_regions_need_fewer_mappings() {
    let (fixture, _) = scattered(false);
    let mappings = |merge| {
        fixture.restore(&format!("{FAASNAP},packed=on,merge={merge}")).restored.layered.cost.steps
    };
    assert_eq!([mappings(62), mappings(63)], [64, 1]);
}

fn huge_mapped_kib(thawed: &Thawed, kind: &str) -> u64 {
    let path = format!("/proc/{}/smaps_rollup", thawed.restored.vm.process().id());
    field(&std::fs::read_to_string(path).unwrap(), kind).unwrap_or(0)
}

#[test]
#[ignore = "needs a file system with huge folios"]
fn huge_folios_take_fewer_faults() {
    let all = pages(0, PAGES);
    let fixture = Fixture::new(PAGES, &all).with_profile(all.iter(), &PageSet::default());
    let [(off, _), (on, huge_kib)] = off_and_on(AUTO, "huge-folios", |strategy| {
        let mut thawed = fixture.restore(strategy);
        let loaded = thawed.helpers.loader.as_ref().unwrap().loaded();
        assert_eq!(loaded.len() == 8, strategy.ends_with("on"), "one request for each folio");
        let faults = guest::touch(&mut *thawed.restored.vm, Touch::Read, &all);
        (faults.minor, huge_mapped_kib(&thawed, "FilePmdMapped:"))
    });
    assert!(huge_kib > 0);
    assert!(on < off / 4, "{off} {on}");
}

#[test]
fn huge_zeros_take_fewer_faults() {
    let zeros = pages(1024, PAGES);
    let fixture = Fixture::new(PAGES, &pages(0, 8)).with_profile(zeros.iter(), &zeros);
    let [off, on] = off_and_on(&format!("{AUTO},regions=on"), "huge-zeros", |strategy| {
        faults(&fixture, strategy, Touch::Write, &zeros).minor
    });
    assert!(off >= zeros.pages() && on < off / 2, "{off} {on}");
}

#[test]
fn the_populator_takes_the_minor_faults_of_reads() {
    let (fixture, touched) = scattered(false);
    let [off, on] = off_and_on(AUTO, "populate", |strategy| {
        faults(&fixture, strategy, Touch::Read, &touched).minor
    });
    assert!(off >= touched.pages() && on < off / 4, "{off} {on}");
}

#[test]
fn copying_ahead_takes_the_minor_faults_of_writes() {
    let (fixture, touched) = scattered(true);
    let [off, on] = off_and_on(&format!("{AUTO},populate=on"), "copy-ahead", |strategy| {
        faults(&fixture, strategy, Touch::Write, &touched).minor
    });
    assert!(off >= touched.pages() && on < off / 4, "{off} {on}");
}

#[test]
fn with_the_follower_a_stray_miss_reads_one_page_and_a_scan_is_read_ahead() {
    let data = striped(PAGES, 512, 448);
    let fixture = Fixture::new(PAGES, &data).with_profile([], &PageSet::default());
    let base = format!("{AUTO},regions=on");
    let [off, on] = off_and_on(&base, "follow", |strategy| {
        faults(&fixture, strategy, Touch::Read, &pages(2100, 2101));
        fixture.cached_memory().intersection(&pages(2048, 2496)).pages()
    });
    assert!(off > 1 && on == 1, "{off} {on}");
    let scan = faults(&fixture, &format!("{base},follow=on"), Touch::Crawl, &data);
    assert!(scan.major < data.pages() * 3 / 4, "{scan:?}");
}
