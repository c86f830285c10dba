//! The bucket and this host's cache of it, as a registry of functions.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use quickthaw_pages::gc::Collected;
use quickthaw_pages::index::{IndexId, Metadata};
use quickthaw_pages::pack::Packed;
use quickthaw_pages::threads::{Flights, in_parallel};
use quickthaw_pages::upload::upload;
use quickthaw_restore::STATE;
use quickthaw_store as store;
use quickthaw_store::{
    Built, Draft, Edit, Home, Layers, Listed, Listing, Local, Manifest, Name, Numbered, Origin,
    PublishOptions, Published, Rebuild, Registry, RemoteVersion, Repaired, Version, transfer,
};
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{Hinted, Logged, Observer, OrLog, lock, random};
use quickthaw_vm::choice::VmmChoice;
use quickthaw_vm::platform::Platform;

use crate::bucket::Bucket;
use crate::bucket::gc;
use crate::bucket::head::{self, Head, HeadEntry};
use crate::error::{Error, Result};
use crate::host::heads::Heads;
use crate::host::replica::Replica;
use crate::host::{Host, Replicas};
use crate::settings::Settings;

const MAX_FALLBACKS: usize = 10_000;

#[derive(Debug)]
pub struct Fleet {
    /// Where versions are built before they go into the bucket.
    drafts: Local,
    host: Arc<Host>,
    replicas: Replicas,
    heads: Arc<Heads>,
    is_bucket_checked: AtomicBool,
    /// What a deploy on this host would try first.
    platforms: Mutex<HashMap<VmmChoice, Platform>>,
    /// The versions for which that failed here, each with the class of what was built instead.
    fallbacks: Mutex<HashMap<(Name, u64), String>>,
    rebuild: Rebuild,
    rebuilds: Flights<(Name, u64), Arc<Replica>, Error>,
    /// A rebuild is as heavy as a deploy, and a request is all that it takes to start one.
    rebuilding: Mutex<()>,
}

/// What this process has asked of the bucket, and what its cache takes on disk.
#[derive(Clone, Copy, Debug)]
pub struct Statistics {
    pub requests: u64,
    pub retries: u64,
    pub received_bytes: u64,
    pub cache_bytes: u64,
}

impl Fleet {
    /// Does not reach for the bucket, so that a host can start while that is down.
    pub fn new(home: Home, settings: &Settings, rebuild: Rebuild) -> Result<Self> {
        Self::with_bucket(home, settings, Bucket::open(settings)?, rebuild)
    }

    pub(crate) fn with_bucket(
        home: Home,
        settings: &Settings,
        bucket: Bucket,
        rebuild: Rebuild,
    ) -> Result<Self> {
        let host = Host::open(home.path(), settings, bucket)?;
        Ok(Self {
            drafts: Local::new(home),
            heads: Heads::new(host.bucket.clone(), host.cache.clone(), settings.staleness),
            replicas: Replicas::new(host.clone()),
            host,
            is_bucket_checked: AtomicBool::new(false),
            platforms: Mutex::default(),
            fallbacks: Mutex::default(),
            rebuild,
            rebuilds: Flights::default(),
            rebuilding: Mutex::default(),
        })
    }

    /// Removes from the bucket what no version needs, and what was withdrawn over `grace` ago.
    pub fn collect_bucket(&self, grace: Duration) -> Result<Collected> {
        gc::collect(&self.host.bucket, grace)
    }

    pub fn statistics(&self) -> Statistics {
        let traffic = &self.host.bucket.traffic;
        Statistics {
            requests: traffic.requests.load(Ordering::Relaxed),
            retries: traffic.retries.load(Ordering::Relaxed),
            received_bytes: traffic.received_bytes.load(Ordering::Relaxed),
            cache_bytes: self.host.cache.bytes.load(Ordering::Relaxed),
        }
    }

