//! The root image: Debian with its Python, the user's packages, and a runtime in `/var/lang`.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use flate2::read::GzDecoder;
use quickthaw_prefetch::seals::{Depth, Seals};
use quickthaw_protocol::ROOT_LABEL;
use quickthaw_sys::Observer;
use walkdir::WalkDir;

use crate::archive::{Node, Tree};
use crate::error::if_present;
use crate::interpreter::{Interpreter, System};
use crate::{ROOT_IMAGE, Result, Runtime, cache, debian, ext4, language};

/// The names that Lambda gives a guest itself.
pub const HOSTS: &[u8] = b"127.0.0.1 localhost sandbox sandbox.localdomain\n::1 localhost\n";

/// Beside the image: the names of its shared libraries, one on each line.
const LIBRARIES: &str = "libraries";

const PACKAGES: [&str; 18] = [
    "base-files",
    "base-passwd",
    "bash",
    "ca-certificates",
    "coreutils",
    "curl",
    "dash",
    "findutils",
    "gawk",
    "grep",
    "libc-bin",
    "libstdc++6",
    "locales",
    "python3",
    "python3-gdbm",
    "python3-venv",
    "sed",
    "tzdata-legacy",
];

/// What all functions of one runtime share.
#[derive(Debug)]
pub struct Base<'a> {
    cache: &'a Path,
    runtime: Runtime,
    system: System,
    lang: Option<PathBuf>,
}

impl<'a> Base<'a> {
    pub fn cached(cache: &'a Path, runtime: Runtime, observer: &dyn Observer) -> Result<Self> {
        language::check_host(cache, runtime)?;
        let plain = cache::entry(cache, &format!("debian-{}-1", debian::SUITE), |seals| {
            observer.step("Fetching Debian's packages, which is done once");
            debian::extract(&PACKAGES, &seals.path("tree"))?;
            finish(&seals.path("tree"), &System::in_tree(&seals.path("tree"))?)
        })?;
        // It holds none of the user's packages, so its programs are safe to run.
        let system = System::in_tree(&plain.path("tree"))?;
        let lang = language::cached(cache, &system, runtime, observer)?;
        Ok(Self { cache, runtime, system, lang })
    }

    pub fn interpreter(&self) -> Result<Interpreter<'_>> {
        language::interpreter(&self.system, self.runtime, self.lang.as_deref())
    }

    /// The image with these further Debian packages.
    pub fn image(&self, extra: &[String], observer: &dyn Observer) -> Result<Seals> {
        let packages: BTreeSet<_> = extra.iter().map(String::as_str).chain(PACKAGES).collect();
        let packages = Vec::from_iter(packages);
        let key = blake3::hash(packages.join(",").as_bytes()).to_hex();
        let is_plain = packages.len() == PACKAGES.len();
        let suffix = if is_plain { String::new() } else { format!("-{}", &key[..16]) };
        cache::entry(self.cache, &format!("root-{}-1{suffix}", self.runtime), |seals| {
            let tree = seals.path("tree");
            if is_plain {
                observer
                    .step(&format!("Building the image of {}, which is done once", self.runtime));
                link_tree(&self.system.tree, &tree)?;
            } else {
                observer.step(&format!("Building a base image with {}", extra.join(", ")));
                debian::extract(&packages, &tree)?;
                finish(&tree, &self.system)?;
            }
            if let Some(lang) = &self.lang {
                link_tree(lang, &tree.join("var/lang"))?;
            }
            fs_err::write(seals.path(LIBRARIES), list_libraries(&tree)?)?;
            ext4::write(&tree, ROOT_LABEL, &seals.path(ROOT_IMAGE))?;
            [LIBRARIES, ROOT_IMAGE].iter().try_for_each(|name| seals.add(name))?;
            Ok(fs_err::remove_dir_all(tree)?)
        })
    }
}

pub fn libraries(image: &mut Seals) -> Result<BTreeSet<String>> {
    let list = io::read_to_string(image.open(LIBRARIES, Depth::Contents)?)?;
    Ok(list.lines().map(str::to_owned).collect())
}

fn list_libraries(tree: &Path) -> io::Result<String> {
    let mut list = String::new();
    for entry in WalkDir::new(tree.join("usr")) {
        let name = entry?.file_name().display().to_string();
        list.extend(name.contains(".so").then(|| name + "\n"));
    }
    Ok(list)
}

/// Copies a directory by hard links.
fn link_tree(source: &Path, target: &Path) -> io::Result<()> {
    for entry in WalkDir::new(source) {
        let entry = entry?;
        let copy = target.join(entry.path().strip_prefix(source).map_err(io::Error::other)?);
        match entry.file_type().is_dir() {
            true => fs_err::create_dir(copy)?,
            false => fs_err::hard_link(entry.path(), copy)?,
        }
    }
    Ok(())
}

