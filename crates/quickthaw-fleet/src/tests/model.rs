//! Random changes to both registries, by two hosts or processes, against a plain model.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::sync::Arc;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use quickthaw_store::{
    Alias, Built, Error, Head, Home, Local, Name, Qualifier, Registry, UrlSettings, Version,
};

use super::support::{assert_whole, build, deploy, name, publish, scratch, snapshot_vm};
use super::{host, manifest};
use crate::bucket::{Bucket, head};

#[derive(Clone, Debug)]
enum Step {
    Deploy {
        keep: usize,
        is_public: bool,
    },
    SnapshotVm {
        from: Index,
        keep: usize,
    },
    /// A deploy that is published some steps later, or never.
    Begin,
    Finish {
        which: Index,
        keep: usize,
    },
    Abandon(Index),
    Rollback(Index),
    Delete,
    Lease(Index),
    Release(Index),
    Collect,
    Pin(Index),
    Alias(Index),
    /// Whether the URL's own settings make it public. `None` deletes them.
    SetUrl(Option<bool>),
    RemoveFolder(Index),
    DamageOne(HeadFile, Damage),
    /// The head and its copy. A rollback then gives the function a current version, or else a deploy.
    DamageBoth([Damage; 2], Option<Index>),
    Repair,
}

#[derive(Clone, Copy, Debug)]
enum HeadFile {
    Head,
    Copy,
}

#[derive(Clone, Copy, Debug)]
enum Damage {
    Remove,
    Truncate,
    Flip(Index),
}

impl Damage {
    /// What is left of a file.
    fn apply(self, mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        match self {
            Self::Remove => return None,
            Self::Truncate => bytes.truncate(bytes.len() / 2),
            Self::Flip(at) => *at.get_mut(&mut bytes) ^= 1,
        }
        Some(bytes)
    }
}

/// Each with the number of the host that takes it, and of the function.
fn steps() -> impl Strategy<Value = Vec<(usize, usize, Step)>> {
    let keep = || 0..4_usize;
    let file = prop_oneof![3 => Just(HeadFile::Head), 1 => Just(HeadFile::Copy)];
    let damage = || {
        prop_oneof![
            Just(Damage::Remove),
            Just(Damage::Truncate),
            any::<Index>().prop_map(Damage::Flip)
        ]
    };
    let step = prop_oneof![
        8 => (keep(), any::<bool>()).prop_map(|(keep, is_public)| Step::Deploy { keep, is_public }),
        2 => (any::<Index>(), keep()).prop_map(|(from, keep)| Step::SnapshotVm { from, keep }),
        2 => Just(Step::Begin),
        2 => (any::<Index>(), keep()).prop_map(|(which, keep)| Step::Finish { which, keep }),
        1 => any::<Index>().prop_map(Step::Abandon),
        5 => any::<Index>().prop_map(Step::Rollback),
        1 => Just(Step::Delete),
        4 => any::<Index>().prop_map(Step::Lease),
        3 => any::<Index>().prop_map(Step::Release),
        4 => Just(Step::Collect),
        1 => any::<Index>().prop_map(Step::Pin),
        2 => any::<Index>().prop_map(Step::Alias),
        3 => any::<Option<bool>>().prop_map(Step::SetUrl),
        2 => any::<Index>().prop_map(Step::RemoveFolder),
        3 => (file, damage()).prop_map(|(file, damage)| Step::DamageOne(file, damage)),
        1 => ([damage(), damage()], any::<Option<Index>>()).prop_map(|(both, to)| Step::DamageBoth(both, to)),
        2 => Just(Step::Repair),
    ];
    vec((0..2_usize, 0..2_usize, step), 30..60)
}

#[derive(Default)]
struct Function {
    current: u64,
    /// Oldest first.
    published: Vec<u64>,
    /// What the last version with each number holds, and whether it was deployed as public.
    marks: BTreeMap<u64, (u64, bool)>,
    /// Those of the published ones whose files were removed.
    missing: BTreeSet<u64>,
    pinned: BTreeSet<u64>,
    aliased: Option<u64>,
    /// Whether `--public` is in force, and what the URL's own settings say.
    is_public: bool,
    url: Option<bool>,
    needs_repair: bool,
}

