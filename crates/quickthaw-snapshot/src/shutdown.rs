//! Lets a process that is told to end save its recordings first.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

static IS_FINISHING: AtomicBool = AtomicBool::new(false);
static UNSAVED: RwLock<()> = RwLock::new(());

/// Ends the recordings that this process makes beside VMs, and returns once they are saved.
///
/// Call it before the process exits, as on `SIGTERM`. It is for [`FaultMode`](crate::FaultMode) and
/// [`Attachment::learn`](crate::Attachment::learn), and later recordings by those end at once.
pub fn finish_recordings() {
    IS_FINISHING.store(true, Ordering::Relaxed);
    drop(UNSAVED.write());
}

pub fn is_finishing() -> bool {
    IS_FINISHING.load(Ordering::Relaxed)
}

/// [`finish_recordings`] waits for as long as this is held.
pub fn unsaved() -> RwLockReadGuard<'static, ()> {
    UNSAVED.read().unwrap_or_else(PoisonError::into_inner)
}
