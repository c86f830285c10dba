//! A server's guest, lent to a caller who sends it any number of requests at once.

use std::sync::Arc;
use std::time::Duration;

use super::guest::Guest;
use crate::relay::Dialer;

/// Give it back to its pool. Dropping it ends the guest.
#[derive(Debug)]
pub struct Loan {
    pub dialer: Arc<Dialer>,
    /// How much longer than its timeout the first request may take.
    pub grace: Duration,
    pub(super) guest: Guest,
}

impl Loan {
    pub(super) fn of(mut guest: Guest) -> Self {
        let dialer = guest.instance.dialer().expect("only servers are lent").clone();
        Self { dialer, grace: guest.instance.begin_request(), guest }
    }
}
