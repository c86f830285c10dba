//! The messages between the host and the guest agent.
//!
//! A frame is a little-endian `u32` length and a postcard body. The agent lives on in stored
//! snapshots, so this is a stored format: add variants at the end, and never change one.
//!
//! This crate is internal to Quickthaw and has no stable API.

mod tunnel;

use std::io::{self, Read};
use std::net::Ipv4Addr;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::tunnel::{Segment, Tunnel};

/// Version 2 brought [`ToGuest::Rehearse`], extensions, servers, streamed results, and `/tmp` in a region of its own.
pub const VERSION: u32 = 2;

/// Lambda's limit for an event, and for a result.
pub const MAX_PAYLOAD_BYTES: usize = 6 << 20;
const MAX_FRAME_BYTES: usize = MAX_PAYLOAD_BYTES + (64 << 10);

/// Where the agent listens when the VMM offers vsock and no virtio-serial port.
pub const VSOCK_PORT: u32 = 1024;

/// Every guest with a network has these. The gateway also answers DNS questions.
pub const GUEST_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 2);
pub const GATEWAY_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);
pub const GUEST_PREFIX: u8 = 30;

/// The file-system labels by which the agent tells its drives apart.
pub const ROOT_LABEL: &str = "qt-root";
pub const TASK_LABEL: &str = "qt-task";

/// The part of guest memory that the kernel takes for a disk, and that holds `/tmp`. It starts above
/// the kernel, and leaves room for 512 MiB of files.
pub const TMP_START_MIB: u32 = 128;
pub const TMP_MIB: u32 = 544;

/// In the initramfs: the blocks of an empty file system for that region, each after its offset.
pub const TMP_BLOCKS: &str = "tmp-blocks";
pub const TMP_BLOCK_BYTES: usize = 4096;

/// Its first four bytes change at each snapshot. A process that reseeds its random generators after
/// a restore says so by keeping the file open.
pub const GENERATION_FILE: &str = "/run/quickthaw-generation";

/// Lambda's limit.
pub const MAX_EXTENSIONS: usize = 10;

/// How long extensions get after their last event, as on Lambda.
pub const SHUTDOWN_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ToGuest {
    /// Starts the runtime. Answered by `Ready` or `Failed`.
    Start(Freshness, Runtime),
    /// Answered by `Response` or `Failed`.
    Invoke(Invocation),
    /// Runs the hooks, stops all processes and zeroes free memory. Answered by `SnapshotReady`,
    /// or by `Failed`.
    PrepareSnapshot,
    /// The first message after a restore. Not answered.
    Resume(Freshness),
    /// Like `Invoke`, but neither the handler nor an extension sees it. It takes a built-in runtime
    /// along the path of an event.
    Rehearse(Invocation),
    /// Tells the extensions that the guest is about to end. Answered by `ShutDown`.
    Shutdown,
    /// Like `Start`, for an HTTP server. It is `Ready` once it listens on this port.
    Serve(Freshness, Runtime, u16),
    /// For the connection to the server that has this number.
    Tunnel(u32, Segment),
}

/// What no two guests may share.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Freshness {
    pub unix_time: Duration,
    pub seed: [u8; 32],
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Runtime {
    pub command: Vec<String>,
    pub environment: Vec<(String, String)>,
    pub working_directory: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invocation {
    pub request_id: String,
    /// Further headers for the runtime, such as the deadline.
    pub headers: Vec<(String, String)>,
    #[serde(with = "serde_bytes")]
    pub event: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ToHost {
    Hello {
        version: u32,
    },
    /// A runtime that has already asked to be snapshotted takes no events until it is restored.
    Ready {
        takes_events: bool,
    },
    Log(#[serde(with = "serde_bytes")] Vec<u8>),
    Response(#[serde(with = "serde_bytes")] Vec<u8>),
    /// The runtime's own error document. After a `fatal` one, the guest takes no more events.
    Failed {
        fatal: bool,
        #[serde(with = "serde_bytes")]
        document: Vec<u8>,
    },
    /// A fatal failure that the agent noticed, under Lambda's name for it.
    Crashed {
        error_type: String,
        message: String,
    },
    SnapshotReady,
    /// Like `Crashed`, from a runtime that had no event. Older agents send `Crashed` for that too.
    CrashedIdle {
        error_type: String,
        message: String,
    },
    /// Comes before an answer if there are extensions. They may work on after it, until `Settled`.
    Lingering,
    Settled,
    ShutDown,
    /// Comes before `SnapshotReady`: the programs whose random generators every clone will share.
    Unseeded(Vec<String>),
    /// The next bytes of a streamed result, which an empty `Response` or a failure ends.
    Part {
        content_type: String,
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
    },
    Tunnel(u32, Segment),
}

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
    let result = source.read(&mut buffer[held..]);
    buffer.truncate(held + result.as_ref().map_or(0, |&count| count));
    Ok(result? > 0)
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, bytes};

    use super::*;

    #[test]
    fn frames_survive_any_split() {
        let messages = [ToHost::Log(vec![7; 5000]), ToHost::SnapshotReady];
        let bytes = messages.iter().flat_map(|m| encode(m).unwrap()).collect::<Vec<_>>();
        for step in [1, 3, 2000] {
            let (mut decoder, mut decoded) = (Decoder::default(), Vec::<ToHost>::new());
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
    }
}