impl Function {
    /// `may_open` is for a deploy, which alone states whether its version is public.
    fn publish(&mut self, number: u64, keep: usize, may_open: bool) {
        let is_rolled_back = self.published.last().is_some_and(|&last| last != self.current);
        let keep = if self.needs_repair { usize::MAX } else { keep.max(is_rolled_back.into()) };
        let is_protected = |it: &u64| self.pinned.contains(it) || self.aliased == Some(*it);
        let others =
            self.published.iter().rev().filter(|&it| *it != self.current && !is_protected(it));
        let kept: Vec<u64> =
            [&self.current].into_iter().chain(others).take(keep).copied().collect();
        self.published.retain(|number| kept.contains(number) || is_protected(number));
        self.published.push(number);
        self.missing.remove(&number);
        self.make_current(number, may_open && !self.needs_repair);
    }

    fn make_current(&mut self, number: u64, may_open: bool) {
        self.current = number;
        self.is_public = self.marks[&number].1 && (self.is_public || may_open);
    }

    fn whole_versions(&self) -> Vec<u64> {
        self.published.iter().copied().filter(|number| !self.missing.contains(number)).collect()
    }

    fn pick(&self, index: Index) -> Option<u64> {
        take(&mut self.whole_versions(), index)
    }

    fn forget_all_but_marks(&mut self) {
        *self = Self { marks: std::mem::take(&mut self.marks), ..Self::default() };
    }
}

struct World<'a> {
    hosts: [&'a dyn Registry; 2],
    damage: &'a dyn Fn(&Name, HeadFile, Damage),
    remove_folder: &'a dyn Fn(&Name, u64),
    /// Is told whether an open version may still need what was withdrawn, and what must stay.
    collect: &'a dyn Fn(bool, &Model),
}

type Model = HashMap<Name, Function>;

fn edit(registry: &dyn Registry, name: &Name, change: impl Fn(&mut Head<u64>)) {
    let mut change = |head: &mut Head<u64>| {
        change(head);
        true
    };
    registry.edit(name, &mut change).unwrap();
}

fn is_open(registry: &dyn Registry, name: &Name) -> bool {
    registry.head(name, &|_| false).unwrap().is_url_public(&Qualifier::Latest).unwrap()
}

fn take<T>(items: &mut Vec<T>, index: Index) -> Option<T> {
    (!items.is_empty()).then(|| items.remove(index.index(items.len())))
}