/// Does the few things that matter of what the packages' own scripts would have done, and makes the
/// system more like Lambda's.
fn finish(tree: &Path, system: &System) -> Result<()> {
    // The packages' links are meant for the guest, and must not be followed on the host.
    let mut root = Tree::at(tree)?;
    add_locale(tree, &mut root, system)?;
    for dir in ["var/task", "var/runtime", "opt", "etc/ssl/certs"] {
        root.make_dirs(dir.as_ref())?;
    }
    for unneeded in [
        "usr/share/doc",
        "usr/share/man",
        "usr/share/info",
        "usr/share/locale",
        "usr/share/i18n",
        "etc/apt",
    ] {
        root.remove(unneeded.as_ref())?;
    }
    let mut certificates = Vec::new();
    for (certificate, _) in root.list("usr/share/ca-certificates/mozilla".as_ref())? {
        certificates.extend(read(&root, &certificate)?);
    }
    let files = [
        ("etc/ssl/certs/ca-certificates.crt", certificates),
        ("etc/passwd", read(&root, "usr/share/base-passwd/passwd.master".as_ref())?),
        ("etc/group", read(&root, "usr/share/base-passwd/group.master".as_ref())?),
        ("etc/hosts", HOSTS.to_vec()),
        ("etc/hostname", b"localhost\n".to_vec()),
        ("etc/resolv.conf", Vec::new()),
        (
            "usr/lib/python3/dist-packages/lambda.pth",
            b"/var/lang/lib/python3.13/site-packages\n".to_vec(),
        ),
    ];
    for (name, contents) in files {
        root.write(name.as_ref(), &contents)?;
    }
    for (name, target) in [
        ("usr/bin/sh", "bash"),
        ("usr/bin/awk", "gawk"),
        ("usr/bin/cc", "gcc"),
        ("usr/bin/c++", "g++"),
        ("etc/localtime", "/usr/share/zoneinfo/UTC"),
        // ES modules are looked for in the folders above `/var/task`, and not on `NODE_PATH`.
        ("var/node_modules", "runtime/layer_modules"),
        ("node_modules", "var/runtime/node_modules"),
    ] {
        root.add(name.as_ref(), Node::Symlink(target.into()))?;
    }
    link_alternatives(tree, &mut root)?;
    system.python().compile(&tree.join("usr/lib"), "/usr/lib")
}

/// Lambda's `LANG`.
fn add_locale(tree: &Path, root: &mut Tree, system: &System) -> Result<()> {
    // localedef would start gzip for it.
    let mut charmap = Vec::new();
    GzDecoder::new(root.open("usr/share/i18n/charmaps/UTF-8.gz".as_ref())?)
        .read_to_end(&mut charmap)?;
    root.write("usr/share/i18n/charmaps/UTF-8".as_ref(), &charmap)?;
    let sources = std::path::absolute(tree.join("usr/share/i18n"))?;
    let locales = std::path::absolute(tree.join("usr/lib/locale"))?;
    let mut job = system.job("compiling a locale", &system.tree.join("usr/bin/localedef"));
    job.sandbox.allow_reading([&sources]);
    job.sandbox.allow_writing(&locales);
    job.command
        .current_dir(sources)
        .env("I18NPATH", ".")
        .args(["--no-archive", "--inputfile=en_US", "--charmap=charmaps/UTF-8"])
        .arg(locales.join("en_US.utf8"));
    job.run()
}

fn read(root: &Tree, path: &Path) -> io::Result<Vec<u8>> {
    let mut contents = Vec::new();
    root.open(path)?.read_to_end(&mut contents)?;
    Ok(contents)
}

/// Many packages need BLAS and LAPACK, which Debian puts on the library path from a script.
fn link_alternatives(tree: &Path, root: &mut Tree) -> io::Result<()> {
    let libraries = Path::new("usr/lib/x86_64-linux-gnu");
    let is_there = |name: &Path| -> io::Result<bool> {
        Ok(if_present(tree.join(libraries).join(name).symlink_metadata())?.is_some())
    };
    for provider in ["openblas-pthread", "blas", "lapack"] {
        for name in ["libblas.so.3", "liblapack.so.3", "libopenblas.so.0"] {
            let provided = Path::new(provider).join(name);
            if is_there(&provided)? && !is_there(name.as_ref())? {
                root.add(&libraries.join(name), Node::Symlink(provided))?;
            }
        }
    }
    Ok(())
}
