//! Has a guest build the wheel of a source archive. Wheels are cached by the archive's contents, so no
//! build gets anything of a function but that archive.

use std::io;
use std::path::{Path, PathBuf};

use quickthaw_prefetch::seals::Seals;
use quickthaw_sys::text::read_text;
use serde::{Deserialize, Serialize};
use walkdir::WalkDir;

use super::Install;
use super::project::{MAX_FILE_BYTES, read_toml};
use super::requirements::List;
use super::vendored::Vendored;
use crate::builder::{Builder, Order};
use crate::detect::only_folder;
use crate::task::Task;
use crate::{Error, Result, archive, cache};

/// A build's tools may need building too, but not without end.
const MAX_DEPTH: usize = 3;

const COMPILED: [&str; 6] = ["c", "cc", "cpp", "cxx", "pyx", "h"];

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct Project {
    build_system: BuildSystem,
}

#[derive(Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct BuildSystem {
    requires: Vec<String>,
    build_backend: String,
    backend_path: Vec<String>,
}

/// What PEP 517 assumes for a plain `setup.py`.
impl Default for BuildSystem {
    fn default() -> Self {
        Self {
            requires: vec!["setuptools".into(), "wheel".into()],
            build_backend: "setuptools.build_meta:__legacy__".into(),
            backend_path: Vec::new(),
        }
    }
}

/// Puts the wheel into the directory `target`.
pub fn build(builder: &Builder<'_>, source: &Path, target: &Path, depth: usize) -> Result<()> {
    let name = source.file_name().unwrap_or_default().display().to_string();
    if depth == MAX_DEPTH {
        let output = "its tools need building, and so do theirs".into();
        return Err(Error::Build { subject: name, output });
    }
    let runtime = builder.interpreter.runtime;
    let mut key = blake3::Hasher::new();
    key.update(format!("{runtime} {depth} {:?}", builder.packages).as_bytes());
    key.update_reader(fs_err::File::open(source)?)?;
    let entry = format!("wheel-1-{}", key.finalize().to_hex());
    let cached = cache::entry(builder.cache, &entry, |seals| {
        let scratch = seals.path("scratch");
        fs_err::create_dir(&scratch)?;
        let wheel = build_in(builder, source, &name, &scratch, depth)?;
        keep(&wheel, seals)?;
        Ok(fs_err::remove_dir_all(scratch)?)
    })?;
    let wheel = find_wheel(&cached.path(""))?.ok_or(io::Error::from(io::ErrorKind::NotFound))?;
    fs_err::copy(&wheel, target.join(wheel.file_name().unwrap_or_default()))?;
    Ok(())
}

fn keep(wheel: &Path, seals: &mut Seals) -> io::Result<()> {
    let name = wheel.file_name().unwrap_or_default().to_string_lossy();
    fs_err::rename(wheel, seals.path(&name))?;
    seals.add(&name)
}

fn find_wheel(dir: &Path) -> io::Result<Option<PathBuf>> {
    for entry in fs_err::read_dir(dir)? {
        let entry = entry?;
        if entry.file_type()?.is_file() && entry.path().extension().is_some_and(|it| it == "whl") {
            return Ok(Some(entry.path()));
        }
    }
    Ok(None)
}

fn build_in(
    builder: &Builder<'_>,
    source: &Path,
    subject: &str,
    scratch: &Path,
    depth: usize,
) -> Result<PathBuf> {
    let failed = |output: String| Error::Build { subject: subject.into(), output };
    let unpacked = scratch.join("unpacked");
    archive::unpack(fs_err::File::open(source)?.into_file(), &unpacked)
        .map_err(|error| failed(format!("its archive cannot be unpacked: {error}")))?;
    let mut task = Task::create(&scratch.join("tree"))?;
    task.add_code(&only_folder(&unpacked)?.unwrap_or(unpacked), Path::new(""))?;
    let project: Option<Project> = read_toml(&task.code(), "pyproject.toml")?;
    let mut system = project.unwrap_or_default().build_system;
    let mut files = WalkDir::new(task.code()).into_iter().flatten();
    let compiles =
        files.any(|file| COMPILED.iter().any(|end| file.path().extension() == Some(end.as_ref())));

    // The first build may only find out which further tools it needs.
    for round in ["first", "second"] {
        let round_dir = scratch.join(round);
        fs_err::create_dir(&round_dir)?;
        let tools =
            List::of(&format!("the build requirements of {subject}"), system.requires.clone());
        let install = Install::of(&round_dir, vec![tools], &Vendored::default(), depth + 1)?;
        task.tree.remove("runtime/packages".as_ref())?;
        install.run(builder, &scratch.join("pip"), &task.packages())?;
        builder.interpreter.compile(&task.packages(), "/var/runtime/packages")?;
        task.add_runtime(builder.interpreter.runtime)?;

        let details = serde_json::to_value(&system).map_err(io::Error::from)?;
        let order = Order { subject, kind: "wheel", details, compiles };
        let made = round_dir.join("made");
        archive::unpack(builder.run(&order, &task, &scratch.join("guest"))?, &made)
            .map_err(|error| failed(error.to_string()))?;
        if let Some(wheel) = find_wheel(&made)? {
            return Ok(wheel);
        }
        let list = archive::Tree::at(&made)?.open("requires.json".as_ref());
        let list = list.map_err(|_| failed("it made no wheel".into()))?;
        let more: Vec<String> = serde_json::from_str(&read_text(subject, list, MAX_FILE_BYTES)?)
            .map_err(|error| failed(error.to_string()))?;
        system.requires.extend(more);
    }
    Err(failed("it keeps asking for more tools".into()))
}
