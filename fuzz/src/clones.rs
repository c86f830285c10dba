//! What is read around a snapshot so that its clones differ, and time passes for them.
#![allow(dead_code, reason = "only the parsers are used here")]

#[path = "../../crates/quickthaw-vm/src/qemu/clock.rs"]
mod clock;
#[path = "../../crates/quickthaw-guest/src/process.rs"]
pub mod process;
#[path = "../../crates/quickthaw-functions/src/repeats.rs"]
mod repeats;
#[path = "../../crates/quickthaw-guest/src/reseed.rs"]
mod reseed;

use std::io::Write;
use std::time::Duration;

use crate::Target;

pub const QEMU_STATE: Target = Target {
    name: "qemu-state",
    seed: || quickthaw_formats::bytes("v1/qemu-state"),
    check: |bytes| {
        let mut file = tempfile::tempfile().expect("there is room");
        file.write_all(bytes).expect("there is room");
        let stamp = clock::Stamp::of(&file).expect("the file can be read");
        let mut sent = Vec::new();
        let is_sent = clock::send(&file, stamp, Duration::from_secs(1 << 31), &mut sent).is_ok();
        let changed = sent.iter().zip(bytes).filter(|(sent, stored)| sent != stored).count();
        assert!(changed <= 8, "more than the counter has changed");
        is_sent && stamp.is_some()
    },
};

pub const OUTPUT: Target = Target {
    name: "random-values",
    seed: || br#"{"the name of an id": "V1StGXR8"}"#.into(),
    check: |bytes| {
        let mut pieces = repeats::Pieces::of(bytes);
        let has_values = !pieces.is_empty();
        pieces.drop_those_in(&repeats::Pieces::of(bytes));
        assert!(pieces.is_empty(), "an output differs from itself");
        has_values
    },
};

/// A process can write any answer, and give its files any name.
pub const PROCESSES: Target = Target {
    name: "guest-processes",
    seed: || b"1000-3000 r-xp 00002000 fe:00 12 /lib/a.so\nVmFlags: wf\n7 ready\n".into(),
    check: |bytes| {
        let text = String::from_utf8_lossy(bytes);
        let answers = text.lines().filter_map(reseed::parse_answer).count();
        !process::parse_mappings(&text).is_empty() && answers > 0
    },
};
