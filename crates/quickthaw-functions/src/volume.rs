//! The one guest of a server with a volume, and what else is done with a volume.
//!
//! Everything here first holds the volume, which makes whoever has it pause its guest and let go.
//! [`start`] then resumes the paused server. If that is of another version, it is resumed only to be
//! shut down, so that it can write out what it has in memory. Then, or after a crash, the current
//! version boots from the disk.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use quickthaw_image::volume as archives;
use quickthaw_store::{Config, Error as StoreError, HeldVolume, Name, Registry, Version};
use quickthaw_sys::{Hinted, Observer, OrLog};

use crate::error::{Error, Result};
use crate::instance::Instance;
use crate::request::Event;
use crate::start::{Mode, boot};
use crate::timing::Timing;
use crate::{paused, record};

/// Dropping it is a crash to the server: its disk stays, and its memory goes.
#[derive(Debug)]
pub struct VolumeGuest {
    pub instance: Instance,
    pub version: Arc<Version>,
    /// Declared after the guest, which must end before another may have the disk.
    held: HeldVolume,
}

/// Starts the version that is current once the volume is held, so that no earlier one follows a later.
pub fn start(
    registry: &dyn Registry,
    name: &Name,
    mode: Mode,
    observer: &dyn Observer,
) -> Result<(VolumeGuest, Timing)> {
    let held = registry.volume(name)?.hold(observer)?;
    let version = Arc::new(registry.open(name, None)?);
    let manifest = &version.manifest;
    if !manifest.has_volume() {
        return Err(StoreError::NoVolume(name.clone()).into());
    }
    if let Some((mut instance, timing)) = resume(&held, observer)? {
        // A number is given out again after its function has been deleted.
        let paused = instance.manifest();
        let is_current =
            (paused.version, paused.created_unix) == (manifest.version, manifest.created_unix);
        if is_current && mode != Mode::Boot {
            return Ok((VolumeGuest { instance, version, held }, timing));
        }
        instance.shut_down(observer);
    }
    held.remove_memory()?;
    // Also at its present size, since the disk of a store that was copied may have holes.
    let mib = held.volume().size_mib()?.max(manifest.config.volume_mib.unwrap_or(0).into());
    if let Err(error) = held.grow(mib) {
        observer.warn(&format!("the volume stays as it is: {}", error.with_hint()));
    }
    let (instance, timing) = boot(&version, Some(held.open_disk()?), observer)?;
    Ok((VolumeGuest { instance, version, held }, timing))
}

/// `None` if there is only the disk. An error that may pass leaves the paused server as it is.
fn resume(held: &HeldVolume, observer: &dyn Observer) -> Result<Option<(Instance, Timing)>> {
    let began = Instant::now();
    let attempt = || held.paused()?.map(|paused| paused::resume(&paused, held, began)).transpose();
    attempt().or_else(|error| {
        let is_lost = match &error {
            Error::Store(StoreError::Stored(error)) => error.is_damage(),
            Error::Incompatible { .. } => true,
            _ => matches!(held.paused(), Ok(None)),
        };
        if !is_lost {
            return Err(error);
        }
        let cause = quickthaw_sys::explain(&error);
        observer
            .warn(&format!("the paused server's memory is lost, and its disk is kept: {cause}"));
        Ok(None)
    })
}

impl VolumeGuest {
    /// Whether another thread or process waits for the volume.
    pub fn is_wanted(&self) -> bool {
        self.held.is_wanted()
    }

    /// Saves the guest for its next start, or shuts it down if that fails. What a clone touches for
    /// `request` and for the samples is loaded ahead then, unless the caller `is_in_a_hurry`.
    pub fn pause(
        self,
        request: Option<Event>,
        is_in_a_hurry: &(dyn Fn() -> bool + Sync),
        observer: &dyn Observer,
    ) {
        if !self.instance.is_usable() {
            return self.shut_down(observer);
        }
        let Self { mut instance, version, held } = self;
        match paused::save(&mut instance, &version, &held, observer) {
            Ok(saved) => {
                drop(instance);
                let samples = record::samples(&version).or_log("read the samples");
                let events: Vec<_> =
                    request.into_iter().chain(samples.into_iter().flatten()).collect();
                let is_wanted = || is_in_a_hurry() || held.is_wanted();
                saved.learn(&events, &held, &is_wanted).or_log("learn a paused server's profile");
            }
            Err(error) => {
                observer.warn(&format!(
                    "the server cannot be paused, so it is shut down: {}",
                    error.with_hint()
                ));
                // The guest must not run while its snapshot might still be resumed.
                if held.remove_memory().or_log("remove an unfinished snapshot").is_some() {
                    instance.resume().or_log("let the server go on");
                }
                Self { instance, version, held }.shut_down(observer);
            }
        }
    }

