//! Builds packages in a guest, since that runs their code. The guest has no network and none of the
//! function's variables, and what it returns is as untrusted as an archive.

use std::fs::File;
use std::io::Seek;
use std::path::Path;

use quickthaw_prefetch::seals::Seals;
use quickthaw_sys::{Observer, Problem};

use crate::interpreter::Interpreter;
use crate::task::Task;
use crate::{Entry, Error, ROOT_IMAGE, Result, TASK_IMAGE, entry, initramfs};

const SCRIPT: &str = include_str!("../runtime/builder/builder.py");
const TOOLCHAIN: [&str; 6] = ["g++", "gcc", "libc6-dev", "make", "pkgconf", "python3-dev"];

/// What runs guests for a build.
pub trait Guests {
    /// Boots the images in `seals`, and sends events until an answer is empty. The answers go to
    /// `output`.
    fn run(
        &self,
        seals: &mut Seals,
        entry: Entry,
        output: &mut File,
    ) -> std::result::Result<(), GuestFailure>;
}

#[derive(Debug)]
pub enum GuestFailure {
    /// With the end of what the guest printed.
    Build(String),
    Host(Problem),
}

/// What installing a function's dependencies needs.
pub struct Builder<'a> {
    pub guests: &'a dyn Guests,
    pub interpreter: &'a Interpreter<'a>,
    /// Gives the runtime's root image with these further Debian packages.
    pub root_image: &'a dyn Fn(&[String]) -> Result<Seals>,
    /// The function's Debian packages. They may hold headers.
    pub packages: &'a [String],
    pub cache: &'a Path,
    pub observer: &'a dyn Observer,
}

/// One build. `builder.py` says what its kinds and their details are.
pub struct Order<'a> {
    /// For messages.
    pub subject: &'a str,
    pub kind: &'static str,
    pub details: serde_json::Value,
    /// The image with compilers takes a while to fetch, so only a build that has a use for it does.
    pub compiles: bool,
}

impl Builder<'_> {
    /// Runs `order` over the files of `task`, and returns a tar. `scratch` is a new directory.
    pub fn run(&self, order: &Order<'_>, task: &Task, scratch: &Path) -> Result<File> {
        let toolchain = TOOLCHAIN.iter().filter(|_| order.compiles).map(|&name| name.to_owned());
        let packages: Vec<_> = self.packages.iter().cloned().chain(toolchain).collect();
        fs_err::create_dir(scratch)?;
        let mut seals = Seals::empty(scratch);
        seals.link(&(self.root_image)(&packages)?, ROOT_IMAGE)?;
        initramfs::add_with_kernel(None, self.cache, &mut seals, self.observer)?;

        self.observer.step(&format!("Building {} in a guest", order.subject));
        let own = task.runtime().join("builder");
        fs_err::create_dir(&own)?;
        fs_err::write(own.join("builder.py"), SCRIPT)?;
        fs_err::write(own.join("order.json"), order.details.to_string())?;
        task.write(&seals.path(TASK_IMAGE))?;
        fs_err::remove_dir_all(own)?;
        seals.add(TASK_IMAGE)?;

        let command = [
            "python3",
            "-u",
            "/var/runtime/builder/builder.py",
            order.kind,
            "/var/runtime/builder/order.json",
        ];
        let path = format!("/var/runtime/packages/bin:{}", entry::PATH);
        let environment = [
            ("PATH", path.as_str()),
            ("PYTHONPATH", "/var/runtime/python:/var/runtime/packages"),
            // The headers of libuv and OpenSSL lie beside those of Node.js, not among them.
            ("CPATH", "/var/lang/include"),
            ("HOME", "/dev/shm"),
            ("TMPDIR", "/dev/shm"),
        ];
        let entry = Entry {
            command: command.map(str::to_owned).into(),
            working_directory: "/".into(),
            environment: environment.map(|(name, value)| (name.into(), value.into())).into(),
            writable: None,
        };
        let mut output = tempfile::tempfile_in(scratch)?;
        self.guests.run(&mut seals, entry, &mut output).map_err(|failure| match failure {
            GuestFailure::Build(output) => Error::Build { subject: order.subject.into(), output },
            GuestFailure::Host(problem) => Error::Guest(problem),
        })?;
        fs_err::remove_dir_all(scratch)?;
        output.rewind()?;
        Ok(output)
    }
}
