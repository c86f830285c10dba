//! A checkout that a traced Firecracker is loading.
//!
//! Firecracker gets the base's memory file in place of the stub, so that it is restored like any
//! template, and shares its pages. The sandbox's own pages then cover those. If this host has no
//! whole base yet, it gets a view instead, and this process serves that until the VM ends.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, sync_channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use quickthaw_pages::threads::in_parallel;
use quickthaw_pages::view::{Mount, Views};
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::identity::modified_ns;
use quickthaw_prefetch::loader::{Loader, Pace, Source, readahead};
use quickthaw_prefetch::plan::Plan;
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, PageSet, to_usize};
use quickthaw_restore::MEMORY;
use quickthaw_restore::recipe::Recipe;
use quickthaw_sys::limits::memory_budget;
use quickthaw_sys::{Hinted, Lifeline, OrLog, lock, open_in, path_of};
use quickthaw_vm::Memory;
use quickthaw_vm::foreign::ForeignVmm;
use quickthaw_vm::inject::{Cover, WritePages};
use quickthaw_vm::layout::{self, Layout, Piece, Region};
use rustix::fs::OFlags;

use super::failure::{Failure, Result};
use super::layers::Layers;
use super::leases::{Given, Lease, Stub, boot_id};
use super::manifest::{MEMORY_FILE, STATE_FILE, base_name, digests_name};
use super::own_pages::OwnPages;
use super::store::Store;
use super::{collect, loading};
use crate::{ErrorKind, Snapshot, Step};

/// The rest of a base is fetched after this long, or once the guest misses much.
const FETCH_REST_AFTER: Duration = Duration::from_secs(2);

/// A gap of this many pages is read with its neighbours, since that costs less than a request.
const BRIDGE_PAGES: u64 = 8;

#[derive(Debug)]
struct Stream {
    views: Views,
    many_misses: Mutex<Receiver<()>>,
    vmm: ForeignVmm,
    /// Without this process, the guest's reads would fail.
    _lifeline: Lifeline,
}

#[derive(Debug)]
pub struct Sandbox {
    pid: u32,
    stub: Stub,
    layers: Layers,
    own: OwnPages,
    /// The blobs that this restore unpacks. The next generation should map what is left of them.
    unpacked: Vec<usize>,
    /// What Firecracker maps.
    pub memory: File,
    drives: Vec<(PathBuf, File)>,
    stream: Option<Stream>,
    loader: Mutex<Option<Loader>>,
}

impl Sandbox {
    /// `dir` is that of the `stub`, which `owner` owns. A view is used only if this process `may_stay`.
    pub fn open(
        stub: Stub,
        dir: &Path,
        owner: u32,
        pid: u32,
        may_stay: bool,
    ) -> crate::Result<Self> {
        let action = format!("restore {}", stub.snapshot.name);
        let store = match stub.store_url {
            Some(_) => Store::open(&stub.home),
            None => Store::in_folder(&stub.home),
        };
        let opened = store.and_then(|store| Self::open_in(store, stub, dir, owner, pid, may_stay));
        opened.map_err(|failure| failure.during(Step::Open, action))
    }

