//! How the daemon stops without failing a request.
//!
//! A balancer goes on sending until several of its checks have failed, and it cannot send a body
//! twice. So the daemon first turns unready and serves on, and refuses work only once its balancers
//! have let go. It knows them by their checks of `/health/ready`; without any, it refuses at once.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use axum::http::Version;
use quickthaw_sys::lock;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

/// A balancer has let go after this many failed checks. It is the default of HAProxy and of
/// Kubernetes, and one more than `packaging/haproxy.cfg` needs.
const FAILED_CHECKS: u32 = 3;
/// This many passed checks in a row tell a balancer from someone who looks once or twice.
const REGULAR_CHECKS: u32 = 3;
/// Checks that are closer together count as one: a script is waiting for a change.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(250);
/// Checks that are further apart are not in a row.
const LONGEST_INTERVAL: Duration = Duration::from_secs(15);
/// A balancer is gone after two intervals without a check, and no sooner than this. HAProxy's
/// default interval is 2 s.
const SHORTEST_SILENCE: Duration = Duration::from_secs(3);
/// For what a balancer sent before it let go, and for one that needs more failed checks.
const QUIET: Duration = Duration::from_secs(1);
/// Anyone may check, so the table has a limit.
const MAX_CHECKERS: usize = 1024;
const POLL_PERIOD: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    #[default]
    Ready,
    /// Checks fail, and work is still taken.
    Unready,
    /// New work gets 503.
    Refusing,
}

#[derive(Debug, Default)]
pub struct Drain {
    state: Mutex<State>,
    /// Each piece of work that began before [`Stage::Refusing`] holds a receiver.
    early_work: watch::Sender<()>,
    /// The same for later work. Reads are never refused, so this ends only when connections do.
    late_work: watch::Sender<()>,
}

/// A drain waits until this is dropped.
#[derive(Debug)]
pub struct Work {
    _held: watch::Receiver<()>,
}

/// Whoever checks `/health/ready`. The version tells HAProxy from a script on the same machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Checker {
    pub address: IpAddr,
    pub version: Version,
}

#[derive(Debug, Default)]
struct State {
    stage: Stage,
    checkers: HashMap<Checker, Checks>,
    /// When a balancer last held on, or work last came.
    last_use: Option<Instant>,
}

#[derive(Debug)]
struct Checks {
    last: Instant,
    interval: Duration,
    passed: u32,
    failed: u32,
}

impl Drain {
    /// Answers a readiness check.
    pub fn check(&self, checker: Checker) -> bool {
        lock(&self.state).check(checker, Instant::now())
    }

    pub fn has_begun(&self) -> bool {
        lock(&self.state).stage > Stage::Ready
    }

    pub fn is_refusing(&self) -> bool {
        lock(&self.state).stage == Stage::Refusing
    }

    /// Takes on a request that would change or run something, unless it is too late for that.
    pub fn admit(&self) -> Option<Work> {
        let mut state = lock(&self.state);
        state.last_use = Some(Instant::now());
        (state.stage < Stage::Refusing).then(|| Work { _held: self.early_work.subscribe() })
    }

    /// For work that cannot be refused.
    pub fn work(&self) -> Work {
        let state = lock(&self.state);
        let tracker =
            if state.stage < Stage::Refusing { &self.early_work } else { &self.late_work };
        Work { _held: tracker.subscribe() }
    }

    /// Turns unready, gives balancers up to `limit` to let go, and finishes the work taken by then.
    pub async fn run(&self, limit: Duration) {
        if lock(&self.state).begin(Instant::now()) == Stage::Unready {
            tracing::info!("serving on until the balancer has let go");
            let let_go = async {
                while lock(&self.state).is_in_use(Instant::now()) {
                    sleep(POLL_PERIOD).await;
                }
            };
            if timeout(limit, let_go).await.is_err() {
                tracing::warn!("the balancer has not let go, or a client goes on sending");
            }
            lock(&self.state).stage = Stage::Refusing;
        }
        tracing::info!("refusing new work");
        self.early_work.closed().await;
    }

    /// Waits for the work that began during [`Self::run`], or after it.
    pub async fn finish(&self) {
        self.late_work.closed().await;
    }
}

