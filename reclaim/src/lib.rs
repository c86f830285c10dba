//! For tests that expect pages to stay in the page cache.
//!
//! A host with proactive reclaim drops unmapped pages at any moment, however much memory is free.

use std::fs;
use std::panic::{RefUnwindSafe, catch_unwind, resume_unwind};

const ATTEMPTS: usize = 3;

/// Repeats a test that failed while the kernel reclaimed pages. A true fault fails each time.
pub fn despite_reclaim(test: impl Fn() + RefUnwindSafe) {
    for _ in 1..ATTEMPTS {
        let before = reclaimed_pages();
        match catch_unwind(&test) {
            Ok(()) => return,
            Err(failure) if reclaimed_pages() == before => resume_unwind(failure),
            Err(_) => eprintln!("the kernel reclaimed pages meanwhile, so the test starts again"),
        }
    }
    test();
}

fn reclaimed_pages() -> Option<u64> {
    let counters = fs::read_to_string("/proc/vmstat").ok()?;
    counters.lines().find_map(|line| line.strip_prefix("pgsteal_file ")?.parse().ok())
}
