//! Decides where a server can write.
//!
//! [`change_root`] puts an overlay on the root, whose changes share the room of `/tmp`. [`confine`]
//! then makes that read-only again, but for scratch places and the paths of the volume. So a write
//! that would be lost without anybody knowing fails.

use std::ffi::CString;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chroot};
use std::path::{Path, PathBuf};

use quickthaw_protocol::Writable;
use rustix::mount::{MountFlags, mount, mount_bind, mount_bind_recursive, mount_remount};

use crate::volume::Volume;

const NEW_ROOT: &str = "/tmp/root";

/// Those of them that are mounted on the root stay as they are.
const MOUNTS: [&str; 6] = ["dev", "proc", "sys", "run", "var/runtime", "etc/resolv.conf"];

/// Those of them that are mounted on the root get an overlay of their own.
const COVERED: [&str; 2] = ["opt", "var/task"];

/// Programs expect to write here, and nobody expects that to last.
const USUAL_SCRATCH: [&str; 7] =
    ["/root/.cache", "/root/.npm", "/var/cache", "/var/lock", "/var/log", "/var/run", "/var/tmp"];

/// After an error, the root is still the old one.
pub fn change_root() -> io::Result<()> {
    let root = Path::new(NEW_ROOT);
    let device = |path: &Path| Some(Path::new("/").join(path).symlink_metadata().ok()?.dev());
    let is_mount =
        |path: &&str| device(path.as_ref()).is_some_and(|it| Some(it) != device("".as_ref()));
    cover("", &new_dir("root")?)?;
    for path in MOUNTS.into_iter().filter(is_mount) {
        mount_bind_recursive(Path::new("/").join(path), root.join(path))?;
    }
    for path in COVERED.into_iter().filter(is_mount) {
        cover(path, &root.join(path))?;
    }
    let tmp = new_dir("tmp")?;
    fs::set_permissions(&tmp, Permissions::from_mode(0o1777))?;
    mount_bind(tmp, root.join("tmp"))?;
    chroot(root)?;
    std::env::set_current_dir("/")
}

fn cover(path: &str, target: &Path) -> io::Result<()> {
    let [upper, work] =
        ["upper", "work"].map(|part| new_dir(&format!("{part}-{}", path.replace('/', "-"))));
    let options =
        format!("lowerdir=/{path},upperdir={},workdir={}", upper?.display(), work?.display());
    Ok(mount("overlay", target, "overlay", MountFlags::NOATIME, &*CString::new(options)?)?)
}

fn new_dir(name: &str) -> io::Result<PathBuf> {
    let path = Path::new("/tmp").join(name);
    fs::create_dir(&path).map(|()| path)
}

/// A directory that stays writable.
struct Place {
    path: PathBuf,
    /// What is at `path` before any place is mounted.
    original: File,
    is_on_volume: bool,
}

impl Place {
    /// A link may lead where the host would have refused the path itself.
    fn open(name: &str, is_on_volume: bool) -> io::Result<Self> {
        let open = || {
            if Path::new(name).is_file() {
                return Err(io::Error::other("it is a file, so name its folder"));
            }
            fs::create_dir_all(name)?;
            let path = fs::canonicalize(name)?;
            let suits = if is_on_volume { Writable::suits_volume } else { Writable::suits_scratch };
            if !suits(&path) {
                return Err(io::Error::other(format!("the system needs {}", path.display())));
            }
            Ok(Self { original: File::open(&path)?, path, is_on_volume })
        };
        open().map_err(|error| io::Error::other(format!("cannot make {name} writable: {error}")))
    }

    fn original(&self) -> PathBuf {
        descriptor_path(&self.original)
    }

    fn mount_scratch(&self) -> io::Result<()> {
        // It may lie within a path of the volume.
        fs::create_dir_all(&self.path)?;
        mount_bind_recursive(self.original(), &self.path)?;
        set_read_only(&self.path, false)
    }

    /// A directory with the server's code gets an overlay, so that the next version's code shows
    /// through. Any other is copied once, and is the volume's alone from then on.
    fn mount_on(&self, volume: &Volume, working_directory: &Path) -> io::Result<()> {
        let has_code = working_directory.starts_with(&self.path);
        let kept = volume.directory(&self.path, &self.original(), !has_code)?;
        fs::create_dir_all(&self.path)?;
        if !has_code {
            return Ok(mount_bind(kept, &self.path)?);
        }
        // No character of a user's path can then be taken for part of the options.
        let upper = File::open(kept)?;
        // Only without these features may the lower directory change from one mount to the next.
        let options = format!(
            "lowerdir={},upperdir={},workdir={},index=off,metacopy=off,redirect_dir=off,xino=off",
            self.original().display(),
            descriptor_path(&upper).display(),
            volume.work_directory()?.display(),
        );
        Ok(mount("overlay", &self.path, "overlay", MountFlags::NOATIME, &*CString::new(options)?)?)
    }
}

fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn set_read_only(mount_point: &Path, is_read_only: bool) -> io::Result<()> {
    let access = if is_read_only { MountFlags::RDONLY } else { MountFlags::empty() };
    Ok(mount_remount(mount_point, MountFlags::BIND | MountFlags::NOATIME | access, "")?)
}

/// Whether the nearest place around `place` is on the volume already. `places` are sorted.
fn is_covered(place: &Place, places: &[Place]) -> bool {
    let is_around =
        |other: &&Place| other.path != place.path && place.path.starts_with(&other.path);
    places.iter().rfind(is_around).is_some_and(|other| other.is_on_volume)
}

/// Returns the volume, if the server has one.
pub fn confine(writable: &Writable, working_directory: &str) -> io::Result<Option<Volume>> {
    let scratch = writable.scratch.iter().map(|path| Place::open(path, false));
    let lasting = writable.volumes.iter().map(|path| Place::open(path, true));
    let mut places = scratch.chain(lasting).collect::<io::Result<Vec<_>>>()?;
    for usual in USUAL_SCRATCH.iter().flat_map(|path| Place::open(path, false)) {
        if !places.iter().any(|place| usual.path.starts_with(&place.path)) {
            places.push(usual);
        }
    }
    places.retain(|place| {
        !Writable::is_temporary(&place.path) || place.path == Path::new("/var/run")
    });
    // Outer ones come first, so that they hide no inner one.
    places.sort_by(|a, b| a.path.cmp(&b.path));

    let root_device = fs::metadata("/")?.dev();
    let covered = COVERED.map(|path| Path::new("/").join(path));
    let is_mount = |path: &PathBuf| {
        path.symlink_metadata().is_ok_and(|it| it.is_dir() && it.dev() != root_device)
    };
    for overlay in covered.into_iter().filter(is_mount).chain(["/".into()]) {
        let is_scratch = |place: &Place| !place.is_on_volume && overlay.starts_with(&place.path);
        set_read_only(&overlay, !places.iter().any(is_scratch))?;
    }

    let unusable = |error| io::Error::other(format!("cannot use the volume: {error}"));
    let volume =
        (!writable.volumes.is_empty()).then(Volume::mount).transpose().map_err(unusable)?;
    let working_directory = fs::canonicalize(working_directory)?;
    for place in places.iter().filter(|place| place.path != Path::new("/")) {
        match volume.as_ref().filter(|_| place.is_on_volume) {
            Some(_) if is_covered(place, &places) => {}
            Some(volume) => place.mount_on(volume, &working_directory).map_err(unusable)?,
            None => place.mount_scratch()?,
        }
    }
    Ok(volume)
}
