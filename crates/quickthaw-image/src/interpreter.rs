//! The guest's own programs, run on the host through the guest's dynamic loader.
//!
//! Its Python and its Node.js pick exactly the packages, and write exactly the bytecode, that the guest
//! needs, and the host needs neither of its own. They only ever run pip, npm and the byte compiler.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use quickthaw_sys::{path_of, stored};

use crate::job::Job;
use crate::{Result, Runtime};

/// A file that does not compile is the guest's to report, if it is ever imported. A link that leads
/// out of the directory would be read on the host, so it is skipped.
const COMPILE: &str = "import compileall, py_compile, sys; \
    compileall.compile_dir(sys.argv[1], ddir=sys.argv[2], limit_sl_dest=sys.argv[1], quiet=2, \
    force=True, invalidation_mode=py_compile.PycInvalidationMode.UNCHECKED_HASH)";

/// Debian's files, without any package that a user asked for.
#[derive(Debug)]
pub struct System {
    pub tree: PathBuf,
    /// Named by descriptor, because the loader would split a path at a colon. The child inherits it:
    /// this process's own descriptors are closed to others if its binary has capabilities.
    libraries: File,
}

impl System {
    pub fn in_tree(tree: &Path) -> Result<Self> {
        let libraries = fs_err::File::open(tree.join("usr/lib/x86_64-linux-gnu"))?.into_file();
        Ok(Self { tree: std::path::absolute(tree)?, libraries })
    }

    /// A run of `program`, which can read Debian's files and nothing else so far.
    pub fn job(&self, step: &'static str, program: &Path) -> Job<'_> {
        let loader = self.tree.join("usr/lib/x86_64-linux-gnu/ld-linux-x86-64.so.2");
        let mut job = Job::new(step, &loader);
        job.inherited = Some(self.libraries.as_fd());
        job.sandbox.allow_reading([&self.tree]);
        job.command.arg("--library-path").arg(path_of(&self.libraries)).arg(program);
        job
    }

    pub fn python(&self) -> Interpreter<'_> {
        Interpreter {
            system: self,
            prefix: self.tree.join("usr"),
            runtime: Runtime::DEFAULT_PYTHON,
        }
    }
}

#[derive(Debug)]
pub struct Interpreter<'a> {
    pub system: &'a System,
    /// The absolute path of the directory above its `bin`.
    pub prefix: PathBuf,
    pub runtime: Runtime,
}

impl Interpreter<'_> {
    /// A run of `script`, which can read the interpreter's own files and nothing else so far.
    pub fn job(&self, step: &'static str, script: &str) -> Job<'_> {
        let (program, options): (_, &[_]) = match self.runtime {
            Runtime::Node(_) => ("bin/node", &["--use-bundled-ca", "--eval"]),
            // Isolated: nothing is imported from the working directory or the host's site packages.
            _ => ("bin/python3", &["-I", "-S", "-B", "-X", "utf8", "-c"]),
        };
        let mut job = self.system.job(step, &self.prefix.join(program));
        job.sandbox.allow_reading([&self.prefix]);
        job.command.args(options).arg(script);
        job
    }

    /// Writes Python's bytecode for `dir`, which the guest sees at `guest_path` and cannot write to.
    pub fn compile(&self, dir: &Path, guest_path: &str) -> Result<()> {
        let mut job = self.job("compiling Python files", COMPILE);
        job.sandbox.allow_writing(dir);
        job.command.arg(dir).arg(guest_path);
        job.run()
    }

    /// Debian's, for every version of Python.
    pub fn pip_wheel(&self) -> Result<PathBuf> {
        for wheel in fs_err::read_dir(self.system.tree.join("usr/share/python-wheels"))? {
            let wheel = wheel?;
            if wheel.file_name().as_encoded_bytes().starts_with(b"pip-") {
                return Ok(wheel.path());
            }
        }
        Err(stored::Error::damaged(&self.system.tree, "it holds no pip").into())
    }
}
