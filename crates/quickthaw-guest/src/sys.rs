//! The system calls that have no safe wrapper.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{mem, ptr};

use rustix::mm::{self, MapFlags, ProtFlags};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Signals every process but this one.
pub fn signal_all(signal: libc::c_int) {
    // SAFETY: takes no pointers.
    unsafe { libc::kill(-1, signal) };
}

/// Undoes [`child_exits`] in a child, which would otherwise inherit the blocked signal.
pub fn unblock_signals_in(command: &mut Command) -> &mut Command {
    // SAFETY: both calls are safe after `fork`, and the set is initialized before use.
    unsafe {
        command.pre_exec(|| {
            let mut none = mem::zeroed();
            libc::sigemptyset(&raw mut none);
            checked(libc::sigprocmask(libc::SIG_SETMASK, &raw const none, ptr::null_mut()))
                .map(drop)
        })
    }
}

/// Turns `SIGCHLD` into a readable descriptor.
pub fn child_exits() -> io::Result<File> {
    // SAFETY: the set is initialized before use, and the new descriptor has no other owner.
    unsafe {
        let mut signals = mem::zeroed();
        libc::sigemptyset(&raw mut signals);
        libc::sigaddset(&raw mut signals, libc::SIGCHLD);
        checked(libc::sigprocmask(libc::SIG_BLOCK, &raw const signals, ptr::null_mut()))?;
        let flags = libc::SFD_CLOEXEC | libc::SFD_NONBLOCK;
        Ok(File::from_raw_fd(checked(libc::signalfd(-1, &raw const signals, flags))?))
    }
}

/// Mixes `seed` into the kernel's pool, and rekeys its generators from that at once.
pub fn reseed(random: &File, seed: &[u8; 32]) -> io::Result<()> {
    const RNDADDENTROPY: libc::Ioctl = 0x4008_5203;
    const RNDRESEEDCRNG: libc::Ioctl = 0x5207;
    #[repr(C)]
    struct PoolInfo {
        bits: libc::c_int,
        bytes: libc::c_int,
        seed: [u8; 32],
    }
    let info = PoolInfo { bits: 256, bytes: 32, seed: *seed };
    // SAFETY: `info` is a `rand_pool_info` with as many bytes as it declares; the second call
    // takes no argument.
    unsafe {
        checked(libc::ioctl(random.as_raw_fd(), RNDADDENTROPY, &raw const info))?;
        checked(libc::ioctl(random.as_raw_fd(), RNDRESEEDCRNG))?;
    }
    Ok(())
}

/// A descriptor that can be read whenever something on the file system of `dir` has been changed.
/// The kernel queues the event before the call that made the change returns.
pub fn watch_file_system(dir: &File) -> io::Result<File> {
    let flags = libc::FAN_CLOEXEC | libc::FAN_NONBLOCK | libc::FAN_REPORT_FID;
    let names = libc::FAN_CREATE | libc::FAN_DELETE | libc::FAN_MOVE | libc::FAN_ONDIR;
    let changes = libc::FAN_MODIFY | libc::FAN_ATTRIB | names;
    let how = libc::FAN_MARK_ADD | libc::FAN_MARK_FILESYSTEM;
    // SAFETY: the new descriptor has no other owner, and the path may be null.
    unsafe {
        let events = File::from_raw_fd(checked(libc::fanotify_init(flags, 0))?);
        checked(libc::fanotify_mark(
            events.as_raw_fd(),
            how,
            changes,
            dir.as_raw_fd(),
            ptr::null(),
        ))?;
        Ok(events)
    }
}

/// Writes out the file system of `dir`, empties its journal, and holds up every later write.
pub fn freeze_file_system(dir: &File) -> io::Result<()> {
    #[allow(overflowing_literals, reason = "musl's type for requests is signed")]
    const FIFREEZE: libc::Ioctl = 0xc004_5877;
    // SAFETY: the call ignores its argument.
    checked(unsafe { libc::ioctl(dir.as_raw_fd(), FIFREEZE, 0) }).map(drop)
}

/// Grows the ext4 of `dir` to this many blocks, unless it has them already.
pub fn grow_ext4(dir: &File, blocks: u64) -> io::Result<()> {
    const EXT4_IOC_RESIZE_FS: libc::Ioctl = 0x4008_6610;
    // SAFETY: the call reads one `u64`.
    checked(unsafe { libc::ioctl(dir.as_raw_fd(), EXT4_IOC_RESIZE_FS, &raw const blocks) })
        .map(drop)
}

