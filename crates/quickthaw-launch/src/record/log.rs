//! The first use of each page and path in one launch. Its size is bounded.

use std::borrow::Borrow;
use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::path::{Path, PathBuf};
use std::time::Duration;

use quickthaw_prefetch::lookup::{Lookup, LookupKind, MAX_LOOKUPS};
use quickthaw_prefetch::pages::MAX_PAGE;
use quickthaw_prefetch::profile::{Extent, FileRecord, MAX_EXTENTS, Profile};
use quickthaw_prefetch::{FileId, PageRange, PageSet};

use crate::files::{is_worth_recording, with_interpreters};

const MAX_FILES: usize = 1 << 16;

/// `K` is whatever a recorder knows a file by while the launch runs.
#[derive(Debug)]
pub struct Log<K> {
    files: HashMap<K, (FileId, PageSet)>,
    touches: Vec<Extent>,
    looked_up: HashSet<(PathBuf, LookupKind)>,
    lookups: Vec<Lookup>,
}

impl<K: Hash + Eq> Log<K> {
    pub fn new() -> Self {
        Self {
            files: HashMap::new(),
            touches: Vec::new(),
            looked_up: HashSet::new(),
            lookups: Vec::new(),
        }
    }

    pub fn touch<Q>(&mut self, key: &Q, pages: PageRange, at: Duration)
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        if !self.files.contains_key(key) && self.files.len() < MAX_FILES {
            self.files.insert(key.to_owned(), (FileId::new(self.files.len()), PageSet::default()));
        }
        let pages = pages.overlap(PageRange::new(0, MAX_PAGE));
        if let Some((file, known)) = self.files.get_mut(key)
            && self.touches.len() < MAX_EXTENTS
            && !pages.is_empty()
        {
            self.touches.extend(known.gaps(pages).map(|new| Extent::touch(*file, new, at)));
            known.insert(pages);
        }
    }

    pub fn touches(&self) -> usize {
        self.touches.len()
    }

    pub fn look_up(&mut self, path: &Path, kind: LookupKind, at: Duration) {
        if is_worth_recording(path)
            && self.lookups.len() < MAX_LOOKUPS
            && self.looked_up.insert((path.to_owned(), kind))
        {
            self.lookups.push(Lookup::new(path, kind, at));
        }
    }

    /// Notes the lookups that the kernel makes by itself to run `path`, and returns their paths.
    pub fn execute(&mut self, path: &Path, at: Duration) -> Vec<PathBuf> {
        with_interpreters(path)
            .inspect(|path| self.look_up(path, LookupKind::Resolve, at))
            .collect()
    }

    /// Files that `path_of` cannot name are left out.
    pub fn into_profile(self, recorder: &str, path_of: impl Fn(K) -> Option<PathBuf>) -> Profile {
        let Self { files, mut touches, mut lookups, .. } = self;
        if files.len() >= MAX_FILES || touches.len() >= MAX_EXTENTS || lookups.len() >= MAX_LOOKUPS
        {
            tracing::debug!("the launch used more than a profile holds, so only its start is kept");
        }
        let mut paths = vec![None; files.len()];
        for (key, (file, _)) in files {
            paths[file] = path_of(key).filter(|path| is_worth_recording(path));
        }
        // Several keys may turn out to be one path.
        let mut records = Vec::new();
        let mut numbers = HashMap::new();
        touches.retain_mut(|touch| {
            let Some(path) = &paths[touch.file] else { return false };
            touch.file = *numbers.entry(path).or_insert_with(|| {
                records.push(FileRecord::named(path));
                FileId::new(records.len() - 1)
            });
            true
        });
        lookups.sort_by_key(|lookup| lookup.at_micros);
        Profile { lookups, ..Profile::from_run(recorder, records, touches) }
    }
}
