//! What the benchmarks' FUSE servers share: when to answer a request, and a thread that does so.

pub mod model;

use std::io;
use std::num::NonZeroU64;
use std::sync::mpsc;
use std::time::Instant;

type Answer = (Instant, Box<dyn FnOnce() + Send>);

/// Gives answers in the order of their arrival, and none before its time.
#[derive(Debug)]
pub struct Timer(mpsc::Sender<Answer>);

impl Timer {
    pub fn start() -> io::Result<Self> {
        // The default slack of 50 us is over half of a fast disk's latency. The thread inherits this.
        rustix::thread::set_current_timer_slack(Some(NonZeroU64::MIN))?;
        let (answers, due) = mpsc::channel::<Answer>();
        std::thread::spawn(|| {
            for (time, answer) in due {
                std::thread::sleep(time.saturating_duration_since(Instant::now()));
                answer();
            }
        });
        Ok(Self(answers))
    }

    pub fn at(&self, time: Instant, answer: impl FnOnce() + Send + 'static) {
        self.0.send((time, Box::new(answer))).expect("the timer's thread outlives it");
    }
}
