//! Where names live, and this host's files for them.
//!
//! ```text
//! named/local/objects/    without a bucket: names, and the objects of `quickthaw-pages`
//! named/STORE/cache/      plain files of bases, and of old blobs
//! named/STORE/leases/     the snapshots that checkouts and running VMs need
//! ```

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use quickthaw_bucket::Bucket;
use quickthaw_bucket::settings::{Location, cache_limit, is_on_demand};
use quickthaw_pages::Error::Damaged;
use quickthaw_pages::cache::{Blobs, Cache};
use quickthaw_pages::objects::{Folder, Object, Objects};
use quickthaw_sys::envelope::{self, Format};
use quickthaw_sys::{Problem, create_private_dir, open_private_dir};

use super::failure::{Failure, Result};
use super::name::{self, Entry, NAMES};
use crate::ErrorKind;

/// Releases that know no names would take their blobs for garbage, so those have a prefix of their own.
const PREFIX: &str = "named";

#[derive(Clone, Debug)]
pub struct Store {
    pub home: PathBuf,
    /// The bucket's, if there is one.
    pub url: Option<String>,
    pub root: PathBuf,
    pub objects: Arc<dyn Objects>,
    pub cache: Arc<Cache>,
    pub blobs: Arc<Blobs>,
    pub is_on_demand: bool,
}

impl Store {
    /// In the bucket that the environment names, or else in `home`.
    pub fn open(home: &Path) -> Result<Self> {
        let Some(location) = Location::from_environment()? else { return Self::in_folder(home) };
        let prefix = format!("{}{PREFIX}/", location.prefix);
        let bucket = Bucket::open(&Location { prefix, ..location.clone() }, Arc::default())?;
        Self::new(home, Some(&location), Some(Arc::new(bucket)))
    }

    /// False if the environment names no bucket, and the home has no names.
    pub fn is_used() -> bool {
        !matches!(Location::from_environment(), Ok(None))
            || quickthaw_sys::locate_home().is_ok_and(|home| home.join(PREFIX).exists())
    }

    pub fn in_folder(home: &Path) -> Result<Self> {
        Self::new(home, None, None)
    }

    pub fn new(
        home: &Path,
        location: Option<&Location>,
        objects: Option<Arc<dyn Objects>>,
    ) -> Result<Self> {
        let home = std::path::absolute(home)?;
        let root = home.join(PREFIX).join(location.map_or("local".into(), Location::folder_name));
        if !root.exists() {
            Folder::create(&root)?;
        }
        // Guests run on the files in there.
        open_private_dir(&root)?;
        let objects = objects.unwrap_or_else(|| Arc::new(Folder::at(root.join("objects"))));
        let cache = Arc::new(Cache::open(root.join("cache"), cache_limit()?)?);
        create_private_dir(&root.join("leases"))?;
        Ok(Self {
            url: location.map(Location::url),
            blobs: Arc::new(Blobs::new(objects.clone(), cache.clone())),
            is_on_demand: is_on_demand()?,
            home,
            root,
            objects,
            cache,
        })
    }

    pub fn scratch_file(&self) -> io::Result<File> {
        tempfile::tempfile_in(&self.root)
    }

    pub fn key(name: &str) -> Result<String> {
        if !name::is_valid(name) {
            let rule = "a name has up to 128 letters, digits, '-', '_' and '.', and starts with a letter or a digit";
            return Err(Failure::new(ErrorKind::BadName, rule));
        }
        Ok(format!("{NAMES}/{name}"))
    }

    /// Also returns the object's tag.
    pub fn find(&self, name: &str) -> Result<Option<(Entry, Option<String>)>> {
        let key = Self::key(name)?;
        let parse = |Object { bytes, tag }| match Entry::decode(&*bytes) {
            Ok(entry) => Ok((entry, tag)),
            Err(error @ envelope::Error::Version { .. }) => {
                let cause = Problem::new(error).advise("upgrade Quickthaw on this host");
                Err(quickthaw_pages::Error::Unusable { key: key.clone(), cause })
            }
            Err(error) => Err(Damaged { key: key.clone(), cause: error.to_string() }),
        };
        Ok(self.objects.find(&key, parse)?)
    }

    pub fn entry(&self, name: &str) -> Result<Entry> {
        self.find(name)?.map(|(entry, _)| entry).ok_or_else(|| {
            Failure::new(ErrorKind::NoSuchName, format_args!("there is no snapshot named {name}"))
                .advise("`quickthaw snapshot list` shows the names")
        })
    }

    pub fn names(&self) -> Result<Vec<String>> {
        let names = self.objects.list_all(NAMES)?.into_iter().map(|entry| entry.name);
        Ok(names.filter(|name| name::is_valid(name)).collect())
    }
}
