//! Random saves, forks, checkouts, deletes and collections, beside a model that keeps every byte.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quickthaw_bucket::settings::Location;
use quickthaw_bucket::{Bucket, InMemory};
use quickthaw_formats::{assert_whole, path};
use quickthaw_prefetch::{PageRange, to_usize};
use quickthaw_sys::envelope::Format;
use quickthaw_sys::lock;
use quickthaw_vm::inject::Cover;
use tempfile::TempDir;

use super::layers::Layers;
use super::leases::Lease;
use super::manifest::Manifest;
use super::name::Entry;
use super::store::Store;
use super::{Files, Names, Sandbox, Stub};
use crate::ErrorKind;

const PAGES: u64 = 512;
const PAGE: usize = 4096;
/// It ends in the middle of a page.
const DRIVE_BYTES: usize = 20 * PAGE + 512;
const ROOT_POINTER_PAGE: u64 = 0xe0;

/// Pages, and what they are filled with. Zero gives zeros.
type Writes = Vec<(PageRange, u8)>;

#[derive(Clone, PartialEq)]
struct Contents {
    state: Vec<u8>,
    memory: Vec<u8>,
    drive: Vec<u8>,
}

fn state(mark: u8) -> Vec<u8> {
    let mut bytes =
        [&[0][..], &0x0710_1984_8664_0000_u64.to_le_bytes(), &[6], b"10.0.0", &[6, 2, mark]]
            .concat();
    bytes.extend(crc64::crc64(0, &bytes).to_le_bytes());
    bytes
}

fn span(pages: PageRange) -> std::ops::Range<usize> {
    to_usize(pages.offset())..to_usize(pages.offset() + pages.bytes())
}

impl Contents {
    fn booted() -> Self {
        let mut memory = vec![0; span(PageRange::new(0, PAGES)).end];
        memory[span(PageRange::single(ROOT_POINTER_PAGE))][..8].copy_from_slice(b"RSD PTR ");
        Self { state: state(0), memory, drive: vec![0; DRIVE_BYTES] }
    }

    /// Returns the pages of memory that were written.
    fn write(&mut self, writes: &Writes) -> Vec<PageRange> {
        let mut written = Vec::new();
        for &(pages, fill) in writes {
            for page in
                (pages.start..pages.end.min(PAGES)).filter(|&page| page != ROOT_POINTER_PAGE)
            {
                let bytes = &mut self.memory[span(PageRange::single(page))];
                bytes.fill(fill);
                bytes[..8].copy_from_slice(&(page * u64::from(fill)).to_le_bytes());
                written.push(PageRange::single(page));
            }
            let from = to_usize(pages.start) * 163 % DRIVE_BYTES;
            self.drive[from..(from + 9000).min(DRIVE_BYTES)].fill(fill);
            self.state = state(fill);
        }
        written
    }

    fn in_dir(dir: &Path) -> Self {
        let [state, memory, drive] =
            ["state", "memory", "drive-0"].map(|it| fs::read(dir.join(it)).unwrap());
        Self { state, memory, drive }
    }
}

struct World {
    dir: TempDir,
    hosts: Vec<Names>,
}

