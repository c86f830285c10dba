//! Passes a guest's output on, up to a limit.

use quickthaw_sys::Observer;

/// Output beyond this, in one invocation, is dropped.
const MAX_LOG_BYTES: usize = 1 << 20;

pub struct Log<'a> {
    observer: &'a dyn Observer,
    bytes: usize,
}

impl<'a> Log<'a> {
    pub fn to(observer: &'a dyn Observer) -> Self {
        Self { observer, bytes: 0 }
    }

    pub fn pass_on(&mut self, text: &[u8]) {
        let room = MAX_LOG_BYTES.saturating_sub(self.bytes);
        if room > 0 && !text.is_empty() {
            self.observer.log(&text[..text.len().min(room)]);
        }
        if !self.is_cut_off() && text.len() > room {
            let warning = format!("the log is cut off at its limit of {MAX_LOG_BYTES} bytes");
            self.observer.warn(&warning);
        }
        // Empty messages count too, so that no stream of them outlasts a deadline.
        self.bytes += text.len().max(1);
    }

    pub fn is_cut_off(&self) -> bool {
        self.bytes > MAX_LOG_BYTES
    }
}
