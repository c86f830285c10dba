//! All that hosts have in common: the bucket's formats, and the protocols that change it.
//!
//! | key | holds |
//! |---|---|
//! | `heads/NAME` | a function's published versions and its properties |
//! | `head-copies/NAME` | the second copy of that head |
//! | `damaged/NAME.HASH` | a damaged head or copy that a recovery has set aside, for the operator |
//! | `layers/NAME.NUMBER` | one version of a layer |
//! | `indexes/HASH` | one snapshot of one version: which blobs hold which pages |
//! | `blobs/HASH.COPY` | compressed pages: a chunk of a file, or a part of a loading set |
//! | `deploys/HASH`, `retired/HASH`, `sweeps/ID` | notices for [`gc`] and from it |

mod client;
pub mod gc;
pub mod head;
mod head_objects;
pub mod index;
mod layers;
mod notices;
pub mod pack;
mod retry;
mod transport;
pub mod upload;

pub use self::client::{Bucket, found};