    fn platform(&self, vmm: VmmChoice) -> quickthaw_vm::Result<Platform> {
        let scratch = self.home().scratch();
        // What was found before spares asking the VMM for its version.
        let known = lock(&self.platforms).get(&vmm).cloned();
        let again =
            |known: Platform| known.kind.locate(&scratch, Some(&known)).or_log("find the VMM");
        let best = match known.and_then(again) {
            Some(located) => located,
            None => {
                let mut candidates = vmm.candidates(&scratch)?;
                for reason in &candidates.passed_over {
                    tracing::warn!("{}", reason.with_hint());
                }
                candidates.vmms.remove(0)
            }
        };
        lock(&self.platforms).insert(vmm, best.platform().clone());
        Ok(best.platform().clone())
    }

    /// The snapshot in `entry` that was made on `platform`, or on what this host fell back to.
    fn own_snapshot(
        &self,
        name: &Name,
        entry: &HeadEntry,
        platform: &Platform,
    ) -> Result<Option<Arc<Replica>>> {
        for (_, &id) in entry.snapshots.iter().filter(|(class, _)| platform.is_of_class(class)) {
            let replica = self.replicas.get(name, id, entry.vmm)?;
            // The first release filed an emulated snapshot under the KVM that had failed.
            if replica.manifest.platform.kind == platform.kind {
                return Ok(Some(replica));
            }
        }
        let fallback = lock(&self.fallbacks).get(&(name.clone(), entry.number())).cloned();
        let id = fallback.and_then(|class| entry.snapshots.get(&class));
        id.map(|&id| self.replicas.get(name, id, entry.vmm)).transpose()
    }

    fn any_snapshot(&self, name: &Name, entry: &HeadEntry) -> Result<Arc<Replica>> {
        let id = entry.snapshots.values().next().expect("a head's versions have snapshots");
        self.replicas.get(name, *id, entry.vmm)
    }

    /// This host's replica of `entry`, for which it may have to build a snapshot first.
    fn replica(&self, name: &Name, entry: &HeadEntry, platform: &Platform) -> Result<Arc<Replica>> {
        if let Some(own) = self.own_snapshot(name, entry, platform)? {
            return Ok(own);
        }
        let foreign = self.any_snapshot(name, entry)?;
        if foreign.manifest.origin == Some(Origin::Vm) {
            // A boot would lose the VM's state. A restore names the difference, if it matters.
            return Ok(foreign);
        }
        self.rebuilds.join((name.clone(), entry.number()), || {
            let _one_at_a_time = lock(&self.rebuilding);
            let head = self.heads.get(name, |_| false)?;
            let entry = head.version(entry.number()).unwrap_or(entry);
            match self.own_snapshot(name, entry, platform)? {
                Some(own) => Ok(own),
                None => self.rebuild(&foreign, entry, platform),
            }
        })
    }

    /// Builds a snapshot from the images of `foreign`, and publishes it for all hosts like this.
    fn rebuild(
        &self,
        foreign: &Replica,
        entry: &HeadEntry,
        platform: &Platform,
    ) -> Result<Arc<Replica>> {
        let manifest = &foreign.manifest;
        let name = &manifest.name;
        tracing::info!(
            function = name.as_str(),
            version = manifest.version,
            class = platform.class(),
            "building a snapshot for this kind of host"
        );
        foreign.fetch_images()?;
        let mut draft = self.drafts.begin(name)?;
        draft.link_unsealed_images(manifest, &foreign.dir())?;
        let built = (self.rebuild)(draft, manifest, entry.vmm, &Logged)
            .map_err(|cause| Error::Rebuild { name: name.clone(), cause })?;
        let class = built.version.manifest.platform.class();
        // One that is filed under this host's class is emulated, or it would have been used.
        let misfiled =
            entry.snapshots.get(&class).copied().filter(|_| platform.is_of_class(&class));
        let (replica, _) = self.store(&built, entry.vmm, |head, id| {
            // If another host of this kind was first, its snapshot stays, and this one serves only now.
            if let Some(entry) = head.version_mut(manifest.version)
                && entry.snapshots.get(&class).is_none_or(|&filed| Some(filed) == misfiled)
            {
                entry.snapshots.insert(class.clone(), id);
            }
        })?;
        Ok(replica)
    }

