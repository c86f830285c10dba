//! How often, and for how long, a request is tried again.

use std::time::{Duration, Instant};

use quickthaw_sys::random;

use crate::error::{Error, Result};

const TRIES: u32 = 8;
/// What is missing or damaged is likely to stay so.
const TRIES_FOR_BAD_DATA: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Waits after the failure of try number `tries`. Chance keeps hosts from returning together.
pub fn pause(tries: u32) {
    let longest = (FIRST_PAUSE * (1 << (tries - 1).min(8))).min(LONGEST_PAUSE);
    std::thread::sleep(longest.mul_f64(0.5 + f64::from(random::<1>()[0]) / 512.0));
}

/// No try starts after `timeout`. `attempt` is told how many have failed.
pub fn retry<T>(timeout: Duration, mut attempt: impl FnMut(u32) -> Result<T>) -> Result<T> {
    let began = Instant::now();
    let mut tries = 0;
    loop {
        let error = match attempt(tries) {
            Ok(value) => return Ok(value),
            Err(error) => error,
        };
        tries += 1;
        let limit = match error {
            Error::Unavailable(_) => TRIES,
            Error::Missing(_) | Error::Damaged { .. } | Error::Unusable { .. } => {
                TRIES_FOR_BAD_DATA
            }
            _ => 1,
        };
        if tries >= limit || began.elapsed() >= timeout {
            return Err(match error {
                Error::Unavailable(cause) => {
                    Error::Unavailable(format!("after {tries} tries, {cause}"))
                }
                other => other,
            });
        }
        pause(tries);
    }
}