impl World {
    fn new(has_bucket: bool) -> Self {
        let (dir, objects) = (tempfile::tempdir().unwrap(), Arc::<InMemory>::default());
        let host = |home: &str| {
            let (home, bucket) =
                (dir.path().join(home), Arc::new(Bucket::in_memory(objects.clone())));
            Names::of(match has_bucket {
                true => Store::new(&home, Some(&Location::default()), Some(bucket)),
                false => Store::in_folder(&home.with_file_name("only")),
            })
        };
        Self { hosts: vec![host("first").unwrap(), host("second").unwrap()], dir }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn files(&self, contents: &Contents, pages: &[PageRange]) -> Files {
        let memory = File::create(self.path("memory")).unwrap();
        memory.set_len(contents.memory.len() as u64).unwrap();
        pages
            .iter()
            .for_each(|&it| memory.write_all_at(&contents.memory[span(it)], it.offset()).unwrap());
        fs::write(self.path("state"), &contents.state).unwrap();
        fs::write(self.path("drive"), &contents.drive).unwrap();
        Files::new(self.path("state"), self.path("memory")).with_drive(self.path("drive"), false)
    }

    fn save_whole(&self, name: &str, writes: &Writes) -> Contents {
        let mut contents = Contents::booted();
        contents.write(writes);
        self.hosts[0]
            .save_files(name, &self.files(&contents, &[PageRange::new(0, PAGES)]))
            .unwrap();
        contents
    }

    fn exported(&self, host: usize, name: &str) -> crate::Result<Contents> {
        self.hosts[host]
            .export(name, self.path("export"))
            .map(|_| Contents::in_dir(&self.path("export")))
    }

    /// What a VM would get from the checkout in `dir`.
    fn resumed(&self, host: usize, dir: &Path) -> Contents {
        let stub = Stub::at(&dir.join("memory")).unwrap().unwrap();
        let (store, owner) = (self.hosts[host].store.clone(), dir.metadata().unwrap().uid());
        let sandbox = Sandbox::open_in(store, stub, dir, owner, std::process::id(), false).unwrap();
        let mut contents =
            Contents { memory: Vec::new(), drive: Vec::new(), ..Contents::in_dir(dir) };
        (&sandbox.memory).read_to_end(&mut contents.memory).unwrap();
        (&sandbox.drives()[0].1).read_to_end(&mut contents.drive).unwrap();
        sandbox.anonymous().iter().for_each(|pages| contents.memory[span(pages)].fill(0));
        for (file, pieces) in sandbox.mapped() {
            for piece in pieces {
                file.read_exact_at(
                    &mut contents.memory[span(piece.pages)],
                    piece.stored_at().offset(),
                )
                .unwrap();
            }
        }
        let memory = Mutex::new(&mut contents.memory);
        let write = |pages, bytes: &[u8]| {
            lock(&memory)[span(pages)].copy_from_slice(&bytes[..span(pages).len()]);
            Ok(())
        };
        sandbox.write(&write).unwrap();
        sandbox.write_plain_copies();
        contents
    }
}

#[derive(Clone, Debug)]
enum Step {
    SaveWhole(Writes),
    SaveDiff { parent: usize, writes: Writes },
    Checkout,
    Delete,
    Collect,
    LoseCache,
}

fn steps() -> impl Strategy<Value = Vec<(usize, usize, Step)>> {
    let pages =
        (0..PAGES, 1..120_u64).prop_map(|(start, length)| PageRange::new(start, start + length));
    let writes = vec((pages, 0..4_u8), 0..5);
    let step = prop_oneof![
        1 => writes.clone().prop_map(Step::SaveWhole),
        8 => (0..4_usize, writes).prop_map(|(parent, writes)| Step::SaveDiff { parent, writes }),
        4 => Just(Step::Checkout),
        1 => Just(Step::Delete),
        2 => Just(Step::Collect),
        1 => Just(Step::LoseCache),
    ];
    vec((0..2_usize, 0..4_usize, step), 30)
}

fn run(has_bucket: bool, steps: Vec<(usize, usize, Step)>) {
    const NAMES: [&str; 4] = ["a", "b", "c", "d"];
    let world = World::new(has_bucket);
    let mut model =
        BTreeMap::from([("a", world.save_whole("a", &vec![(PageRange::new(0, 400), 9)]))]);
    // The last checkout is loaded only later, when its name may be gone.
    let mut checkout: Option<(usize, Contents)> = None;
    for (host, name, step) in steps {
        let (names, name) = (world.hosts[host].clone().replacing(true), NAMES[name]);
        let is_known = |result: crate::Result<()>, name, model: &BTreeMap<&str, _>| {
            let expected = (!model.contains_key(name)).then_some(ErrorKind::NoSuchName);
            assert_eq!(result.as_ref().err().map(crate::Error::kind), expected, "{result:?}");
            result.is_ok()
        };
        match step {
            Step::SaveWhole(writes) => {
                let mut contents = Contents::booted();
                contents.write(&writes);
                names
                    .save_files(name, &world.files(&contents, &[PageRange::new(0, PAGES)]))
                    .unwrap();
                model.insert(name, contents);
            }
            Step::SaveDiff { parent, writes } => {
                let before = model.get(NAMES[parent]).cloned().unwrap_or_else(Contents::booted);
                let mut contents = before.clone();
                let written = contents.write(&writes);
                let saved = names
                    .save_files(name, &world.files(&contents, &written).with_parent(NAMES[parent]));
                let stored = saved.as_ref().map_or(0, |saved| saved.changed_bytes);
                if is_known(saved.map(drop), NAMES[parent], &model) {
                    let pairs =
                        [(&before.memory, &contents.memory), (&before.drive, &contents.drive)];
                    let pages = pairs
                        .into_iter()
                        .flat_map(|(old, new)| old.chunks(PAGE).zip(new.chunks(PAGE)));
                    let changed =
                        pages.filter(|(old, new)| old != new && *new != &[0; PAGE][..new.len()]);
                    let changed = (changed.count() * PAGE) as u64;
                    assert!(
                        (changed..=changed * 11 / 10).contains(&stored),
                        "{stored} for {changed}"
                    );
                    model.insert(name, contents);
                }
            }
            Step::Checkout => {
                if let Some((host, contents)) = checkout.take() {
                    assert!(world.resumed(host, &world.path("checkout")) == contents);
                }
                if is_known(names.checkout(name, world.path("checkout")).map(drop), name, &model) {
                    assert!(world.resumed(host, &world.path("checkout")) == model[name]);
                    checkout = Some((host, model[name].clone()));
                }
            }
            Step::Delete => {
                is_known(names.delete(name), name, &model);
                model.remove(name);
            }
            Step::Collect => {
                // Only the grace protects another host's checkout.
                checkout.take_if(|(owner, _)| has_bucket && *owner != host);
                names.collect(Duration::ZERO).unwrap();
            }
            Step::LoseCache => _ = names.store.cache.make_room(0, &|_| true),
        }
        if let Some(contents) = model.get(name) {
            assert!(world.exported(1 - host, name).unwrap() == *contents);
        }
    }
    let names = &world.hosts[0];
    let listed = names.list().unwrap();
    assert!(listed.iter().map(|it| &*it.saved.name).eq(model.keys().copied()));
    _ = fs::remove_dir_all(world.path("checkout"));
    for (name, contents) in model {
        assert!(world.exported(0, name).unwrap() == contents);
        names.delete(name).unwrap();
    }
    names.collect(Duration::ZERO).unwrap();
    for dir in ["blobs", "indexes", "deploys", "sweeps", "retired"] {
        assert_eq!(names.store.objects.list_all(dir).unwrap().len(), 0, "{dir}");
    }
    assert_eq!(names.store.cache.slots().count(), 0);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 6, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 20,
        ..Default::default()
    })]

    #[test]
    fn a_folder_keeps_every_name_whole_and_nothing_else(steps in steps()) {
        run(false, steps);
    }

    #[test]
    fn a_bucket_keeps_every_name_whole_and_nothing_else(steps in steps()) {
        run(true, steps);
    }
}

