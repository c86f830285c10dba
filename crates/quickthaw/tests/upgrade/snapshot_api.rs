//! Names all that `quickthaw-snapshot` has published, with its exact type. It is compiled, not run.
//!
//! Lines are only ever added. Each must compile against the newest release, too.

use std::fmt::{Debug, Display};
use std::os::unix::net::UnixStream;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::time::Duration;

use quickthaw_snapshot::{
    Attachment, Error, ErrorKind, FaultMode, Loading, Recording, Report, Served, Snapshot,
};

/// Compiles only if the type has these traits.
macro_rules! implements {
    ($type:ty: $($bounds:tt)+) => {{
        fn check<T: $($bounds)+ + Unpin + 'static>() {}
        check::<$type>();
    }};
}

pub fn traits() {
    implements!(Attachment: Debug + UnwindSafe + RefUnwindSafe);
    implements!(Error: std::error::Error + Display + From<std::io::Error>);
    implements!(Error: Send + Sync + UnwindSafe + RefUnwindSafe);
    implements!(ErrorKind: Copy + Debug + Eq + Send + Sync + UnwindSafe + RefUnwindSafe);
    implements!(FaultMode: Copy + Debug + Eq + Send + Sync + UnwindSafe + RefUnwindSafe);
    implements!(Loading: Debug + Send + Sync);
    implements!(Recording: Debug + Send);
    implements!(Report: Clone + Debug + Send + Sync + UnwindSafe + RefUnwindSafe);
    implements!(Served: Clone + Debug + Send + Sync + UnwindSafe + RefUnwindSafe);
    implements!(Snapshot: Clone + Debug + Send + Sync + UnwindSafe + RefUnwindSafe);
}

pub fn serialized(report: &Report, served: &Served) -> serde_json::Result<[String; 2]> {
    Ok([serde_json::to_string(report)?, serde_json::to_string(served)?])
}

pub fn methods() {
    let _: fn(u32) -> Result<Attachment, Error> = Attachment::new;
    let _: fn(Attachment, Option<&Snapshot>) -> Result<Option<Loading>, Error> = Attachment::finish;
    let _: fn(&Error) -> ErrorKind = Error::kind;
    let _: fn(&Loading) -> u64 = Loading::bytes;
    let _: fn(Loading) = Loading::wait;
    let _: fn(Recording) -> Result<Report, Error> = Recording::finish;
    let _: fn(&Report) -> String = Report::to_html;
    let _: fn(&Snapshot) -> Result<Report, Error> = Snapshot::inspect;
    let _: fn(&Snapshot) -> Result<Report, Error> = Snapshot::optimize;
    let _: fn(&Snapshot) -> Result<Loading, Error> = Snapshot::prefetch;
    let _: fn(&Snapshot) -> Result<Recording, Error> = Snapshot::record;
    let _: fn(&Snapshot, &UnixStream, FaultMode) -> Result<Served, Error> = Snapshot::serve_faults;
}

pub fn generic_methods(
    state: impl AsRef<Path>,
    memory: impl AsRef<Path>,
    folder: impl Into<PathBuf>,
) -> Snapshot {
    let opened: Result<Snapshot, Error> = Snapshot::open(state, memory);
    Snapshot::with_folder(opened.unwrap(), folder)
}

pub fn variants(time: Duration) -> ([ErrorKind; 4], [FaultMode; 3]) {
    // Callers can cast them, so their numbers are public too.
    const _: () = assert!(ErrorKind::BadSnapshot as u8 == 0 && ErrorKind::NoProfile as u8 == 1);
    const _: () = assert!(ErrorKind::Vmm as u8 == 2 && ErrorKind::Other as u8 == 3);
    (
        [ErrorKind::BadSnapshot, ErrorKind::NoProfile, ErrorKind::Vmm, ErrorKind::Other],
        [FaultMode::Prefetch, FaultMode::Record(time), FaultMode::OnDemand],
    )
}

pub fn fields(report: Report, served: Served) {
    let _: u64 = report.memory_bytes;
    let _: u64 = report.stored_bytes;
    let _: u64 = report.loading_bytes;
    let _: u64 = report.cold_bytes;
    let _: u64 = report.released_bytes;
    let _: u64 = report.unused_bytes;
    let _: u32 = report.runs;
    let _: Option<String> = report.recorder;
    let _: bool = report.optimized;
    let _: Vec<String> = report.warnings;

    let _: u32 = served.pid;
    let _: u64 = served.demand_faults;
    let _: u64 = served.prefetched_bytes;
    let _: u64 = served.discarded_bytes;
    let _: Vec<String> = served.warnings;
}
