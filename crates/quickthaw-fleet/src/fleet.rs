//! The bucket and this host's cache of it, as a store of functions.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use quickthaw_functions as functions;
use quickthaw_functions::catalog::Listing;
use quickthaw_functions::shared::{Measure, Shared, Supply, Terms};
use quickthaw_functions::vmms::{VmmChoice, best_platform};
use quickthaw_functions::{Function, Name, Observer, Store, rebuild};
use quickthaw_sys::envelope::Format;
use quickthaw_sys::lock;
use quickthaw_vm::platform::Platform;

use crate::bucket::head::{HEADS, Head, Version};
use crate::bucket::index::{IndexId, Papers};
use crate::bucket::pack::Packed;
use crate::bucket::upload::upload;
use crate::bucket::{Bucket, gc};
use crate::host::heads::Heads;
use crate::host::replica::Replica;
use crate::host::{Host, STATE};
use crate::threads::{Flights, in_parallel};
use crate::{Collected, Error, Result, Settings};

#[derive(Debug)]
pub struct Fleet {
    home: PathBuf,
    host: Arc<Host>,
    heads: Arc<Heads>,
    is_store_checked: AtomicBool,
    platforms: Mutex<HashMap<VmmChoice, Platform>>,
    rebuilds: Flights<(Name, u64), Arc<Replica>>,
    /// A rebuild is as heavy as a deploy, and a request is all that it takes to start one.
    rebuilding: Mutex<()>,
}

fn is_published(head: &Head, wanted: Option<u64>) -> bool {
    wanted.or(head.current).is_some_and(|number| head.version(number).is_some())
}

impl Fleet {
    /// Does not reach for the store, so that a host can start while that is down.
    pub fn open(home: &Path, settings: Settings) -> Result<Self> {
        let host = Host::open(home, &settings, Bucket::open(&settings)?)?;
        let heads = Heads::new(host.bucket.clone(), host.cache.clone(), settings.staleness);
        let (is_store_checked, platforms, rebuilds, rebuilding) = Default::default();
        Ok(Self {
            home: home.to_owned(),
            host,
            heads,
            is_store_checked,
            platforms,
            rebuilds,
            rebuilding,
        })
    }

    pub fn into_store(self) -> Store {
        Store::sharing(self.home.clone(), Arc::new(self))
    }

    pub fn collect_garbage(&self, grace: Duration) -> Result<Collected> {
        gc::collect(&self.host.bucket, grace)
    }

    /// Equal for hosts that would build the same kind of snapshot.
    fn class(&self, store: &Store, vmm: VmmChoice) -> functions::Result<String> {
        let known = lock(&self.platforms).get(&vmm).cloned();
        let platform = best_platform(store, vmm, known.as_ref())?;
        let class = platform.class();
        lock(&self.platforms).insert(vmm, platform);
        Ok(class)
    }

    /// Uploads `built` and moves it into the cache. `enter` then names it in the head.
    fn store(
        &self,
        built: &Function,
        vmm: VmmChoice,
        enter: impl Fn(&mut Head, IndexId),
    ) -> Result<Arc<Replica>> {
        let (files, profile) = built.export()?;
        let papers = Papers {
            manifest: serde_json::to_string(&*built.manifest).map_err(std::io::Error::from)?,
            details: serde_json::to_string(&built.details()?).map_err(std::io::Error::from)?,
            profile: profile.encode().map_err(functions::Error::from)?,
        };
        let touched = profile.extents.iter().map(|extent| (extent.file.index(), extent.pages));
        let touched = [(STATE, files[STATE].seal.all_pages())].into_iter().chain(touched);
        let spool = tempfile::tempfile_in(&self.host.cache.root)?;
        let mut packed = Packed::new(papers, &files, touched, spool)?;
        let uploaded = upload(&self.host.bucket, &mut packed)?;
        let _slot = self.host.adopt(built, &packed, &uploaded)?;
        self.heads.update(built.name(), |head| enter(head, uploaded.id))?;
        uploaded.withdraw_notice(&self.host.bucket);
        self.host.cache.make_room(0);
        self.host.replica(built.name(), uploaded.id, vmm)
    }

    /// Builds and publishes a snapshot of `version` for hosts of this `class`.
    fn rebuild(
        &self,
        store: &Store,
        name: &Name,
        version: &Version,
        class: &str,
    ) -> Result<Arc<Replica>> {
        let (_one_at_a_time, number, vmm) = (lock(&self.rebuilding), version.number(), version.vmm);
        let own = |head: &Head| head.version(number)?.snapshots.get(class).copied();
        if let Some(id) = own(&*self.heads.get(name, |head| own(head).is_some())?) {
            return self.host.replica(name, id, vmm);
        }
        tracing::info!(
            function = name.as_str(),
            version = number,
            class,
            "building a snapshot for this kind of host"
        );
        let foreign = version.snapshots.values().next().expect("a head's versions have snapshots");
        let source = self.host.replica(name, *foreign, vmm)?;
        source.fetch_ingredients()?;
        let built = rebuild::rebuild(store, &source.manifest, &source.folder(), vmm, &()).map_err(
            |error| {
                Error::Local(format!("cannot build a snapshot of {name} for this host: {error}"))
            },
        )?;
        // If another host of this kind was first, its snapshot stays, and this one serves only now.
        self.store(&built, vmm, |head, id| {
            if let Some(version) = head.versions.iter_mut().find(|v| v.number() == number) {
                version.snapshots.entry(class.to_owned()).or_insert(id);
            }
        })
    }
}

