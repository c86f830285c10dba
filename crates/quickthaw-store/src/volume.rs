//! A server's lasting disk, and its memory while it is paused.
//!
//! ```text
//! volumes/NAME/      whoever has the lock on this directory holds the volume
//!   queue            whoever waits for that has the lock on this file
//!   disk.img         ext4
//!   paused/          a snapshot of the one guest, laid out like a version
//!   paused.json      says that the snapshot and the disk are of one instant
//!   draft/           what is being written
//! ```
//!
//! Memory that is older than the disk would destroy the file system, since the guest's kernel caches
//! it. So `paused.json` is written last, once the stopped guest's memory and disk are both durable.
//! And its removal is durable before any guest runs. A crash at any other moment leaves only the disk.

use std::fs::{File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quickthaw_prefetch::identity::Stamp;
use quickthaw_prefetch::seals::Seals;
use quickthaw_restore::Recording;
use quickthaw_sys::{Lease, Observer, OrLog, create_private_dir, remove_unfinished, stored};
use quickthaw_vm::SnapshotFiles;
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::draft;
use crate::error::{Error, Result};
use crate::home::Home;
use crate::lease::is_at;
use crate::manifest::{DERIVED, Manifest};
use crate::name::Name;
use crate::version::Version;

const QUEUE: &str = "queue";
const DISK: &str = "disk.img";
const PAUSED: &str = "paused";
const PAUSE_RECORD: &str = "paused.json";
const DRAFT: &str = "draft";

const FORMAT: u32 = 1;

/// More than a holder takes for its longest request and a shutdown.
const PATIENCE: Duration = Duration::from_secs(1200);
const RETRY_PAUSE: Duration = Duration::from_millis(10);

#[derive(Debug, Serialize, Deserialize)]
struct PauseRecord {
    format: u32,
    /// This also tells if the disk was changed by hand, or put back from a backup.
    disk: Stamp,
}

#[derive(Clone, Debug)]
pub struct Volume {
    home: Home,
    name: Name,
    dir: PathBuf,
}

/// The JSON field names are public.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VolumeSummary {
    pub name: Name,
    pub size_mib: u64,
    /// The disk space of its server's memory and state, if that is paused.
    pub paused_bytes: Option<u64>,
}

/// The sole right to a volume, among all processes and threads.
#[derive(Debug)]
pub struct HeldVolume {
    volume: Volume,
    queue: File,
    lock: File,
}

impl Volume {
    pub(crate) fn new(home: &Home, name: &Name) -> Self {
        Self { home: home.clone(), name: name.clone(), dir: home.volumes().join(name.as_str()) }
    }

    pub fn exists(&self) -> io::Result<bool> {
        self.dir.join(DISK).try_exists()
    }

