//! Random changes to both registries, by two hosts or processes, against a plain model.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use quickthaw_store::{Built, Error, Home, Local, Name, Registry, Version};

use super::support::{assert_whole, build, deploy, name, publish, scratch, snapshot_vm};
use super::{host, manifest};
use crate::bucket::{Bucket, head};

#[derive(Clone, Debug)]
enum Step {
    Deploy {
        keep: usize,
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
    DamageHeadAndDeploy,
}

/// Each with the number of the host that takes it, and of the function.
fn steps() -> impl Strategy<Value = Vec<(usize, usize, Step)>> {
    let keep = || 0..4_usize;
    let step = prop_oneof![
        6 => keep().prop_map(|keep| Step::Deploy { keep }),
        2 => (any::<Index>(), keep()).prop_map(|(from, keep)| Step::SnapshotVm { from, keep }),
        2 => Just(Step::Begin),
        2 => (any::<Index>(), keep()).prop_map(|(which, keep)| Step::Finish { which, keep }),
        1 => any::<Index>().prop_map(Step::Abandon),
        5 => any::<Index>().prop_map(Step::Rollback),
        1 => Just(Step::Delete),
        4 => any::<Index>().prop_map(Step::Lease),
        3 => any::<Index>().prop_map(Step::Release),
        4 => Just(Step::Collect),
        1 => Just(Step::DamageHeadAndDeploy),
    ];
    vec((0..2_usize, 0..2_usize, step), 20..50)
}

#[derive(Default)]
struct Function {
    current: u64,
    /// Oldest first.
    published: Vec<u64>,
    /// What the last version with each number holds.
    marks: BTreeMap<u64, u64>,
}

impl Function {
    fn publish(&mut self, number: u64, keep: usize) {
        let is_rolled_back = self.published.last().is_some_and(|&last| last != self.current);
        while self.published.len() > keep.max(is_rolled_back.into()) {
            let oldest_other = self.published.iter().position(|&number| number != self.current);
            self.published.remove(oldest_other.unwrap_or(0));
        }
        self.published.push(number);
        self.current = number;
    }

