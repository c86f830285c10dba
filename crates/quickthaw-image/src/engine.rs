//! Adds to a container image's files what an engine would, and what snapshots need.

use std::io;
use std::path::Path;

use walkdir::WalkDir;

use crate::archive::{Node, Tree, confined_to_image};
use crate::{Entry, base, reseed, task};

/// For the files that reseed Node.js and the JVM.
const OWN_FILES: &str = "/.quickthaw";

/// `root` is the tree at `path`.
pub fn prepare(root: &mut Tree, path: &Path, entry: &mut Entry, is_server: bool) -> io::Result<()> {
    for dir in ["dev", "proc", "sys", "tmp", "run"] {
        root.add(Path::new(dir), Node::Directory { mode: 0o755 })?;
    }
    root.write(Path::new("etc/hosts"), base::HOSTS)?;
    root.write(Path::new("etc/resolv.conf"), b"")?;
    root.make_dirs(&confined_to_image(entry.working_directory.as_ref())?)?;
    add_to_languages(root, path, entry, is_server)
}

/// Each Python, Node.js and JVM of the image gets its reseeding, and a server's Python its hooks.
fn add_to_languages(
    root: &mut Tree,
    path: &Path,
    entry: &mut Entry,
    is_server: bool,
) -> io::Result<()> {
    let mut sites = Vec::new();
    let mut has_node = false;
    let mut has_jvm = false;
    for found in WalkDir::new(path) {
        let found = found?;
        let name = found.path().strip_prefix(path).map_err(io::Error::other)?;
        let parent = name.parent().and_then(Path::file_name).unwrap_or_default();
        match (found.file_name().to_str(), found.file_type().is_dir()) {
            (Some("site-packages" | "dist-packages"), true)
                if parent.as_encoded_bytes().starts_with(b"python3") =>
            {
                sites.push(name.to_owned());
            }
            (Some("node" | "nodejs"), false) => has_node = true,
            (Some("libjvm.so"), false) => has_jvm = true,
            _ => {}
        }
    }
    for site in sites {
        reseed::add_for_python(root, &site)?;
        root.write(&site.join("quickthaw_reseed.pth"), b"import quickthaw_reseed\n")?;
        if is_server {
            for (name, contents) in task::PYTHON_HOOKS {
                root.write(&site.join(name), contents.as_bytes())?;
            }
        }
    }
    let own_files = confined_to_image(OWN_FILES.as_ref())?;
    let mut add_option = |variable: &str, option: String| {
        let options = entry.environment.entry(variable.into()).or_default();
        *options = format!("{option} {options}").trim_end().into();
    };
    if has_node {
        reseed::add_for_node(root, &own_files)?;
        add_option("NODE_OPTIONS", reseed::node_option(OWN_FILES));
    }
    if has_jvm {
        reseed::add_for_jvm(root, &own_files)?;
        add_option("JAVA_TOOL_OPTIONS", reseed::jvm_option(OWN_FILES));
    }
    Ok(())
}
