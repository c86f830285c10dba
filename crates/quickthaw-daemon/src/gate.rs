//! Decides which request runs next: limits for the daemon and for each function, and a queue.
//!
//! A request that its function's limit holds back does not hold back other functions. Callers who
//! know the secret go first. Stored events and anonymous callers each take at most half of the
//! places, and together three quarters.

use std::collections::{HashMap, VecDeque};
use std::num::NonZeroU32;
use std::sync::{Arc, Mutex};

use quickthaw_store::Name;
use quickthaw_sys::lock;
use tokio::sync::oneshot;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Class {
    #[default]
    Caller,
    Event,
    /// Has called a public URL without the secret.
    Anonymous,
}

#[derive(Clone, Debug)]
pub struct Ticket {
    pub function: Name,
    pub class: Class,
    /// The function's own limit on requests.
    pub limit: Option<NonZeroU32>,
    pub need: Need,
}

/// The daemon's limit counts busy guests, and a function's counts requests. A server's guest takes
/// many requests, so there the two are asked for apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Request,
    Guest,
    Both,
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
    /// By [`Class`].
    guests: [usize; 3],
    by_function: HashMap<Name, OfFunction>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct OfFunction {
    requests: usize,
    anonymous_guests: usize,
}

#[derive(Debug, Default)]
struct State {
    running: Running,
    /// By [`Class`].
    queues: [Queue; 3],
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

    /// `None` if the queue is full. Events and anonymous callers have limits of their own.
    pub fn enter(self: &Arc<Self>, ticket: Ticket) -> Option<Turn> {
        let (sender, turn) = oneshot::channel();
        let mut state = lock(&self.state);
        let State { running, queues } = &mut *state;
        if self.has_room(running, &ticket) {
            let permit = self.admit(running, ticket);
            drop(state);
            _ = sender.send(permit);
            return Some(turn);
        }
        let queue = &mut queues[ticket.class as usize];
        queue.retain(|(_, sender)| !sender.is_closed());
        let fits = ticket.class != Class::Caller || queue.len() < self.queue;
        if !fits {
            return None;
        }
        queue.push_back((ticket, sender));
        Some(turn)
    }

    /// How many guests are busy, and how many clients are waiting.
    pub fn load(&self) -> (usize, usize) {
        let State { running, queues: [callers, _, anonymous] } = &*lock(&self.state);
        let waiting = callers.iter().chain(anonymous).filter(|(_, sender)| !sender.is_closed());
        (running.guests.iter().sum(), waiting.count())
    }

    fn has_room(&self, running: &Running, ticket: &Ticket) -> bool {
        let own = running.by_function.get(&ticket.function).copied().unwrap_or_default();
        let [callers, events, anonymous] = running.guests;
        let half = self.concurrency.div_ceil(2);
        let spares_callers = events + anonymous < most_of(self.concurrency);
        let has_guest = callers + events + anonymous < self.concurrency
            && match ticket.class {
                Class::Caller => true,
                Class::Event => spares_callers && events < half,
                Class::Anonymous => {
                    spares_callers && anonymous < half && own.anonymous_guests < most_of(half)
                }
            };
        let has_request = ticket.limit.is_none_or(|limit| own.requests < limit.get() as usize);
        (has_guest || ticket.need == Need::Request) && (has_request || ticket.need == Need::Guest)
    }

    fn admit(self: &Arc<Self>, running: &mut Running, ticket: Ticket) -> Permit {
        running.count(&ticket, |count| *count += 1);
        Permit { gate: self.clone(), ticket }
    }
}

/// Three quarters, rounded up.
pub fn most_of(places: usize) -> usize {
    places - places / 4
}

impl Running {
    fn count(&mut self, ticket: &Ticket, step: fn(&mut usize)) {
        let own = self.by_function.entry(ticket.function.clone()).or_default();
        if ticket.need != Need::Guest {
            step(&mut own.requests);
        }
        if ticket.need != Need::Request {
            step(&mut self.guests[ticket.class as usize]);
            if ticket.class == Class::Anonymous {
                step(&mut own.anonymous_guests);
            }
        }
        if *own == OfFunction::default() {
            self.by_function.remove(&ticket.function);
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let gate = &self.gate;
        let mut admitted = Vec::new();
        let mut state = lock(&gate.state);
        let State { running, queues } = &mut *state;
        running.count(&self.ticket, |count| *count -= 1);
        for queue in queues {
            queue.retain(|(_, sender)| !sender.is_closed());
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
        let class = if is_event { Class::Event } else { Class::Caller };
        Ticket {
            function: function.parse().unwrap(),
            limit: limit.try_into().ok(),
            class,
            need: Need::Both,
        }
    }

    #[test]
    fn anonymous_callers_leave_room_for_each_other_for_events_and_for_other_callers() {
        let gate = Gate::new(32, 8);
        let flood = |function, class| -> Vec<Permit> {
            let enter =
                || gate.enter(Ticket { class, ..ticket(function, 0, false) })?.try_recv().ok();
            std::iter::from_fn(enter).collect()
        };
        let floods = [
            ("a", Class::Anonymous),
            ("b", Class::Anonymous),
            ("c", Class::Event),
            ("a", Class::Caller),
        ];
        let held = floods.map(|(function, class)| flood(function, class));
        assert_eq!(held.each_ref().map(Vec::len), [12, 4, 8, 8]);
    }

    #[test]
    fn the_requests_of_a_server_count_against_its_own_limit_only() {
        let gate = Gate::new(1, 8);
        let enter = |need| gate.enter(Ticket { need, ..ticket("a", 2, false) }).unwrap().try_recv();
        let held =
            [Need::Request, Need::Request, Need::Request, Need::Guest, Need::Guest].map(enter);
        assert_eq!(held.each_ref().map(Result::is_ok), [true, true, false, true, false]);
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
