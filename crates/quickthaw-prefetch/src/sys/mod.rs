//! The engine's edge to the kernel: its `unsafe` code, behind safe interfaces.

pub(crate) mod bpf;
mod buffer;
mod mapping;

pub use self::buffer::AlignedBuffer;
pub use self::mapping::Mapping;