fn check(world: &World<'_>, steps: Vec<(usize, usize, Step)>) -> Model {
    let names = [name("a"), name("b")];
    let mut model = Model::new();
    let mut drafts = Vec::<(usize, Built)>::new();
    let mut leases = Vec::<(Version, u64)>::new();
    for (mark, (host, function, step)) in (1..).zip(steps) {
        let (registry, name) = (world.hosts[host], &names[function]);
        let function = model.entry(name.clone()).or_default();
        match step {
            Step::Deploy { keep, is_public } => {
                let mut manifest = manifest(name);
                manifest.config.public = is_public;
                let number = deploy(registry, manifest, mark, keep).unwrap();
                function.marks.insert(number, (mark, is_public));
                function.publish(number, keep, true);
            }
            Step::SnapshotVm { from, keep } => {
                let Some(from) = function.pick(from) else { continue };
                let earlier = registry.open(name, Some(from)).unwrap();
                let number = snapshot_vm(registry, &earlier, mark, keep).unwrap();
                function.marks.insert(number, (mark, function.marks[&from].1));
                function.publish(number, keep, false);
            }
            Step::Begin => {
                let built = build(registry, manifest(name), mark).unwrap();
                function.marks.insert(built.version.number(), (mark, false));
                drafts.push((host, built));
            }
            Step::Finish { which, keep } => {
                let Some((host, built)) = take(&mut drafts, which) else { continue };
                let version = publish(world.hosts[host], &built, keep).unwrap();
                model.get_mut(version.name()).unwrap().publish(version.number(), keep, true);
            }
            Step::Abandon(which) => drop(take(&mut drafts, which)),
            Step::Rollback(to) => {
                assert!(registry.make_current(name, u64::MAX).is_err());
                let Some(number) = function.pick(to) else { continue };
                registry.make_current(name, number).unwrap();
                function.make_current(number, false);
            }
            Step::Delete => {
                assert_eq!(registry.delete(name).is_ok(), !function.published.is_empty());
                function.forget_all_but_marks();
            }
            Step::Lease(which) => {
                let Some(number) = function.pick(which) else { continue };
                leases
                    .push((registry.open(name, Some(number)).unwrap(), function.marks[&number].0));
            }
            Step::Release(which) => {
                take(&mut leases, which).inspect(|(version, mark)| assert_whole(version, *mark));
            }
            Step::Collect => {
                registry.collect_garbage();
                (world.collect)(
                    leases.iter().any(|(version, _)| version.arriving().is_some()),
                    &model,
                );
            }
            Step::Pin(which) => {
                let Some(number) = function.pick(which) else { continue };
                edit(registry, name, |head| drop(head.properties.pinned.insert(number, None)));
                function.pinned.insert(number);
            }
            Step::Alias(which) => {
                let Some(number) = function.pick(which) else { continue };
                let alias = Alias { version: Some(number), ..Alias::default() };
                edit(registry, name, |head| {
                    head.properties.aliases = [("live".into(), alias.clone())].into()
                });
                function.aliased = Some(number);
            }
            _ if function.whole_versions().is_empty() => {}
            Step::SetUrl(Some(is_public)) => {
                let url = UrlSettings { is_public, ..UrlSettings::default() };
                edit(registry, name, |head| {
                    head.properties.urls = [(String::new(), url.clone())].into()
                });
                function.url = Some(is_public);
            }
            Step::SetUrl(None) => {
                edit(registry, name, |head| head.remove_url(&Qualifier::Latest));
                function.url = None;
                function.is_public = false;
            }
            Step::RemoveFolder(which) => {
                let number = function.pick(which).unwrap();
                leases.retain(|(version, _)| (version.name(), version.number()) != (name, number));
                (world.remove_folder)(name, number);
                function.missing.insert(number);
            }
            Step::DamageOne(file, damage) => {
                // Any change restores what an earlier step has damaged.
                edit(registry, name, |_| {});
                (world.damage)(name, file, damage);
            }
            Step::DamageBoth([head, copy], rollback) => {
                drafts.retain(|(_, built)| built.version.name() != name);
                edit(registry, name, |_| {});
                (world.damage)(name, HeadFile::Head, head);
                (world.damage)(name, HeadFile::Copy, copy);
                assert!(!is_open(registry, name) && registry.open(name, None).is_err());
                let whole = function.whole_versions();
                function.forget_all_but_marks();
                function.needs_repair = true;
                registry.collect_garbage();
                (world.collect)(false, &model);

                let function = model.get_mut(name).unwrap();
                if let Some(to) = rollback {
                    function.current = *to.get(&whole);
                    registry.make_current(name, function.current).unwrap();
                } else {
                    let mut manifest = manifest(name);
                    manifest.config.public = true;
                    function.current = deploy(registry, manifest, mark, 0).unwrap();
                    function.marks.insert(function.current, (mark, true));
                }
                // It may bring back withdrawn versions whose files are still there.
                function.published = registry.published(name).unwrap().versions;
                assert!(whole.iter().all(|number| function.published.contains(number)));
                function.pinned.extend(&function.published);
                if rollback.is_none() {
                    function.pinned.remove(&function.current);
                }
            }
            Step::Repair => {
                assert_eq!(registry.repair(name).unwrap().versions, function.published);
                function.needs_repair = false;
            }
        }
        for (name, function) in &model {
            assert_agrees(world.hosts[1 - host], name, function);
        }
    }
    leases.iter().for_each(|(version, mark)| assert_whole(version, *mark));
    model
}

