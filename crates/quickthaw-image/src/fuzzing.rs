//! Feeds the parsers of a function's files, in the empty directory `dir`. Each function panics on a
//! fault, and says whether the input was accepted.

use std::fs::File;
use std::io;
use std::path::Path;

use sha2::{Digest, Sha256};
use walkdir::WalkDir;

use crate::archive::{Tree, unpack};
use crate::container::Container;
use crate::npm::declaration::Declaration;
use crate::pip::project;
use crate::pip::requirements::{FILE, List, Requirements};
use crate::pip::settings::{self, Layers, Settings};
use crate::pip::vendored::Vendored;
use crate::task::Task;
use crate::{Runtime, Spec, detect, kernel, npm, review, server, volume};

/// `name` is any file that lists Python packages.
pub fn python_packages(dir: &Path, name: &str, bytes: &[u8]) -> io::Result<bool> {
    let [code, scratch] = ["code", "scratch"].map(|name| dir.join(name));
    fs_err::create_dir(&code)?;
    // A lock file is read only for a project that has dependencies.
    if ["uv.lock", "poetry.lock"].contains(&name) {
        fs_err::write(code.join("pyproject.toml"), "project.dependencies = ['a']")?;
    }
    fs_err::write(code.join(name), bytes)?;
    let lists = match name {
        FILE => List::read(&code, name.as_ref(), List::REQUIRED).map(|list| vec![list]),
        _ => project::lists(&code, &()),
    };
    let checked = lists.and_then(|lists| {
        Requirements::check(&code, lists, &Vendored::default(), &Settings::default())
    });
    if checked.and_then(|requirements| requirements.write(&scratch)).is_err() {
        return Ok(false);
    }
    let mut has_lines = false;
    for entry in fs_err::read_dir(&scratch)? {
        let path = entry?.path();
        if path.is_file() {
            let rewrite = fs_err::read_to_string(path)?;
            assert!(rewrite.is_ascii() && !rewrite.contains("${"), "pip would get {rewrite:?}");
            has_lines |= !rewrite.trim().is_empty();
        }
    }
    Ok(has_lines)
}

/// Accepts a `pip.conf` that names `url` as a source.
pub fn pip_settings(text: &str, url: &str) -> bool {
    let mut layers = Layers::new();
    if let Err(line) = settings::parse(text, &mut layers) {
        assert!((1..=text.lines().count()).contains(&line), "it blames line {line}");
        return false;
    }
    Settings::merge(layers).has_source(url)
}

pub fn npm_lock(dir: &Path, bytes: &[u8]) -> io::Result<bool> {
    for name in ["package.json", "package-lock.json"] {
        fs_err::write(dir.join(name), bytes)?;
    }
    Ok(matches!(Declaration::read(dir), Ok(Some(_))))
}

pub fn archive(dir: &Path, bytes: &[u8]) -> io::Result<bool> {
    let [packed, target] = ["packed", "target"].map(|name| dir.join(name));
    fs_err::write(&packed, bytes)?;
    let is_accepted = unpack(File::open(packed)?, &target).is_ok();
    assert!(fs_err::read_dir(dir)?.count() <= 2, "it wrote beside its target");
    for entry in WalkDir::new(&target).into_iter().flatten() {
        let kind = entry.file_type();
        assert!(kind.is_dir() || kind.is_file() || kind.is_symlink());
    }
    Ok(is_accepted)
}

/// What is imported into a volume.
pub fn volume_archive(dir: &Path, bytes: &[u8]) -> io::Result<bool> {
    let [packed, disk, tree] = ["packed", "disk", "tree"].map(|name| dir.join(name));
    fs_err::write(&packed, bytes)?;
    let is_accepted = match volume::read_backup(&File::open(&packed)?, &disk) {
        Ok(true) => volume::write_files(&disk, io::sink()).is_ok(),
        _ => volume::unpack_files(File::open(packed)?, "/a".as_ref(), &tree).is_ok(),
    };
    assert!(fs_err::read_dir(dir)?.count() <= 3 && !disk.is_symlink(), "it wrote elsewhere");
    Ok(is_accepted)
}

/// A `package.json` if it starts like one, and else a `Procfile`.
pub fn server_command(dir: &Path, text: &[u8]) -> io::Result<bool> {
    fs_err::write(
        dir.join(if text.starts_with(b"{") { "package.json" } else { "Procfile" }),
        text,
    )?;
    Ok(server::command(dir, dir, None).is_ok())
}

/// A function of one file, which is also taken for a program and for a kernel.
pub fn source_file(dir: &Path, name: &Path, bytes: &[u8]) -> io::Result<bool> {
    let mut task = Task::create(&dir.join("staged")).map_err(io::Error::other)?;
    let Some(name) = name.file_name() else { return Ok(false) };
    if task.tree.write(&Path::new("task").join(name), bytes).is_err() {
        return Ok(false);
    }
    let file = File::open(task.code().join(name))?;
    _ = (review::check_program(name.as_ref(), &file), kernel::find_payload(&file));
    _ = review::warnings(&task, Runtime::DEFAULT_PYTHON, Default::default());
    Vendored::in_dir(&task.code())?;
    let imports = npm::sdk::wanted(&task)?;
    for package in &imports {
        let is_plain = package.matches('/').count() == 1 && !package.contains(['.', ' ', ':']);
        assert!(is_plain, "npm would get {package:?}");
    }
    Ok(detect::detect(&task.code(), &task.opt(), &Spec::of(dir)).is_ok() && !imports.is_empty())
}

/// An OCI layout with one layer. `documents` has the index, the manifest and the config, a line
/// each. In them, `@1`, `@2` and `@3` stand for the digests of the last two and of the layer.
pub fn container(dir: &Path, documents: &str, layer: &[u8]) -> io::Result<bool> {
    let [image, root] = ["image", "root"].map(|name| dir.join(name));
    let blobs = image.join("blobs/sha256");
    fs_err::create_dir_all(&blobs)?;
    fs_err::write(image.join("oci-layout"), "")?;
    let store = |bytes: &[u8]| {
        let digest = format!("{:x}", Sha256::digest(bytes));
        fs_err::write(blobs.join(&digest), bytes).map(|()| format!("sha256:{digest}"))
    };
    let documents = documents.replace("@3", &store(layer)?);
    let [index, manifest, config] = documents.lines().collect::<Vec<_>>()[..] else {
        return Ok(false);
    };
    let manifest = manifest.replace("@2", &store(config.as_bytes())?);
    fs_err::write(image.join("index.json"), index.replace("@1", &store(manifest.as_bytes())?))?;
    let Ok(Some(container)) = Container::find(&image) else { return Ok(false) };
    let stacked = container.stack(&mut Tree::create(&root)?);
    assert_eq!(fs_err::read_dir(dir)?.count(), 2, "it wrote beside its root, or removed that");
    Ok(stacked.is_ok() && container.entry(&Spec::of(&image)).is_ok())
}
