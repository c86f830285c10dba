//! The root image: Debian's Python with its standard library, a shell, and the user's packages.

use std::path::Path;

use quickthaw_prefetch::seals::Seals;
use quickthaw_protocol::ROOT_LABEL;
use quickthaw_sys::Observer;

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
    for folder in ["var/task", "var/runtime", "opt", "etc/ssl/certs"] {
        fs_err::create_dir_all(tree.join(folder))?;
    }
    for unneeded in
        ["usr/share/doc", "usr/share/man", "usr/share/info", "usr/share/locale", "etc/apt"]
    {
        std::fs::remove_dir_all(tree.join(unneeded)).ok();
    }
    let mut certificates = Vec::new();
    for certificate in fs_err::read_dir(tree.join("usr/share/ca-certificates/mozilla"))? {
        certificates.extend(fs_err::read(certificate?.path())?);
    }
    let files = [
        ("etc/ssl/certs/ca-certificates.crt", certificates),
        ("etc/passwd", fs_err::read(tree.join("usr/share/base-passwd/passwd.master"))?),
        ("etc/group", fs_err::read(tree.join("usr/share/base-passwd/group.master"))?),
        ("etc/hosts", b"127.0.0.1 localhost\n::1 localhost\n".to_vec()),
        ("etc/hostname", b"localhost\n".to_vec()),
        ("etc/resolv.conf", Vec::new()),
    ];
    for (name, contents) in files {
        // It may be a link to an absolute path, which would lead out of the tree.
        std::fs::remove_file(tree.join(name)).ok();
        fs_err::write(tree.join(name), contents)?;
    }
    link_alternatives(&tree.join("usr/lib/x86_64-linux-gnu"));
    python.compile(&tree.join("usr/lib"), "/usr/lib")?;
    ext4::write(&tree, ROOT_LABEL, &seals.path(ROOT_IMAGE))?;
    Ok(seals.add(ROOT_IMAGE)?)
}

/// Many packages need BLAS and LAPACK, which Debian puts on the library path from a script.
fn link_alternatives(libraries: &Path) {
    for provider in ["openblas-pthread", "blas", "lapack"] {
        for name in ["libblas.so.3", "liblapack.so.3", "libopenblas.so.0"] {
            if libraries.join(provider).join(name).is_symlink()
                || libraries.join(provider).join(name).exists()
            {
                std::os::unix::fs::symlink(Path::new(provider).join(name), libraries.join(name))
                    .ok();
            }
        }
    }
}
