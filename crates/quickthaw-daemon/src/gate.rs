//! Decides which request runs next: limits for the daemon and for each function, and a queue.
//!
//! A request that its function's limit holds back does not hold back other functions. Stored events
//! go after callers who are waiting, and take at most half of the places.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use quickthaw_store::Name;
use quickthaw_sys::lock;
use tokio::sync::oneshot;

#[derive(Clone, Debug)]
pub struct Ticket {
    pub function: Name,
    /// The function's own limit.
    pub limit: Option<std::num::NonZeroU32>,
    pub is_event: bool,
}

/// Dropping it makes room for the next.
#[derive(Debug)]
pub struct Permit {
    gate: Arc<Gate>,
    ticket: Ticket,
}

/// Dropping it leaves the queue.
pub type Turn = oneshot::Receiver<Permit>;

type Queue = VecDeque<(Ticket, oneshot::Sender<Permit>)>;

#[derive(Debug, Default)]
struct Running {
    all: usize,
    events: usize,
    by_function: HashMap<Name, u32>,
}

#[derive(Debug, Default)]
struct State {
    running: Running,
    callers: Queue,
    events: Queue,
}

#[derive(Debug)]
pub struct Gate {
    concurrency: usize,
    queue: usize,
    state: Mutex<State>,
}

impl Gate {
    pub fn new(concurrency: usize, queue: usize) -> Arc<Self> {
        Arc::new(Self { concurrency, queue, state: Mutex::default() })
    }

    /// `None` if the queue is full. Events are limited where they are stored, and never here.
    pub fn enter(self: &Arc<Self>, ticket: Ticket) -> Option<Turn> {
        let (sender, turn) = oneshot::channel();
        let mut state = lock(&self.state);
        state.callers.retain(|(_, sender)| !sender.is_closed());
        if self.has_room(&state.running, &ticket) {
            let permit = self.admit(&mut state.running, ticket);
            drop(state);
            _ = sender.send(permit);
        } else if ticket.is_event {
            state.events.push_back((ticket, sender));
        } else if state.callers.len() < self.queue {
            state.callers.push_back((ticket, sender));
        } else {
            return None;
        }
        Some(turn)
    }

    /// How many requests are running, and how many callers are waiting.
    pub fn load(&self) -> (usize, usize) {
        let state = lock(&self.state);
        (state.running.all, state.callers.iter().filter(|(_, sender)| !sender.is_closed()).count())
    }

    fn has_room(&self, running: &Running, ticket: &Ticket) -> bool {
        let own = || running.by_function.get(&ticket.function).copied().unwrap_or(0);
        running.all < self.concurrency
            && (!ticket.is_event || running.events < self.concurrency.div_ceil(2))
            && ticket.limit.is_none_or(|limit| own() < limit.get())
    }

    fn admit(self: &Arc<Self>, running: &mut Running, ticket: Ticket) -> Permit {
        running.all += 1;
        running.events += usize::from(ticket.is_event);
        *running.by_function.entry(ticket.function.clone()).or_default() += 1;
        Permit { gate: self.clone(), ticket }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let gate = &self.gate;
        let mut admitted = Vec::new();
        let mut state = lock(&gate.state);
        let State { running, callers, events } = &mut *state;
        running.all -= 1;
        running.events -= usize::from(self.ticket.is_event);
        running.by_function.entry(self.ticket.function.clone()).and_modify(|count| *count -= 1);
        running.by_function.retain(|_, count| *count > 0);
        callers.retain(|(_, sender)| !sender.is_closed());
        for queue in [callers, events] {
            while let Some((ticket, sender)) = (queue.iter())
                .position(|(ticket, _)| gate.has_room(running, ticket))
                .and_then(|index| queue.remove(index))
            {
                admitted.push((sender, gate.admit(running, ticket)));
            }
        }
        // A permit whose caller has just left is dropped here, and that takes the lock again.
        drop(state);
        admitted.into_iter().for_each(|(sender, permit)| drop(sender.send(permit)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ticket(function: &str, limit: u32, is_event: bool) -> Ticket {
        Ticket { function: function.parse().unwrap(), limit: limit.try_into().ok(), is_event }
    }

    #[test]
    fn a_function_at_its_limit_holds_back_only_itself() {
        let gate = Gate::new(2, 1);
        let first = gate.enter(ticket("a", 1, false)).unwrap().try_recv().unwrap();
        let mut second = gate.enter(ticket("a", 1, false)).unwrap();
        assert!(gate.enter(ticket("a", 1, false)).is_none());
        assert!(gate.enter(ticket("b", 0, false)).unwrap().try_recv().is_ok());
        assert!(second.try_recv().is_err());
        drop(first);
        assert!(second.try_recv().is_ok());
        assert_eq!(gate.load(), (0, 0));
    }

    #[test]
    fn a_caller_who_leaves_frees_a_place_in_the_queue() {
        let gate = Gate::new(1, 1);
        let _running = gate.enter(ticket("a", 0, false)).unwrap();
        drop(gate.enter(ticket("a", 0, false)).unwrap());
        assert!(gate.enter(ticket("a", 0, false)).is_some());
    }

    #[test]
    fn events_leave_room_for_callers_and_go_after_them() {
        let gate = Gate::new(2, 8);
        let event = gate.enter(ticket("a", 0, true)).unwrap().try_recv().unwrap();
        let mut next_event = gate.enter(ticket("a", 0, true)).unwrap();
        let _caller = gate.enter(ticket("a", 0, false)).unwrap().try_recv().unwrap();
        let mut next_caller = gate.enter(ticket("a", 0, false)).unwrap();
        drop(event);
        assert!(next_event.try_recv().is_err());
        drop(next_caller.try_recv().unwrap());
        assert!(next_event.try_recv().is_ok());
    }
}
