//! Lets time pass for an emulated guest while it lies in a snapshot.
//!
//! The guest's kernel derives its clocks from the time-stamp counter (TSC), and QEMU's emulator
//! restores that to the value that it had. Under KVM a guest can move the counter itself. Here it
//! cannot, so the value in the saved state is raised on its way into QEMU.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use quickthaw_prefetch::{PageRange, sparse};

/// How the section of QEMU's timers goes on after its number: its name, instance 0 and version 2.
/// Its first field is the counter, as a big-endian `u64`.
const SECTION: &[u8] = b"\x05timer\0\0\0\0\0\0\0\x02";

/// Ends a state that has a [`Stamp`]. Its last byte is the version of that format.
const MAGIC: [u8; 8] = *b"QTclock\x01";

/// Follows QEMU's own state, as three little-endian `u64` and the [`MAGIC`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// Where the counter lies in the state.
    position: u64,
    taken_unix_ns: u64,
    /// The rate that the guest's kernel takes its counter to have.
    pub khz: u64,
}

impl Stamp {
    const BYTES: u64 = 32;

    /// For the state of a guest that was stopped at this time since 1970.
    pub fn append(state: &mut Vec<u8>, stopped_at: Duration, khz: u64) -> io::Result<()> {
        let section = state.windows(SECTION.len()).position(|bytes| bytes == SECTION);
        let section = section.ok_or_else(|| io::Error::other("its state has no timers"))?;
        let taken = u64::try_from(stopped_at.as_nanos()).map_err(io::Error::other)?;
        for field in [(section + SECTION.len()) as u64, taken, khz] {
            state.extend(field.to_le_bytes());
        }
        state.extend(MAGIC);
        Ok(())
    }

    pub fn of(state: &File) -> io::Result<Option<Self>> {
        let Some(start) = state.metadata()?.len().checked_sub(Self::BYTES) else { return Ok(None) };
        let mut fields = [[0; 8]; 4];
        state.read_exact_at(fields.as_flattened_mut(), start)?;
        let [position, taken_unix_ns, khz, _] = fields.map(u64::from_le_bytes);
        Ok((fields[3] == MAGIC).then_some(Self { position, taken_unix_ns, khz }))
    }

    /// The counter's value at `now`. It never goes back, even if the host's clock has.
    fn counter(self, state: &File, now: Duration) -> io::Result<[u8; 8]> {
        let mut saved = [0; 8];
        state.read_exact_at(&mut saved, self.position)?;
        let age = now.saturating_sub(Duration::from_nanos(self.taken_unix_ns));
        let ticks = age.as_micros().saturating_mul(self.khz.into()) / 1000;
        let ticks = u64::try_from(ticks).map_err(io::Error::other)?;
        Ok(u64::from_be_bytes(saved).wrapping_add(ticks).to_be_bytes())
    }
}

/// Writes QEMU's own part of `state` to `target`, as it would be at `now`.
pub fn send(
    state: &File,
    stamp: Option<Stamp>,
    now: Duration,
    mut target: impl Write,
) -> io::Result<()> {
    let length = state.metadata()?.len() - stamp.map_or(0, |_| Stamp::BYTES);
    let mut changes = Vec::new();
    if let Some(stamp) = stamp {
        changes.extend((stamp.position..).zip(stamp.counter(state, now)?));
    }
    sparse::for_each_chunk(state, [PageRange::covering(0, length)], |chunk, bytes| {
        let mut bytes = bytes.to_vec();
        bytes.truncate(usize::try_from(length - chunk.offset()).unwrap_or(usize::MAX));
        for (position, byte) in &changes {
            let index = position.checked_sub(chunk.offset()).and_then(|it| it.try_into().ok());
            if let Some(place) = index.and_then(|index: usize| bytes.get_mut(index)) {
                *place = *byte;
            }
        }
        target.write_all(&bytes)
    })
}

#[cfg(test)]
mod tests {
    use quickthaw_sys::unix_time;

    use super::*;

    fn sent(state: &[u8], now: Duration) -> Vec<u8> {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(state).unwrap();
        let mut sent = Vec::new();
        send(&file, Stamp::of(&file).unwrap(), now, &mut sent).unwrap();
        sent
    }

    fn state(counter: u64) -> Vec<u8> {
        [b"QEVM", SECTION, &counter.to_be_bytes(), b"rest"].concat()
    }

    #[test]
    fn version_1_opens_and_its_counter_runs_only_forward() {
        // Its counter is 7 and ticks at 2 kHz, and it was taken at second 100.
        let stamped = quickthaw_formats::bytes("v1/qemu-state");
        assert_eq!(sent(&stamped, Duration::from_secs(103)), state(6007));
        assert_eq!(sent(&stamped, Duration::from_secs(99)), state(7));
    }

    #[test]
    fn a_new_stamp_changes_nothing_else_and_a_state_without_one_passes_as_it_is() {
        let mut stamped = state(7);
        Stamp::append(&mut stamped, unix_time(), 2).unwrap();
        assert_eq!(sent(&stamped, Duration::ZERO), state(7));
        assert_ne!(sent(&stamped, unix_time() + Duration::from_secs(1)), state(7));
        let plain = state(7).repeat(9);
        assert_eq!(sent(&plain, unix_time()), plain);
    }
}
