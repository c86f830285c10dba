//! Keeps glibc from hoarding what the daemon has freed.
//!
//! Left alone, it gives each of the many short-lived threads an arena, and after the first large
//! payload it stops returning large blocks. Resident memory then follows the peaks, not the need.
#![allow(unsafe_code)]

use std::io;
use std::time::Duration;

use quickthaw_sys::Ticker;

const ARENAS: libc::c_int = 4;
const LARGE_BYTES: libc::c_int = 128 << 10;
const TRIM_PERIOD: Duration = Duration::from_secs(1);

/// How long a blocking thread waits for more work. Each keeps a cache of freed blocks, which no trim
/// reaches. Idle threads take turns, so with a long wait a trickle of requests keeps all of a burst's
/// alive, and slowly fills their caches.
pub const THREAD_KEEP_ALIVE: Duration = Duration::from_millis(500);

/// Call it before any other thread starts. Trims until the result is dropped.
pub fn keep_lean() -> io::Result<Ticker<()>> {
    // SAFETY: these take no pointers, and no other thread is allocating yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, ARENAS);
        libc::mallopt(libc::M_MMAP_THRESHOLD, LARGE_BYTES);
    }
    Ticker::start("trim", (), |()| {
        // SAFETY: takes no pointers, and locks each arena itself.
        unsafe { libc::malloc_trim(0) };
        Some(TRIM_PERIOD)
    })
}