    fn pick(&self, index: Index) -> Option<u64> {
        (!self.published.is_empty()).then(|| *index.get(&self.published))
    }
}

struct World<'a> {
    hosts: [&'a dyn Registry; 2],
    damage_head: &'a dyn Fn(&Name),
    /// Is told whether an open version may still need what was withdrawn.
    collect: &'a dyn Fn(bool),
}

fn take<T>(items: &mut Vec<T>, index: Index) -> Option<T> {
    (!items.is_empty()).then(|| items.remove(index.index(items.len())))
}

fn check(world: &World<'_>, steps: Vec<(usize, usize, Step)>) {
    let names = [name("a"), name("b")];
    let mut model = HashMap::<Name, Function>::new();
    let mut drafts = Vec::<(usize, Built)>::new();
    let mut leases = Vec::<(Version, u64)>::new();
    for (mark, (host, function, step)) in (1..).zip(steps) {
        let (registry, name) = (world.hosts[host], &names[function]);
        let function = model.entry(name.clone()).or_default();
        match step {
            Step::Deploy { keep } => {
                let number = deploy(registry, manifest(name), mark, keep).unwrap();
                function.marks.insert(number, mark);
                function.publish(number, keep);
            }
            Step::SnapshotVm { from, keep } => {
                let Some(from) = function.pick(from) else { continue };
                let earlier = registry.open(name, Some(from)).unwrap();
                let number = snapshot_vm(registry, &earlier, mark, keep).unwrap();
                function.marks.insert(number, mark);
                function.publish(number, keep);
            }
            Step::Begin => {
                let built = build(registry, manifest(name), mark).unwrap();
                function.marks.insert(built.version.number(), mark);
                drafts.push((host, built));
            }
            Step::Finish { which, keep } => {
                let Some((host, built)) = take(&mut drafts, which) else { continue };
                let version = publish(world.hosts[host], &built, keep).unwrap();
                model.get_mut(version.name()).unwrap().publish(version.number(), keep);
            }
            Step::Abandon(which) => drop(take(&mut drafts, which)),
            Step::Rollback(to) => {
                assert!(registry.make_current(name, u64::MAX).is_err());
                let Some(number) = function.pick(to) else { continue };
                registry.make_current(name, number).unwrap();
                function.current = number;
            }
            Step::Delete => {
                assert_eq!(registry.delete(name).is_ok(), !function.published.is_empty());
                function.published.clear();
            }
            Step::Lease(which) => {
                let Some(number) = function.pick(which) else { continue };
                leases.push((registry.open(name, Some(number)).unwrap(), function.marks[&number]));
            }
            Step::Release(which) => {
                take(&mut leases, which).inspect(|(version, mark)| assert_whole(version, *mark));
            }
            Step::Collect => {
                registry.collect_garbage();
                (world.collect)(leases.iter().any(|(version, _)| version.arriving().is_some()));
            }
            Step::DamageHeadAndDeploy if function.published.is_empty() => {}
            Step::DamageHeadAndDeploy => {
                drafts.retain(|(_, built)| built.version.name() != name);
                (world.damage_head)(name);
                assert!(registry.make_current(name, function.current).is_err());
                function.current = deploy(registry, manifest(name), mark, 0).unwrap();
                function.marks.insert(function.current, mark);
                // It may bring back withdrawn versions whose files are still there.
                let found = registry.published(name).unwrap().versions;
                assert!(function.published.iter().all(|number| found.contains(number)));
                function.published = found;
            }
        }
        for (name, function) in &model {
            assert_agrees(world.hosts[1 - host], name, function);
        }
    }
    leases.iter().for_each(|(version, mark)| assert_whole(version, *mark));
}

fn assert_agrees(registry: &dyn Registry, name: &Name, function: &Function) {
    if function.published.is_empty() {
        return assert!(matches!(registry.open(name, None), Err(Error::NotFound(_))));
    }
    let published = registry.published(name).unwrap();
    assert_eq!((published.current, &published.versions), (function.current, &function.published));
    for &number in &function.published {
        assert_whole(&registry.open(name, Some(number)).unwrap(), function.marks[&number]);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 16, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 200,
        ..Default::default()
    })]

    #[test]
    fn the_local_store_loses_no_version(steps in steps()) {
        let home = scratch();
        let local = Local::new(Home::new(home.path()));
        let functions = home.path().join("functions");
        let damage_head = &|name: &Name| {
            std::fs::write(functions.join(name.as_str()).join("head.json"), "{").unwrap();
        };
        check(&World { hosts: [&local, &local.clone()], damage_head, collect: &|_| {} }, steps);
        // With all leases gone, so is all that is not published.
        for name in [name("a"), name("b")] {
            let published = local.last_seen(&name).unwrap().map(|found| found.versions.len() + 1);
            let entries = functions.join(name.as_str()).read_dir().ok().map(Iterator::count);
            prop_assert_eq!(entries, published);
        }
    }

    #[test]
    fn the_bucket_loses_no_version(steps in steps()) {
        let (home, objects) = (scratch(), Arc::default());
        let [first, second] = ["first", "second"].map(|dir| host(&home.path().join(dir), &objects));
        let bucket = Bucket::in_memory(objects.clone());
        let damage_head = &|name: &Name| bucket.put(&head::key(name), b"{").unwrap();
        let collect = &|is_needed| {
            let grace = Duration::from_secs(if is_needed { 3600 } else { 0 });
            first.collect_bucket(grace).unwrap();
            // A host without a cache shows what the bucket itself still has.
            let fresh = host(tempfile::tempdir_in(home.path()).unwrap().keep().as_path(), &objects);
            for listing in fresh.catalog(None, 10, &()).unwrap() {
                for listed in listing.versions {
                    let summary = listed.summary;
                    fresh.open(&summary.name, Some(summary.version)).unwrap().verify().unwrap();
                }
            }
        };
        check(&World { hosts: [&first, &second], damage_head, collect }, steps);
    }
}
