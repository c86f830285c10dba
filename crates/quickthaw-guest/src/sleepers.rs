//! Lets a clone's first request go before the threads that its timers wake.
//!
//! Time has passed in a clone, so every thread that slept with a timeout wakes at once: cleaners,
//! compilers, periodic tasks. They would share the CPU with the request that the clone was started
//! for. So they have a low priority for its first second, and still run whenever the CPU is idle.

use std::fs;
use std::io;
use std::time::{Duration, Instant};

use rustix::mount::{MountFlags, mount};
use rustix::process::Pid;

use crate::process::Process;

/// The root of the cgroup hierarchy, and the group for those threads. With nice values, each of them
/// would still run for one tick of the scheduler. In a group, they get one tick between them.
const ROOT: &str = "/sys/fs/cgroup";
const GROUP: &str = "/sys/fs/cgroup/sleepers";

const PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Sleepers {
    are_lowered: bool,
    raise_at: Option<Instant>,
}

impl Sleepers {
    /// Call it before the processes are stopped, which takes their threads out of their waits.
    /// A failure costs only speed.
    pub fn lower(&mut self) {
        self.raise_at = None;
        let threads = Process::all().into_iter().flat_map(|process| process.threads());
        for thread in threads.filter(|&thread| sleeps_with_timeout(thread)) {
            let moved = create_group().and_then(|()| move_thread(&thread.to_string(), GROUP));
            self.are_lowered |= moved.is_ok();
        }
    }

    pub fn restored(&mut self) {
        self.raise_at = self.are_lowered.then(|| Instant::now() + PERIOD);
    }

    /// How soon [`Self::raise_if_due`] must be called.
    pub fn timeout(&self) -> Option<Duration> {
        self.raise_at.map(|at| at.saturating_duration_since(Instant::now()))
    }

    pub fn raise_if_due(&mut self) {
        if self.timeout() == Some(Duration::ZERO) {
            *self = Self::default();
            // This also helps a thread that one of them starts just now, and that stays behind.
            _ = fs::write(format!("{GROUP}/cpu.idle"), "0");
            let threads = fs::read_to_string(format!("{GROUP}/cgroup.threads")).unwrap_or_default();
            threads.lines().for_each(|thread| _ = move_thread(thread, ROOT));
        }
    }
}

fn create_group() -> io::Result<()> {
    if !fs::exists(GROUP)? {
        // Without `favordynmods`, each move would wait for an RCU grace period.
        mount("cgroup2", ROOT, "cgroup2", MountFlags::empty(), c"favordynmods")?;
        fs::write(format!("{ROOT}/cgroup.subtree_control"), "+cpu")?;
        fs::create_dir(GROUP)?;
        fs::write(format!("{GROUP}/cgroup.type"), "threaded")?;
    }
    fs::write(format!("{GROUP}/cpu.idle"), "1")
}

fn move_thread(thread: &str, group: &str) -> io::Result<()> {
    fs::write(format!("{group}/cgroup.threads"), thread)
}

/// Event loops are left out, since a request arrives through one.
fn sleeps_with_timeout(thread: Pid) -> bool {
    // The number of the system call in which it waits, and then its arguments.
    let call = fs::read_to_string(format!("/proc/{thread}/syscall")).unwrap_or_default();
    let mut fields = call.split(' ');
    match fields.next().and_then(|number| number.parse().ok()) {
        Some(libc::SYS_futex) => fields.nth(3).is_some_and(|timeout| timeout != "0x0"),
        Some(libc::SYS_nanosleep | libc::SYS_clock_nanosleep) => true,
        _ => false,
    }
}
