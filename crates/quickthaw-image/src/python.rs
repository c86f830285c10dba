//! The guest's own Python, run on the host through the guest's dynamic loader.
//!
//! It picks exactly the wheels, and writes exactly the bytecode, that the guest needs, and the host
//! needs no Python of its own. It only ever runs Debian's code: pip and the byte compiler.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::{Result, tool};

const GUARDED_PIP: &str = include_str!("../runtime/guarded_pip.py");

#[derive(Debug)]
pub struct Python {
    tree: PathBuf,
    /// Named by descriptor, because the loader would split a path at a colon.
    libraries: File,
}

impl Python {
    pub fn in_tree(tree: &Path) -> Result<Self> {
        let libraries = fs_err::File::open(tree.join("usr/lib/x86_64-linux-gnu"))?.into_file();
        Ok(Self { tree: tree.to_owned(), libraries })
    }

    fn command(&self) -> Command {
        let libraries = format!("/proc/{}/fd/{}", std::process::id(), self.libraries.as_raw_fd());
        let mut command =
            Command::new(self.tree.join("usr/lib/x86_64-linux-gnu/ld-linux-x86-64.so.2"));
        command.args(["--library-path", &libraries]).arg(self.tree.join("usr/bin/python3"));
        // Isolated: nothing is imported from the working folder or the host's site packages.
        command
            .args(["-I", "-S", "-B", "-X", "utf8"])
            .stdin(Stdio::null())
            .env_remove("LD_PRELOAD");
        command
    }

    /// Writes bytecode for `folder`, which the guest sees at `guest_path` and cannot write to.
    pub fn compile(&self, folder: &Path, guest_path: &str) -> Result<()> {
        // A file that does not compile is the guest's to report, if it is ever imported.
        let script = "import compileall, py_compile, sys; compileall.compile_dir(sys.argv[1], ddir=sys.argv[2], \
            quiet=2, force=True, invalidation_mode=py_compile.PycInvalidationMode.UNCHECKED_HASH)";
        tool::run(
            "compiling Python files",
            self.command().args(["-c", script]).arg(folder).arg(guest_path),
        )
    }

    /// Installs the wheels that `requirements.txt` in `folder` names.
    pub fn install(&self, folder: &Path, target: &Path) -> Result<()> {
        let wheels = fs_err::read_dir(self.tree.join("usr/share/python-wheels"))?.flatten();
        let pip = wheels
            .into_iter()
            .find(|wheel| wheel.file_name().as_encoded_bytes().starts_with(b"pip-"));
        let pip = pip
            .ok_or_else(|| quickthaw_sys::stored::Error::damaged(&self.tree, "it holds no pip"))?;
        let mut command = self.command();
        command.args(["-c", GUARDED_PIP]).arg(pip.path()).current_dir(folder);
        command.args(["install", "--quiet", "--no-input", "--no-compile", "--only-binary=:all:"]);
        command.args([
            "--disable-pip-version-check",
            "--root-user-action=ignore",
            "--no-warn-conflicts",
        ]);
        command.args(["--requirement", "requirements.txt", "--target"]).arg(target);
        tool::run(
            "installing the wheels in requirements.txt",
            command.env_remove("PIP_REQUIRE_VIRTUALENV"),
        )
    }
}
