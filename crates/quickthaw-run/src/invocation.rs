//! The launcher's arguments and environment, and the programs that it may become.

use alloc::ffi::CString;
use alloc::vec::Vec;
use core::ffi::CStr;

use quickthaw_replay::key::Context;
use quickthaw_replay::paths;
use rustix::io::Errno;

use crate::sys::{self, Strings};

#[derive(Debug)]
pub struct Invocation {
    arguments: Vec<&'static CStr>,
    environment: Strings,
    working: Vec<u8>,
}

#[derive(Debug)]
pub(crate) struct Options<'a> {
    pub profile: Option<&'a [u8]>,
    /// Whether a learned profile only has to be replayed.
    pub are_plain: bool,
    pub command: &'a [&'static CStr],
}

impl Invocation {
    pub fn new(arguments: Strings, environment: Strings) -> Self {
        let working = rustix::process::getcwd(Vec::new()).unwrap_or_default().into_bytes();
        Self { arguments: arguments.iter().skip(1).collect(), environment, working }
    }

    /// `None` for whatever `quickthaw` has to explain.
    pub(crate) fn options(&self) -> Option<Options<'_>> {
        let mut options = Options { profile: None, are_plain: true, command: &self.arguments };
        while let Some(word) = options.command.first()?.to_bytes().strip_prefix(b"-") {
            options.command = &options.command[1..];
            let mut parts = word.splitn(2, |&byte| byte == b'=');
            let name = parts.next()?;
            let mut value =
                || parts.next().or_else(|| Some(options.command.split_off_first()?.to_bytes()));
            match name {
                b"-" => break,
                b"-profile" if options.profile.is_none() => options.profile = Some(value()?),
                b"-record-for" | b"-quiet-for" => options.are_plain &= is_plain_seconds(value()?),
                b"-record" | b"-sorted" | b"-verbose" | b"v" => options.are_plain = false,
                _ => return None,
            }
        }
        (!options.command.is_empty()).then_some(options)
    }

    fn variable(&self, name: &str) -> Option<&'static [u8]> {
        let mut entries = self.environment.iter().map(CStr::to_bytes);
        entries.find_map(|entry| entry.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
    }

    pub(crate) fn context(&self) -> Context<'_> {
        let home = self.variable("HOME").unwrap_or_default();
        let home = home.strip_suffix(b"/").unwrap_or(home);
        Context { path: self.variable("PATH"), working: &self.working, home }
    }

    /// Without these variables, only the C library can find the home folder.
    pub(crate) fn store(&self) -> Option<Vec<u8>> {
        let within = |name, rest: &str| {
            let folder = self.variable(name).filter(|folder| !folder.is_empty())?;
            Some([folder, rest.as_bytes(), b"/programs"].concat())
        };
        let store = within("QUICKTHAW_HOME", "")
            .or_else(|| within("XDG_DATA_HOME", "/quickthaw").filter(|at| at.starts_with(b"/")))
            .or_else(|| within("HOME", "/.local/share/quickthaw"))?;
        Some(paths::absolute(&store, &self.working))
    }

    /// Does what `execvp` does. Returns whether the program exists, if it cannot be run.
    pub(crate) fn exec_program(&self) -> Option<bool> {
        let command = self.options()?.command;
        let mut exists = false;
        for path in paths::candidates(command[0].to_bytes(), self.variable("PATH")) {
            let path = CString::new(path).ok()?;
            match sys::exec(&path, command, self.environment) {
                Errno::NOEXEC => {
                    let words = [&[c"/bin/sh", &path], &command[1..]].concat();
                    sys::exec(words[0], &words, self.environment);
                    return Some(true);
                }
                Errno::ACCESS => exists = true,
                Errno::NOENT | Errno::NOTDIR | Errno::STALE | Errno::NODEV | Errno::TIMEDOUT => {}
                _ => return Some(true),
            }
        }
        Some(exists)
    }

    /// Becomes the `quickthaw` beside this file, or else the one on `PATH`, under the launcher's name.
    pub(crate) fn exec_quickthaw(&self, options: &[&CStr]) {
        let words = [&[c"quickthaw-run"], options, &self.arguments].concat();
        let this = rustix::fs::readlink(c"/proc/self/exe", Vec::new());
        let beside = this.map(|this| [paths::parent(this.as_bytes()), b"/quickthaw"].concat());
        let on_path = paths::candidates(b"quickthaw", self.variable("PATH"));
        for path in beside.into_iter().chain(on_path).filter(|path| path.starts_with(b"/")) {
            _ = CString::new(path).map(|path| sys::exec(&path, &words, self.environment));
        }
    }

    /// Without `quickthaw`, the program still starts.
    pub(crate) fn run_alone(&self) -> ! {
        const LACK: &[u8] = b"`quickthaw` is neither beside `quickthaw-run` nor on PATH\n";
        let Some(options) = self.options() else {
            sys::complain(&[b"error: expected [--profile FILE] -- PROGRAM, and ", LACK]);
            sys::exit(2)
        };
        sys::complain(&[b"warning: quickthaw: not recording: ", LACK]);
        let exists = self.exec_program() == Some(true);
        sys::complain(&[b"error: cannot run ", options.command[0].to_bytes(), b"\n"]);
        sys::exit(if exists { 126 } else { 127 })
    }
}

/// Whether this is surely a time that `quickthaw` would accept. Only a recording uses it.
fn is_plain_seconds(text: &[u8]) -> bool {
    let mut parts = text.splitn(2, |&byte| byte == b'.').map(|part| {
        str::from_utf8(part).ok().filter(|part| !part.starts_with('+'))?.parse::<u32>().ok()
    });
    match (parts.next(), parts.next().unwrap_or(Some(0))) {
        (Some(Some(whole)), Some(fraction)) => {
            (whole, fraction) > (0, 0) && (whole, fraction) <= (3600, 0)
        }
        _ => false,
    }
}
