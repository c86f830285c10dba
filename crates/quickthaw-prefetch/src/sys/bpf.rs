//! The `bpf` calls for a pinned syscall program, which aya has no type for.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use aya::maps::MapData;

const OBJ_GET: libc::c_int = 7;
const PROG_TEST_RUN: libc::c_int = 10;
const MAP_UPDATE_BATCH: libc::c_int = 26;

/// A key or a value of the map, or the program's context.
pub type Pair = [u64; 2];

/// `attributes` is the start of a `union bpf_attr`, in little-endian words.
///
/// # Safety
/// Each address in it must be valid for what `command` does there.
unsafe fn bpf(command: libc::c_int, attributes: &mut [u64]) -> io::Result<libc::c_long> {
    let size = size_of_val(attributes);
    // SAFETY: the size is that of the attributes, and the caller vouches for what they point to.
    match unsafe { libc::syscall(libc::SYS_bpf, command, attributes.as_mut_ptr(), size) } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result),
    }
}

fn address<T>(pointer: *const T) -> u64 {
    pointer.expose_provenance() as u64
}

fn word(descriptor: &impl AsRawFd) -> u64 {
    descriptor.as_raw_fd().cast_unsigned().into()
}

pub fn open_pinned(path: &CStr) -> io::Result<OwnedFd> {
    // SAFETY: the kernel reads the path up to its NUL.
    let descriptor = unsafe { bpf(OBJ_GET, &mut [address(path.as_ptr())]) }?;
    let descriptor = descriptor.try_into().map_err(io::Error::other)?;
    // SAFETY: the call has just made this descriptor.
    Ok(unsafe { OwnedFd::from_raw_fd(descriptor) })
}

/// Runs a syscall program on this thread, and gives its return value.
pub fn run(program: &OwnedFd, mut context: Pair) -> io::Result<i32> {
    let size = size_of::<Pair>() as u64;
    let context = address(context.as_mut_ptr());
    let mut attributes = [word(program), 0, 0, 0, 0, size, context];
    // SAFETY: the only address is that of the context, which may be written, with its size.
    unsafe { bpf(PROG_TEST_RUN, &mut attributes) }?;
    Ok(((attributes[0] >> 32) as u32).cast_signed())
}

/// A map from pairs to pairs.
#[derive(Debug)]
pub struct PairMap(OwnedFd);

impl PairMap {
    pub fn open_pinned(path: &CStr) -> io::Result<Self> {
        let descriptor = open_pinned(path)?;
        let info = MapData::from_fd(descriptor.try_clone()?).and_then(|map| map.info());
        let info = info.map_err(io::Error::other)?;
        let is_hash = matches!(info.map_type(), Ok(aya::maps::MapType::Hash));
        if !is_hash || (info.key_size(), info.value_size()) != (16, 16) {
            return Err(io::Error::other("its map has another layout"));
        }
        Ok(Self(descriptor))
    }

    /// Inserts in order, and stops at the first failure.
    pub fn insert_all(&self, keys: &[Pair], values: &[Pair]) -> io::Result<()> {
        let count = u32::try_from(keys.len().min(values.len())).map_err(io::Error::other)?;
        let count_and_map = u64::from(count) | word(&self.0) << 32;
        let mut attributes =
            [0, 0, address(keys.as_ptr()), address(values.as_ptr()), count_and_map];
        // SAFETY: the kernel reads `count` keys and values, whose size `open_pinned` has checked.
        unsafe { bpf(MAP_UPDATE_BATCH, &mut attributes) }.map(drop)
    }
}
