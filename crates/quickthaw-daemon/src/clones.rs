//! Seats the requests for a server in its guests.
//!
//! A request takes a seat in the oldest clone that has one free, even if that is still being restored.
//! If there is none, it waits for a seat or for the right to another guest, whichever comes first.
//! When its last request ends, a clone goes back to the pool, which keeps it warm like any guest.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use quickthaw_functions::pool::{Loan, Pool};
use quickthaw_functions::{Dialer, Event, Start, Timing};
use quickthaw_store::Version;
use quickthaw_sys::lock;
use tokio::sync::{Notify, SetOnce};

use crate::failure::{Failure, Outcome};
use crate::gate::Permit;
use crate::telemetry::Capture;

#[derive(Debug)]
pub struct Clones {
    pool: Arc<Pool>,
    busy: Mutex<Vec<Busy>>,
    has_room: Notify,
}

#[derive(Debug)]
struct Busy {
    clone: Arc<Guest>,
    seats_taken: u16,
}

#[derive(Debug)]
struct Guest {
    version: Arc<Version>,
    started: SetOnce<Outcome<Started>>,
    lent: Mutex<Option<(Loan, Permit)>>,
}

#[derive(Clone, Debug)]
pub struct Started {
    pub dialer: Arc<Dialer>,
    /// How much longer than its timeout a request may take.
    pub grace: Duration,
    pub timing: Timing,
}

/// Dropping it frees the seat.
#[derive(Debug)]
pub struct Seat {
    clones: Arc<Clones>,
    clone: Arc<Guest>,
    /// Its request is the one for which the guest was started.
    pub is_first: bool,
}

impl Guest {
    fn takes(&self, version: &Version) -> bool {
        let is_sound =
            |it: &Outcome<Started>| it.as_ref().is_ok_and(|it| it.dialer.failure().is_none());
        self.version.name() == version.name()
            && self.version.number() == version.number()
            && self.started.get().is_none_or(is_sound)
    }
}

impl Clones {
    pub fn new(pool: Arc<Pool>) -> Arc<Self> {
        Arc::new(Self { pool, busy: Mutex::default(), has_room: Notify::new() })
    }

    /// `permit` is the right to another guest. It is asked for only if no seat is free.
    pub async fn take_seat(
        self: &Arc<Self>,
        version: &Arc<Version>,
        permit: impl Future<Output = Outcome<Permit>>,
    ) -> Outcome<(Seat, Started)> {
        let mut permit = pin!(permit);
        let seat = loop {
            let has_room = self.has_room.notified();
            if let Some(seat) = self.free_seat(&mut lock(&self.busy), version) {
                break seat;
            }
            tokio::select! {
                biased;
                permit = &mut permit => break self.add(version, permit?).await?,
                () = has_room => {}
            }
        };
        let has_waited = seat.is_first || !seat.clone.started.initialized();
        let mut started = seat.clone.started.wait().await.clone()?;
        if !has_waited {
            started.timing = Timing::default();
        }
        Ok((seat, started))
    }

    fn free_seat(self: &Arc<Self>, busy: &mut [Busy], version: &Version) -> Option<Seat> {
        let seats = version.manifest.config.requests_per_guest();
        let Busy { clone, seats_taken } =
            busy.iter_mut().find(|it| it.seats_taken < seats && it.clone.takes(version))?;
        *seats_taken += 1;
        Some(Seat { clones: self.clone(), clone: clone.clone(), is_first: false })
    }

    async fn add(self: &Arc<Self>, version: &Arc<Version>, permit: Permit) -> Outcome<Seat> {
        let clone = Arc::new(Guest {
            version: version.clone(),
            started: SetOnce::new(),
            lent: Mutex::default(),
        });
        {
            let mut busy = lock(&self.busy);
            if let Some(seat) = self.free_seat(&mut busy, version) {
                return Ok(seat);
            }
            busy.push(Busy { clone: clone.clone(), seats_taken: 1 });
        }
        self.has_room.notify_waiters();
        let seat = Seat { clones: self.clone(), clone, is_first: true };
        if let Some(loan) = self.pool.lend_warm(version) {
            return Ok(seat.begin(Ok((loan, Timing::default())), permit));
        }
        let started = tokio::task::spawn_blocking(move || {
            let version = &seat.clone.version;
            let lent = seat.clones.pool.lend(version, &Capture::of(version));
            seat.begin(lent.map_err(Failure::from), permit)
        });
        started.await.map_err(Failure::internal)
    }
}

impl Seat {
    fn begin(self, lent: Outcome<(Loan, Timing)>, permit: Permit) -> Self {
        let started = lent.map(|(loan, timing)| {
            let started = Started { dialer: loan.dialer.clone(), grace: loan.grace, timing };
            *lock(&self.clone.lent) = Some((loan, permit));
            started
        });
        // Only the first seat sets it.
        _ = self.clone.started.set(started);
        self
    }

    /// Blocks. `event` stands for the request, if that is safe to repeat.
    pub fn note_first_answer(&self, start: Start, event: Option<&Event>) {
        if let Some((loan, _)) = &mut *lock(&self.clone.lent) {
            self.clones.pool.note_first_answer(loan, start, event);
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if self.is_first && !self.clone.started.initialized() {
            _ = self.clone.started.set(Err(Failure::internal("the start of a guest broke off")));
        }
        let mut busy = lock(&self.clones.busy);
        busy.retain_mut(|Busy { clone, seats_taken }| {
            *seats_taken -= u16::from(Arc::ptr_eq(clone, &self.clone));
            // Under the lock, so that the next request finds the guest either here or in the pool.
            if *seats_taken == 0
                && let Some((loan, permit)) = lock(&clone.lent).take()
            {
                self.clones.pool.take_back(loan, permit);
            }
            *seats_taken > 0
        });
        self.clones.has_room.notify_waiters();
    }
}