    /// Its next start is from the disk.
    pub fn shut_down(self, observer: &dyn Observer) {
        let Self { mut instance, held, .. } = self;
        instance.shut_down(observer);
        drop(instance);
        held.remove_memory().or_log("remove the snapshot that a server was resumed from");
    }
}

/// Holds the volume with nothing left in its server's memory.
fn hold_shut_down(
    registry: &dyn Registry,
    name: &Name,
    observer: &dyn Observer,
) -> Result<HeldVolume> {
    let held = registry.volume(name)?.hold(observer)?;
    if let Some((mut instance, _)) = resume(&held, observer)? {
        observer.step("Shutting the paused server down");
        instance.shut_down(observer);
    }
    held.remove_memory()?;
    Ok(held)
}

/// Deletes a function. Its server is shut down, and its volume stays unless it goes `with_volume`.
/// Returns whether a volume is left.
pub fn delete_function(
    registry: &dyn Registry,
    name: &Name,
    with_volume: bool,
    observer: &dyn Observer,
) -> Result<bool> {
    registry.delete(name)?;
    let has_volume = registry.volume(name).map_or(Ok(false), |volume| volume.exists())?;
    if has_volume && with_volume {
        delete(registry, name, observer)?;
    } else if has_volume && let Err(error) = hold_shut_down(registry, name, observer) {
        observer.warn(&format!("its server stays paused: {}", error.with_hint()));
    }
    Ok(has_volume && !with_volume)
}

pub fn delete(registry: &dyn Registry, name: &Name, observer: &dyn Observer) -> Result<()> {
    let check_unused = || match registry.manifest(name, None) {
        Ok(current) if current.has_volume() => Err(StoreError::VolumeDeployed(name.clone())),
        Ok(_) | Err(StoreError::NotFound(_)) => Ok(()),
        Err(error) => Err(error),
    };
    check_unused()?;
    let held = registry.volume(name)?.hold(observer)?;
    check_unused()?;
    Ok(held.delete()?)
}

pub fn grow(registry: &dyn Registry, name: &Name, mib: u32, observer: &dyn Observer) -> Result<()> {
    check_size(mib)?;
    let size_mib = registry.volume(name)?.size_mib()?;
    match u64::from(mib).cmp(&size_mib) {
        std::cmp::Ordering::Less => Err(StoreError::VolumeShrinks(name.clone(), size_mib).into()),
        std::cmp::Ordering::Equal => Ok(()),
        std::cmp::Ordering::Greater => {
            Ok(hold_shut_down(registry, name, observer)?.grow(mib.into())?)
        }
    }
}

fn check_size(mib: u32) -> Result<()> {
    let range = Config::VOLUME_MIB;
    let what = "volume's size in MiB";
    let is_in_range = range.contains(&mib);
    is_in_range
        .then_some(())
        .ok_or(quickthaw_store::InvalidConfig::OutOfRange { what, value: mib, range }.into())
}

/// Writes a backup, or with `as_files` a tar of the files. The server stays paused until that is done.
pub fn export(
    registry: &dyn Registry,
    name: &Name,
    as_files: bool,
    output: impl Write,
    observer: &dyn Observer,
) -> Result<()> {
    let held = registry.volume(name)?.hold(observer)?;
    let write = if as_files { archives::write_files } else { archives::write_backup };
    Ok(write(&held.disk_path(), output)?)
}

/// How an archive becomes a volume.
#[derive(Clone, Debug, Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Import {
    /// The directory in the guest that the files of a tar go to. Without one, that is the root.
    pub to: Option<String>,
    /// For a tar's files. Without one, the volume keeps its size. A backup has its own.
    pub size_mib: Option<u32>,
    /// A volume that exists loses all that it holds.
    pub replace: bool,
}

pub fn import(
    registry: &dyn Registry,
    name: &Name,
    archive: File,
    Import { to, size_mib, replace }: &Import,
    observer: &dyn Observer,
) -> Result<()> {
    size_mib.map(check_size).transpose()?;
    let volume = registry.volume(name)?;
    let may_write = || match volume.exists()? && !replace {
        true => Err(StoreError::VolumeExists(name.clone())),
        false => Ok(()),
    };
    may_write()?;
    let held = volume.hold_or_reserve(observer)?;
    may_write()?;
    let present_mib = volume.exists()?.then(|| volume.size_mib()).transpose()?;
    let mib = size_mib.map(u64::from).or(present_mib).unwrap_or(Config::DEFAULT_VOLUME_MIB.into());
    let target = Path::new(to.as_deref().unwrap_or("/"));
    Ok(held
        .replace_disk(|disk, scratch| archives::read(archive, target, mib << 20, disk, scratch))?)
}
