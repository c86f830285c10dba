//! `quickthaw-run`: the launcher. It starts a learned program and its replay, and hands every other
//! case to `quickthaw`: recording, `--verbose`, `--sorted`, and all errors.
//!
//! On a cold disk the launcher has to be read before it can help, and on a warm one it is pure cost.
//! So it is static, with neither the standard library nor the C library. That needs a profile of its
//! own, so the build script of `quickthaw` builds it as an archive and links that.
//!
//! This crate is internal to Quickthaw and has no stable API.
#![no_std]

extern crate alloc;

mod helper;
mod invocation;
#[cfg(panic = "abort")]
mod runtime;
mod sys;

use alloc::boxed::Box;
use alloc::vec::Vec;

use quickthaw_replay::files::Opener;
use quickthaw_replay::key::{self, ALIAS, Key, PROFILE};
use quickthaw_replay::paths;
use quickthaw_replay::plan::{Head, Stored};

use self::helper::Helper;
pub use self::invocation::Invocation;
pub use self::sys::Strings;

pub fn main(invocation: &'static Invocation) -> ! {
    if accelerate(invocation).is_some() {
        invocation.exec_program();
    }
    invocation.exec_quickthaw(&[]);
    invocation.run_alone()
}

/// `None` if this launch needs more than a replay.
fn accelerate(invocation: &'static Invocation) -> Option<()> {
    let options = invocation.options().filter(|options| options.are_plain)?;
    let context = invocation.context();
    let words: Vec<_> = options.command.iter().map(|word| word.to_bytes().to_vec()).collect();
    let (path, executable) = match options.profile {
        Some(named) => (paths::absolute(named, context.working), None),
        None => {
            let store = invocation.store()?;
            let key = Key::of(&words, context)?.bounded(&store);
            let own = key.file(&store, PROFILE);
            let alias = key.portable(context).filter(|_| !paths::is_file(&own));
            (alias.map_or(own, |alias| alias.file(&store, ALIAS)), Some(key.executable))
        }
    };
    let path = &*path.leak();
    let stored = &*Box::leak(Box::new(Stored::open(path)?));
    let head = &*Box::leak(Box::new(Head::decode(&stored.head)?));
    let folder = paths::parent(path);
    // A profile in a read-only image is used as it is.
    if !head.is_learned && helper::may_write(folder) {
        return None;
    }
    Helper { invocation, stored, head, places: [context.working, context.home, folder] }.start()?;
    if let Some(executable) = executable.or_else(|| Some(key::innermost(&words, context)?.0)) {
        start_first_wave(&executable, head);
    }
    Some(())
}

/// Only the executable is read here, as it has to be anyway. Any other file might be on a hung mount.
fn start_first_wave(executable: &[u8], head: &Head<'_>) -> Option<()> {
    let opened = Opener::new()?.stored(executable).filter(|it| it.size == head.executable_size)?;
    quickthaw_replay::load(&opened, &head.first_wave);
    Some(())
}
