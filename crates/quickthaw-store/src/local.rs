//! The registry in a directory of this host.

use quickthaw_sys::{Hinted, Observer, OrLog, stored};

use crate::catalog::{Listed, Listing};
use crate::draft::Draft;
use crate::error::{Error, Result};
use crate::head::Published;
use crate::home::Home;
use crate::lease::{FunctionDir, entries};
use crate::name::Name;
use crate::registry::{Built, PublishOptions, Registry};
use crate::version::Version;

#[derive(Clone, Debug)]
pub struct Local {
    home: Home,
}

impl Local {
    pub fn new(home: Home) -> Self {
        Self { home }
    }

    fn function(&self, name: &Name) -> FunctionDir {
        FunctionDir::new(&self.home, name)
    }

    /// `None` if the function, or its current version, is gone or damaged.
    fn listing(&self, name: &Name, observer: &dyn Observer) -> Result<Option<Listing>> {
        let leave_out = |error: Error| match error {
            Error::NotFound(_) | Error::NoSuchVersion(..) => Ok(()),
            Error::Stored(stored::Error::Damaged { .. } | stored::Error::Version { .. }) => {
                observer.warn(&format!("{name}: {}", error.with_hint()));
                Ok(())
            }
            _ => Err(error),
        };
        let published = match self.published(name) {
            Ok(published) => published,
            Err(error) => return leave_out(error).map(|()| None),
        };
        let mut versions = Vec::new();
        for &number in &published.versions {
            match self.open(name, Some(number)) {
                Ok(version) => versions.push(Listed::of(&version.manifest)),
                // A deploy has replaced it meanwhile.
                Err(Error::NoSuchVersion(..)) => return self.listing(name, observer),
                Err(error) => leave_out(error)?,
            }
        }
        Ok(Listing::new(published.current, versions))
    }
}

impl Registry for Local {
    fn home(&self) -> &Home {
        &self.home
    }

    fn names(&self) -> Result<Vec<Name>> {
        let mut names: Vec<Name> = entries(&self.home.functions())?;
        names.retain(|name| !matches!(self.last_seen(name), Ok(None)));
        Ok(names)
    }

    fn catalog(
        &self,
        from: Option<&Name>,
        limit: usize,
        observer: &dyn Observer,
    ) -> Result<Vec<Listing>> {
        let names: Vec<Name> = entries(&self.home.functions())?;
        let names = names.iter().filter(|&name| Some(name) >= from);
        names.filter_map(|name| self.listing(name, observer).transpose()).take(limit).collect()
    }

    fn published(&self, name: &Name) -> Result<Published> {
        self.last_seen(name)?.ok_or_else(|| Error::NotFound(name.clone()))
    }

    fn last_seen(&self, name: &Name) -> Result<Option<Published>> {
        Ok(self.function(name).head()?.published())
    }

    fn open(&self, name: &Name, wanted: Option<u64>) -> Result<Version> {
        Version::open(&self.home, name, self.function(name).lease(name, wanted)?)
    }

    fn begin(&self, name: &Name) -> Result<Draft> {
        self.collect_garbage();
        Ok(Draft::new(&self.home, self.function(name).create_version()?))
    }

    fn publish(
        &self,
        Built { version, .. }: &Built,
        options: PublishOptions,
        observer: &dyn Observer,
    ) -> Result<Version> {
        let function = self.function(version.name());
        fs_err::File::open(version.dir())?.sync_all()?;
        let recovery = function.update_or_recover_head(|head| {
            head.publish(version.number(), options.keep);
            Ok(head.recovery_notice())
        })?;
        recovery.iter().for_each(|notice| observer.warn(notice));
        function.collect();
        Ok(version.clone())
    }

    fn make_current(&self, name: &Name, number: u64) -> Result<()> {
        self.function(name).update_head(|head| head.make_current(name, number))
    }

    fn delete(&self, name: &Name) -> Result<()> {
        let function = self.function(name);
        if !function.exists()? {
            return Err(Error::NotFound(name.clone()));
        }
        function.update_or_recover_head(|head| match head.withdraw() {
            true => Ok(()),
            false => Err(Error::NotFound(name.clone())),
        })?;
        self.collect_garbage();
        Ok(())
    }

    fn collect_garbage(&self) {
        let names = entries::<Name>(&self.home.functions()).or_log("list the functions");
        names.iter().flatten().for_each(|name| self.function(name).collect());
    }
}
