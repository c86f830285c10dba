//! Adds a line to a server's log when one of its writes has failed, which says what to do.

const READ_ONLY: &str = "quickthaw: a server can write only to /tmp, /run and their like. Deploy it \
    with --volume PATH to keep what it writes there, or with --scratch PATH if that may be lost\n";

const FULL: &str = "quickthaw: the volume is full. `quickthaw volume grow` makes it larger\n";

/// How C libraries, Node.js, Go and SQLite say `EROFS`.
const SIGNS: [&str; 3] = ["ead-only file system", "readonly database", "unable to open database"];

/// Each hint is given once in a guest.
#[derive(Default)]
pub struct Hints {
    has_told_read_only: bool,
    has_told_full: bool,
}

impl Hints {
    pub fn after_output(&mut self, output: &[u8]) -> Option<&'static str> {
        let shows_refusal = |text: &str| SIGNS.iter().any(|sign| text.contains(sign));
        let is_due = !self.has_told_read_only && shows_refusal(&String::from_utf8_lossy(output));
        self.has_told_read_only |= is_due;
        is_due.then_some(READ_ONLY)
    }

    pub fn after_write(&mut self, is_full: bool) -> Option<&'static str> {
        (is_full && !std::mem::replace(&mut self.has_told_full, true)).then_some(FULL)
    }
}
