//! Firecracker's greeting to a fault handler: one JSON list of regions, and the descriptor.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use quickthaw_prefetch::{PAGE_SIZE, PageRange};
use quickthaw_sys::{Lifeline, OrLog};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, UCred, recvmsg, sockopt,
};
use rustix::process::{Signal, kill_process};
use serde::Deserialize;

use super::pager::FaultSource;
use super::sys::Userfaultfd;
use crate::layout::Region;

const MAX_BYTES: usize = 64 << 10;
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
struct RegionMessage {
    base_host_virt_addr: u64,
    size: u64,
    offset: u64,
    page_size: Option<u64>,
    /// The older name. Despite it, this is in bytes too.
    page_size_kib: Option<u64>,
}

fn malformed(reason: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("malformed userfaultfd handshake: {reason}"))
}

/// Reads the greeting of a VMM whose memory file has `memory_bytes` bytes. If that fails, a VMM is killed.
pub fn receive_handshake(stream: &UnixStream, memory_bytes: u64) -> io::Result<FaultSource> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    let mut text = vec![0; MAX_BYTES];
    let mut length = 0;
    let mut descriptor = None;
    let mut has_lost_descriptor = false;
    loop {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut rights = RecvAncillaryBuffer::new(&mut space);
        let buffers = &mut [IoSliceMut::new(&mut text[length..])];
        let received =
            retry_on_intr(|| recvmsg(stream, buffers, &mut rights, RecvFlags::CMSG_CLOEXEC))
                .map_err(|error| malformed(format_args!("it did not arrive: {error}")))?;
        if let Some(RecvAncillaryMessage::ScmRights(mut fds)) = rights.drain().next() {
            descriptor = fds.next();
        }
        // At `RLIMIT_NOFILE`, the kernel drops a passed descriptor and delivers the text.
        has_lost_descriptor |= descriptor.is_none() && received.flags.contains(ReturnFlags::CTRUNC);
        length += received.bytes;
        let parsed = serde_json::from_slice::<serde::de::IgnoredAny>(&text[..length]);
        if received.bytes == 0 || length == MAX_BYTES || !parsed.is_err_and(|error| error.is_eof())
        {
            break;
        }
    }
    let pid = sockopt::socket_peercred(stream)?.pid.as_raw_pid().cast_unsigned();
    let descriptor = descriptor
        .ok_or_else(|| io::Error::other("no descriptor came with it"))
        .and_then(Userfaultfd::adopt);
    let is_vmm = descriptor.is_ok() || has_lost_descriptor;
    let accept = || {
        if has_lost_descriptor {
            return Err(Errno::MFILE.into());
        }
        let (regions, granule) = parse_regions(&text[..length], memory_bytes)?;
        let descriptor = descriptor.map_err(malformed)?;
        Ok(FaultSource { pid, lifeline: Some(Lifeline::to(pid)?), descriptor, regions, granule })
    };
    accept().inspect_err(|_| {
        if is_vmm {
            kill_peer(stream);
        }
    })
}

/// Kills a VMM that cannot be served. It takes no thread and no descriptor, since those may be short.
pub fn refuse_handshake(stream: &UnixStream) {
    stream.set_read_timeout(Some(Duration::from_secs(1))).or_log("limit the wait for a greeting");
    // With no room for ancillary data, `MSG_CTRUNC` tells that a descriptor was sent.
    let mut no_room = RecvAncillaryBuffer::default();
    let mut byte = [0];
    let buffers = &mut [IoSliceMut::new(&mut byte)];
    let received = retry_on_intr(|| recvmsg(stream, buffers, &mut no_room, RecvFlags::empty()));
    if received.is_ok_and(|received| received.flags.contains(ReturnFlags::CTRUNC)) {
        kill_peer(stream);
    }
}

/// Firecracker keeps its own descriptor of the userfaultfd, so it would wait for ever for its first page.
fn kill_peer(stream: &UnixStream) {
    let kill = |peer: UCred| kill_process(peer.pid, Signal::KILL);
    sockopt::socket_peercred(stream).and_then(kill).or_log("end a VMM that cannot be served");
}

/// The regions in a greeting, and the 4 KiB pages in each of their pages.
pub fn parse_regions(text: &[u8], memory_bytes: u64) -> io::Result<(Vec<Region>, u64)> {
    let mappings: Vec<RegionMessage> = serde_json::from_slice(text).map_err(malformed)?;
    let page_size_of =
        |mapping: &RegionMessage| mapping.page_size.or(mapping.page_size_kib).unwrap_or(PAGE_SIZE);
    let page_size =
        mappings.first().map(page_size_of).ok_or_else(|| malformed("it lists no memory"))?;
    if ![PAGE_SIZE, 2 << 20].contains(&page_size) {
        return Err(malformed(format_args!(
            "the page size is {page_size} bytes, not 4 KiB or 2 MiB"
        )));
    }
    let mut regions = Vec::new();
    let mut total = 0;
    for mapping in &mappings {
        let &RegionMessage { base_host_virt_addr: address, size, offset, .. } = mapping;
        let aligned = [address, size, offset].iter().all(|value| value % page_size == 0);
        let sane = size > 0 && address.max(size) < 1 << 56 && offset == total && total < 1 << 56;
        if !aligned || !sane || page_size_of(mapping) != page_size {
            return Err(malformed(format_args!("region {} is misplaced", regions.len())));
        }
        regions.push(Region { address, pages: PageRange::covering(offset, size) });
        total += size;
    }
    if total != memory_bytes {
        let reason =
            format!("the VM has {total} bytes of memory, but the memory file has {memory_bytes}");
        return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
    }
    Ok((regions, page_size / PAGE_SIZE))
}