impl Shared for Fleet {
    fn names(&self) -> Vec<Name> {
        let mut names = self.host.cache.names();
        names.retain(|name| self.known_versions(name).is_some());
        names
    }

    fn catalog(&self, from: Option<&Name>, limit: usize) -> functions::Result<Vec<Listing>> {
        let (bucket, mut listings) = (&self.host.bucket, Vec::new());
        let (mut after, mut names) = (from.map(Name::to_string), Vec::from_iter(from.cloned()));
        // The heads of deleted functions stay, so a page of heads may give less than a page.
        while listings.len() < limit {
            let entries = bucket.list(HEADS, after.as_deref(), limit)?;
            names.extend(entries.iter().filter_map(|entry| entry.name.parse().ok()));
            let read = |name: &Name| match bucket.head(name) {
                Err(Error::Unusable { .. }) => Ok(None),
                head => Ok(head?.listing()),
            };
            listings.extend(in_parallel(&std::mem::take(&mut names), read)?.into_iter().flatten());
            let Some(last) = entries.last().filter(|_| entries.len() == limit) else { break };
            after = Some(last.name.clone());
        }
        listings.truncate(limit);
        Ok(listings)
    }

    fn versions(&self, name: &Name) -> functions::Result<(u64, Vec<u64>)> {
        let head = self.heads.get(name, |head| is_published(head, None))?;
        head.numbers().ok_or_else(|| functions::Error::NotFound(name.clone()))
    }

    fn known_versions(&self, name: &Name) -> Option<(u64, Vec<u64>)> {
        self.heads.known(name)?.0.numbers()
    }

    fn version(
        &self,
        store: &Store,
        name: &Name,
        wanted: Option<u64>,
    ) -> functions::Result<Function> {
        let head = self.heads.get(name, |head| is_published(head, wanted))?;
        let current = head.current.ok_or_else(|| functions::Error::NotFound(name.clone()))?;
        let number = wanted.unwrap_or(current);
        let version = head
            .version(number)
            .ok_or_else(|| functions::Error::NoSuchVersion(name.clone(), number))?;
        let class = self.class(store, version.vmm)?;
        let replica = match version.snapshots.get(&class) {
            Some(&id) => self.host.replica(name, id, version.vmm)?,
            None => self
                .rebuilds
                .join((name.clone(), number), || self.rebuild(store, name, version, &class))?,
        };
        Ok(Function::supplied(store, replica.manifest.clone(), replica))
    }

    fn delete(&self, name: &Name) -> functions::Result<()> {
        let mut existed = false;
        self.heads.update(name, |head| {
            existed |= head.current.take().is_some();
            head.versions.clear();
        })?;
        self.host.cache.make_room(0);
        existed.then_some(()).ok_or_else(|| functions::Error::NotFound(name.clone()))
    }

    fn make_current(&self, name: &Name, version: u64) -> functions::Result<()> {
        let (head, ()) = self.heads.update(name, |head| {
            head.current = head.version(version).map(Version::number).or(head.current);
        })?;
        match head.current {
            None => Err(functions::Error::NotFound(name.clone())),
            Some(current) if current == version => Ok(()),
            Some(_) => Err(functions::Error::NoSuchVersion(name.clone(), version)),
        }
    }

    fn reserve(&self, name: &Name) -> functions::Result<u64> {
        if !self.is_store_checked.load(Ordering::Relaxed) {
            self.host.bucket.check_conditional_writes()?;
            self.is_store_checked.store(true, Ordering::Relaxed);
        }
        Ok(self.heads.update(name, Head::reserve)?.1)
    }

    fn publish(
        &self,
        built: Function,
        terms: Terms,
        observer: &dyn Observer,
    ) -> functions::Result<Function> {
        observer.step("Publishing to the store");
        let (Terms { vmm, keep }, class) = (terms, self.class(built.store(), terms.vmm)?);
        let replica = self.store(&built, vmm, |head, id| {
            let snapshots = [(class.clone(), id)].into();
            head.publish(&Version { listed: built.listed(), vmm, snapshots }, keep);
        })?;
        Ok(Function::supplied(built.store(), replica.manifest.clone(), replica))
    }

    fn measures(&self) -> Vec<Measure> {
        let (traffic, cache) = (&self.host.bucket.traffic, &self.host.cache);
        let measure = |name, help, value: &AtomicU64| Measure {
            name,
            help,
            value: value.load(Ordering::Relaxed),
        };
        vec![
            measure("store_requests_total", "Requests to the bucket.", &traffic.requests),
            measure("store_retries_total", "Those that followed a failure.", &traffic.retries),
            measure(
                "store_received_bytes_total",
                "Bytes from the bucket.",
                &traffic.received_bytes,
            ),
            measure("cache_bytes", "The disk space of the bucket's local cache.", &cache.bytes),
        ]
    }
}
