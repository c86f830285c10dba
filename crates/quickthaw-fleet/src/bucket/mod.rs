//! All that hosts have in common: the bucket's formats, and the protocols that change it.
//!
//! | key | holds |
//! |---|---|
//! | `heads/NAME` | a function's published versions and its properties |
//! | `head-copies/NAME` | the second copy of that head |
//! | `damaged/NAME.HASH` | a damaged head or copy that a recovery has set aside, for the operator |
//! | `layers/NAME.NUMBER` | one version of a layer |
//!
//! Beside them are the indexes, blobs and notices of `quickthaw-pages`.

mod client;
pub mod gc;
pub mod head;
mod head_objects;
mod layers;
mod manifest;

pub use self::client::Bucket;
pub use self::manifest::manifest_of;
