//! The metadata that a program's start-up needs: paths that it resolved, found or not.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A profile keeps its earliest lookups, up to this many.
pub const MAX_LOOKUPS: usize = 1 << 17;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum LookupKind {
    /// The path was resolved to its end, as `open` and `stat` do.
    Resolve,
    /// A symlink at the end was not followed, as with `readlink` and `lstat`.
    Link,
    /// The directory's entries were read.
    List,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lookup {
    #[serde(with = "serde_bytes")]
    path: Vec<u8>,
    pub kind: LookupKind,
    /// The earliest use, counted from the start of its run.
    pub at_micros: u32,
    /// One bit for each of the last 32 runs that made this lookup; bit 0 is the newest.
    pub seen: u32,
}

impl Lookup {
    pub fn new(path: &Path, kind: LookupKind, at: Duration) -> Self {
        let at_micros = at.as_micros().try_into().unwrap_or(u32::MAX);
        Self { path: path.as_os_str().as_bytes().to_vec(), kind, at_micros, seen: 1 }
    }

    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }
}

/// Adds the lookups of one newer run. Each keeps its earliest time.
pub fn merged(older: &[Lookup], newer: &[Lookup]) -> Vec<Lookup> {
    let mut all: Vec<_> =
        older.iter().map(|old| Lookup { seen: old.seen << 1, ..old.clone() }).collect();
    let index_of: HashMap<_, usize> =
        older.iter().map(|old| (&old.path, old.kind)).zip(0..).collect();
    for new in newer {
        match index_of.get(&(&new.path, new.kind)) {
            Some(&index) => {
                all[index].seen |= 1;
                all[index].at_micros = all[index].at_micros.min(new.at_micros);
            }
            None => all.push(new.clone()),
        }
    }
    all.retain(|lookup| lookup.seen != 0);
    all.sort_by_key(|lookup| lookup.at_micros);
    all.truncate(MAX_LOOKUPS);
    all
}