    /// Uploads `built` and moves it into the cache. `enter` then names it in the head.
    fn store<T>(
        &self,
        Built { version, details }: &Built,
        vmm: VmmChoice,
        enter: impl Fn(&mut Head, IndexId) -> T,
    ) -> Result<(Arc<Replica>, T)> {
        let (files, profile) = transfer::export(version)?;
        let metadata = Metadata {
            manifest: serde_json::to_string(&*version.manifest).map_err(io::Error::from)?,
            details: details.clone(),
            profile: profile.encode().map_err(io::Error::from)?,
        };
        let touched = profile.extents.iter().map(|extent| (extent.file, extent.pages));
        let touched = [(STATE, files[STATE].seal.all_pages())].into_iter().chain(touched);
        let spool = tempfile::tempfile_in(&self.host.cache.root)?;
        let mut packed = Packed::new(metadata, &files, touched, spool)?;
        let uploaded = upload(&**self.host.bucket, &mut packed)?;
        let _slot = self.host.adopt(version, &packed, &uploaded)?;
        let (_, entered) = self.heads.update(version.name(), |head| enter(head, uploaded.id))?;
        uploaded.withdraw_notice(&**self.host.bucket);
        self.note_fallback(version, vmm);
        self.host.cache.make_room(0);
        Ok((self.replicas.get(version.name(), uploaded.id, vmm)?, entered))
    }

    /// A snapshot is filed under the platform that made it. If that is not this host's best, other
    /// hosts like it build their own, and this process goes on with what it has.
    fn note_fallback(&self, version: &Version, vmm: VmmChoice) {
        let class = version.manifest.platform.class();
        if self.platform(vmm).is_ok_and(|best| !best.is_of_class(&class)) {
            let mut fallbacks = lock(&self.fallbacks);
            if fallbacks.len() >= MAX_FALLBACKS {
                fallbacks.clear();
            }
            fallbacks.insert((version.name().clone(), version.number()), class);
        }
    }

    fn version(&self, replica: Arc<Replica>) -> Version {
        Version::from_remote(self.home(), replica.manifest.clone(), replica)
    }
}

impl Registry for Fleet {
    fn home(&self) -> &Home {
        self.drafts.home()
    }

    fn names(&self) -> store::Result<Vec<Name>> {
        let mut names = self.host.cache.names();
        names.retain(|name| !matches!(self.last_seen(name), Ok(None)));
        Ok(names)
    }

    fn catalog(
        &self,
        from: Option<&Name>,
        limit: usize,
        observer: &dyn Observer,
    ) -> store::Result<Vec<Listing>> {
        let bucket = &self.host.bucket;
        let read = |name: &Name| -> Result<_> {
            match bucket.head(name) {
                Err(error @ quickthaw_pages::Error::Unusable { .. }) => {
                    observer.warn(&format!("{name}: {}", error.with_hint()));
                    Ok(None)
                }
                head => {
                    let head = head.map_err(Error::from)?;
                    head.repair_notice(name).inspect(|notice| observer.warn(notice));
                    Ok(head::listing(name, &head))
                }
            }
        };
        let mut listings = Vec::new();
        let mut names = Vec::from_iter(from.cloned());
        let mut after = from.map(Name::to_string);
        // The heads of deleted functions stay, so a page of heads may give less than a page.
        while listings.len() < limit {
            let entries = bucket.names(after.as_deref(), limit).map_err(Error::from)?;
            names.extend(entries.iter().filter_map(|entry| entry.parse().ok()));
            listings.extend(in_parallel(&std::mem::take(&mut names), read)?.into_iter().flatten());
            let Some(last) = entries.last().filter(|_| entries.len() == limit) else { break };
            after = Some(last.clone());
        }
        listings.truncate(limit);
        Ok(listings)
    }

