//! A frame is a little-endian `u32` length and a postcard body.

use std::io::{self, Read};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::MAX_PAYLOAD_BYTES;

const MAX_FRAME_BYTES: usize = MAX_PAYLOAD_BYTES + (64 << 10);

pub fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut frame = postcard::to_extend(message, vec![0; 4]).map_err(io::Error::other)?;
    let length = checked_length(frame.len() - 4)?;
    frame[..4].copy_from_slice(&length.to_le_bytes());
    Ok(frame)
}

fn checked_length(length: usize) -> io::Result<u32> {
    u32::try_from(length).ok().filter(|_| length <= MAX_FRAME_BYTES).ok_or_else(|| {
        invalid(format!("a frame of {length} bytes is over the limit of {MAX_FRAME_BYTES}"))
    })
}

fn invalid(reason: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason)
}

/// Collects bytes and yields whole messages.
#[derive(Debug, Default)]
pub struct Decoder {
    buffer: Vec<u8>,
}

impl Decoder {
    /// Reads once. Returns `false` at the end of the stream.
    pub fn fill(&mut self, source: impl Read) -> io::Result<bool> {
        let length = self.buffer.first_chunk().map_or(0, |&length| u32::from_le_bytes(length));
        read_once(source, &mut self.buffer, length as usize)
    }

    /// An oversized frame is refused as soon as its length has arrived.
    pub fn take<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        let Some((length, rest)) = self.buffer.split_first_chunk() else { return Ok(None) };
        let length = checked_length(u32::from_le_bytes(*length) as usize)? as usize;
        let Some(body) = rest.get(..length) else { return Ok(None) };
        let message = match postcard::take_from_bytes(body) {
            Ok((message, [])) => message,
            _ => return Err(invalid("a frame holds no valid message".into())),
        };
        self.buffer.drain(..4 + length);
        Ok(Some(message))
    }
}

/// Appends the result of one read to `buffer`. Returns `false` at the end of the stream.
///
/// Reads start small unless more is `expected`, because every page that a restored guest touches
/// costs a fault.
pub fn read_once(mut source: impl Read, buffer: &mut Vec<u8>, expected: usize) -> io::Result<bool> {
    let held = buffer.len();
    buffer.resize(held + held.max(expected).clamp(2048, 256 << 10), 0);
    let result = loop {
        match source.read(&mut buffer[held..]) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => break result,
        }
    };
    buffer.truncate(held + result.as_ref().map_or(0, |&count| count));
    Ok(result? > 0)
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, bytes};

    use super::*;
    use crate::{ToGuest, ToHost};

    #[test]
    fn frames_survive_any_split() {
        let messages = [ToHost::Log(vec![7; 5000]), ToHost::SnapshotReady];
        let bytes = messages.iter().flat_map(|m| encode(m).unwrap()).collect::<Vec<_>>();
        for step in [1, 3, 2000] {
            let mut decoder = Decoder::default();
            let mut decoded = Vec::<ToHost>::new();
            for piece in bytes.chunks(step) {
                decoder.fill(piece).unwrap();
                decoded.extend(std::iter::from_fn(|| decoder.take().unwrap()));
            }
            assert_eq!(decoded, messages);
        }
    }

    #[test]
    fn bad_frames_are_refused() {
        for bytes in [&[255, 255, 255, 127][..], &[1, 0, 0, 0, 99], &[2, 0, 0, 0, 6, 0]] {
            let mut decoder = Decoder::default();
            decoder.fill(bytes).unwrap();
            assert_eq!(decoder.take::<ToHost>().unwrap_err().kind(), io::ErrorKind::InvalidData);
        }
    }

    fn assert_same_both_ways<T: Serialize + DeserializeOwned>(sample: &str) {
        let stored = bytes(sample);
        let mut decoder = Decoder { buffer: stored.clone() };
        let messages = std::iter::from_fn(|| decoder.take().transpose()).collect::<io::Result<_>>();
        let messages: Vec<T> = assert_whole(sample, messages);
        assert_eq!(Vec::from_iter(messages.iter().flat_map(|m| encode(m).unwrap())), stored);
    }

    #[test]
    fn the_encoding_is_the_one_that_stored_agents_speak() {
        assert_same_both_ways::<ToGuest>("v1/to-guest");
        assert_same_both_ways::<ToHost>("v1/to-host");
        assert_same_both_ways::<ToGuest>("v2/to-guest");
        assert_same_both_ways::<ToHost>("v2/to-host");
        assert_same_both_ways::<ToGuest>("v3/to-guest");
        assert_same_both_ways::<ToHost>("v3/to-host");
    }
}