fn assert_agrees(registry: &dyn Registry, name: &Name, function: &Function) {
    assert_eq!(is_open(registry, name), function.url.unwrap_or(function.is_public));
    if function.published.is_empty() {
        return assert!(matches!(registry.open(name, None), Err(Error::NotFound(_))));
    }
    let published = registry.published(name).unwrap();
    assert_eq!((published.current, &published.versions), (function.current, &function.published));
    let properties = registry.head(name, &|_| false).unwrap().properties;
    assert_eq!(properties.aliases.get("live").and_then(|alias| alias.version), function.aliased);
    assert!(properties.pinned.keys().eq(&function.pinned));
    assert_versions_are_whole(registry, name, function);
}

fn assert_versions_are_whole(registry: &dyn Registry, name: &Name, function: &Function) {
    for number in function.whole_versions() {
        assert_whole(&registry.open(name, Some(number)).unwrap(), function.marks[&number].0);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 200,
        ..Default::default()
    })]

    #[test]
    fn the_local_store_loses_no_version_and_opens_no_url(steps in steps()) {
        let home = scratch();
        let local = Local::new(Home::new(home.path()));
        let dir = |name: &Name| home.path().join("functions").join(name.as_str());
        let damage = &|name: &Name, file, damage: Damage| {
            let path = dir(name).join(match file {
                HeadFile::Head => "head.json",
                HeadFile::Copy => "head-copy.json",
            });
            match damage.apply(fs::read(&path).unwrap()) {
                Some(bytes) => fs::write(path, bytes).unwrap(),
                None => fs::remove_file(path).unwrap(),
            }
        };
        let remove_folder = &|name: &Name, number: u64| {
            fs::remove_dir_all(dir(name).join(number.to_string())).unwrap();
        };
        let hosts: [&dyn Registry; 2] = [&local, &local.clone()];
        let model = check(&World { hosts, damage, remove_folder, collect: &|_, _| {} }, steps);
        // With all leases gone, so is all that is not published.
        local.collect_garbage();
        for (name, function) in model.iter().filter(|(_, function)| !function.needs_repair) {
            let entries = dir(name).read_dir().ok();
            let folders = entries.map(|all| all.flatten().filter(|it| it.path().is_dir()).count());
            let exists = !function.published.is_empty();
            prop_assert_eq!(folders, exists.then(|| function.whole_versions().len()));
        }
    }

    #[test]
    fn the_bucket_loses_no_version_and_opens_no_url(steps in steps()) {
        let (home, objects) = (scratch(), Arc::default());
        let [first, second] = ["first", "second"].map(|dir| host(&home.path().join(dir), &objects));
        let bucket = Bucket::in_memory(objects.clone());
        let damage = &|name: &Name, file, damage: Damage| {
            let key = match file {
                HeadFile::Head => head::key(name),
                HeadFile::Copy => head::copy_key(name),
            };
            match damage.apply(bucket.find(&key, Ok).unwrap().unwrap().bytes) {
                Some(bytes) => bucket.put(&key, &bytes).unwrap(),
                None => assert!(bucket.delete(&[key]).unwrap()),
            }
        };
        let remove_folder = &|name: &Name, number| {
            let head = bucket.head(name).unwrap();
            let indexes = head.version(number).unwrap().snapshots.values();
            bucket.delete(&Vec::from_iter(indexes.map(|id| id.key()))).unwrap();
        };
        let collect = &|is_needed, model: &Model| {
            let grace = Duration::from_secs(if is_needed { 3600 } else { 0 });
            let needs_repair = model.values().any(|function| function.needs_repair);
            assert_eq!(first.collect_bucket(grace).is_err(), needs_repair);
            // A host without a cache shows what the bucket itself still has.
            let fresh = host(tempfile::tempdir_in(home.path()).unwrap().keep().as_path(), &objects);
            for (name, function) in model {
                assert_versions_are_whole(&fresh, name, function);
            }
        };
        check(&World { hosts: [&first, &second], damage, remove_folder, collect }, steps);
    }
}
