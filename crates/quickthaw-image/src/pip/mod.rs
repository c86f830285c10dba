//! Installs a function's requirements. The operator says where from, and the function only what.
//!
//! pip never sees the function's requirement files, nor works in its directory, where a name could
//! shadow an index or a certificate. It works in a scratch directory that holds their rewrite.

mod requirements;
mod settings;
mod syntax;

use std::path::Path;

use quickthaw_sys::create_private_dir;

use self::requirements::Requirements;
use self::settings::Settings;
use crate::error::if_present;
use crate::python::Python;
use crate::sandbox::HOST_LIBRARIES;
use crate::{Result, proxy};

const GUARDED_PIP: &str = include_str!("../../runtime/guarded_pip.py");

/// What name lookups read, and what pip fails without when it describes the system to an index.
const HOST_FILES: [&str; 8] = [
    "/etc/gai.conf",
    "/etc/host.conf",
    "/etc/hosts",
    "/etc/nsswitch.conf",
    "/etc/resolv.conf",
    "/etc/debian_version",
    "/etc/os-release",
    "/usr/lib/os-release",
];

/// A function's requirements, found to agree with the operator's settings.
#[derive(Debug)]
pub struct Install {
    requirements: Requirements,
    settings: Settings,
}

impl Install {
    /// `None` if the staged function at `code` has no requirements.
    pub fn plan(code: &Path) -> Result<Option<Self>> {
        if if_present(fs_err::metadata(code.join(requirements::FILE)))?.is_none() {
            return Ok(None);
        }
        let settings = Settings::load()?;
        let requirements = Requirements::read(code, &settings)?;
        Ok(Some(Self { requirements, settings }))
    }

    /// Installs into the new directory `target`. Downloads are kept in `cache`.
    pub fn run(&self, python: &Python, cache: &Path, scratch: &Path, target: &Path) -> Result<()> {
        let scratch = std::path::absolute(scratch)?;
        create_private_dir(&scratch.join("tmp"))?;
        fs_err::create_dir(scratch.join("packages"))?;

        let mut job = python.job("installing the wheels in requirements.txt", GUARDED_PIP);
        job.command
            .arg(python.pip_wheel()?)
            .args(["install", "--quiet", "--no-input", "--no-compile", "--only-binary=:all:"])
            .args(["--disable-pip-version-check", "--root-user-action=ignore"])
            .args(["--no-warn-conflicts", "--target", "packages"])
            .current_dir(&scratch)
            .env("HOME", &scratch)
            .env("TMPDIR", scratch.join("tmp"));
        job.sandbox.allow_writing(&scratch);
        job.sandbox.allow_network();
        // The host's name service may be a module among its libraries.
        job.sandbox.allow_reading(HOST_FILES.into_iter().chain(HOST_LIBRARIES));
        self.requirements.pass_on(&scratch, &mut job)?;
        self.settings.pass_on(&cache.join("pip"), &mut job)?;
        proxy::pass_on(&mut job);
        job.run()?;

        fs_err::rename(scratch.join("packages"), target)?;
        Ok(fs_err::remove_dir_all(scratch)?)
    }
}
