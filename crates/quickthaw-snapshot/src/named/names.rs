//! The public face of named snapshots.

use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use quickthaw_restore::MEMORY;
use quickthaw_sys::{OrLog, locate_home, path_of};
use serde::Serialize;

use super::failure::{self, Failure};
use super::import::Files;
use super::layers::Layers;
use super::leases::{Lease, Parent, Stub};
use super::listing::{Named, Saved};
use super::manifest::{Drive, MEMORY_FILE, STATE_FILE};
use super::store::Store;
use super::{capture, checkout, collect, import, listing};
use crate::{ErrorKind, FaultMode, Result, Served, Snapshot, Step};

/// Snapshots under names, in Quickthaw's home or in the bucket that `QUICKTHAW_STORE` names.
///
/// ```no_run
/// # fn main() -> Result<(), quickthaw_snapshot::Error> {
/// let names = quickthaw_snapshot::Names::open()?;
/// names.save("sandbox-7", "api.sock")?;
/// // Later, and on any host. Load `next/state` and `next/memory` under an `Attachment`.
/// names.checkout("sandbox-7", "next")?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Names {
    pub(super) store: Store,
    replaces: bool,
    any_cpu: bool,
}

/// What [`Names::collect`] has removed.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Freed {
    /// How many files, or objects in the bucket.
    pub objects: usize,
    /// Their size.
    pub bytes: u64,
}

/// Adds "cannot `action` `name`". The name is escaped, since it may be any text.
fn about<T>(step: Step, action: &str, name: &str, result: failure::Result<T>) -> Result<T> {
    let shown = || name.chars().take(140).flat_map(char::escape_debug).collect::<String>();
    result.map_err(|failure| failure.during(step, format_args!("{action} {}", shown())))
}

impl Names {
    /// Opens the store that the environment names.
    ///
    /// # Errors
    /// If a variable is wrong, or the home cannot be used.
    pub fn open() -> Result<Self> {
        Self::of(locate_home().map_err(Into::into).and_then(|home| Store::open(&home)))
    }

    /// The same, but it returns `None` instead of making a folder in which nothing was ever saved.
    ///
    /// # Errors
    /// As for [`open`](Self::open).
    pub fn open_if_used() -> Result<Option<Self>> {
        Store::is_used().then(Self::open).transpose()
    }

    /// Opens the names in `home`, whatever `QUICKTHAW_HOME` and `QUICKTHAW_STORE` are.
    ///
    /// # Errors
    /// If that folder cannot be made, or another user may write to it.
    pub fn in_folder(home: impl AsRef<Path>) -> Result<Self> {
        Self::of(Store::in_folder(home.as_ref()))
    }

    pub(super) fn of(store: failure::Result<Store>) -> Result<Self> {
        let store =
            store.map_err(|failure| failure.during(Step::Open, "open the named snapshots"))?;
        Ok(Self { store, replaces: false, any_cpu: false })
    }

    /// Lets a save replace any snapshot of the same name, and not only its own ancestor.
    #[must_use]
    pub fn replacing(self, replaces: bool) -> Self {
        Self { replaces, ..self }
    }

    /// Lets a snapshot be restored although this CPU lacks something of the one that it was saved on.
    #[must_use]
    pub fn on_any_cpu(self, any_cpu: bool) -> Self {
        Self { any_cpu, ..self }
    }

    /// Whether `memory` is the file of a checkout, which [`Snapshot::open`] would refuse.
    pub fn is_checkout(memory: impl AsRef<Path>) -> bool {
        Stub::at(memory.as_ref()).is_some()
    }

    /// Pauses the VM behind `api_socket`, saves it with its drives, and leaves it paused.
    ///
    /// It returns once the snapshot would survive a power cut, or with a bucket the loss of this host.
    ///
    /// # Errors
    /// [`ErrorKind::NameTaken`] if the name is that of a snapshot which this VM neither comes from nor
    /// has saved. After any error the VM can be resumed, or saved again.
    pub fn save(&self, name: &str, api_socket: impl AsRef<Path>) -> Result<Saved> {
        let entry = capture::save(&self.store, name, api_socket.as_ref(), self.replaces);
        Ok(Saved::of(name, about(Step::Save, "save", name, entry)?))
    }

    /// Saves a snapshot that Firecracker has written. The files are only read.
    ///
    /// # Errors
    /// [`ErrorKind::NameTaken`] if the name exists and is not the parent's, and
    /// [`ErrorKind::BadSnapshot`] if the files can be told not to fit each other or the parent.
    pub fn save_files(&self, name: &str, files: &Files) -> Result<Saved> {
        let entry =
            about(Step::Save, "save", name, import::save(&self.store, name, files, self.replaces))?;
        collect::tidy(&self.store);
        Ok(Saved::of(name, entry))
    }

    /// Writes `state`, `memory` and each writable drive into `dir`, for one Firecracker with the `File`
    /// back end under an [`Attachment`](crate::Attachment). Without one, the load fails.
    ///
    /// # Errors
    /// [`ErrorKind::NoSuchName`], [`ErrorKind::OtherCpu`], or [`ErrorKind::BadSnapshot`] for damage.
    pub fn checkout(&self, name: &str, dir: impl AsRef<Path>) -> Result<Vec<Drive>> {
        let drives = checkout::checkout(&self.store, name, dir.as_ref(), self.any_cpu);
        about(Step::Checkout, "check out", name, drives)
    }