    fn head(
        &self,
        name: &Name,
        suffices: &dyn Fn(&store::Head<u64>) -> bool,
    ) -> store::Result<store::Head<u64>> {
        Ok(self.heads.get(name, |head| suffices(&head.outline()))?.outline())
    }

    fn edit(&self, name: &Name, change: Edit<'_>) -> store::Result<()> {
        // An update would search the whole bucket for a function that has no head.
        let head = self.host.bucket.head(name).map_err(Error::from)?;
        if !head.exists() && !change(&mut head.outline()) {
            return Ok(());
        }
        let id = u64::from_le_bytes(random());
        self.heads.update(name, |head| head.edit(name, id, change))?.1.map(drop)
    }

    fn layers(&self) -> Layers<'_> {
        Layers(&*self.host.bucket)
    }

    fn last_seen(&self, name: &Name) -> store::Result<Option<Published>> {
        self.heads.known(name).map_or(Ok(None), |(head, _)| head.published(name))
    }

    fn open(&self, name: &Name, wanted: Option<u64>) -> store::Result<Version> {
        let head = self.heads.get(name, |head| head.resolve(name, wanted).is_ok())?;
        let entry = head.resolve(name, wanted)?;
        Ok(self.version(self.replica(name, entry, &self.platform(entry.vmm)?)?))
    }

    fn manifest(&self, name: &Name, wanted: Option<u64>) -> store::Result<Arc<Manifest>> {
        let head = self.heads.get(name, |head| head.resolve(name, wanted).is_ok())?;
        Ok(self.any_snapshot(name, head.resolve(name, wanted)?)?.manifest.clone())
    }

    fn begin(&self, name: &Name) -> store::Result<Draft> {
        if !self.is_bucket_checked.load(Ordering::Relaxed) {
            self.host.bucket.check_conditional_writes().map_err(Error::from)?;
            self.is_bucket_checked.store(true, Ordering::Relaxed);
        }
        let (_, number) = self.heads.update(name, Head::reserve)?;
        let mut draft = self.drafts.begin(name)?;
        draft.number = number;
        Ok(draft)
    }

    fn publish(
        &self,
        built: &Built,
        options: PublishOptions,
        observer: &dyn Observer,
    ) -> store::Result<Version> {
        observer.step("Publishing to the store");
        let manifest = &built.version.manifest;
        let PublishOptions { vmm, keep, .. } = options;
        let enter = |head: &mut Head, id| {
            let snapshots = [(manifest.platform.class(), id)].into();
            let entry = HeadEntry { listed: Listed::of(manifest), vmm, snapshots };
            head.publish(entry, &manifest.config, keep, options.builder(manifest))?;
            store::Result::Ok((
                head::indexes(head).any(|named| named == id),
                head.repair_notice(&manifest.name),
            ))
        };
        let (replica, entered) = self.store(built, vmm, enter)?;
        let (is_named, notice) = entered?;
        if !is_named {
            return Err(Error::NumberTaken(manifest.name.clone(), manifest.version).into());
        }
        notice.inspect(|notice| observer.warn(notice));
        Ok(self.version(replica))
    }

    fn make_current(&self, name: &Name, number: u64) -> store::Result<()> {
        let is_public = |entry: &HeadEntry| Ok(entry.listed.summary.public);
        self.heads.update(name, |head| head.make_current(name, number, is_public))?.1
    }

    fn repair(&self, name: &Name) -> store::Result<Repaired> {
        self.heads.update(name, |head| head.repair(name))?.1
    }

    fn delete(&self, name: &Name) -> store::Result<()> {
        let mut existed = false;
        self.heads.update(name, |head| existed |= head.withdraw())?;
        self.host.cache.make_room(0);
        existed.then_some(()).ok_or_else(|| store::Error::NotFound(name.clone()))
    }

    fn collect_garbage(&self) {
        self.drafts.collect_garbage();
    }
}