impl State {
    fn check(&mut self, checker: Checker, now: Instant) -> bool {
        let is_ready = self.stage == Stage::Ready;
        let is_recent = |checks: &Checks| now - checks.last <= LONGEST_INTERVAL;
        if !self.checkers.get(&checker).is_some_and(is_recent) {
            self.checkers.retain(|_, checks| is_recent(checks));
            if self.checkers.len() == MAX_CHECKERS {
                tracing::debug!(?checker, "a drain will not wait for one more checker");
                return is_ready;
            }
        }
        let first = Checks { last: now, interval: Duration::ZERO, passed: 0, failed: 0 };
        let checks = self.checkers.entry(checker).or_insert(first);
        if !is_ready {
            checks.failed = checks.failed.saturating_add(1);
        } else if checks.passed == 0 || now - checks.last >= SHORTEST_INTERVAL {
            checks.passed = checks.passed.saturating_add(1);
        } else {
            return true;
        }
        checks.interval = now - checks.last;
        checks.last = now;
        is_ready
    }

    fn begin(&mut self, now: Instant) -> Stage {
        self.stage = if self.has_balancer(now) { Stage::Unready } else { Stage::Refusing };
        self.stage
    }

    fn is_in_use(&mut self, now: Instant) -> bool {
        if self.has_balancer(now) {
            self.last_use = Some(now);
        }
        self.last_use.is_some_and(|last| now - last < QUIET)
    }

    /// Whether some balancer may still take this daemon for ready.
    fn has_balancer(&self, now: Instant) -> bool {
        self.checkers.iter().any(|(checker, checks)| {
            // HAProxy checks in HTTP/1.0, as no ordinary client does, so its first check is enough.
            let is_balancer =
                checker.version == Version::HTTP_10 || checks.passed >= REGULAR_CHECKS;
            let is_alive = now - checks.last < SHORTEST_SILENCE.max(checks.interval * 2);
            is_balancer && is_alive && checks.failed < FAILED_CHECKS
        })
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::sync::LazyLock;

    use super::*;

    fn at(second: u64) -> Instant {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        *START + Duration::from_secs(second)
    }

    fn checker(number: u32, version: Version) -> Checker {
        Checker { address: Ipv4Addr::from(number).into(), version }
    }

    fn checked(version: Version, seconds: &[u64]) -> State {
        let mut state = State::default();
        for &second in seconds {
            assert!(state.check(checker(1, version), at(second)));
        }
        state
    }

    #[test]
    fn a_balancer_is_haproxy_or_checks_regularly() {
        assert_eq!(checked(Version::HTTP_10, &[0]).begin(at(2)), Stage::Unready);
        assert_eq!(checked(Version::HTTP_11, &[0, 10, 20]).begin(at(29)), Stage::Unready);
        assert_eq!(checked(Version::HTTP_11, &[]).begin(at(0)), Stage::Refusing);
        assert_eq!(checked(Version::HTTP_11, &[0, 1]).begin(at(1)), Stage::Refusing);
        assert_eq!(checked(Version::HTTP_11, &[0, 1, 1]).begin(at(1)), Stage::Refusing);
        assert_eq!(checked(Version::HTTP_11, &[0, 60, 120]).begin(at(120)), Stage::Refusing);
        assert_eq!(checked(Version::HTTP_10, &[0, 1, 2]).begin(at(60)), Stage::Refusing);
    }

    #[test]
    fn each_balancer_must_let_go_by_its_own_checks() {
        let [first, second] = [1, 2].map(|number| checker(number, Version::HTTP_10));
        let script = checker(2, Version::HTTP_11);
        let mut state = State::default();
        assert!(state.check(first, at(0)) && state.check(second, at(0)));
        state.begin(at(0));
        for time in [1, 2, 3] {
            assert!(!state.check(first, at(time)) && !state.check(script, at(time)));
        }
        for time in [2, 4, 6] {
            assert!(state.is_in_use(at(time)));
            assert!(!state.check(second, at(time)));
        }
        assert!(state.is_in_use(at(6)));
        assert!(!state.is_in_use(at(7)));
    }

    #[test]
    fn a_balancer_that_dies_is_not_waited_for() {
        let mut state = checked(Version::HTTP_10, &[0, 1]);
        state.begin(at(1));
        assert!(state.is_in_use(at(3)));
        assert!(!state.is_in_use(at(4)));
    }

    #[test]
    fn other_checkers_neither_fill_memory_nor_displace_a_balancer() {
        let mut state = checked(Version::HTTP_10, &[0]);
        for number in 0..2000 {
            assert!(state.check(checker(number, Version::HTTP_11), at(1)));
        }
        assert_eq!(state.checkers.len(), MAX_CHECKERS);
        assert_eq!(state.begin(at(1)), Stage::Unready);
    }
}
