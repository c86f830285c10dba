//! The function's own drive: its code at `/var/task`, its layers at `/opt`, and at `/var/runtime` its
//! installed packages and what of the runtime comes with Quickthaw itself.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use quickthaw_protocol::TASK_LABEL;
use quickthaw_sys::open_regular;

use crate::archive::{Node, Tree};
use crate::error::if_present;
use crate::source::{Item, Kind, survey};
use crate::{Error, Result, Runtime, ext4, reseed};

const PYTHON: [(&str, &str); 2] = [
    ("quickthaw_runtime.py", include_str!("../runtime/python/quickthaw_runtime.py")),
    ("sitecustomize.py", include_str!("../runtime/python/sitecustomize.py")),
];
pub const PYTHON_HOOKS: [(&str, &str); 2] = [
    ("quickthaw_hooks.py", include_str!("../runtime/python/quickthaw_hooks.py")),
    ("snapshot_restore_py.py", include_str!("../runtime/python/snapshot_restore_py.py")),
];
const NODE: [(&str, &str); 2] = [
    ("index.mjs", include_str!("../runtime/node/index.mjs")),
    ("transport.cjs", include_str!("../runtime/node/transport.cjs")),
];

/// Where layers keep their modules, in the order in which Lambda looks.
pub fn layer_modules(major: u32) -> [String; 2] {
    [format!("opt/nodejs/node{major}/node_modules"), "opt/nodejs/node_modules".into()]
}

/// A private copy of the user's files. They count against one limit together.
#[derive(Debug)]
pub struct Task {
    path: PathBuf,
    pub tree: Tree,
}

impl Task {
    pub fn create(path: &Path) -> Result<Self> {
        let mut tree = Tree::create(path)?;
        ["task", "opt", "runtime"].iter().try_for_each(|dir| tree.make_dirs(dir.as_ref()))?;
        Ok(Self { path: std::path::absolute(path)?, tree })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn code(&self) -> PathBuf {
        self.path.join("task")
    }

    pub fn opt(&self) -> PathBuf {
        self.path.join("opt")
    }

    pub fn runtime(&self) -> PathBuf {
        self.path.join("runtime")
    }

    /// For what pip installs.
    pub fn packages(&self) -> PathBuf {
        self.runtime().join("packages")
    }

    /// The store at `home` is left out, if it lies within `source`.
    pub fn add_code(&mut self, source: &Path, home: &Path) -> Result<()> {
        self.copy(source, home, "task")
    }

    /// Its files replace those of earlier layers.
    pub fn add_layer(&mut self, source: &Path, home: &Path) -> Result<()> {
        self.copy(source, home, "opt")
    }

    fn copy(&mut self, source: &Path, home: &Path, target: &str) -> Result<()> {
        for Item { path, name, kind } in survey(source, home)? {
            let name = Path::new(target).join(name);
            let copied = match kind {
                Kind::Directory => self.tree.add(&name, Node::Directory { mode: 0o755 }),
                Kind::Link(link) => self.tree.add(&name, Node::Symlink(link)),
                Kind::File => self.copy_file(&path, &name),
            };
            copied.map_err(Error::in_source(&path))?;
        }
        Ok(())
    }

    fn copy_file(&mut self, source: &Path, name: &Path) -> io::Result<()> {
        let mut file = open_regular(source)?;
        let metadata = file.metadata()?;
        let mode = if metadata.permissions().mode() & 0o111 != 0 { 0o755 } else { 0o644 };
        self.tree.add(name, Node::File { mode, size: metadata.len(), contents: &mut file })
    }

    pub fn add_runtime(&mut self, runtime: Runtime) -> Result<()> {
        for (dir, files) in
            [("runtime/python", PYTHON), ("runtime/python", PYTHON_HOOKS), ("runtime/node", NODE)]
        {
            for (name, contents) in files {
                self.tree.write(&Path::new(dir).join(name), contents.as_bytes())?;
            }
        }
        reseed::add_for_python(&mut self.tree, "runtime/python".as_ref())?;
        reseed::add_for_node(&mut self.tree, "runtime/node".as_ref())?;
        reseed::add_for_jvm(&mut self.tree, "runtime/jvm".as_ref())?;
        if let Runtime::Node(major) = runtime {
            for dir in layer_modules(major).iter().rev() {
                self.link_modules(dir.as_ref(), "runtime/layer_modules".as_ref())?;
            }
        }
        Ok(())
    }

    /// Lets ES modules find those in `dir`.
    fn link_modules(&mut self, dir: &Path, links: &Path) -> io::Result<()> {
        for (path, is_dir) in if_present(self.tree.list(dir))?.unwrap_or_default() {
            let name = path.file_name().unwrap_or_default();
            match is_dir && name.as_encoded_bytes().starts_with(b"@") {
                true => self.link_modules(&path, &links.join(name))?,
                false => {
                    self.tree.add(&links.join(name), Node::Symlink(Path::new("/").join(&path)))?
                }
            }
        }
        Ok(())
    }

    pub fn write(&self, image: &Path) -> Result<()> {
        ext4::write(&self.path, TASK_LABEL, image)
    }
}