    pub(super) fn open_in(
        store: Store,
        stub: Stub,
        dir: &Path,
        owner: u32,
        pid: u32,
        may_stay: bool,
    ) -> Result<Self> {
        if store.url != stub.store_url {
            let url = stub.store_url.unwrap_or_default();
            return Err(Failure::new(
                ErrorKind::Other,
                format_args!("it was checked out of {url:?}"),
            )
            .advise("set QUICKTHAW_STORE as for the checkout"));
        }
        let layers = Layers::open(&store, stub.snapshot.overlay)?;
        let overlay = &layers.overlay;
        let extents = overlay.extents(MEMORY);
        let mut is_live = vec![false; overlay.blobs.len()];
        extents.iter().for_each(|extent| is_live[extent.blob] = true);
        let is_old = |blob: usize| is_live[blob] && blob < overlay.inherited;
        let plain = |(at, blob)| is_old(at).then(|| store.blobs.plain(blob)).flatten();
        let plain: Vec<_> = overlay.blobs.iter().enumerate().map(plain).collect();
        let unpacked: Vec<_> =
            (0..plain.len()).filter(|&at| is_live[at] && plain[at].is_none()).collect();
        // The guest cannot start without these, so they go ahead of the base's loading set.
        unpacked.iter().for_each(|&blob| store.blobs.will_need(&overlay.blobs[blob]));
        let own = OwnPages::plan(extents, &overlay.files[MEMORY].zeroed, plain);

        // This process must never wait for a view, as it would if it wrote over one's pages.
        let may_stream = may_stay && store.is_on_demand && own.overwritten().is_empty();
        let fetch =
            || in_parallel(&unpacked, |&blob| store.blobs.fetch_ahead(&overlay.blobs[blob]));
        let stream = match !layers.base.is_whole() && may_stream {
            true => std::thread::scope(|scope| {
                // If this fails, the call below meets the error again.
                std::thread::Builder::new()
                    .spawn_scoped(scope, fetch)
                    .or_log("fetch own pages early");
                open_stream(&layers, &stub, pid)
            })?,
            false => None,
        };
        if !store.objects.is_local() {
            fetch()?;
        }
        if stream.is_none() {
            layers.base.complete()?;
        }
        layers.base.read_ahead(MEMORY_FILE, &own.overwritten());
        let of_base = |file: FileId| -> Result<File> {
            let views = stream.iter().flat_map(|stream| &stream.views.files);
            let view = views.filter(|(id, _)| *id == file).map(|(_, view)| &**view).next();
            let sealed = layers.base.sealed(&base_name(file)).map(|it| &it.file);
            let opened =
                view.or(sealed).ok_or_else(|| layers.id.damaged("its base lacks a file"))?;
            // Firecracker moves the position, so it gets an opening of its own.
            Ok(File::open(path_of(opened))?)
        };
        let mut drives = Vec::new();
        if stub.drive_times.len() != layers.manifest.drives.len() {
            return Err(Failure::bad("its checkout is for other drives"));
        }
        for ((id, drive), time) in layers.manifest.drives().zip(&stub.drive_times) {
            let file = match time {
                None if drive.read_only && layers.is_unchanged(id) => of_base(id)?,
                _ => open_own_drive(&stub, dir, owner, &drive.file, drive.read_only, *time)?,
            };
            drives.push((drive.path.clone(), file));
        }
        let memory = of_base(MEMORY)?;
        Ok(Self {
            pid,
            stub,
            own,
            unpacked,
            memory,
            drives,
            stream,
            loader: Mutex::default(),
            layers,
        })
    }

    pub fn name(&self) -> &str {
        &self.stub.snapshot.name
    }

    pub fn memory_pages(&self) -> u64 {
        self.layers.size(MEMORY) / PAGE_SIZE
    }

    /// The layout for a view, or `None` if the base is whole.
    pub fn streaming_layout(&self) -> Option<Layout> {
        let nonzero = &self.stream.as_ref()?.views.pages().nonzero[MEMORY];
        Some(Layout { file_backed: Some(layout::file_backed(nonzero)), ..Layout::default() })
    }

    /// The base, once it is whole, as a snapshot that can be learnt.
    pub fn template(&self) -> crate::Result<Snapshot> {
        let [state, memory] = [STATE_FILE, MEMORY_FILE].map(|file| self.layers.base.path(file));
        Ok(Snapshot { has_own_pages: !self.own.all.is_empty(), ..Snapshot::open(state, memory)? })
    }

    /// Suits the template's recipe to this sandbox, and starts to load what that leaves out.
    pub fn add_to(&self, recipe: &mut Recipe, is_recording: bool) {
        let mut planned =
            recipe.load.as_ref().map(|load| load.plan.pages_of(MEMORY)).unwrap_or_default();
        if let Memory::Layered(layout) | Memory::PreferLayered(layout) = &mut recipe.memory {
            // A save would have to compare all memory that was copied ahead of the guest's writes.
            let pre_faulted = std::mem::take(&mut layout.pre_faulted);
            layout.drop_private_memory();
            layout.pre_faulted = pre_faulted.difference(&self.own.all);
            let decoded = layout.decoded.iter().flat_map(|decoded| &decoded.pieces);
            let pieces = layout.packed.iter().flat_map(|(_, pieces)| pieces).chain(decoded);
            planned = planned.union(&pieces.map(|piece| piece.pages).collect());
        }
        if !is_recording {
            self.load_touched(&planned);
        }
    }

