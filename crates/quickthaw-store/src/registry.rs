//! What the local store and a bucket have in common.

use std::fmt::Debug;
use std::sync::Arc;

use quickthaw_sys::{Observer, Problem};
use quickthaw_vm::choice::VmmChoice;

use crate::catalog::Listing;
use crate::draft::Draft;
use crate::error::{Error, Result};
use crate::head::{Builder, Edit, Head, Published, Repaired};
use crate::home::Home;
use crate::layers::Layers;
use crate::manifest::{Manifest, Origin};
use crate::name::Name;
use crate::properties::Qualifier;
use crate::version::Version;
use crate::volume::Volume;

/// The earlier versions that a deploy keeps, unless its daemon is set otherwise.
pub const DEFAULT_KEEP: usize = 3;

/// Other processes, and other hosts, may change a registry at any time.
pub trait Registry: Debug + Send + Sync {
    fn home(&self) -> &Home;

    /// The published functions of which this host holds something, sorted.
    fn names(&self) -> Result<Vec<Name>>;

    /// Up to `limit` functions in the order of their names, starting at `from`. A damaged one is
    /// left out, with a warning.
    fn catalog(
        &self,
        from: Option<&Name>,
        limit: usize,
        observer: &dyn Observer,
    ) -> Result<Vec<Listing>>;

    /// The function's head, which is empty if there is no such function. It may be a little out of
    /// date, but only if it `suffices`.
    fn head(&self, name: &Name, suffices: &dyn Fn(&Head<u64>) -> bool) -> Result<Head<u64>>;

    fn published(&self, name: &Name) -> Result<Published> {
        let head = self.head(name, &|head| head.current().is_some())?;
        let current = *head.resolve(name, None)?;
        Ok(Published { current, versions: head.numbers() })
    }

    /// Changes the newest head in one step.
    fn edit(&self, name: &Name, change: Edit<'_>) -> Result<()>;

    fn layers(&self) -> Layers<'_>;

    /// The function's volume, which need not exist. Only a registry on one host can keep one.
    fn volume(&self, _name: &Name) -> Result<Volume> {
        Err(Error::VolumeInFleet)
    }

    /// The volumes that exist, sorted by name.
    fn volumes(&self) -> Result<Vec<Volume>> {
        Err(Error::VolumeInFleet)
    }

    /// What is published as this host last saw it. It never waits for another machine.
    fn last_seen(&self, name: &Name) -> Result<Option<Published>>;

    /// A published version, or else the current one.
    fn open(&self, name: &Name, wanted: Option<u64>) -> Result<Version>;

    /// Unlike [`Self::open`], it never builds a snapshot for this host.
    fn manifest(&self, name: &Name, wanted: Option<u64>) -> Result<Arc<Manifest>> {
        Ok(self.open(name, wanted)?.manifest)
    }

    /// An empty directory for a new version, with a number that no other deploy has.
    fn begin(&self, name: &Name) -> Result<Draft>;

    /// Makes a sealed draft current in one step.
    fn publish(
        &self,
        built: &Built,
        options: PublishOptions,
        observer: &dyn Observer,
    ) -> Result<Version>;

    /// Makes another published version the current one.
    fn make_current(&self, name: &Name, number: u64) -> Result<()>;

    /// Makes `wanted` current, or else the version before the current one. Returns its number.
    fn roll_back(&self, name: &Name, wanted: Option<u64>, observer: &dyn Observer) -> Result<u64> {
        let number = match wanted {
            Some(number) => number,
            None => {
                let Published { current, versions } = self.published(name)?;
                let earlier = versions.into_iter().filter(|&number| number < current).max();
                earlier.ok_or_else(|| Error::NoEarlierVersion(name.clone(), current))?
            }
        };
        self.make_current(name, number)?;
        let head = self.head(name, &|head| head.current() == Some(number))?;
        let is_closed = head.is_url_public(&Qualifier::Latest) == Some(false);
        if is_closed && self.manifest(name, Some(number))?.config.public {
            observer.warn(&format!(
                "version {number} was deployed with --public, but its URL was closed and stays closed"
            ));
        }
        Ok(number)
    }

    /// Restores a damaged head or copy, and accepts a head that was lost as it now is.
    fn repair(&self, name: &Name) -> Result<Repaired>;

    /// Withdraws every version. The files of one that is open go when it is dropped.
    fn delete(&self, name: &Name) -> Result<()>;

    /// Removes from this host what is neither published nor open. What fails is left for next time.
    fn collect_garbage(&self);
}

/// A version that is complete, and not yet published.
#[derive(Debug)]
pub struct Built {
    pub version: Version,
    /// JSON that describes it to hosts that do not have its files.
    pub details: String,
}

#[derive(Clone, Copy, Debug)]
pub struct PublishOptions {
    /// What a host of another kind may build its own snapshot on.
    pub vmm: VmmChoice,
    /// How many earlier versions stay published.
    pub keep: usize,
    /// The [`crate::Update`] that has built it.
    pub update: Option<u64>,
}

impl PublishOptions {
    pub fn builder(&self, manifest: &Manifest) -> Builder {
        match (self.update, manifest.origin) {
            (Some(id), _) => Builder::Update(id),
            (None, Some(Origin::Vm)) => Builder::VmSnapshot,
            (None, _) => Builder::Deploy,
        }
    }
}

/// Boots the images in a draft and snapshots the guest, for a version that another kind of host made.
pub type Rebuild =
    fn(Draft, &Manifest, VmmChoice, &dyn Observer) -> std::result::Result<Built, Problem>;
