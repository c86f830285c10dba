//! Running Firecracker under its jailer: another user, a chroot, and optionally a cgroup.

use std::ffi::OsStr;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, fchown};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

use quickthaw_sys::{OrLog, path_of};
use rustix::fs::{AtFlags, CWD, linkat};

use crate::{Error, Result, platform};

const CGROUP_ROOT: &str = "/sys/fs/cgroup";
const PARENT_CGROUP: &str = "quickthaw";

pub fn jail_is_requested() -> bool {
    std::env::var_os("QUICKTHAW_JAIL").is_some_and(|setting| !setting.is_empty())
}

#[derive(Clone, Debug)]
pub struct Jail {
    jailer: PathBuf,
    uid: u32,
    gid: u32,
    /// Settings such as `pids.max=64`.
    cgroup: Vec<String>,
}

impl Jail {
    /// Reads `QUICKTHAW_JAIL=UID:GID[,FILE=VALUE]...`. Without it, there is no jail.
    pub fn from_environment() -> Result<Option<Self>> {
        Self::from_setting(&std::env::var_os("QUICKTHAW_JAIL").unwrap_or_default())
    }

    /// Only an empty setting means no jail: a malformed one must not leave a VM without one.
    fn from_setting(setting: &OsStr) -> Result<Option<Self>> {
        if setting.is_empty() {
            return Ok(None);
        }
        let setting = setting.to_string_lossy();
        let mut parts = setting.split(',');
        let owner = parts.next().unwrap_or_default();
        let refuse =
            |reason: String, fix: &str| Err(Error::Unavailable { reason, fix: fix.into() });
        let ids = owner
            .split_once(':')
            .and_then(|(uid, gid)| Some((uid.parse().ok()?, gid.parse().ok()?)));
        let Some((uid @ 1.., gid @ 1..)) = ids else {
            let reason =
                format!("QUICKTHAW_JAIL starts with {owner:?}, not with an unprivileged UID:GID");
            return refuse(reason, "for example, QUICKTHAW_JAIL=64000:64000,pids.max=64");
        };
        if !rustix::process::geteuid().is_root() {
            return refuse("the jailer needs root".into(), "run as root, or unset QUICKTHAW_JAIL");
        }
        let jailer = platform::configured_program(
            "JAILER",
            "jailer",
            "install it from Firecracker's release",
        )?;
        Ok(Some(Self { jailer, uid, gid, cgroup: parts.map(str::to_owned).collect() }))
    }

    /// The directory under `base` that the jailer makes the VM's root.
    pub fn root(firecracker: &Path, base: &Path, id: &str) -> PathBuf {
        base.join(firecracker.file_name().unwrap_or_default()).join(id).join("root")
    }

    /// The jailer replaces itself with Firecracker, so the process id stays the same.
    pub fn command(&self, firecracker: &Path, base: &Path, id: &str) -> Command {
        let unified = Path::new(CGROUP_ROOT).join("cgroup.controllers").exists();
        let mut command = Command::new(&self.jailer);
        command.args(["--id", id, "--uid", &self.uid.to_string(), "--gid", &self.gid.to_string()]);
        command.arg("--exec-file").arg(firecracker).arg("--chroot-base-dir").arg(base);
        if !self.cgroup.is_empty() {
            command.args([
                "--cgroup-version",
                if unified { "2" } else { "1" },
                "--parent-cgroup",
                PARENT_CGROUP,
            ]);
            command.args(self.cgroup.iter().flat_map(|setting| ["--cgroup", setting]));
        }
        command.arg("--");
        command
    }

    /// A hard link keeps the inode, so that jailed clones still share the page cache.
    ///
    /// `mode` says what the jail's group may do with the file. The store's directories stay closed to it.
    pub fn link(&self, file: &fs::File, mode: u32, path: &Path) -> io::Result<()> {
        let metadata = file.metadata()?;
        if metadata.gid() != self.gid || metadata.mode() & 0o777 != mode {
            fchown(file, None, Some(self.gid))?;
            file.set_permissions(fs::Permissions::from_mode(mode))?;
        }
        Ok(linkat(CWD, path_of(file), CWD, path, AtFlags::SYMLINK_FOLLOW)?)
    }

    pub fn hand_over(&self, path: &Path) -> io::Result<()> {
        chown(path, Some(self.uid), Some(self.gid))
    }

    /// The jailer leaves its cgroups behind: in the unified tree, or in one tree per controller.
    pub fn remove_cgroups(id: &str) {
        let controllers = fs::read_dir(CGROUP_ROOT).into_iter().flatten().flatten();
        for tree in controllers.map(|entry| entry.path()).chain([CGROUP_ROOT.into()]) {
            let cgroup = tree.join(PARENT_CGROUP).join(id);
            if cgroup.exists() {
                fs::remove_dir(cgroup).or_log("remove a jail's cgroup");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[test]
    fn only_an_empty_setting_means_no_jail() {
        assert!(Jail::from_setting(OsStr::new("")).unwrap().is_none());
        for setting in [&b",pids.max=64"[..], b":", b"0:0", b"64000:\xff"] {
            let error = Jail::from_setting(OsStr::from_bytes(setting)).unwrap_err();
            assert!(error.to_string().contains("UID:GID"), "{error}");
        }
    }
}
