//! What a start-up touched, and how several recordings become one.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use quickthaw_sys::envelope::Format;
use serde::{Deserialize, Serialize};

use crate::identity::Identity;
use crate::lookup::{self, Lookup, MAX_LOOKUPS};
use crate::pages::MAX_PAGE;
use crate::{FileId, PageRange, PageSet};

/// A profile keeps its earliest extents, up to this many.
pub const MAX_EXTENTS: usize = 1 << 20;

/// Touches of neighbouring pages join one extent when they are at most this far apart.
const JOIN_MICROS: u32 = 1000;

/// Pages of one file that were first touched together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub file: FileId,
    pub pages: PageRange,
    /// The earliest touch, counted from the start of its run.
    pub at_micros: u32,
    /// One bit for each of the last 32 runs that touched these pages; bit 0 is the newest.
    pub seen: u32,
}

impl Extent {
    /// One touch, as a recorder reports it.
    pub fn touch(file: FileId, pages: PageRange, at: Duration) -> Self {
        Self { file, pages, at_micros: at.as_micros().try_into().unwrap_or(u32::MAX), seen: 1 }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileRecord {
    #[serde(with = "serde_bytes")]
    name: Vec<u8>,
    pub identity: Identity,
    /// Pages that every run changed in its private mapping. Empty if no run could tell.
    pub written: PageSet,
}

impl FileRecord {
    pub fn named(name: impl AsRef<OsStr>) -> Self {
        Self { name: name.as_ref().as_bytes().to_vec(), ..Self::default() }
    }

    /// A path, or the part that the file plays in a snapshot.
    pub fn name(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.name))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    /// The recorder of the newest run.
    pub recorder: String,
    pub runs: u32,
    pub files: Vec<FileRecord>,
    /// In first-touch order.
    pub extents: Vec<Extent>,
    /// In first-use order. Only programs have them.
    pub lookups: Vec<Lookup>,
}

impl Profile {
    /// The profile of one run. Only the first touch of each page counts.
    pub fn from_run(recorder: &str, files: Vec<FileRecord>, mut touches: Vec<Extent>) -> Self {
        touches.sort_by_key(|touch| touch.at_micros);
        let mut known = vec![Touched::default(); files.len()];
        let mut extents = Vec::new();
        for touch in touches {
            let new = known[touch.file].insert(touch.pages);
            extents.extend(new.into_iter().map(|pages| Extent { pages, ..touch }));
        }
        let extents = joined(extents);
        Self { recorder: recorder.to_owned(), runs: 1, files, extents, lookups: Vec::new() }
    }

    /// Adds one newer run. Pages that none of the last 32 runs touched drop out.
    pub fn merged(&self, newer: &Self) -> Self {
        self.merge(newer, true)
    }

    /// Adds one newer run that watched only the files which it lists. Other files' pages do not age.
    pub fn merged_for_listed_files(&self, newer: &Self) -> Self {
        self.merge(newer, false)
    }

    fn merge(&self, newer: &Self, ages_unlisted: bool) -> Self {
        let mut files = self.files.clone();
        let mut index_of: std::collections::HashMap<&Path, FileId> =
            FileId::enumerate(&self.files).map(|(id, record)| (record.name(), id)).collect();
        let renumbered: Vec<FileId> = FileId::enumerate(&newer.files)
            .map(|(id, record)| {
                let index = *index_of.entry(record.name()).or_insert(FileId::new(files.len()));
                match files.get_mut(index.index()) {
                    Some(old) => {
                        old.written = match (old.written.is_empty(), record.written.is_empty()) {
                            (true, _) => record.written.clone(),
                            // A run that cannot tell what it wrote still wrote only what it touched.
                            (false, true) => old.written.intersection(&newer.pages_of(id)),
                            (false, false) => old.written.intersection(&record.written),
                        };
                        old.identity = record.identity;
                    }
                    None => files.push(record.clone()),
                }
                index
            })
            .collect();
        let mut ages = vec![ages_unlisted; files.len()];
        renumbered.iter().for_each(|&id| ages[id] = true);
        let aged = |e: &Extent| Extent { seen: e.seen << u32::from(ages[e.file]), ..*e };
        let old = self.extents.iter().map(aged);
        let new = newer.extents.iter().map(|e| Extent { file: renumbered[e.file], seen: 1, ..*e });
        let mut extents = overlay(old.filter(|e| e.seen != 0).chain(new).collect());
        extents.sort_by_key(|extent| extent.at_micros);
        let recorder = newer.recorder.clone();
        let runs = self.runs.saturating_add(1);
        let lookups = lookup::merged(&self.lookups, &newer.lookups);
        Self { recorder, runs, files, extents: joined(extents), lookups }
    }