    /// Writes `state`, `memory` and each drive into `dir`, whole, for a stock Firecracker.
    ///
    /// # Errors
    /// [`ErrorKind::NoSuchName`], or [`ErrorKind::BadSnapshot`] for damage.
    pub fn export(&self, name: &str, dir: impl AsRef<Path>) -> Result<Vec<Drive>> {
        about(Step::Checkout, "export", name, checkout::export(&self.store, name, dir.as_ref()))
    }

    /// Makes the snapshot's memory one file, from which VMs with the `Uffd` back end can be served.
    ///
    /// # Errors
    /// As for [`checkout`](Self::checkout), or if the snapshot has a writable drive.
    pub fn to_serve(&self, name: &str) -> Result<ServedName> {
        let store = &self.store;
        let open = || {
            let entry = store.entry(name)?;
            let layers = checkout::open(store, &entry)?;
            if !self.any_cpu {
                checkout::check_cpu(&layers)?;
            }
            if layers.manifest.drives.iter().any(|drive| !drive.read_only) {
                let message = "it has a writable drive, which a fault handler cannot give to a VM";
                return Err(Failure::new(ErrorKind::Other, message)
                    .advise("use `checkout` and `exec`, or `export`"));
            }
            layers.base.complete()?;
            let mut paths = [STATE_FILE, MEMORY_FILE].map(|file| layers.base.path(file));
            let files = [store.scratch_file()?, store.scratch_file()?];
            if !layers.is_unchanged(MEMORY) {
                files[0].write_all_at(&layers.manifest.state, 0)?;
                layers.write_whole(MEMORY, &files[1])?;
                paths = files.each_ref().map(path_of);
            }
            Ok((
                Parent { overlay: entry.overlay, name: name.into(), generation: entry.generation },
                layers,
                paths,
                files,
            ))
        };
        let (parent, layers, [state, memory], _files) = about(Step::Open, "serve", name, open())?;
        let snapshot = Snapshot::open(state, memory)?;
        let snapshot =
            if layers.is_unchanged(MEMORY) { snapshot } else { snapshot.without_paths()? };
        Ok(ServedName { snapshot, parent, layers: Arc::new(layers) })
    }

    /// All names, in order. One that is damaged is listed with its [`error`](Named::error).
    ///
    /// # Errors
    /// If the store cannot be listed.
    pub fn list(&self) -> Result<Vec<Named>> {
        about(Step::Collect, "list", "the names", listing::list(&self.store))
    }

    /// One name. Its sizes depend on all others, so this takes as long as [`list`](Self::list).
    ///
    /// # Errors
    /// [`ErrorKind::NoSuchName`], or [`ErrorKind::BadSnapshot`] for damage.
    pub fn inspect(&self, name: &str) -> Result<Named> {
        let find = || {
            self.store.entry(name)?;
            let named = listing::list(&self.store)?.into_iter().find(|it| it.saved.name == name);
            let named =
                named.ok_or_else(|| Failure::new(ErrorKind::NoSuchName, "it was just deleted"))?;
            named.error.clone().map_or(Ok(named), |error| Err(Failure::bad(error)))
        };
        about(Step::Open, "inspect", name, find())
    }

    /// Deletes a name. Its children, its checkouts and its running VMs are not harmed.
    ///
    /// # Errors
    /// [`ErrorKind::NoSuchName`], or if the store fails.
    pub fn delete(&self, name: &str) -> Result<()> {
        about(Step::Collect, "delete", name, collect::delete(&self.store, name))
    }

    /// Removes the pages that nothing needs. In a bucket, those of a snapshot that was deleted or
    /// replaced less than `grace` ago stay. A folder is collected without this call.
    ///
    /// # Errors
    /// If the store fails, or a name is damaged. Nothing that is needed is removed then.
    pub fn collect(&self, grace: Duration) -> Result<Freed> {
        let collected =
            about(Step::Collect, "collect", "garbage", collect::collect(&self.store, grace))?;
        Ok(Freed { objects: collected.removed, bytes: collected.removed_bytes })
    }
}

/// A named snapshot from [`Names::to_serve`].
#[derive(Clone, Debug)]
pub struct ServedName {
    snapshot: Snapshot,
    parent: Parent,
    layers: Arc<Layers>,
}

impl ServedName {
    /// Does what [`Snapshot::serve_faults`] does. A save of the VM then stores only what has changed.
    ///
    /// # Errors
    /// As for that.
    pub fn serve_faults(&self, connection: &UnixStream, mode: FaultMode) -> Result<Served> {
        let take = |peer: rustix::net::UCred| {
            let pid = peer.pid.as_raw_pid().cast_unsigned();
            Lease::of_restored(self.parent.clone(), pid, &[], Vec::new()).take(&self.layers.store)
        };
        let peer = rustix::net::sockopt::socket_peercred(connection);
        peer.map_err(Into::into).and_then(take).or_log("note what a VM was restored from");
        self.snapshot.serve_faults(connection, mode)
    }
}
