//! The root image: Debian's Python with its standard library, a shell, and the user's packages.

use std::io::{self, Read};
use std::path::Path;

use quickthaw_prefetch::seals::Seals;
use quickthaw_protocol::ROOT_LABEL;
use quickthaw_sys::Observer;

use crate::archive::{Node, Tree};
use crate::error::if_present;
use crate::python::Python;
use crate::{ROOT_IMAGE, Result, cache, debian, ext4};

const PACKAGES: [&str; 13] = [
    "base-files",
    "base-passwd",
    "bash",
    "ca-certificates",
    "coreutils",
    "dash",
    "grep",
    "libc-bin",
    "libstdc++6",
    "python3",
    "python3-gdbm",
    "python3-venv",
    "sed",
];

/// The image, and a Python of the same version that runs on the host.
pub fn cached(cache: &Path, extra: &[String], observer: &dyn Observer) -> Result<(Seals, Python)> {
    let name = format!("root-{}-1", debian::SUITE);
    let plain = cache::entry(cache, &name, |seals| {
        observer.step("Building the base image from Debian's packages, which is done once");
        debian::extract(&PACKAGES, &seals.path("tree"))?;
        finish(seals, &Python::in_tree(&seals.path("tree"))?)
    })?;
    // The plain tree stays. It holds none of the user's packages, so its Python is safe to run.
    let python = Python::in_tree(&plain.path("tree"))?;
    if extra.is_empty() {
        return Ok((plain, python));
    }
    let mut packages: Vec<&str> = extra.iter().map(String::as_str).chain(PACKAGES).collect();
    packages.sort_unstable();
    packages.dedup();
    let key = blake3::hash(packages.join(",").as_bytes()).to_hex();
    let extended = cache::entry(cache, &format!("{name}-{}", &key[..16]), |seals| {
        observer.step(&format!("Building a base image with {}", extra.join(", ")));
        debian::extract(&packages, &seals.path("tree"))?;
        finish(seals, &python)?;
        Ok(fs_err::remove_dir_all(seals.path("tree"))?)
    })?;
    Ok((extended, python))
}

/// Does the few things that matter of what the packages' own scripts would have done.
fn finish(seals: &mut Seals, python: &Python) -> Result<()> {
    let tree = seals.path("tree");
    // The packages' links are meant for the guest, and must not be followed on the host.
    let mut root = Tree::at(&tree)?;
    for dir in ["var/task", "var/runtime", "opt", "etc/ssl/certs"] {
        root.make_dirs(dir.as_ref())?;
    }
    for unneeded in
        ["usr/share/doc", "usr/share/man", "usr/share/info", "usr/share/locale", "etc/apt"]
    {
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
        ("etc/hosts", b"127.0.0.1 localhost\n::1 localhost\n".to_vec()),
        ("etc/hostname", b"localhost\n".to_vec()),
        ("etc/resolv.conf", Vec::new()),
    ];
    for (name, contents) in files {
        root.write(name.as_ref(), &contents)?;
    }
    link_alternatives(&tree, &mut root)?;
    python.compile(&tree.join("usr/lib"), "/usr/lib")?;
    ext4::write(&tree, ROOT_LABEL, &seals.path(ROOT_IMAGE))?;
    Ok(seals.add(ROOT_IMAGE)?)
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
