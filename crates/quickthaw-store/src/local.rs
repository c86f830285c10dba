//! The registry in a directory of this host.

use std::io::{ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use quickthaw_sys::{
    Hinted, Observer, OrLog, create_private_dir, open_regular, random, remove_unfinished,
    replace_file, stored,
};

use crate::catalog::{Listed, Listing};
use crate::draft::Draft;
use crate::entries::entries;
use crate::error::{Error, Result};
use crate::head::{Edit, Head, Published, Repaired};
use crate::home::Home;
use crate::layers::{Layers, Objects};
use crate::lease::FunctionDir;
use crate::manifest::Manifest;
use crate::name::Name;
use crate::registry::{Built, PublishOptions, Registry};
use crate::version::Version;
use crate::volume::Volume;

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

    /// Returns `false`, and writes nothing, if the layer's object exists and `replaces` is not set.
    fn write_layer(&self, key: &str, contents: &[u8], replaces: bool) -> Result<bool> {
        let dir = self.home.layers();
        create_private_dir(&dir)?;
        let lock = fs_err::File::open(&dir)?.into_file();
        lock.lock()?;
        if !replaces && dir.join(key).try_exists()? {
            return Ok(false);
        }
        remove_unfinished(&dir)?;
        fs_err::File::open(self.home.path())?.sync_all()?;
        replace_file(&dir.join(key), |file| file.write_all(contents))?;
        Ok(true)
    }

    /// `None` if the function, or its current version, is gone or damaged.
    fn listing(&self, name: &Name, observer: &dyn Observer) -> Result<Option<Listing>> {
        let leave_out = |error: Error| match error {
            Error::NotFound(_) | Error::NoSuchVersion(..) => Ok(()),
            Error::MissingFolder(..)
            | Error::Stored(stored::Error::Damaged { .. } | stored::Error::Version { .. }) => {
                observer.warn(&format!("{name}: {}", error.with_hint()));
                Ok(())
            }
            _ => Err(error),
        };
        let head = match self.function(name).head() {
            Ok(head) => head,
            Err(error) => return leave_out(error).map(|()| None),
        };
        head.repair_notice(name).inspect(|notice| observer.warn(notice));
        if head.is_lost() {
            return Ok(None);
        }
        let mut versions = Vec::new();
        for &number in head.versions() {
            match self.open(name, Some(number)) {
                Ok(version) => versions.push(Listed::of(&version.manifest)),
                // A deploy has replaced it meanwhile.
                Err(Error::NoSuchVersion(..)) => return self.listing(name, observer),
                Err(error) => leave_out(error)?,
            }
        }
        Ok(Listing::new(name, &head, versions))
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

    fn head(&self, name: &Name, _: &dyn Fn(&Head<u64>) -> bool) -> Result<Head<u64>> {
        self.function(name).head()
    }

    fn edit(&self, name: &Name, change: Edit<'_>) -> Result<()> {
        let function = self.function(name);
        if function.update_head(|head| head.edit(name, u64::from_le_bytes(random()), change))? {
            function.collect();
        }
        Ok(())
    }

    fn layers(&self) -> Layers<'_> {
        Layers(self)
    }

    fn volume(&self, name: &Name) -> Result<Volume> {
        Ok(Volume::new(&self.home, name))
    }

    fn volumes(&self) -> Result<Vec<Volume>> {
        let mut volumes = Vec::new();
        for name in entries::<Name>(&self.home.volumes())? {
            let volume = Volume::new(&self.home, &name);
            volumes.extend(volume.exists()?.then_some(volume));
        }
        Ok(volumes)
    }

    fn last_seen(&self, name: &Name) -> Result<Option<Published>> {
        self.function(name).head()?.published(name)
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
        let manifest = &version.manifest;
        let notice = function.update_head(|head| {
            head.publish(
                manifest.version,
                &manifest.config,
                options.keep,
                options.builder(manifest),
            )?;
            Ok(head.repair_notice(version.name()))
        })?;
        notice.inspect(|notice| observer.warn(notice));
        function.collect();
        Ok(version.clone())
    }

    fn make_current(&self, name: &Name, number: u64) -> Result<()> {
        let function = self.function(name);
        let is_public = |&number: &u64| {
            let dir = function.version_path(number);
            if !dir.try_exists()? {
                return Err(Error::MissingFolder(name.clone(), number));
            }
            Ok(Manifest::load(&dir)?.config.public)
        };
        function.update_head(|head| head.make_current(name, number, is_public))
    }

    fn repair(&self, name: &Name) -> Result<Repaired> {
        self.function(name).update_head(|head| head.repair(name))
    }

    fn delete(&self, name: &Name) -> Result<()> {
        self.function(name).delete(name)?;
        self.collect_garbage();
        Ok(())
    }

    fn collect_garbage(&self) {
        let names = entries::<Name>(&self.home.functions()).or_log("list the functions");
        names.iter().flatten().for_each(|name| self.function(name).collect());
    }
}

impl Objects for Local {
    fn list(&self) -> Result<Vec<String>> {
        Ok(entries(&self.home.layers())?)
    }

    fn read(&self, key: &str, range: Range<u64>) -> Result<Option<Vec<u8>>> {
        let path = self.home.layers().join(key);
        let read = || {
            let mut file = open_regular(&path)?;
            file.seek(SeekFrom::Start(range.start))?;
            let mut bytes = Vec::new();
            file.take(range.end - range.start).read_to_end(&mut bytes).map(|_| bytes)
        };
        match read() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            read => Ok(Some(read.map_err(|error| stored::Error::from_io(&path, error))?)),
        }
    }

    fn create(&self, key: &str, contents: &[u8]) -> Result<bool> {
        self.write_layer(key, contents, false)
    }

    fn replace(&self, key: &str, contents: &[u8]) -> Result<()> {
        self.write_layer(key, contents, true).map(drop)
    }
}
