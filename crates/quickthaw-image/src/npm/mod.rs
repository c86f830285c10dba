//! Installs a Node.js function's packages. The operator says where from, and the function only what.
//!
//! npm runs on the host with scripts off, behind a guard that lets it fetch from the operator's
//! registries alone. Packages with install scripts then go through a guest. Of the AWS SDK, which
//! Lambda has built in, a function gets those packages that its files import.

pub mod declaration;
pub mod sdk;
mod settings;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use quickthaw_sys::{Observer, create_private_dir};
use serde::Deserialize;
use serde_json::json;
use walkdir::WalkDir;

use self::declaration::Declaration;
use crate::builder::{Builder, Order};
use crate::error::if_present;
use crate::interpreter::Interpreter;
use crate::source::{check_size, read_declaration};
use crate::task::Task;
use crate::{Error, Result, archive, proxy};

const GUARDED_NPM: &str = include_str!("../../runtime/host/guarded_npm.cjs");

/// What is to be installed of a function's own `package.json`.
#[derive(Debug)]
pub struct Install(Option<Declaration>);

/// npm's list of what it has installed.
#[derive(Deserialize)]
struct Installed {
    packages: BTreeMap<String, Package>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Package {
    has_install_script: bool,
    optional: bool,
    link: bool,
}

impl Install {
    pub fn plan(code: &Path, observer: &dyn Observer) -> Result<Self> {
        if !code.join("node_modules").is_dir() {
            return Ok(Self(Declaration::read(code)?));
        }
        observer.step("Using the vendored packages in node_modules");
        Ok(Self(None))
    }

    pub fn run(&self, builder: &Builder<'_>, scratch: &Path, task: &Task) -> Result<()> {
        let node = builder.interpreter;
        if let Some(Declaration { is_locked }) = self.0 {
            builder.observer.step("Installing package.json");
            install_in_function(node, is_locked, builder.cache, scratch, &task.code())?;
            run_scripts(builder, scratch, task)?;
        }
        let wanted = sdk::wanted(task)?;
        if !wanted.is_empty() {
            builder.observer.step(&format!("Installing {}", wanted.join(", ")));
            // A bundle may well name a package that does not exist.
            let optional: BTreeMap<_, _> = wanted.iter().map(|name| (name, "*")).collect();
            let manifest = task.runtime().join("package.json");
            fs_err::write(&manifest, json!({ "optionalDependencies": optional }).to_string())?;
            npm(node, &["install", "--no-package-lock"], builder.cache, scratch, &task.runtime())?;
            fs_err::remove_file(manifest)?;
            for name in
                wanted.iter().filter(|it| !task.runtime().join("node_modules").join(it).exists())
            {
                builder
                    .observer
                    .warn(&format!("{name} could not be fetched, so it cannot be imported"));
            }
        }
        check_installed_size(task.path()).map_err(Error::in_source("node_modules".as_ref()))
    }
}

fn install_in_function(
    node: &Interpreter<'_>,
    is_locked: bool,
    cache: &Path,
    scratch: &Path,
    code: &Path,
) -> Result<()> {
    // It could name another registry, and the host's variables.
    if_present(fs_err::remove_file(code.join(".npmrc")))?;
    npm(node, &[if is_locked { "ci" } else { "install" }, "--omit=dev"], cache, scratch, code)
}

fn run_scripts(builder: &Builder<'_>, scratch: &Path, task: &Task) -> Result<()> {
    const LIST: &str = "node_modules/.package-lock.json";
    let code = task.code();
    let Some(text) = read_declaration(&code, LIST, declaration::MAX_LOCK_BYTES)? else {
        return Ok(());
    };
    let Installed { mut packages } = serde_json::from_str(&text).map_err(io::Error::from)?;
    let has_gyp =
        |path: &String| task.tree.open(&Path::new("task").join(path).join("binding.gyp")).is_ok();
    packages.retain(|path, package| !package.link && (package.has_install_script || has_gyp(path)));
    if packages.is_empty() {
        return Ok(());
    }
    let names: Vec<_> =
        packages.keys().filter_map(|path| path.rsplit("node_modules/").next()).collect();
    let subject = &names.join(", ");
    // Those that lie deeper are dependencies of the others.
    let details =
        packages.iter().rev().map(|(path, it)| json!({ "path": path, "optional": it.optional }));
    let order = Order {
        subject,
        kind: "scripts",
        details: details.collect(),
        compiles: packages.keys().any(has_gyp),
    };
    let output = builder.run(&order, task, scratch)?;
    let unpacked = archive::unpack_into(output, &mut archive::Tree::at(&code)?);
    unpacked.map_err(|error| Error::Build { subject: subject.clone(), output: error.to_string() })
}

fn check_installed_size(tree: &Path) -> io::Result<()> {
    let mut bytes = 0;
    for (files, entry) in WalkDir::new(tree).into_iter().enumerate() {
        bytes += entry?.metadata()?.len();
        check_size(bytes, files)?;
    }
    Ok(())
}

/// Fetches one package without its dependencies, into the new directory `scratch`. Returns its files.
pub fn fetch(
    node: &Interpreter<'_>,
    package: &str,
    cache: &Path,
    scratch: &Path,
) -> Result<PathBuf> {
    let packed = scratch.join("packed");
    fs_err::create_dir_all(&packed)?;
    npm(node, &["pack", package], cache, &scratch.join("home"), &packed)?;
    let file =
        fs_err::read_dir(packed)?.next().ok_or(io::Error::from(io::ErrorKind::NotFound))??;
    archive::unpack(fs_err::File::open(file.path())?.into_file(), &scratch.join("unpacked"))?;
    Ok(scratch.join("unpacked/package"))
}

/// Runs npm in `dir`. `home` is a new directory.
fn npm(
    node: &Interpreter<'_>,
    arguments: &[&str],
    cache: &Path,
    home: &Path,
    dir: &Path,
) -> Result<()> {
    let cache = std::path::absolute(cache.join("npm"))?;
    let home = std::path::absolute(home)?;
    let dir = std::path::absolute(dir)?;
    let mut job = node.job("installing npm packages", GUARDED_NPM);
    for writable in [&cache, &home, &dir] {
        create_private_dir(writable)?;
        job.sandbox.allow_writing(writable);
    }
    job.replace_in_messages(
        "npm error Log files were not written due to the config logs-max=0",
        "",
    );
    job.sandbox.allow_links();
    job.sandbox.allow_network();
    job.command
        .args(["--", "npm"])
        .arg(node.prefix.join("lib/node_modules/npm"))
        .args(arguments)
        .args([
            "--ignore-scripts",
            "--no-audit",
            "--no-fund",
            "--no-update-notifier",
            "--no-global",
        ])
        .args(["--loglevel=error", "--logs-max=0", "--os=linux", "--cpu=x64", "--libc=glibc"])
        .args(["--prefix".as_ref(), dir.as_os_str(), "--cache".as_ref(), cache.as_os_str()])
        .current_dir(&dir)
        .env("HOME", &home)
        .env("TMPDIR", &home);
    settings::pass_on(&home, &mut job)?;
    proxy::pass_on(&mut job);
    job.run()?;
    Ok(fs_err::remove_dir_all(home)?)
}
