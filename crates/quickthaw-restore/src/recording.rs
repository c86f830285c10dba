//! The kinds of profile that a snapshot can have.

/// Each paper records in its own way, and is given what it would have recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recording {
    /// The touched pages and no others, with readahead off: SnapBPF's way, and the main profile.
    Exact,
    /// FaaSnap's: all that the host caches, readahead included, in groups of this many pages.
    HostPages { group: u64 },
    /// REAP's: the faults that reach a userfaultfd.
    Faults,
}

impl Recording {
    pub fn file_name(self) -> String {
        match self {
            Self::Exact => "profile".into(),
            Self::HostPages { group } => format!("faasnap-{group}.profile"),
            Self::Faults => "reap.profile".into(),
        }
    }
}