    pub fn size_mib(&self) -> Result<u64> {
        match fs_err::metadata(self.dir.join(DISK)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Err(Error::NoVolume(self.name.clone()))
            }
            metadata => Ok(metadata?.len() >> 20),
        }
    }

    pub fn summary(&self) -> Result<VolumeSummary> {
        let paused_bytes = self.dir.join(PAUSE_RECORD).try_exists()?.then(|| {
            let files = walkdir::WalkDir::new(self.dir.join(PAUSED)).into_iter().flatten();
            // The images are those of a version too.
            let own = files.flat_map(|file| file.metadata()).filter(|it| it.nlink() == 1);
            own.map(|metadata| metadata.blocks() * 512).sum()
        });
        Ok(VolumeSummary { name: self.name.clone(), size_mib: self.size_mib()?, paused_bytes })
    }

    /// Waits until the present holder has let go, which a daemon does after a pause of its server.
    pub fn hold(&self, observer: &dyn Observer) -> Result<HeldVolume> {
        self.size_mib()?;
        let held = self.hold_or_reserve(observer)?;
        self.size_mib().map(|_| held)
    }

    /// Like [`Self::hold`], also for a volume that is yet to be made.
    pub fn hold_or_reserve(&self, observer: &dyn Observer) -> Result<HeldVolume> {
        let deadline = Instant::now() + PATIENCE;
        let mut has_waited = false;
        let mut wait_until = |is_free: &dyn Fn() -> io::Result<bool>| {
            while !is_free()? {
                if !std::mem::replace(&mut has_waited, true) {
                    observer.step("Waiting for the volume, which is in use");
                }
                if Instant::now() >= deadline {
                    return Err(Error::VolumeBusy(self.name.clone()));
                }
                std::thread::sleep(RETRY_PAUSE);
            }
            Ok(())
        };
        loop {
            create_private_dir(&self.dir)?;
            let lock = fs_err::File::open(&self.dir)?.into_file();
            let queue =
                fs_err::OpenOptions::new().append(true).create(true).open(self.dir.join(QUEUE));
            let queue = queue?.into_file();
            // A holder that has just let go must queue too, so it cannot pass the one who waits.
            wait_until(&|| try_lock(&queue))?;
            wait_until(&|| try_lock(&lock))?;
            queue.unlock()?;
            // The last holder may have deleted the volume.
            if self.dir.try_exists()? && is_at(&lock, &self.dir)? {
                wait_until(&|| self.has_no_vmm())?;
                return Ok(HeldVolume { volume: self.clone(), queue, lock });
            }
        }
    }

    /// The VMM of a holder that was killed outlives its locks by a moment, and may still write.
    fn has_no_vmm(&self) -> io::Result<bool> {
        let disk = match File::open(self.dir.join(DISK)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(true),
            disk => disk?,
        };
        // A VMM inherits the lock of `open_disk`, unless the jailer has closed its descriptors. A
        // lease sees that one too, but not every host has leases.
        let has_writer = Lease::has_writer(&disk).or_log("look for the volume's last VMM");
        Ok(has_writer != Some(true) && try_lock(&disk)? && disk.unlock().is_ok())
    }
}

