//! The error that ends a command, with its causes and its hint.

use std::error::Error;
use std::process::ExitCode;

use quickthaw_sys::{Hint, Hinted, Problem, explain};

use crate::output;

pub fn failure(error: &anyhow::Error) -> ExitCode {
    output::note(format_args!("error: {}", explain(error.as_ref())));
    if let Some(hint) = error.chain().find_map(hint) {
        output::hint(hint);
    }
    ExitCode::FAILURE
}

/// Lists every type with a hint that a command can return.
fn hint(error: &(dyn Error + 'static)) -> Option<Hint> {
    fn of<E: Hinted + 'static>(error: &(dyn Error + 'static)) -> Option<Hint> {
        error.downcast_ref::<E>()?.hint()
    }
    of::<Problem>(error)
        .or_else(|| of::<quickthaw_daemon::Error>(error))
        .or_else(|| of::<quickthaw_fleet::Error>(error))
        .or_else(|| of::<quickthaw_functions::Error>(error))
        .or_else(|| of::<quickthaw_functions::InvalidEvent>(error))
        .or_else(|| of::<quickthaw_store::Error>(error))
        .or_else(|| of::<quickthaw_image::Error>(error))
        .or_else(|| of::<quickthaw_launch::measure::Error>(error))
        .or_else(|| of::<quickthaw_launch::wrapper::Error>(error))
        .or_else(|| of::<quickthaw_restore::Error>(error))
        .or_else(|| of::<quickthaw_vm::Error>(error))
}
