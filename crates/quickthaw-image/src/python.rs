//! The guest's own Python, run on the host through the guest's dynamic loader.
//!
//! It picks exactly the wheels, and writes exactly the bytecode, that the guest needs, and the host
//! needs no Python of its own. It only ever runs Debian's code: pip and the byte compiler.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use quickthaw_sys::{path_of, stored};

use crate::Result;
use crate::job::Job;

/// A file that does not compile is the guest's to report, if it is ever imported. A link that leads
/// out of the directory would be read on the host, so it is skipped.
const COMPILE: &str = "import compileall, py_compile, sys; \
    compileall.compile_dir(sys.argv[1], ddir=sys.argv[2], limit_sl_dest=sys.argv[1], quiet=2, \
    force=True, invalidation_mode=py_compile.PycInvalidationMode.UNCHECKED_HASH)";

#[derive(Debug)]
pub struct Python {
    tree: PathBuf,
    /// Named by descriptor, because the loader would split a path at a colon. The child inherits it:
    /// this process's own descriptors are closed to others if its binary has capabilities.
    libraries: File,
}

impl Python {
    pub fn in_tree(tree: &Path) -> Result<Self> {
        let libraries = fs_err::File::open(tree.join("usr/lib/x86_64-linux-gnu"))?.into_file();
        Ok(Self { tree: std::path::absolute(tree)?, libraries })
    }

    /// A run of `script`, which can read Python's own files and nothing else so far.
    pub fn job(&self, step: &'static str, script: &str) -> Job<'_> {
        let loader = self.tree.join("usr/lib/x86_64-linux-gnu/ld-linux-x86-64.so.2");
        let mut job = Job::new(step, &loader);
        job.inherited = Some(self.libraries.as_fd());
        job.sandbox.allow_reading([&self.tree]);
        job.command.arg("--library-path").arg(path_of(&self.libraries));
        // Isolated: nothing is imported from the working directory or the host's site packages.
        job.command.arg(self.tree.join("usr/bin/python3")).args(["-I", "-S", "-B", "-X", "utf8"]);
        job.command.args(["-c", script]);
        job
    }

    /// Writes bytecode for `dir`, which the guest sees at `guest_path` and cannot write to.
    pub fn compile(&self, dir: &Path, guest_path: &str) -> Result<()> {
        let mut job = self.job("compiling Python files", COMPILE);
        job.sandbox.allow_writing(dir);
        job.command.arg(dir).arg(guest_path);
        job.run()
    }

    pub fn pip_wheel(&self) -> Result<PathBuf> {
        for wheel in fs_err::read_dir(self.tree.join("usr/share/python-wheels"))? {
            let wheel = wheel?;
            if wheel.file_name().as_encoded_bytes().starts_with(b"pip-") {
                return Ok(wheel.path());
            }
        }
        Err(stored::Error::damaged(&self.tree, "it holds no pip").into())
    }
}
