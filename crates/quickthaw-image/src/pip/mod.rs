//! Installs a function's requirements. The operator says where from, and the function only what.
//!
//! pip never sees the function's requirement files, nor works in its directory, where a name could
//! shadow an index or a certificate. It works in a scratch directory that holds their rewrite. When it
//! comes to a package without a wheel, it stops, a guest builds the wheel, and pip starts over.

pub mod project;
pub mod requirements;
pub mod settings;
mod syntax;
pub mod vendored;
mod wheel;

use std::path::{Path, PathBuf};

use quickthaw_sys::{Observer, create_private_dir};

use self::requirements::{List, Requirements};
use self::settings::Settings;
use self::vendored::Vendored;
use crate::builder::Builder;
use crate::error::if_present;
use crate::interpreter::Interpreter;
use crate::{Error, Result, Runtime, proxy};

const GUARDED_PIP: &str = include_str!("../../runtime/host/guarded_pip.py");

/// For one function, and again for the tools of each build.
const MAX_BUILDS: usize = 32;

/// What pip fails without when it describes the system to an index.
const HOST_FILES: [&str; 3] = ["/etc/debian_version", "/etc/os-release", "/usr/lib/os-release"];

/// A function's requirements, found to agree with the operator's settings.
#[derive(Debug)]
pub struct Install {
    requirements: Requirements,
    settings: Settings,
    /// How many builds are waiting for these packages.
    depth: usize,
}

impl Install {
    /// `None` if the staged function at `code` declares nothing that it does not bring itself.
    pub fn plan(code: &Path, observer: &dyn Observer) -> Result<Option<Self>> {
        let lists = match if_present(fs_err::metadata(code.join(requirements::FILE)))? {
            Some(_) => vec![List::read(code, requirements::FILE.as_ref(), List::REQUIRED)?],
            None => project::lists(code, observer)?,
        };
        let Some(first) = lists.first() else { return Ok(None) };
        let vendored = Vendored::in_dir(code)?;
        if vendored.covers(&first.lines) {
            observer.step(&format!("Using the vendored packages for {}", first.name.display()));
            return Ok(None);
        }
        Self::of(code, lists, &vendored, 0).map(Some)
    }

    fn of(root: &Path, lists: Vec<List>, vendored: &Vendored, depth: usize) -> Result<Self> {
        let settings = Settings::load()?;
        let requirements = Requirements::check(root, lists, vendored, &settings)?;
        Ok(Self { requirements, settings, depth })
    }

    /// Installs into the new directory `target`.
    pub fn run(&self, builder: &Builder<'_>, scratch: &Path, target: &Path) -> Result<()> {
        self.requirements.write(scratch)?;
        for _ in 0..=MAX_BUILDS {
            if self.depth == 0 {
                builder.observer.step(&format!("Installing {}", self.requirements.name()));
            }
            let Some(source) = self.run_pip(builder.interpreter, builder.cache, scratch, &[])?
            else {
                return finish(scratch, target);
            };
            let key = source.parent().and_then(Path::file_name).unwrap_or_default();
            wheel::build(builder, &source, &scratch.join("built").join(key), self.depth)?;
            fs_err::remove_dir_all(scratch.join("source"))?;
        }
        let flaw = format!("more than {MAX_BUILDS} packages need building");
        Err(Error::Declaration { file: self.requirements.name(), flaw })
    }

    /// Returns the source archive at which it stopped, if it did.
    fn run_pip(
        &self,
        python: &Interpreter<'_>,
        cache: &Path,
        scratch: &Path,
        options: &[&str],
    ) -> Result<Option<PathBuf>> {
        let scratch = std::path::absolute(scratch)?;
        create_private_dir(&scratch.join("tmp"))?;
        fs_err::create_dir_all(scratch.join("packages"))?;
        let mut job = python.job("installing Python packages", GUARDED_PIP);
        job.command
            .arg(python.pip_wheel()?)
            .arg(Runtime::PYTHON_MINORS.map(|minor| minor.to_string()).join(","))
            .args(["install", "--quiet", "--no-input", "--no-compile", "--prefer-binary"])
            .args(["--disable-pip-version-check", "--root-user-action=ignore"])
            .args(["--no-warn-conflicts", "--target", "packages"])
            .args(options)
            .current_dir(&scratch)
            .env("HOME", &scratch)
            .env("TMPDIR", scratch.join("tmp"));
        job.sandbox.allow_writing(&scratch);
        job.sandbox.allow_network();
        job.sandbox.allow_reading(HOST_FILES);
        self.requirements.pass_on(&mut job);
        self.settings.pass_on(&cache.join("pip"), &mut job)?;
        proxy::pass_on(&mut job);
        job.run().map_err(|error| match error {
            Error::Tool { output, .. }
                if output.contains("No matching distribution")
                    || output.contains("has no wheel") =>
            {
                Error::NoPackage { runtime: python.runtime, output }
            }
            error => error,
        })?;
        let Some(keys) = if_present(fs_err::read_dir(scratch.join("source")))? else {
            return Ok(None);
        };
        let archives = keys.map(|key| fs_err::read_dir(key?.path())?.next().transpose()).next();
        Ok(archives.transpose()?.flatten().map(|archive| archive.path()))
    }
}

/// Installs what every function of a runtime gets. No guest can build it, so it must have wheels.
pub fn install_wheels(
    python: &Interpreter<'_>,
    names: &[&str],
    cache: &Path,
    scratch: &Path,
    target: &Path,
) -> Result<()> {
    create_private_dir(scratch)?;
    let list = List::of("the runtime's packages", names.iter().map(|&name| name.to_owned()));
    let install = Install::of(scratch, vec![list], &Vendored::default(), 0)?;
    install.requirements.write(scratch)?;
    install.run_pip(python, cache, scratch, &["--only-binary=:all:"]).map_err(
        |error| match error {
            Error::NoPackage { output, .. } => Error::NoClient { output },
            error => error,
        },
    )?;
    finish(scratch, target)
}

fn finish(scratch: &Path, target: &Path) -> Result<()> {
    fs_err::rename(scratch.join("packages"), target)?;
    Ok(fs_err::remove_dir_all(scratch)?)
}