    /// Drops each file, and its extents, for which `keep` is false. The rest are renumbered.
    pub fn retain_files(&mut self, keep: impl Fn(FileId) -> bool) {
        let mut numbers = vec![None; self.files.len()];
        for (old, record) in FileId::enumerate(std::mem::take(&mut self.files)) {
            if keep(old) {
                numbers[old] = Some(FileId::new(self.files.len()));
                self.files.push(record);
            }
        }
        self.extents.retain_mut(|e| numbers[e.file].map(|number| e.file = number).is_some());
    }

    /// [`Self::pages_of`] for every file, in one pass.
    pub fn pages_by_file(&self) -> Vec<PageSet> {
        let mut ranges = vec![Vec::new(); self.files.len()];
        self.extents.iter().for_each(|extent| ranges[extent.file].push(extent.pages));
        ranges.into_iter().map(PageSet::from).collect()
    }

    pub fn extents_of(&self, file: FileId) -> impl Iterator<Item = Extent> + '_ {
        self.extents.iter().copied().filter(move |extent| extent.file == file)
    }

    pub fn pages_of(&self, file: FileId) -> PageSet {
        self.extents_of(file).map(|extent| extent.pages).collect()
    }

    pub fn bytes(&self) -> u64 {
        self.extents.iter().fold(0, |sum, extent| sum.saturating_add(extent.pages.bytes()))
    }

    /// Notes the identity of the file `id`. Call it after the last merge.
    pub fn identify(&mut self, id: FileId, file: &File) -> io::Result<()> {
        self.files[id].identity = Identity::read(file, &self.pages_of(id))?;
        Ok(())
    }

    /// Whether `file` is the one recorded as `id`.
    pub fn describes(&self, id: FileId, file: &File) -> io::Result<bool> {
        let Some(record) = self.files.get(id.index()) else { return Ok(false) };
        record.identity.matches(file, || self.pages_of(id))
    }
}

impl Format for Profile {
    const NAME: &'static str = "profile";
    const MAGIC: [u8; 8] = *b"QTPROFIL";
    const VERSION: u32 = 1;

    fn validate(&self) -> Result<(), String> {
        if self.extents.len() > MAX_EXTENTS {
            return Err(format!("it has more than {MAX_EXTENTS} extents"));
        }
        if self.lookups.len() > MAX_LOOKUPS {
            return Err(format!("it has more than {MAX_LOOKUPS} lookups"));
        }
        let outside = |extent: &Extent| {
            let size = self.files.get(extent.file.index()).map_or(0, |file| file.identity.size);
            extent.pages.is_empty()
                || extent.pages.end > size.div_ceil(crate::PAGE_SIZE).min(MAX_PAGE)
        };
        if let Some(index) = self.extents.iter().position(outside) {
            return Err(format!("extent {index} lies outside its file"));
        }
        let mut sorted: Vec<_> = self.extents.iter().map(|e| (e.file, e.pages)).collect();
        sorted.sort_unstable();
        if sorted.windows(2).any(|pair| pair[0].0 == pair[1].0 && pair[0].1.end > pair[1].1.start) {
            return Err("two extents overlap".into());
        }
        Ok(())
    }
}

/// The end of each touched range, by its start. Touches come in any order, and inserting them into a
/// [`PageSet`] would take quadratic time.
#[derive(Clone, Default)]
struct Touched(BTreeMap<u64, u64>);

