//! Lets a server write anywhere, as it could in a container. What it writes shares the room of `/tmp`.

use std::ffi::CString;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chroot};
use std::path::{Path, PathBuf};

use rustix::mount::{MountFlags, mount, mount_bind, mount_bind_recursive};

const NEW_ROOT: &str = "/tmp/root";

/// Those of them that are mounted on the root stay as they are.
const MOUNTS: [&str; 7] = ["dev", "proc", "sys", "run", "opt", "var/runtime", "etc/resolv.conf"];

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
    if is_mount(&"var/task") {
        cover("var/task", &root.join("var/task"))?;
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
