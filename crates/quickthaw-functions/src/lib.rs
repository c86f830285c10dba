//! Runs the functions that a [`quickthaw_store::Registry`] holds.
//!
//! [`deploy::deploy`] builds images, boots them, warms the guest up with sample events, snapshots it,
//! records a profile, and publishes all that as a [`quickthaw_store::Version`]. Without samples, the
//! profile is [learnt](learn) from the first requests. [`update::apply`] makes the next version from
//! the current one, and [`record`] runs the recorded restores behind every profile.
//!
//! [`start::start`] is the one way from a version to a running guest, for the command line, the pool,
//! single VMs and the fleet. It returns an [`Instance`], which takes a [`Request`] and gives an
//! [`Answer`]. Both note their phases in one [`Timing`]. A [`pool::Pool`] keeps instances between
//! requests, and calls `start` when none is idle.
//!
//! A function with a port is an HTTP server. A [`Dialer`] connects to it, and [`exchange`] makes a
//! request of an event, so that all of the above holds for servers too.
//!
//! A server with a [`volume`] has one guest and no clones. That is paused when idle, and resumed.
//!
//! An [`Error`] is the host's or the user's. What the function itself does wrong is a
//! [`FunctionError`] inside the answer.
//!
//! This crate is internal to Quickthaw and has no stable API.

mod agent;
mod boot;
mod builds;
mod channel;
pub mod deploy;
mod dropped;
mod environment;
mod error;
pub mod exchange;
pub mod inspect;
mod instance;
pub mod learn;
mod output;
mod paused;
pub mod pool;
pub mod record;
mod relay;
mod repeats;
mod request;
mod restorable;
mod snapshot;
pub mod start;
mod timing;
pub mod update;
pub mod volume;

pub use quickthaw_protocol::MAX_PAYLOAD_BYTES;

pub use self::agent::GuestError;
pub use self::boot::EMULATION_NOTICE;
pub use self::error::{Error, Result};
pub use self::instance::Instance;
pub use self::relay::Dialer;
pub use self::request::{Answer, Event, FunctionError, InvalidEvent, Request, Sink};
pub use self::restorable::Restorable;
pub use self::timing::{Phase, Start, Timing, milliseconds};