    fn load_touched(&self, planned: &PageSet) {
        let Some(base) = self.layers.base.sealed(MEMORY_FILE) else { return };
        let touched = &self.layers.manifest.touched;
        let of_base =
            touched.difference(planned).difference(&self.own.all).intersection(&base.seal.nonzero);
        let in_copy = |pieces: &[Piece]| -> PageSet {
            let parts =
                pieces.iter().flat_map(|it| touched.within(it.pages).map(|part| it.clipped(part)));
            parts.map(Piece::stored_at).collect()
        };
        let copies = self.own.mapped.iter().map(|(file, pieces)| (file, in_copy(pieces)));
        let wanted: Vec<_> =
            copies.chain([(&base.file, of_base)]).filter(|(_, it)| !it.is_empty()).collect();
        let start = || {
            let (mut sources, mut plan) = (Vec::new(), Plan::default());
            for (id, (file, pages)) in FileId::enumerate(&wanted) {
                sources.push(Arc::new(Source::new(File::open(path_of(file))?)?));
                plan.requests
                    .extend(Plan::in_place(id, pages.bridged(BRIDGE_PAGES).ranges()).requests);
            }
            tracing::debug!(bytes = plan.bytes(), "loading what the last run touched");
            Loader::start(sources, plan.within(memory_budget()), Pace::for_disk(&Disk::ASSUMED))
        };
        if !wanted.is_empty() {
            *lock(&self.loader) = start().or_log("load what the last run touched");
        }
    }

    /// Call it once the VM has its pages. Without it, a save takes a full snapshot.
    pub fn note_restored(&self, regions: &[Region]) {
        let drives =
            self.layers.manifest.drives.iter().zip(&self.drives).zip(&self.stub.drive_times);
        let given = |((drive, (_, file)), time): ((_, &(_, File)), &Option<_>)| {
            Given::new(Clone::clone(drive), file, time.is_none())
        };
        let take = |drives| {
            Lease::of_restored(self.stub.snapshot.clone(), self.pid, regions, drives)
                .take(&self.layers.store)
        };
        drives
            .map(given)
            .collect::<io::Result<_>>()
            .and_then(take)
            .or_log("note what a VM was restored from");
    }

    /// The work that is left while the guest starts.
    pub fn wait_until_loaded(&self) {
        lock(&self.loader).iter_mut().for_each(Loader::wait);
        if let Some(Stream { views, .. }) = &self.stream {
            let (pages, view) = (views.pages(), &views.files[0].1);
            pages.load().or_log("fetch the loading set");
            let touched = self.layers.manifest.touched.difference(&self.own.all);
            let parts = touched.intersection(&pages.nonzero[MEMORY]);
            let parts: Vec<_> = parts.iter().flat_map(|it| it.split_at_multiples(256)).collect();
            let fetch =
                |&part: &PageRange| pages.demand(MEMORY, part).map(|()| readahead(view, part));
            in_parallel(&parts, fetch).or_log("fetch what the last run touched");
        }
    }

    /// Prepares the next save and the next restore. With a view, it returns when the VM has ended.
    pub fn finish(&self) -> crate::Result<()> {
        let Layers { store, base, .. } = &self.layers;
        if let Some(stream) = &self.stream {
            _ = lock(&stream.many_misses).recv_timeout(FETCH_REST_AFTER);
            let needed = stream.views.pages().nonzero.iter().map(PageSet::bytes).sum();
            if store.cache.make_room(needed, &|_| false) {
                base.complete().or_log("fetch the rest of a base");
            }
        }
        base.read_ahead(&digests_name(MEMORY), &PageRange::new(0, self.memory_pages()).into());
        self.write_plain_copies();
        if base.is_whole() && !store.objects.is_local() {
            self.exchange_profile().or_log("exchange the profile with the bucket");
        }
        collect::tidy(store);
        let Some(Stream { views, vmm, .. }) = &self.stream else { return Ok(()) };
        while !vmm.wait_for_exit(Duration::from_secs(3600)) {}
        let killed = |error| {
            Failure::from(error)
                .during(Step::Serve, format!("serve {}, so its VM was killed", self.name()))
        };
        views.failure().map(killed).map_or(Ok(()), Err)
    }

    pub(super) fn write_plain_copies(&self) {
        let Layers { store, overlay, .. } = &self.layers;
        for &blob in &self.unpacked {
            store.blobs.write_plain(&overlay.blobs[blob]).or_log("make a plain copy of a blob");
        }
    }