fn try_lock(file: &File) -> io::Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn remove_dir(path: &Path) -> io::Result<()> {
    match fs_err::remove_dir_all(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

/// Takes all the room of a disk at once, so that a host that fills up later fails no guest's write.
fn allocate(disk: &File, bytes: u64) -> Result<()> {
    let no_room =
        |source: Errno| Error::NoRoomForVolume { mib: bytes >> 20, source: source.into() };
    let metadata = disk.metadata()?;
    // A try would fill the host's disk for a moment, and fail the writes of others.
    let host = rustix::fs::fstatvfs(disk).map_err(io::Error::from)?;
    if bytes.saturating_sub(metadata.blocks() * 512) > host.f_bavail * host.f_frsize {
        return Err(no_room(Errno::NOSPC));
    }
    match fallocate(disk, FallocateFlags::KEEP_SIZE, 0, bytes) {
        Ok(()) | Err(Errno::OPNOTSUPP) => Ok(disk.set_len(bytes).and_then(|()| disk.sync_all())?),
        Err(error) => {
            disk.set_len(metadata.len()).or_log("give back what was allocated");
            Err(no_room(error))
        }
    }
}

impl HeldVolume {
    fn path(&self, name: &str) -> PathBuf {
        self.volume.dir.join(name)
    }

    pub fn volume(&self) -> &Volume {
        &self.volume
    }

    /// For reading. A paused server has synced all its files.
    pub fn disk_path(&self) -> PathBuf {
        self.path(DISK)
    }

    /// Of the snapshot that was saved last. It stays until the next pause or boot.
    pub fn profile_path(&self) -> PathBuf {
        self.path(PAUSED).join(DERIVED).join(Recording::Exact.file_name())
    }

    /// Whether someone waits for the volume.
    pub fn is_wanted(&self) -> bool {
        let is_free =
            try_lock(&self.queue).and_then(|is_free| self.queue.unlock().map(|()| is_free));
        is_free.or_log("look who waits for a volume") == Some(false)
    }

    /// For a VMM. Call [`Self::forget_memory`] before its guest runs.
    pub fn open_disk(&self) -> io::Result<Arc<File>> {
        let disk =
            fs_err::OpenOptions::new().read(true).write(true).open(self.path(DISK))?.into_file();
        disk.lock_shared()?;
        Ok(Arc::new(disk))
    }

    /// The server's snapshot, if it may be resumed.
    pub fn paused(&self) -> Result<Option<Version>> {
        let path = self.path(PAUSE_RECORD);
        let Some(record) = stored::read_json::<PauseRecord>(&path, FORMAT)? else {
            return Ok(None);
        };
        if record.disk != Stamp::read(fs_err::File::open(self.path(DISK))?.file())? {
            return Err(stored::Error::damaged(path, "the disk has changed since the pause").into());
        }
        Version::paused(&self.volume.home, &self.volume.name, self.path(PAUSED)).map(Some)
    }

    /// From now on the snapshot is never resumed again, whatever crashes. Its files stay.
    pub fn forget_memory(&self) -> io::Result<()> {
        match fs_err::remove_file(self.path(PAUSE_RECORD)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            // Also if it is gone, since whoever removed it may have died before this call.
            _ => self.lock.sync_all(),
        }
    }

    /// Leaves only the disk.
    pub fn remove_memory(&self) -> io::Result<()> {
        self.forget_memory()?;
        remove_unfinished(&self.volume.dir)?;
        [PAUSED, DRAFT].iter().try_for_each(|name| remove_dir(&self.path(name)))
    }

    fn new_draft(&self) -> io::Result<PathBuf> {
        let draft = self.path(DRAFT);
        remove_dir(&draft)?;
        create_private_dir(&draft).map(|()| draft)
    }

    /// Stores what `save` writes, which must stop a guest of `version` for good. `manifest` is that
    /// guest's. After an error, call [`Self::remove_memory`] before the guest goes on.
    pub fn pause<E: From<Error>>(
        &self,
        version: &Version,
        manifest: &Manifest,
        save: impl FnOnce(&SnapshotFiles) -> std::result::Result<(), E>,
    ) -> std::result::Result<Version, E> {
        let begin = || {
            // The running guest has these files open, if it needs them.
            self.remove_memory()?;
            let mut seals = Seals::empty(&self.new_draft()?);
            // With its own links, the snapshot can be shut down after its version is gone.
            let source = version.seals()?;
            manifest.drives.iter().try_for_each(|name| seals.link(&source, name))?;
            Result::Ok((draft::create_snapshot_files(&seals)?, seals))
        };
        let (files, mut seals) = begin()?;
        save(&files)?;
        let mut finish = || {
            draft::seal(&mut seals, manifest, true)?;
            let disk = fs_err::File::open(self.path(DISK))?;
            disk.sync_all()?;
            fs_err::rename(self.path(DRAFT), self.path(PAUSED))?;
            self.lock.sync_all()?;
            let record = PauseRecord { format: FORMAT, disk: Stamp::read(disk.file())? };
            stored::write_json(&self.path(PAUSE_RECORD), &record)?;
            Version::paused(&self.volume.home, &self.volume.name, self.path(PAUSED))
        };
        Ok(finish()?)
    }

    /// Gives the volume the disk that `write` makes at its first path, in one step. The second is
    /// free for its use. After an error the volume is as it was.
    pub fn replace_disk(
        &self,
        write: impl FnOnce(&Path, &Path) -> quickthaw_image::Result<()>,
    ) -> Result<()> {
        let replace = || {
            let draft = self.new_draft()?;
            let path = draft.join(DISK);
            write(&path, &draft.join("scratch"))?;
            fs_err::set_permissions(&path, Permissions::from_mode(0o600))?;
            let disk = fs_err::OpenOptions::new().write(true).open(&path)?.into_file();
            allocate(&disk, disk.metadata()?.len())?;
            self.forget_memory()?;
            fs_err::rename(path, self.path(DISK))?;
            for dir in self.volume.dir.ancestors().take(3) {
                fs_err::File::open(dir)?.sync_all()?;
            }
            Ok(self.remove_memory()?)
        };
        replace().inspect_err(|_| _ = remove_dir(&self.path(DRAFT)).or_log("remove a disk's draft"))
    }

    /// The next guest fits the file system to the disk. A paused one is lost, so shut it down first.
    pub fn grow(&self, mib: u64) -> Result<()> {
        let size_mib = self.volume.size_mib()?;
        if mib < size_mib {
            return Err(Error::VolumeShrinks(self.volume.name.clone(), size_mib));
        }
        self.remove_memory()?;
        allocate(&*self.open_disk()?, mib << 20)
    }

    pub fn delete(self) -> Result<()> {
        self.forget_memory()?;
        Ok(remove_dir(&self.volume.dir)?)
    }
}

impl Drop for HeldVolume {
    fn drop(&mut self) {
        // A child that is between `fork` and `exec` shares the descriptor, and would keep the lock.
        self.lock.unlock().or_log("let go of a volume");
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use quickthaw_formats::{assert_whole, path};

    use super::*;

    fn volume(home: &Path) -> Volume {
        let volume = Volume::new(&Home::new(home), &"a".parse().unwrap());
        let held = volume.hold_or_reserve(&()).unwrap();
        held.replace_disk(|disk, _| Ok(std::fs::write(disk, vec![1; 1 << 20])?)).unwrap();
        volume
    }

    /// With the snapshot of a guest that has no drives.
    fn pause(held: &HeldVolume, outcome: Result<()>) -> Result<Version> {
        let sample = serde_json::from_slice(&quickthaw_formats::bytes("v1/manifest")).unwrap();
        let manifest = Manifest { drives: Vec::new(), ..sample };
        let Volume { home, name, .. } = held.volume();
        let dir = tempfile::tempdir().unwrap();
        draft::seal(&mut Seals::empty(dir.path()), &manifest, false).unwrap();
        let version = Version::paused(home, name, dir.path().into()).unwrap();
        held.pause(&version, &manifest, |_| outcome)
    }

    #[test]
    fn version_1_opens() {
        assert_whole("v1/paused", stored::read_json::<PauseRecord>(&path("v1/paused"), FORMAT));
    }

    #[test]
    fn memory_is_resumed_once_and_only_with_the_disk_of_its_pause() {
        let home = tempfile::tempdir().unwrap();
        let held = volume(home.path()).hold(&()).unwrap();
        let changes: [fn(&HeldVolume); 5] = [
            |held| held.forget_memory().unwrap(),
            |held| held.grow(2).unwrap(),
            |held| held.replace_disk(|disk, _| Ok(std::fs::write(disk, "new")?)).unwrap(),
            |held| drop(pause(held, Err(Error::VolumeInFleet)).unwrap_err()),
            |held| (&*held.open_disk().unwrap()).write_all(b"by hand").unwrap(),
        ];
        for change in changes {
            pause(&held, Ok(())).unwrap();
            assert!(held.paused().unwrap().is_some());
            change(&held);
            assert!(!matches!(held.paused(), Ok(Some(_))));
        }
    }

    #[test]
    fn a_disk_that_cannot_be_written_or_allocated_leaves_the_volume_as_it_was() {
        let home = tempfile::tempdir().unwrap();
        let held = volume(home.path()).hold(&()).unwrap();
        pause(&held, Ok(())).unwrap();
        assert!(held.replace_disk(|_, _| Err(io::Error::other("failed").into())).is_err());
        let huge = held.replace_disk(|disk, _| Ok(File::create(disk)?.set_len(15 << 40)?));
        assert!(matches!(huge, Err(Error::NoRoomForVolume { .. })), "{huge:?}");
        assert!(matches!(held.grow(0), Err(Error::VolumeShrinks(_, 1))));
        assert!(held.paused().unwrap().is_some() && !held.path(DRAFT).exists());
    }

    #[test]
    fn the_next_holder_is_heard_and_waits_for_the_last_ones_vmm() {
        let home = tempfile::tempdir().unwrap();
        let volume = volume(home.path());
        let inherited = |held: &HeldVolume| held.open_disk().unwrap();
        let jailed = |held: &HeldVolume| {
            Arc::new(File::options().write(true).open(held.disk_path()).unwrap())
        };
        for open in [inherited, jailed] {
            let held = volume.hold(&()).unwrap();
            let vmm = open(&held);
            assert!(!held.is_wanted());
            std::thread::scope(|scope| {
                let next = scope.spawn(|| volume.hold(&()).unwrap());
                while !held.is_wanted() {
                    std::thread::sleep(RETRY_PAUSE);
                }
                drop(held);
                std::thread::sleep(RETRY_PAUSE * 10);
                assert!(!next.is_finished());
                drop(vmm);
            });
        }
    }
}
