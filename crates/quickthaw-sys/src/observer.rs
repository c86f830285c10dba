//! How long work tells its caller what happens.

/// Hears what happens during long work.
pub trait Observer: Sync {
    /// A new step has begun, and the one before it has ended.
    fn step(&self, _what: &str) {}
    fn warn(&self, _warning: &str) {}
    /// Output of a guest. It is untrusted, and may end in the middle of a line.
    fn log(&self, _text: &[u8]) {}
}

/// Hears nothing.
impl Observer for () {}

/// For work that nobody watches: its warnings become `tracing` events.
#[derive(Clone, Copy, Debug)]
pub struct Logged;

impl Observer for Logged {
    fn warn(&self, warning: &str) {
        tracing::warn!("{warning}");
    }
}