    /// A host that has no profile takes the bucket's. One that has learnt another one stores that.
    fn exchange_profile(&self) -> crate::Result<()> {
        let template = self.template()?;
        let failed = |failure: Failure| failure.during(Step::Store, "store the profile");
        match (template.profile(), loading::fetched(&self.layers)) {
            (Ok(profile), _) => loading::publish(&self.layers, &profile).map_err(failed),
            (Err(_), Some(fetched)) => template
                .adopt(fetched.profile(self.layers.base.id).map_err(|it| failed(it.into()))?),
            (Err(_), None) => Ok(()),
        }
    }
}

/// `None` if FUSE is unusable here.
fn open_stream(layers: &Layers, stub: &Stub, pid: u32) -> Result<Option<Stream>> {
    let loading = loading::fetched(layers).map(|index| index.loading).unwrap_or_default();
    let pages = layers.base.pages(loading)?;
    let sizes = layers.overlay.files.iter().map(|file| file.size);
    if !pages.index.files.iter().map(|file| file.size).take(sizes.len()).eq(sizes) {
        return Err(layers.id.damaged("its base has other files").into());
    }
    // The loading set is on its way while FUSE is mounted.
    let early = pages.clone();
    std::thread::Builder::new().spawn(move || early.load()).or_log("fetch the loading set early");
    let mount = match Mount::new(&layers.store.cache.root) {
        Ok(mount) => mount,
        Err(error) => {
            tracing::warn!(
                error = error.with_hint(),
                "FUSE is unusable, so the snapshot is fetched whole"
            );
            return Ok(None);
        }
    };
    let drives = layers.manifest.drives().zip(&stub.drive_times);
    let shared = drives.filter(|(_, time)| time.is_none()).map(|((id, _), _)| id);
    let (missed, many_misses) = sync_channel(1);
    let views = Views::open(&mount, pages, shared, Box::new(move || _ = missed.try_send(())))?;
    views.kill_on_failure(pid)?;
    let vmm = ForeignVmm::open(pid)?;
    Ok(Some(Stream { views, many_misses: many_misses.into(), vmm, _lifeline: Lifeline::to(pid)? }))
}

/// The drive must be as the checkout left it, since the guest's memory holds what it has read of that.
fn open_own_drive(
    stub: &Stub,
    dir: &Path,
    owner: u32,
    name: &str,
    read_only: bool,
    time: Option<i128>,
) -> Result<File> {
    let unusable = |cause: &dyn std::fmt::Display| {
        Failure::bad(format_args!("cannot use the checkout's {name}: {cause}"))
            .advise("check it out again")
    };
    // We may be root, and the directory a jail's, so no link is followed and nobody else's file is opened.
    let handle =
        open_in(&File::open(dir)?, name, OFlags::PATH).map_err(|error| unusable(&error))?;
    let metadata = handle.metadata()?;
    if !metadata.is_file() || metadata.uid() != owner {
        return Err(unusable(&"it is not a file of the checkout's owner"));
    }
    let file = File::options().read(true).write(!read_only).open(path_of(&handle))?;
    // The lock stays with Firecracker's descriptor.
    if !read_only && file.try_lock().is_err() {
        return Err(unusable(&"another VM is using it"));
    }
    if Some(modified_ns(&file.metadata()?)) != time || stub.boot != boot_id()? {
        return Err(unusable(&"it was written, or the host has restarted, since the checkout"));
    }
    Ok(file)
}

impl Cover for Sandbox {
    fn pages(&self) -> &PageSet {
        &self.own.all
    }

    fn anonymous(&self) -> &PageSet {
        &self.own.anonymous
    }

    fn mapped(&self) -> &[(File, Vec<Piece>)] {
        &self.own.mapped
    }

    fn write(&self, write: &WritePages<'_>) -> io::Result<()> {
        let zeros = vec![0; to_usize(16 * PAGE_SIZE)];
        self.own
            .cleared
            .iter()
            .flat_map(|it| it.chunks(16))
            .try_for_each(|pages| write(pages, &zeros))?;
        let written = self.layers.read_own(self.own.unpacked.clone(), write);
        written.map(drop).map_err(|failure| io::Error::other(failure.to_string()))
    }

    fn drives(&self) -> &[(PathBuf, File)] {
        &self.drives
    }
}
