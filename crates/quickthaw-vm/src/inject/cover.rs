//! Changes to a load that the guest depends on: other files than those that Firecracker names, and
//! pages that differ from the memory file's.
//!
//! Unlike a layout, none of this may be left out. So from the first change until the last, the VMM
//! dies with its tracer, and is killed if it is let go.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, to_usize};
use quickthaw_sys::ptrace::{self, Registers};

use super::load::Opened;
use super::remote::Remote;
use super::tracee::{Call, CallStop, Tracee, word};
use crate::layout::{Piece, Region};

/// So many descriptors are passed at a time, so that a low limit on them is no obstacle.
const FILES_AT_ONCE: usize = 16;

/// Fills a range of guest memory. Any thread may call it.
pub type WritePages<'a> = dyn Fn(PageRange, &[u8]) -> io::Result<()> + Sync + 'a;

/// The layer above all others.
pub trait Cover: std::fmt::Debug + Send + Sync {
    /// Every page that differs from the memory file's.
    fn pages(&self) -> &PageSet;

    /// Become anonymous memory. They are zeros unless they are written, and a write need not read
    /// the page below first.
    fn anonymous(&self) -> &PageSet;

    fn mapped(&self) -> &[(File, Vec<Piece>)];

    /// Writes all pages that those mappings do not settle.
    fn write(&self, write: &WritePages<'_>) -> io::Result<()>;

    /// The file that Firecracker gets when it opens each of these paths.
    fn drives(&self) -> &[(PathBuf, File)];
}

impl Tracee {
    fn path_in(&self, Call { number, arguments }: Call) -> io::Result<PathBuf> {
        let mut buffer = [0; libc::PATH_MAX as usize];
        let address = arguments[usize::from(number == libc::SYS_openat)];
        let text = ptrace::read_memory(self.pid(), address, &mut buffer)?;
        Ok(OsStr::from_bytes(text.split(|&byte| byte == 0).next().unwrap_or(text)).into())
    }

    /// The path as the tracee gave it.
    pub fn path_of(&self, opened: Opened) -> io::Result<PathBuf> {
        self.path_in(opened.call)
    }

    /// Makes the descriptor one of `file`. The tracee then cannot go on before [`Self::cover`].
    pub fn replace(&mut self, opened: Opened, file: &File) -> io::Result<()> {
        self.set_vital(true)?;
        let mut remote = Remote::enter(self)?;
        let given = remote.give(&[file.as_fd()])?[0];
        let arguments = [given, opened.descriptor, libc::O_CLOEXEC].map(word);
        remote.run(&[Call::new(libc::SYS_dup3, arguments), Call::close(given)]).map(drop)
    }

    /// Follows the load until all `pages` of memory are mapped, covers them, and follows it on until
    /// the drives are open. Returns where guest memory lies.
    pub fn cover(&mut self, cover: &dyn Cover, pages: u64) -> io::Result<Vec<Region>> {
        while self.regions.last().is_none_or(|last| last.pages.end < pages)
            && self.run_to_memory_mapping()?.is_some()
        {}
        let regions = self.regions.clone();
        if regions.iter().map(|region| region.pages.len()).sum::<u64>() != pages {
            return Err(io::Error::other("its state file is that of a VM of another size"));
        }
        let mut remote = Remote::enter(self)?;
        let mut zeros = Vec::new();
        for &region in &regions {
            let parts = cover.anonymous().within(region.pages);
            zeros.extend(parts.map(|pages| Call::map_over(region, pages, None)));
        }
        remote.run(&zeros)?;
        for files in cover.mapped().chunks(FILES_AT_ONCE) {
            let given = remote.give(&Vec::from_iter(files.iter().map(|(file, _)| file.as_fd())))?;
            let mut calls = Vec::new();
            for ((_, pieces), file) in files.iter().zip(given) {
                for &region in &regions {
                    let parts = pieces.iter().map(|piece| piece.clipped(region.pages));
                    let call =
                        |it: Piece| Call::map_over(region, it.pages, Some((file, it.at_page)));
                    calls.extend(parts.filter(|part| !part.pages.is_empty()).map(call));
                }
                calls.push(Call::close(file));
            }
            remote.run(&calls)?;
        }
        cover.write(&|pages, bytes| {
            for region in &regions {
                let part = pages.overlap(region.pages);
                if !part.is_empty() {
                    let from = &bytes[to_usize((part.start - pages.start) * PAGE_SIZE)..];
                    remote.write(region.address_of(part.start), &from[..to_usize(part.bytes())])?;
                }
            }
            Ok(())
        })?;
        let drives = cover.drives();
        let given = remote.give(&Vec::from_iter(drives.iter().map(|(_, file)| file.as_fd())))?;
        self.answer_opens(drives.iter().map(|(path, _)| path).zip(given).collect())?;
        self.set_vital(false).map(|()| regions)
    }

    /// Each of these paths is never opened. The call returns its descriptor instead.
    fn answer_opens(&mut self, mut pending: Vec<(&PathBuf, RawFd)>) -> io::Result<()> {
        let pid = self.pid();
        while let Some((path, _)) = pending.first() {
            match self.next_stop()? {
                CallStop::Entering(
                    call @ Call { number: libc::SYS_open | libc::SYS_openat, .. },
                ) => {
                    let wanted = self.path_in(call)?;
                    let Some(at) = pending.iter().position(|(path, _)| **path == wanted) else {
                        continue;
                    };
                    let skipped = Registers { orig_rax: u64::MAX, ..ptrace::registers(pid)? };
                    ptrace::set_registers(pid, skipped)?;
                    self.next_stop()?;
                    let rax = word(pending.remove(at).1);
                    ptrace::set_registers(pid, Registers { rax, ..ptrace::registers(pid)? })?;
                }
                CallStop::Cloned => {
                    let path = path.display();
                    return Err(io::Error::other(format!("its state file names no drive {path}")));
                }
                _ => {}
            }
        }
        Ok(())
    }
}
