//! Pages that are decoded while the VMM loads, and how the decoder hands them to whoever maps them.
//!
//! A page is handed over only once it is whole, and the VMM gets it only after that. Until then the
//! VMM has the same bytes from the memory file. So a decoder may fail or die at any moment, and the guest
//! only loses time.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::{Duration, Instant};

use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_sys::{lock, ptrace};

use crate::claim::Claim;
use crate::piece::Piece;

/// If no frame arrives for this long, the guest starts without the rest. Another clone's decoder may
/// have been stopped in the middle of one.
const PATIENCE: Duration = Duration::from_secs(2);

/// The layer of a [`Layout`](crate::layout::Layout) that comes from compressed frames.
#[derive(Clone, Debug)]
pub struct Decoded {
    /// The shared memory that clones decode into, open for reading only, and the claim on it. The VMM
    /// keeps both open.
    pub shared: Option<(Arc<File>, Claim)>,
    /// All that is expected to arrive in it.
    pub pieces: Vec<Piece>,
    /// The private huge pages that the decoder fills, so that the VMM does not read them.
    pub private: PageSet,
    pub arrivals: Arc<Arrivals>,
}

/// What became of one frame.
#[derive(Debug)]
pub enum Arrival {
    Shared(Vec<Piece>),
    Private(PageRange),
    Lost,
}

/// The meeting point of a decoder's threads and the thread that traces the VMM.
#[derive(Debug)]
pub struct Arrivals {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    /// The frames that have not arrived yet.
    pending: usize,
    first: Option<Vec<Piece>>,
    /// Whole, and not yet mapped.
    ready: Vec<Piece>,
    filled: PageSet,
    huge_pages: HugePages,
    /// The threads that are writing into the VMM now.
    writers: usize,
    is_closed: bool,
    on_mapped: Option<mpsc::Sender<Vec<PageRange>>>,
}

/// Where private huge pages are to be written.
#[derive(Debug, Default)]
enum HugePages {
    #[default]
    NotYetKnown,
    /// The VMM's process, and an address for each chunk's first page.
    At(u32, BTreeMap<u64, u64>),
    Nowhere,
}

/// The decoder's side.
impl Arrivals {
    pub fn expecting(frames: usize) -> Self {
        let state = State { pending: frames, ..State::default() };
        Self { state: Mutex::new(state), changed: Condvar::new() }
    }

    /// Call it exactly once for each frame. `is_first` marks the one with the pages that the VMM itself
    /// touches during its load.
    pub fn deliver(&self, arrival: Arrival, is_first: bool) {
        let mut state = lock(&self.state);
        state.pending = state.pending.saturating_sub(1);
        if is_first {
            state.first = Some(Vec::new());
        }
        match arrival {
            Arrival::Shared(pieces) if is_first => state.first = Some(pieces),
            Arrival::Shared(pieces) => state.ready.extend(pieces),
            Arrival::Private(chunk) => state.filled.insert(chunk),
            Arrival::Lost => {}
        }
        drop(state);
        self.changed.notify_all();
    }

    /// Whether nobody waits for frames any more.
    pub fn is_closed(&self) -> bool {
        lock(&self.state).is_closed
    }

    pub fn takes_huge_pages(&self) -> bool {
        !matches!(lock(&self.state).huge_pages, HugePages::Nowhere)
    }

    /// Writes into the spare huge page that will take the place of `chunk`, once the VMM has that.
    pub fn write_huge_page(&self, chunk: PageRange, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.wait_while(|state| matches!(state.huge_pages, HugePages::NotYetKnown));
        let target = match &state.huge_pages {
            HugePages::At(pid, addresses) => addresses.get(&chunk.start).map(|&at| (*pid, at)),
            _ => None,
        };
        let (pid, address) =
            target.ok_or_else(|| io::Error::other("the VMM has no place for it"))?;
        state.writers += 1;
        drop(state);
        let written = ptrace::write_memory(pid.cast_signed(), address, bytes);
        lock(&self.state).writers -= 1;
        self.changed.notify_all();
        if written? == bytes.len() { Ok(()) } else { Err(io::ErrorKind::WriteZero.into()) }
    }

    /// Yields the pages that the VMM has been given, until it gets no more.
    pub fn subscribe(&self) -> mpsc::Receiver<Vec<PageRange>> {
        let (sender, receiver) = mpsc::channel();
        let mut state = lock(&self.state);
        state.on_mapped = (!state.is_closed).then_some(sender);
        receiver
    }

    /// From here on nothing is written into the VMM, and the decoder gives up.
    pub fn close(&self) {
        self.take_huge_pages();
        let mut state = lock(&self.state);
        (state.is_closed, state.on_mapped) = (true, None);
    }
}

/// The tracer's side.
impl Arrivals {
    pub(crate) fn offer_huge_pages(&self, pid: u32, addresses: BTreeMap<u64, u64>) {
        let mut state = lock(&self.state);
        if !state.is_closed {
            state.huge_pages = HugePages::At(pid, addresses);
        }
        self.changed.notify_all();
    }

    /// Ends the writing into the VMM, whose spare mapping may be moved or unmapped afterwards. Returns
    /// the chunks that are whole.
    pub(crate) fn take_huge_pages(&self) -> PageSet {
        lock(&self.state).huge_pages = HugePages::Nowhere;
        self.changed.notify_all();
        std::mem::take(&mut self.wait_while(|state| state.writers > 0).filled)
    }

    /// Waits for the first frame, and returns its pieces. The others can be mapped later, at no cost.
    pub(crate) fn first(&self) -> Vec<Piece> {
        let is_awaited = |state: &mut State| state.first.is_none() && state.pending > 0;
        let waited = self.changed.wait_timeout_while(lock(&self.state), PATIENCE, is_awaited);
        waited.unwrap_or_else(PoisonError::into_inner).0.first.take().unwrap_or_default()
    }

    /// Waits for more pieces. `None` once all frames have arrived, or none has for too long, or the
    /// `deadline` has passed.
    pub(crate) fn next(&self, deadline: Option<Instant>) -> Option<Vec<Piece>> {
        let mut state = lock(&self.state);
        loop {
            let left =
                deadline.map_or(Some(PATIENCE), |it| it.checked_duration_since(Instant::now()))?;
            // Nobody has asked for the first frame if the VMM leaves the end of its memory file unused.
            let first = state.first.take();
            state.ready.extend(first.into_iter().flatten());
            if !state.ready.is_empty() {
                return Some(std::mem::take(&mut state.ready));
            }
            let pending = state.pending;
            if pending == 0 || state.is_closed {
                return None;
            }
            let waited = self.changed.wait_timeout_while(state, left, |it| it.pending == pending);
            let timeout;
            (state, timeout) = waited.unwrap_or_else(PoisonError::into_inner);
            if timeout.timed_out() {
                return None;
            }
        }
    }

    pub(crate) fn note_mapped(&self, pages: Vec<PageRange>) {
        if let Some(subscriber) = &lock(&self.state).on_mapped {
            // It may have ended already.
            _ = subscriber.send(pages);
        }
    }

    fn wait_while(&self, waits: impl FnMut(&mut State) -> bool) -> MutexGuard<'_, State> {
        self.changed.wait_while(lock(&self.state), waits).unwrap_or_else(PoisonError::into_inner)
    }
}

/// Closes the arrivals when it is dropped.
#[derive(Debug)]
pub struct CloseOnDrop(pub Arc<Arrivals>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}
