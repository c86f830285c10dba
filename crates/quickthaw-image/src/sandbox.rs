//! Confines a program to the files that it needs, with Landlock.
//!
//! Landlock needs no privilege and no user namespace, so it also works in a container and in a
//! systemd unit with `DynamicUser`.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use landlock::{
    ABI, Access, AccessFs, AccessNet, BitFlags, CompatLevel, Compatible, PathBeneath, Ruleset,
    RulesetAttr, RulesetCreated, RulesetCreatedAttr, make_bitflags,
};
use quickthaw_sys::{Hint, Hinted};
use rustix::fs::{Mode, OFlags};

use crate::error::{Result, if_accessible};

/// The rights that are asked for. An older kernel enforces those that it knows, and all know reading.
const RIGHTS: ABI = ABI::V5;

const WRITE: BitFlags<AccessFs> = make_bitflags!(AccessFs::{
    ReadFile | ReadDir | WriteFile | Truncate | MakeReg | MakeDir | RemoveFile | RemoveDir | Refer
});

/// Where the host's dynamic loader looks.
pub const HOST_LIBRARIES: [&str; 8] = [
    "/etc/ld.so.cache",
    "/lib",
    "/lib64",
    "/usr/lib",
    "/usr/lib64",
    "/usr/local/lib",
    "/nix/store",
    "/gnu/store",
];

/// What name lookups read.
const RESOLVER_FILES: [&str; 5] =
    ["/etc/gai.conf", "/etc/host.conf", "/etc/hosts", "/etc/nsswitch.conf", "/etc/resolv.conf"];

#[derive(Debug, thiserror::Error)]
#[error("Landlock is not available, so only their checked input keeps build tools from host files")]
pub struct NoLandlock;

impl Hinted for NoLandlock {
    fn hint(&self) -> Option<Hint> {
        Some(Hint::new(
            "use Linux 5.13 or later, with landlock among the modules in its lsm= parameter",
        ))
    }
}

/// Whether this host can confine the programs that build images. Without that, builds still work.
pub fn check_confinement() -> std::result::Result<(), NoLandlock> {
    let required = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
    required.handle_access(AccessFs::from_all(ABI::V1)).map(drop).map_err(|_| NoLandlock)
}

/// What a program may reach. A directory stands for all that is beneath it, and an absent path is skipped.
#[derive(Debug, Default)]
pub struct Sandbox {
    readable: Vec<PathBuf>,
    writable: Vec<PathBuf>,
    has_network: bool,
    makes_links: bool,
}

impl Sandbox {
    pub fn allow_reading(&mut self, paths: impl IntoIterator<Item = impl Into<PathBuf>>) {
        self.readable.extend(paths.into_iter().map(Into::into));
    }

    pub fn allow_writing(&mut self, path: &Path) {
        self.writable.push(path.to_owned());
    }

    /// In all that is writable.
    pub fn allow_links(&mut self) {
        self.makes_links = true;
    }

    pub fn allow_network(&mut self) {
        self.has_network = true;
        // The host's name service may be a module among its libraries.
        self.allow_reading(RESOLVER_FILES.into_iter().chain(HOST_LIBRARIES));
    }

    /// Makes `command` enter the sandbox before its program is loaded, if this host can confine it.
    pub fn confine(&self, command: &mut Command) -> Result<()> {
        let ruleset = self.ruleset()?;
        if Option::<OwnedFd>::from(ruleset.try_clone()?).is_none() {
            tracing::debug!(program = ?command.get_program(), "{NoLandlock}");
            return Ok(());
        }
        let mut ruleset = Some(ruleset);
        let enter = move || match ruleset.take().map(RulesetCreated::restrict_self) {
            Some(Ok(_)) => Ok(()),
            _ => Err(io::ErrorKind::PermissionDenied.into()),
        };
        // SAFETY: `restrict_self` calls `prctl`, `landlock_restrict_self` and `close`, and neither
        // it nor the errors allocate or lock, so the closure is safe after `fork`.
        unsafe { command.pre_exec(enter) };
        Ok(())
    }

    fn ruleset(&self) -> Result<RulesetCreated> {
        let mut ruleset = Ruleset::default().handle_access(AccessFs::from_all(RIGHTS))?;
        if !self.has_network {
            ruleset = ruleset.handle_access(AccessNet::from_all(RIGHTS))?;
        }
        let mut ruleset = ruleset.create()?;
        let read = AccessFs::from_read(RIGHTS);
        let devices = [(Path::new("/dev/null"), WRITE), (Path::new("/dev/urandom"), read)];
        let readable = self.readable.iter().map(|path| (path.as_path(), read));
        let write = if self.makes_links { WRITE | AccessFs::MakeSym } else { WRITE };
        let writable = self.writable.iter().map(|path| (path.as_path(), write));
        for (path, mut rights) in readable.chain(writable).chain(devices) {
            let opened = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
            let Some(handle) = if_accessible(path, opened.map_err(io::Error::from))? else {
                continue;
            };
            let handle = File::from(handle);
            if !handle.metadata()?.is_dir() {
                rights &= AccessFs::from_file(RIGHTS);
            }
            ruleset = ruleset.add_rule(PathBeneath::new(handle, rights))?;
        }
        Ok(ruleset)
    }
}
