//! `quickthaw run` and `quickthaw program`, with real programs and the real page cache.
#![allow(clippy::unwrap_used)]

mod capabilities;
mod commands;
mod faults;
mod file_systems;
mod following;
mod launcher;
mod recording;
mod replay;
mod sandbox;
mod slow_storage;
mod transparency;
mod verbose;
