//! The function's own drive: its directory at `/var/task`, and its runtime at `/var/runtime`.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use quickthaw_protocol::TASK_LABEL;
use quickthaw_sys::{Observer, open_regular};

use crate::error::if_present;
use crate::pip::Install;
use crate::python::Python;
use crate::source::{Item, Kind, survey};
use crate::{Entry, Error, Result, Spec, ext4};

const RUNTIME: [(&str, &str); 3] = [
    ("quickthaw_runtime.py", include_str!("../runtime/quickthaw_runtime.py")),
    ("sitecustomize.py", include_str!("../runtime/sitecustomize.py")),
    ("snapshot_restore_py.py", include_str!("../runtime/snapshot_restore_py.py")),
];

/// A private copy of the function's directory.
#[derive(Debug)]
pub struct Task {
    tree: PathBuf,
    code: PathBuf,
    install: Option<Install>,
}

impl Task {
    /// Copies `source`, leaving out the store at `home` if that lies within it.
    pub fn stage(source: &Path, home: &Path, tree: &Path) -> Result<Self> {
        let code = tree.join("task");
        for item in survey(source, home)? {
            copy(&item, &code.join(&item.name)).map_err(Error::in_source(&item.path))?;
        }
        let install = Install::plan(&code)?;
        Ok(Self { tree: tree.to_owned(), code, install })
    }

    /// A `bootstrap` in the directory replaces the built-in Python runtime, as on Lambda.
    pub fn entry(&self, spec: &Spec<'_>) -> Result<Entry> {
        let bootstrap = self.code.join("bootstrap");
        let is_custom = if_present(fs_err::metadata(&bootstrap))?.is_some_and(|it| it.is_file());
        let command: &[&str] = if is_custom {
            // Archives and some file systems lose the mode.
            fs_err::set_permissions(bootstrap, Permissions::from_mode(0o755))?;
            &["/var/task/bootstrap"]
        } else if spec
            .handler()
            .rsplit_once('.')
            .is_some_and(|(module, name)| !module.is_empty() && !name.is_empty())
        {
            &["/usr/bin/python3", "-P", "-m", "quickthaw_runtime"]
        } else {
            return Err(Error::Handler(spec.handler().to_owned()));
        };
        let environment = [
            ("_HANDLER", spec.handler()),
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

    pub fn build(
        self,
        python: &Python,
        cache: &Path,
        image: &Path,
        observer: &dyn Observer,
    ) -> Result<()> {
        let runtime = self.tree.join("runtime");
        fs_err::create_dir_all(runtime.join("python"))?;
        RUNTIME.iter().try_for_each(|(name, source)| {
            fs_err::write(runtime.join("python").join(name), source)
        })?;
        if let Some(install) = &self.install {
            observer.step("Installing requirements.txt");
            install.run(python, cache, &self.tree.join("pip"), &runtime.join("packages"))?;
        }
        observer.step("Building the function's image");
        python.compile(&self.tree, "/var")?;
        ext4::write(&self.tree, TASK_LABEL, image)?;
        Ok(fs_err::remove_dir_all(&self.tree)?)
    }
}

fn copy(item: &Item, target: &Path) -> io::Result<()> {
    match &item.kind {
        Kind::Directory => std::fs::create_dir_all(target),
        Kind::Link(link) => std::os::unix::fs::symlink(link, target),
        Kind::File => {
            let mut source = open_regular(&item.path)?;
            let mut copy = File::create_new(target)?;
            io::copy(&mut source, &mut copy)?;
            let executable = source.metadata()?.permissions().mode() & 0o111 != 0;
            copy.set_permissions(Permissions::from_mode(if executable { 0o755 } else { 0o644 }))
        }
    }
}
