//! Whether KVM copies pages of the snapshot that a guest only reads.

use quickthaw_sys::procfs::field;

use crate::guest::*;
use crate::host::*;
use crate::orchestrator::{EVERYTHING, Plain};

/// What [`EVERYTHING`] reads.
const DATA_KIB: u64 = 24_000_072 / 1024;
const NOISE_KIB: u64 = DATA_KIB / 20;

/// The anonymous memory of a clone that has read all of its data.
fn private_kib(plain: &Plain) -> u64 {
    let mut vm = restore(plain);
    assert_eq!(vm.ask(EVERYTHING), plain.sum);
    assert_untainted(&mut vm);
    let usage = std::fs::read_to_string(format!("/proc/{}/smaps_rollup", vm.child.id()));
    field(&usage.unwrap(), "Anonymous:").unwrap()
}

/// The private KiB of clones that differ only in how their pages reach the page cache.
#[derive(Debug)]
struct Clones {
    /// A bad case: many a page is still being read when the guest needs it.
    one_page_readahead: u64,
    default_readahead: u64,
    /// As under `auto`, and while recording. The fault then waits by itself, as a read.
    no_readahead: u64,
    cached: u64,
}

impl Clones {
    fn of(plain: &Plain) -> Self {
        let [one_page_readahead, default_readahead, no_readahead] = ["4", "128", "0"].map(|kib| {
            let _readahead = Setting::new(READAHEAD, kib);
            evict(plain);
            private_kib(plain)
        });
        Self { one_page_readahead, default_readahead, no_readahead, cached: private_kib(plain) }
    }
}

#[test]
#[ignore = "needs the lab"]
fn firecracker_stock_host_copies_nothing_with_readahead_off() {
    let clones = Clones::of(&snapshot(boot(STOCK, 192, 1)));
    eprintln!("private KiB of a clone on Debian's kernel: {clones:?}");
    assert!(clones.no_readahead < clones.cached + NOISE_KIB);
}

#[test]
#[ignore = "needs the lab"]
fn firecracker_patched_host_shares_what_a_guest_only_reads() {
    let _unmarked = Setting::new(MARKING, "N");
    let plain = snapshot(boot(PATCHED, 128, 1));
    let patched = Clones::of(&plain);
    let _off = Setting::new(SHARING, "N");
    let unpatched = Clones::of(&plain);
    eprintln!("private KiB of a clone: patch off {unpatched:?}, on {patched:?}");
    assert!(unpatched.one_page_readahead > unpatched.cached + NOISE_KIB);
    assert!(unpatched.no_readahead < unpatched.cached + NOISE_KIB);
    assert!(patched.one_page_readahead.max(patched.default_readahead) < patched.cached + NOISE_KIB);
}
