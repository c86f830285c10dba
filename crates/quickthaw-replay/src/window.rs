//! Bounds the pages in flight. A disk serves its queue in order, so every lookup, and every page that
//! the program asks for itself, waits behind all of them.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::SeqCst;

use rustix::thread::futex::{self, Flags};

#[derive(Debug)]
pub struct Window {
    pages: u32,
    arrived: AtomicU32,
    waiting: AtomicU32,
}

impl Window {
    pub fn new(pages: u32) -> Self {
        Self { pages, arrived: AtomicU32::new(0), waiting: AtomicU32::new(0) }
    }

    /// Whether a step may start that has `earlier` pages before it in the plan.
    pub fn admits(&self, earlier: u32) -> bool {
        earlier <= self.arrived.load(SeqCst).saturating_add(self.pages)
    }

    /// The caller must have reported all of its own pages.
    pub fn wait_for_turn(&self, earlier: u32) {
        self.waiting.fetch_add(1, SeqCst);
        while let seen = self.arrived.load(SeqCst)
            && !self.admits(earlier)
        {
            _ = futex::wait(&self.arrived, Flags::PRIVATE, seen, None);
        }
        self.waiting.fetch_sub(1, SeqCst);
    }

    pub fn report(&self, pages: u32) {
        self.arrived.fetch_add(pages, SeqCst);
        if pages > 0 && self.is_full() {
            _ = futex::wake(&self.arrived, Flags::PRIVATE, i32::MAX.unsigned_abs());
        }
    }

    pub fn is_full(&self) -> bool {
        self.waiting.load(SeqCst) > 0
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use super::*;

    #[test]
    fn a_step_waits_until_enough_has_arrived() {
        let window = Window::new(100);
        assert!(window.admits(100) && !window.admits(101));
        std::thread::scope(|scope| {
            let waiter = scope.spawn(|| window.wait_for_turn(150));
            while !window.is_full() {
                std::thread::yield_now();
            }
            window.report(49);
            assert!(!window.admits(150) && !waiter.is_finished());
            window.report(1);
        });
        assert!(!window.is_full());
    }
}