#[test]
fn dead_pages_do_not_pile_up_and_old_ones_are_mapped() {
    let world = World::new(false);
    let (names, mut contents) = (&world.hosts[0], world.save_whole("a", &Vec::new()));
    for generation in 1..=40 {
        // Of each generation, one page stays alive.
        let writes = vec![
            (PageRange::new(0, 100), generation),
            (PageRange::single(300 + u64::from(generation)), 1),
        ];
        let written = contents.write(&writes);
        names.save_files("a", &world.files(&contents, &written).with_parent("a")).unwrap();
    }
    let layers = Layers::open(&names.store, names.store.entry("a").unwrap().overlay).unwrap();
    let stored: u64 = layers.overlay.blobs.iter().map(|blob| blob.page_count()).sum();
    assert!(stored < 600, "{stored} pages");

    let written = contents.write(&vec![(PageRange::single(400), 1)]);
    names.save_files("a", &world.files(&contents, &written).with_parent("a")).unwrap();
    let dir = world.path("checkout");
    names.checkout("a", &dir).unwrap();
    assert!(world.resumed(0, &dir) == contents);
    let stub = Stub::at(&dir.join("memory")).unwrap().unwrap();
    let sandbox =
        Sandbox::open_in(names.store.clone(), stub, &dir, dir.metadata().unwrap().uid(), 1, false)
            .unwrap();
    assert_eq!(*sandbox.anonymous(), PageRange::single(400).into());
}

#[test]
fn of_racing_saves_one_wins_and_the_others_are_told() {
    for has_bucket in [false, true] {
        let world = World::new(has_bucket);
        let mut contents = world.save_whole("parent", &Vec::new());
        let written = contents.write(&vec![(PageRange::new(0, 200), 1)]);
        let files = world.files(&contents, &written).with_parent("parent");
        let results = std::thread::scope(|scope| {
            let (hosts, files) = (&world.hosts, &files);
            let racers = [0, 1, 0, 1]
                .map(|host| scope.spawn(move || hosts[host].save_files("child", files)));
            racers.map(|racer| racer.join().unwrap().map_err(|error| error.kind()).err())
        });
        // Saves of the very same snapshot within one second cannot be told apart, and need not be.
        assert!(
            results.contains(&None)
                && results.iter().flatten().all(|kind| *kind == ErrorKind::NameTaken)
        );
        assert!(world.exported(1, "child").unwrap() == contents);

        let store = &world.hosts[0].store;
        let late = super::save::Claim::new(store, "late", |_| false).unwrap();
        world.hosts[1].save_files("late", &files).unwrap();
        let layers = Layers::open(store, store.entry("parent").unwrap().overlay).unwrap();
        let memory = File::open(layers.base.path("memory")).unwrap();
        let manifest = Manifest { drives: Vec::new(), ..layers.manifest.clone() };
        let stored = super::save::Stored::as_base(store, &manifest, vec![memory]).unwrap();
        assert_eq!(late.publish(&stored, None, None).unwrap_err().kind, ErrorKind::NameTaken);
        assert!(world.exported(0, "late").unwrap() == contents);
    }
}

