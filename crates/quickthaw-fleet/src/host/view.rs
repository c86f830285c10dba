//! The files of a version that is still arriving, for one guest.

use std::fs::File;
use std::io;
use std::sync::Arc;

use quickthaw_pages::cache::Pages;
use quickthaw_pages::view::{Mount, Views};
use quickthaw_prefetch::{FileId, PageRange};
use quickthaw_restore::{MEMORY, STATE};
use quickthaw_store::{RemoteVersion, StreamGuard, Streamed};
use quickthaw_vm::SnapshotFiles;

use crate::error::{Error, Result};

#[derive(Debug)]
struct Guard(Views);

pub(super) fn stream(
    mount: &Mount,
    replica: Arc<dyn RemoteVersion>,
    pages: Arc<Pages>,
    drives: usize,
) -> Result<Streamed> {
    let state = Arc::new(File::open(replica.dir().join(&pages.index.files[STATE].name))?);
    let drives = (1..=drives).map(|drive| FileId::new(STATE.index() + drive));
    let nonzero = pages.nonzero[MEMORY].clone();
    let complete = Box::new(move || replica.clone().complete_later());
    let views = Views::open(mount, pages, drives, complete)?;
    Ok(Streamed {
        files: SnapshotFiles { state, memory: views.files[0].1.clone() },
        drives: views.files[1..].iter().map(|(_, file)| file.clone()).collect(),
        nonzero,
        guard: Box::new(Guard(views)),
    })
}

impl StreamGuard for Guard {
    fn kill_on_failure(&self, reader: u32) -> io::Result<()> {
        self.0.kill_on_failure(reader)
    }

    fn await_state(&self) -> quickthaw_store::Result<()> {
        let pages = self.0.pages();
        let state = PageRange::covering(0, pages.index.files[STATE].size);
        pages.demand(STATE, state).map_err(Error::from)?;
        Ok(pages.clear_zeros(STATE)?)
    }

    fn failure(&self) -> Option<quickthaw_store::Error> {
        let gave_up = self.0.is_waiting().then_some(Error::GuestGaveUp);
        self.0.failure().map(Error::from).or(gave_up).map(Into::into)
    }
}