impl Touched {
    /// Returns the parts of `pages` that are new.
    fn insert(&mut self, pages: PageRange) -> Vec<PageRange> {
        let mut met = Vec::new();
        while let Some((&start, &end)) = self.0.range(..=pages.end).next_back()
            && end >= pages.start
        {
            self.0.remove(&start);
            met.push(PageRange::new(start, end));
        }
        let start = met.last().map_or(pages.start, |lowest| lowest.start.min(pages.start));
        let end = met.first().map_or(pages.end, |highest| highest.end.max(pages.end));
        self.0.insert(start, end);
        PageSet::from(met).gaps(pages).collect()
    }
}

/// Cuts overlapping extents at each other's ends, and combines the pieces that then coincide.
fn overlay(extents: Vec<Extent>) -> Vec<Extent> {
    let mut cuts: Vec<(FileId, u64)> =
        extents.iter().flat_map(|e| [(e.file, e.pages.start), (e.file, e.pages.end)]).collect();
    cuts.sort_unstable();
    cuts.dedup();
    let mut pieces = Vec::new();
    for extent in extents {
        let first = cuts.partition_point(|&cut| cut < (extent.file, extent.pages.start));
        let last = cuts.partition_point(|&cut| cut <= (extent.file, extent.pages.end));
        let ranges = cuts[first..last].windows(2).map(|pair| PageRange::new(pair[0].1, pair[1].1));
        pieces.extend(ranges.map(|pages| Extent { pages, ..extent }));
    }
    pieces.sort_by_key(|piece| (piece.file, piece.pages));
    pieces.dedup_by(|next, kept| {
        let same = (next.file, next.pages) == (kept.file, kept.pages);
        if same {
            kept.at_micros = kept.at_micros.min(next.at_micros);
            kept.seen |= next.seen;
        }
        same
    });
    pieces
}

fn joined(mut extents: Vec<Extent>) -> Vec<Extent> {
    extents.dedup_by(|next, kept| {
        let alike = (next.file, next.seen) == (kept.file, kept.seen)
            && next.at_micros - kept.at_micros <= JOIN_MICROS;
        if alike && next.pages.start == kept.pages.end {
            kept.pages.end = next.pages.end;
        } else if alike && next.pages.end == kept.pages.start {
            kept.pages.start = next.pages.start;
        } else {
            return false;
        }
        true
    });
    extents.truncate(MAX_EXTENTS);
    extents
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    fn run(files: &[&str], touched: PageRange, written: PageSet) -> Profile {
        let record = |name| FileRecord { written: written.clone(), ..FileRecord::named(name) };
        let touch = |(id, _)| Extent::touch(id, touched, Duration::ZERO);
        let touches = FileId::enumerate(files).map(touch).collect();
        Profile::from_run("test", files.iter().map(record).collect(), touches)
    }

    #[test]
    fn a_run_that_cannot_tell_what_was_written_does_not_empty_that_set() {
        let knows = run(&["memory"], PageRange::new(0, 9), PageRange::new(2, 8).into());
        let cannot_tell = run(&["memory"], PageRange::new(0, 6), PageSet::default());
        let written = |profile: Profile| profile.files[0].written.clone();
        assert_eq!(written(knows.merged(&cannot_tell)), PageRange::new(2, 6).into());
        assert_eq!(written(cannot_tell.merged(&knows)), PageRange::new(2, 8).into());
    }

    #[test]
    fn only_the_pages_of_watched_files_age() {
        let pages = PageRange::new(0, 9);
        let both = run(&["memory", "drive"], pages, PageSet::default());
        let memory = run(&["memory"], PageRange::single(20), PageSet::default());
        let aged = |merge: fn(&Profile, &Profile) -> Profile| {
            (0..32).fold(both.clone(), |profile, _| merge(&profile, &memory)).pages_by_file()
        };
        let newest = PageSet::from(PageRange::single(20));
        assert_eq!(aged(Profile::merged_for_listed_files), [newest.clone(), pages.into()]);
        assert_eq!(aged(Profile::merged), [newest, PageSet::default()]);
    }

    #[test]
    fn version_1_opens() {
        assert_whole("v1/profile", Profile::load(&path("v1/profile")));
    }
}
