//! The function's own drive: its folder at `/var/task`, and its runtime at `/var/runtime`.

use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use quickthaw_prefetch::sys::open_regular;
use quickthaw_protocol::TASK_LABEL;
use walkdir::{DirEntry, WalkDir};

use super::ext4;
use super::python::Python;
use crate::input::read_text_file;
use crate::manifest::Entry;
use crate::{Config, Error, Observer, Result};

pub const MAX_BYTES: u64 = 10 << 30;
pub const MAX_FILES: usize = 200_000;
const MAX_REQUIREMENTS_BYTES: usize = 1 << 20;

const RUNTIME: [(&str, &str); 3] = [
    ("quickthaw_runtime.py", include_str!("../../runtime/quickthaw_runtime.py")),
    ("sitecustomize.py", include_str!("../../runtime/sitecustomize.py")),
    ("snapshot_restore_py.py", include_str!("../../runtime/snapshot_restore_py.py")),
];

/// A private copy of the function's folder.
#[derive(Debug)]
pub struct Task {
    tree: PathBuf,
    code: PathBuf,
}

impl Task {
    /// Copies `source`, leaving out the store at `home` if that lies within it.
    pub fn stage(source: &Path, home: &Path, tree: &Path) -> Result<Self> {
        let invalid = |path: &Path, cause: &dyn std::fmt::Display| {
            Error::Invalid(format!("{}: {cause}", path.display()))
        };
        let (root, home) =
            (source.canonicalize().map_err(|error| invalid(source, &error))?, home.canonicalize()?);
        if !root.is_dir() {
            return Err(invalid(source, &"this is not a folder"));
        }
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for entry in WalkDir::new(&root)
            .into_iter()
            .filter_entry(|entry| entry.path() != home && !is_clutter(entry))
        {
            let entry = entry.map_err(|error| Error::Invalid(error.to_string()))?;
            bytes += entry.metadata().map_err(io::Error::from)?.len();
            entries.push(entry);
            if bytes > MAX_BYTES || entries.len() > MAX_FILES {
                return Err(invalid(
                    source,
                    &format_args!("it is over the limit of 10 GiB or {MAX_FILES} files"),
                ));
            }
        }
        let task = Self { tree: tree.to_owned(), code: tree.join("task") };
        for entry in entries {
            let relative = entry.path().strip_prefix(&root).map_err(io::Error::other)?;
            copy(&entry, &root, &task.code.join(relative)).map_err(|error| match error.kind() {
                io::ErrorKind::StorageFull => Error::Io(error),
                _ => invalid(&source.join(relative), &error),
            })?;
        }
        let requirements = source.join("requirements.txt");
        if requirements.exists() {
            let text = read_text_file(&requirements, MAX_REQUIREMENTS_BYTES)?;
            fs_err::remove_file(task.code.join("requirements.txt"))?;
            fs_err::write(task.code.join("requirements.txt"), text)?;
        }
        Ok(task)
    }

    /// A `bootstrap` in the folder replaces the built-in Python runtime, as on Lambda.
    pub fn entry(&self, config: &Config) -> Result<Entry> {
        let bootstrap = self.code.join("bootstrap");
        let command: &[&str] = if bootstrap.is_file() {
            // Archives and some file systems lose the mode.
            fs_err::set_permissions(bootstrap, Permissions::from_mode(0o755))?;
            &["/var/task/bootstrap"]
        } else if config
            .handler
            .rsplit_once('.')
            .is_some_and(|(module, name)| !module.is_empty() && !name.is_empty())
        {
            &["/usr/bin/python3", "-P", "-m", "quickthaw_runtime"]
        } else {
            return Err(Error::Invalid(format!(
                "the handler {:?} is not of the form module.function",
                config.handler
            )));
        };
        let environment = [
            ("_HANDLER", config.handler.as_str()),
            ("LAMBDA_TASK_ROOT", "/var/task"),
            ("LAMBDA_RUNTIME_DIR", "/var/runtime"),
            ("PATH", "/usr/local/bin:/usr/bin:/usr/sbin"),
            // The runtime comes first, so that its hook registry is the only one.
            ("PYTHONPATH", "/var/runtime/python:/var/task:/var/runtime/packages"),
        ];
        Ok(Entry {
            command: command.iter().map(|&word| word.into()).collect(),
            working_directory: "/var/task".into(),
            environment: environment.map(|(name, value)| (name.into(), value.into())).into(),
        })
    }

    pub fn build(self, python: &Python, image: &Path, observer: &dyn Observer) -> Result<()> {
        let runtime = self.tree.join("runtime");
        fs_err::create_dir_all(runtime.join("python"))?;
        RUNTIME.iter().try_for_each(|(name, source)| {
            fs_err::write(runtime.join("python").join(name), source)
        })?;
        if self.code.join("requirements.txt").exists() {
            observer.step("Installing requirements.txt");
            python.install(&self.code, &runtime.join("packages"))?;
        }
        observer.step("Building the function's image");
        python.compile(&self.tree, "/var")?;
        ext4::write(&self.tree, TASK_LABEL, image)?;
        Ok(fs_err::remove_dir_all(&self.tree)?)
    }
}

/// Version control, bytecode and virtual environments belong to the developer's machine.
pub fn is_clutter(entry: &DirEntry) -> bool {
    let named = [".git", "__pycache__"].iter().any(|name| entry.file_name() == *name);
    entry.depth() > 0
        && (named || entry.file_type().is_dir() && entry.path().join("pyvenv.cfg").exists())
}

fn copy(entry: &DirEntry, root: &Path, target: &Path) -> io::Result<()> {
    if entry.file_type().is_dir() {
        return std::fs::create_dir_all(target);
    }
    if entry.file_type().is_symlink() {
        let resolved = entry.path().canonicalize()?;
        let inside = resolved
            .strip_prefix(root)
            .map_err(|_| io::Error::other("this link leads out of the folder"))?;
        // Written anew, so that it leads to the same place in the copy and in the guest.
        let up: PathBuf =
            std::iter::once(".").chain(std::iter::repeat_n("..", entry.depth() - 1)).collect();
        return std::os::unix::fs::symlink(up.join(inside), target);
    }
    let mut source = open_regular(entry.path())?;
    let mut copy = std::fs::File::create_new(target)?;
    io::copy(&mut source, &mut copy)?;
    let executable = source.metadata()?.permissions().mode() & 0o111 != 0;
    copy.set_permissions(Permissions::from_mode(if executable { 0o755 } else { 0o644 }))
}