/// Has the kernel copy these addresses of another process into a huge page.
pub fn collapse(process: &OwnedFd, addresses: std::ops::Range<u64>) -> io::Result<()> {
    const MADV_COLLAPSE: libc::c_int = 25;
    let vector = [addresses.start, addresses.end - addresses.start];
    // SAFETY: this is an `iovec`, which the kernel only reads, and the advice changes no byte.
    let result = unsafe {
        libc::syscall(
            libc::SYS_process_madvise,
            process.as_raw_fd(),
            &vector,
            1usize,
            MADV_COLLAPSE,
            0,
        )
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Memory that the kernel has just allocated, and so zeroed. Dropping it frees it again.
pub struct FreshPages {
    address: *mut libc::c_void,
    length: usize,
}

impl FreshPages {
    pub fn allocate(pages: usize, huge: bool) -> io::Result<Self> {
        let length = pages.max(1) * 4096;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        let flags = if huge { flags } else { flags | MapFlags::POPULATE };
        // SAFETY: a new mapping at an address of the kernel's choice, which nothing reads or writes.
        unsafe {
            let address = mm::mmap_anonymous(ptr::null_mut(), length, access, flags)?;
            if huge && mm::madvise(address, length, mm::Advice::LinuxHugepage).is_ok() {
                _ = mm::madvise(address, length, mm::Advice::LinuxPopulateWrite);
            }
            Ok(Self { address, length })
        }
    }
}

impl Drop for FreshPages {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing refers to it.
        _ = unsafe { mm::munmap(self.address, self.length) };
    }
}

pub fn bring_up(interface: &CStr) -> io::Result<()> {
    const UP: libc::c_short = 1;
    let socket = net::socket(AddressFamily::INET, SocketType::DGRAM, None)?;
    // SAFETY: all zeros is a valid `ifreq`, and the call reads only that.
    unsafe {
        let mut request = libc::ifreq { ifr_name: interface_name(interface), ..mem::zeroed() };
        request.ifr_ifru.ifru_flags = UP;
        checked(libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS, &raw const request))?;
    }
    Ok(())
}

fn interface_name(interface: &CStr) -> [libc::c_char; libc::IFNAMSIZ] {
    let mut name = [0; libc::IFNAMSIZ];
    name.iter_mut().zip(interface.to_bytes()).for_each(|(to, from)| *to = from.cast_signed());
    name
}

/// Gives an interface that is up its address, and the default route.
pub fn configure(interface: &CStr, own: Ipv4Addr, prefix: u8, gateway: Ipv4Addr) -> io::Result<()> {
    let socket = net::socket(AddressFamily::INET, SocketType::DGRAM, None)?;
    let address = |address: Ipv4Addr| {
        let mut sa_data = [0; 14];
        sa_data[2..6].copy_from_slice(&address.octets().map(u8::cast_signed));
        libc::sockaddr { sa_family: AddressFamily::INET.as_raw(), sa_data }
    };
    let mask = Ipv4Addr::from_bits(u32::MAX << (32 - prefix));
    // SAFETY: all zeros is a valid `ifreq` and a valid `rtentry`, and each call reads only its own.
    unsafe {
        for (call, value) in [(libc::SIOCSIFADDR, own), (libc::SIOCSIFNETMASK, mask)] {
            let mut request = libc::ifreq { ifr_name: interface_name(interface), ..mem::zeroed() };
            request.ifr_ifru.ifru_addr = address(value);
            checked(libc::ioctl(socket.as_raw_fd(), call, &raw const request))?;
        }
        let mut route: libc::rtentry = mem::zeroed();
        route.rt_dst = address(Ipv4Addr::UNSPECIFIED);
        route.rt_genmask = address(Ipv4Addr::UNSPECIFIED);
        route.rt_gateway = address(gateway);
        route.rt_flags = libc::RTF_UP | libc::RTF_GATEWAY;
        checked(libc::ioctl(socket.as_raw_fd(), libc::SIOCADDRT, &raw const route))?;
    }
    Ok(())
}

#[expect(clippy::cast_possible_truncation, reason = "two small constants")]
pub fn listen_on_vsock(port: u32) -> io::Result<OwnedFd> {
    let socket =
        net::socket_with(AddressFamily::VSOCK, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    let address = libc::sockaddr_vm {
        svm_family: libc::AF_VSOCK as libc::sa_family_t,
        svm_reserved1: 0,
        svm_port: port,
        svm_cid: libc::VMADDR_CID_ANY,
        svm_zero: [0; 4],
    };
    let length = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the pointer and the length describe `address`.
    checked(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) })?;
    net::listen(&socket, 4)?;
    Ok(socket)
}
