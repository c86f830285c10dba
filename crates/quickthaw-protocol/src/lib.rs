//! The messages between the host and the guest agent.
//!
//! One stream joins the two. The host sends [`ToGuest`] and the agent [`ToHost`]: [`encode`] makes a
//! frame of either, and a [`Decoder`] finds the frames in what arrives. Each connection to a server
//! has a [`Tunnel`] at both ends, and its [`Segment`]s travel in those messages. The constants are
//! what the host, the images and the agent must agree on.
//!
//! The agent lives on in stored snapshots, so this is a stored format: add variants at the end, and
//! never change one.
//!
//! This crate is internal to Quickthaw and has no stable API.

mod frame;
mod tunnel;
mod writable;

use std::net::Ipv4Addr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::frame::{Decoder, encode, read_once};
pub use self::tunnel::{Segment, Tunnel};
pub use self::writable::Writable;

/// An agent of version 1 lacks [`ToGuest::Rehearse`], extensions, servers, streamed results, and a
/// region for `/tmp`. One of version 2 lacks the messages from [`ToGuest::Preload`] on,
/// reaches few random generators, and leaves a clone's monotonic clock where the snapshot had it.
pub const VERSION: u32 = 3;

/// Lambda's limit for an event, and for a result.
pub const MAX_PAYLOAD_BYTES: usize = 6 << 20;

/// Where the agent listens when the VMM offers vsock and no virtio-serial port.
pub const VSOCK_PORT: u32 = 1024;

/// Every guest with a network has these. The gateway also answers DNS questions.
pub const GUEST_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 2);
pub const GATEWAY_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);
pub const GUEST_PREFIX: u8 = 30;

/// The file-system labels by which the agent tells its drives apart.
pub const ROOT_LABEL: &str = "qt-root";
pub const TASK_LABEL: &str = "qt-task";
pub const VOLUME_LABEL: &str = "qt-volume";

/// The directory on a volume that holds the server's files, each under its path in the guest.
pub const VOLUME_FILES: &str = "files";

/// The mode of a directory there that only leads to another, or that is still getting its first files.
pub const UNFILLED_MODE: u32 = 0o1000;

/// The part of guest memory that the kernel takes for a disk, and that holds `/tmp`. It starts above
/// the kernel, and leaves room for 512 MiB of files.
pub const TMP_START_MIB: u32 = 128;
pub const TMP_MIB: u32 = 544;

/// In the initramfs: the blocks of an empty file system for that region, each after its offset.
pub const TMP_BLOCKS: &str = "tmp-blocks";
pub const TMP_BLOCK_BYTES: usize = 4096;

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
    /// Reads these files into the guest's page cache, for a function that will start after a
    /// restore. Not answered.
    Preload(Vec<String>),
    /// Tells a function that has started after a restore that no snapshot will come, so that its
    /// hooks run at once. Not answered.
    SkipSnapshot,
    /// Moves monotonic time forward by this much more. It comes before `Resume`, and is not answered.
    Age(Duration),
    /// Comes before `Serve`, and is not answered. Without it, a server can write anywhere.
    Confine(Writable),
    /// Like `Shutdown`, for a confined server. What still runs after this time is killed, and its
    /// volume is closed.
    Stop(Duration),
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
    /// Comes before `SnapshotReady`: the files that are open or mapped.
    FilesInUse(Vec<String>),
}
