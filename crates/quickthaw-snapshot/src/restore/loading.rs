//! A running prefetch.

use std::sync::Arc;

use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{FileId, PageRange, PageSet};
use quickthaw_restore::recipe::Recipe;
use quickthaw_restore::{Helpers, MEMORY};
use quickthaw_vm::layout::Layout;

use super::drives::{FIRST_DRIVE, LateDrives};
use crate::error::During;
use crate::learnt::history::StoredPath;
use crate::learnt::{Use, strategy_for};
use crate::{Result, Snapshot, Step};

/// Pages on their way into the page cache. Dropping it stops the loading.
#[derive(Debug)]
#[must_use = "loading stops when this is dropped"]
pub struct Loading {
    pub(crate) helpers: Helpers,
    bytes: u64,
}

impl Snapshot {
    /// Starts loading the profile's pages into the page cache, on background threads.
    ///
    /// Call it just before `/snapshot/load` with the `File` back end. Loading stops when the result
    /// is dropped. Drives are looked for where the recorded VM had them.
    ///
    /// # Errors
    /// [`ErrorKind::NoProfile`](crate::ErrorKind::NoProfile) if there is none, or it is damaged or of
    /// another snapshot.
    pub fn prefetch(&self) -> Result<Loading> {
        self.profile()?;
        // Loading would make a recording believe that the guest needs all of the old profile.
        if self.is_being_recorded() {
            tracing::debug!("loading nothing, because the snapshot is being recorded");
            return Ok(Loading::start(&mut Recipe::default()));
        }
        let drives = self.history().map(|history| history.drives).unwrap_or_default();
        let paths = drives.iter().map(StoredPath::get).collect();
        let snapshot = Self { drives: Arc::new(LateDrives::at(paths)), ..self.clone() };
        let recipe = strategy_for(Use::CacheOnly, self.settings).recipe(&snapshot.engine()?);
        Ok(Loading::start(&mut recipe.during(Step::Plan)?))
    }
}

impl Loading {
    pub(crate) fn start(recipe: &mut Recipe) -> Self {
        recipe.warnings.iter().for_each(|warning| tracing::debug!("{warning}"));
        let bytes = recipe.load.as_ref().map_or(0, |load| load.plan.bytes());
        Self { helpers: Helpers::start(recipe), bytes }
    }

    /// How many bytes will be in the page cache at the end, counting those that already were.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Blocks until everything is loaded.
    pub fn wait(mut self) {
        self.helpers.wait();
        if let Some(loader) = &self.helpers.loader {
            loader.progress().log();
        }
    }

    /// What has arrived so far, for a VMM with this layout. A packed file has the ID `packed_id`.
    pub(crate) fn loaded(&self, layout: &Layout, packed_id: FileId) -> Loaded {
        let requests = self.helpers.loader.iter().flat_map(|loader| loader.loaded());
        // Requests are in the order of need. Inserting each into a sorted set would take quadratic time.
        let mut ranges = vec![Vec::<PageRange>::new(); packed_id.index() + 1];
        for (request, _) in requests {
            if let Some(ranges) = ranges.get_mut(request.file.index()) {
                ranges.push(request.pages);
            }
        }
        ranges[MEMORY].extend(layout.fill.iter().flat_map(|fill| &fill.chunks));
        ranges[MEMORY].extend(layout.decoded.iter().flat_map(|it| &it.pieces).map(|it| it.pages));
        let mut files: Vec<_> = ranges.into_iter().map(PageSet::from).collect();
        let bytes = files.iter().map(PageSet::bytes).sum();
        let packed = files.pop().unwrap_or_default();
        let pieces = layout.packed.iter().flat_map(|(_, pieces)| pieces);
        let arrived = pieces.filter(|piece| packed.contains(piece.at_page));
        files[MEMORY] = files[MEMORY].union(&arrived.map(|piece| piece.pages).collect());
        Loaded { bytes, files }
    }
}

/// The pages that a guest did not have to ask for.
#[derive(Debug, Default)]
pub(crate) struct Loaded {
    pub bytes: u64,
    /// As a profile numbers them.
    pub files: Vec<PageSet>,
}

impl Loaded {
    /// The bytes of a run that were not loaded.
    pub fn missed_of(&self, run: &Profile) -> u64 {
        let counted = FileId::enumerate(run.pages_by_file())
            .filter(|(file, _)| *file == MEMORY || file.index() >= FIRST_DRIVE);
        counted.map(|(file, touched)| touched.bytes() - self.bytes_among(file, &touched)).sum()
    }

    pub fn wasted_on(&self, run: &Profile) -> u64 {
        let used = FileId::enumerate(run.pages_by_file());
        self.bytes
            .saturating_sub(used.map(|(file, touched)| self.bytes_among(file, &touched)).sum())
    }

    fn bytes_among(&self, file: FileId, pages: &PageSet) -> u64 {
        self.files.get(file.index()).map_or(0, |loaded| loaded.intersection(pages).bytes())
    }
}