#[test]
fn bad_input_is_named_and_harms_nothing() {
    let world = World::new(false);
    let (names, before) =
        (&world.hosts[0], world.save_whole("a", &vec![(PageRange::new(0, 99), 1)]));
    let mut contents = before.clone();
    let written = contents.write(&vec![(PageRange::new(50, 150), 2)]);
    let refused = |name, files: Files, cause: &str| {
        let error = names.save_files(name, &files).unwrap_err().to_string();
        assert!(error.contains(cause) && !error.contains('\x1b'), "{error}");
    };
    let diff = || world.files(&contents, &written);
    for name in ["", "..", "../a", "a/b", ".a", "-a", "a b", "a\x1b[2J", "é", &"a".repeat(129)] {
        let error = names.save_files(name, &diff().with_parent("a")).unwrap_err();
        assert!(error.kind() == ErrorKind::BadName && !error.to_string().contains('\x1b'));
    }
    refused("b", diff(), "it is a diff snapshot");
    refused("b", diff().with_parent("none"), "there is no snapshot named none");
    refused("a", world.files(&contents, &[PageRange::new(0, PAGES)]), "a exists");
    let dense = diff().with_parent("a");
    fs::write(world.path("memory"), fs::read(world.path("memory")).unwrap()).unwrap();
    refused("b", dense, "has lost its holes");
    let larger = diff().with_parent("a");
    File::options().write(true).open(world.path("memory")).unwrap().set_len(130 << 20).unwrap();
    refused("b", larger, "a is not the parent");
    diff();
    refused(
        "b",
        Files::new(world.path("state"), world.path("memory")).with_parent("a"),
        "other drives",
    );

    names.save_files("b", &diff().with_parent("a")).unwrap();
    let [a, b] = &names.list().unwrap()[..] else { panic!() };
    assert!(a.own_bytes == 0 && b.own_bytes > 0 && a.shared_bytes == b.shared_bytes);
    let layers = Layers::open(&names.store, names.store.entry("b").unwrap().overlay).unwrap();
    let key = layers.overlay.blobs[0].id.key();
    let blob = names.store.root.join("objects").join(&key);
    let damages: [&dyn Fn(); 3] = [
        &|| File::options().write(true).open(&blob).unwrap().write_all_at(b"damage", 20).unwrap(),
        &|| fs::write(&blob, "short").unwrap(),
        &|| fs::remove_file(&blob).unwrap(),
    ];
    for damage in damages {
        damage();
        let error = world.exported(0, "b").err().unwrap();
        assert!(
            error.kind() == ErrorKind::BadSnapshot && error.to_string().contains(&key),
            "{error}"
        );
    }
    // A damaged cache is made again, and a damaged name stops the collector.
    fs::write(layers.base.path("memory"), vec![7; before.memory.len()]).unwrap();
    names.checkout("a", world.path("checkout")).unwrap();
    assert!(world.resumed(0, &world.path("checkout")) == before);
    names.store.objects.put("names/b", b"damage").unwrap();
    names.collect(Duration::ZERO).unwrap_err();
    assert!(names.list().unwrap()[1].error.is_some());
    names.delete("b").unwrap();
    assert!(world.exported(0, "a").unwrap() == before);
}

#[test]
fn a_cpu_that_lacks_instructions_is_named() {
    let world = World::new(false);
    let names = &world.hosts[0];
    world.save_whole("a", &Vec::new());
    let store = &names.store;
    let layers = Layers::open(store, store.entry("a").unwrap().overlay).unwrap();
    let mut manifest = Manifest { drives: Vec::new(), ..layers.manifest.clone() };
    manifest.cpu.instructions[2] = u32::MAX;
    let stored = super::save::Stored::as_base(
        store,
        &manifest,
        vec![File::open(world.path("memory")).unwrap()],
    );
    super::save::Claim::new(store, "b", |_| false)
        .unwrap()
        .publish(&stored.unwrap(), None, None)
        .unwrap();
    let error = names.checkout("b", world.path("checkout")).unwrap_err();
    assert!(error.kind() == ErrorKind::OtherCpu && error.to_string().contains("7:EBX"), "{error}");
    names.clone().on_any_cpu(true).checkout("b", world.path("checkout")).unwrap();
}

#[test]
fn version_1_opens() {
    assert_whole("v1/name", Entry::load(&path("v1/name")));
    assert_whole("v1/checkout", Stub::load(&path("v1/checkout")));
    assert_whole("v1/lease", Lease::load(&path("v1/lease")));
    assert_whole("v1/saved", Manifest::load(&path("v1/saved")));
    assert_whole("v1/overlay", quickthaw_pages::overlay::Overlay::load(&path("v1/overlay")));
}
