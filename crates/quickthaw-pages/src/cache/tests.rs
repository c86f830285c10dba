//! Any file comes back as it was published, whatever the cache and the store hold.

use std::os::unix::fs::FileExt;
use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quickthaw_prefetch::identity::{Seal, SealedFile};
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, to_usize};
use quickthaw_sys::envelope::Format;

use super::{Cache, Pages};
use crate::index::{Index, Metadata};
use crate::objects::{Folder, Objects};
use crate::pack::Packed;
use crate::upload::upload;

const MEMORY: FileId = FileId::FIRST;
const STATE: FileId = FileId::new(1);
const PAGES: u64 = 600;

fn ranges() -> impl Strategy<Value = Vec<PageRange>> {
    vec(
        (0..PAGES, 1..90_u64).prop_map(|(start, length)| PageRange::new(start, start + length)),
        0..8,
    )
}

fn packed(size: u64, data: &[PageRange], touched: &[PageRange]) -> (Vec<u8>, Packed) {
    let mut contents = vec![0; to_usize((PAGES + 90) * PAGE_SIZE)];
    for page in data.iter().flat_map(|range| range.start..range.end) {
        let start = to_usize(page * PAGE_SIZE);
        blake3::Hasher::new()
            .update(&page.to_le_bytes())
            .finalize_xof()
            .fill(&mut contents[start..start + 3000]);
    }
    contents.truncate(to_usize(size));
    let (file, spool) = (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
    file.write_all_at(&contents, 0).unwrap();
    let files = [SealedFile { name: "memory".into(), seal: Seal::read(&file).unwrap(), file }];
    let touched = touched.iter().map(|&range| (MEMORY, range));
    (contents, Packed::new(Metadata::default(), &files, touched, spool).unwrap())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 32, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn every_read_gives_the_published_bytes(
        size in 1..PAGES * PAGE_SIZE,
        (data, touched, spoilt) in (ranges(), ranges(), ranges()),
        reads in vec((0..PAGES * PAGE_SIZE, 0..200_000_u64), 0..8),
    ) {
        let (contents, mut packed) = packed(size, &data, &touched);
        let home = tempfile::tempdir().unwrap();
        let objects: Arc<dyn Objects> = Arc::new(Folder::at(home.path().join("objects")));
        let id = upload(&*objects, &mut packed).unwrap().id;
        let cache = Cache::open(home.path().join("cache"), 0).unwrap();
        let slot = Arc::new(cache.claim("f", id).unwrap());
        let (index, path) = (Arc::new(objects.index::<Index>(id).unwrap()), slot.files().join("memory"));
        let open = || Pages::open(objects.clone(), &cache, slot.clone(), index.clone()).unwrap();

        // The second round starts from what the first left, and from damage to that.
        for _ in 0..2 {
            let pages = open();
            for &(offset, length) in &reads {
                let wanted = to_usize(offset.min(size))..to_usize((offset + length).min(size));
                prop_assert!(pages.read(MEMORY, offset, length).unwrap() == contents[wanted]);
            }
            let file = std::fs::File::options().write(true).open(&path).unwrap();
            spoilt.iter().for_each(|range| file.write_all_at(b"damage", range.offset()).unwrap());
        }
        let pages = open();
        pages.fill(|_| true).unwrap();
        pages.clear_zeros(MEMORY).unwrap();
        prop_assert!(std::fs::read(&path).unwrap() == contents);
    }
}

#[test]
fn an_index_that_leads_astray_is_refused() {
    let all = [PageRange::new(0, PAGES)];
    let index = packed(PAGES * PAGE_SIZE, &all, &all).1.index;
    let changes: [fn(&mut Index); 6] = [
        |index| index.files[0].name = "../memory".into(),
        |index| index.files[0].size = PAGE_SIZE,
        |index| index.loading[0].frames[0].file = STATE,
        |index| index.loading[0].frames[0].stored_bytes = u32::MAX,
        |index| index.chunks[0].frames.clear(),
        |index| index.chunks.swap(0, 1),
    ];
    assert_eq!(index.validate(), Ok(()));
    for change in changes {
        let mut changed = index.clone();
        change(&mut changed);
        assert!(Index::decode(&*changed.encode().unwrap()).is_err());
    }
}
