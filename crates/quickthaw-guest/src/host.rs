//! The stream to the host: a virtio-serial port, or else vsock.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use quickthaw_protocol::{Decoder, ToGuest, ToHost, VERSION, VSOCK_PORT, encode};
use rustix::net::{SocketFlags, accept_with};

pub struct Host {
    /// A restore resets vsock connections, and the host then makes a new one.
    listener: Option<OwnedFd>,
    stream: Option<File>,
    decoder: Decoder,
    greeted: bool,
}

impl Host {
    pub fn open() -> io::Result<Self> {
        let mut host =
            Self { listener: None, stream: None, decoder: Decoder::default(), greeted: false };
        if has_serial_device() {
            host.adopt(open_serial_port()?);
        } else {
            host.listener = Some(crate::sys::listen_on_vsock(VSOCK_PORT)?);
            // The host tries to connect whenever the console moves.
            eprintln!("quickthaw-guest: listening");
        }
        Ok(host)
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.listener.iter().map(AsFd::as_fd).chain(self.stream.iter().map(AsFd::as_fd))
    }

    /// `ready` tells which of [`Self::descriptors`] can be read.
    pub fn receive(&mut self, ready: &[bool]) -> io::Result<Vec<ToGuest>> {
        if let (Some(listener), [true, ..]) = (&self.listener, ready) {
            if let Ok(connection) = accept_with(listener, SocketFlags::CLOEXEC) {
                self.adopt(connection.into());
            }
        } else if let (Some(stream), [.., true]) = (&self.stream, ready)
            && !self.decoder.fill(stream).unwrap_or(false)
            && self.listener.is_some()
        {
            self.stream = None;
        }
        std::iter::from_fn(|| self.decoder.take().transpose()).collect()
    }

    /// A host that has gone away ends the VM, so a failed write needs no handling.
    pub fn send(&mut self, message: &ToHost) {
        let Some(stream) = &mut self.stream else { return };
        match encode(message) {
            Ok(frame) => _ = stream.write_all(&frame),
            Err(error) => eprintln!("quickthaw-guest: cannot send a message: {error}"),
        }
    }

    fn adopt(&mut self, stream: File) {
        self.stream = Some(stream);
        self.decoder = Decoder::default();
        if !std::mem::replace(&mut self.greeted, true) {
            self.send(&ToHost::Hello { version: VERSION });
        }
    }
}

fn has_serial_device() -> bool {
    const VIRTIO_CONSOLE_ID: &str = "0x0003\n";
    let mut devices = fs::read_dir("/sys/bus/virtio/devices").into_iter().flatten().flatten();
    devices.any(|d| {
        fs::read_to_string(d.path().join("device")).is_ok_and(|id| id == VIRTIO_CONSOLE_ID)
    })
}

/// The driver adds the port, and learns that the host is there, a moment after it finds the device.
fn open_serial_port() -> io::Result<File> {
    use rustix::event::{PollFd, PollFlags, poll};
    for _ in 0..5000 {
        let port = fs::read_dir("/sys/class/virtio-ports")?.flatten().next();
        let path = port.map(|port| std::path::Path::new("/dev").join(port.file_name()));
        if let Some(Ok(port)) = path.map(|path| File::options().read(true).write(true).open(path)) {
            let mut polled = [PollFd::new(&port, PollFlags::OUT)];
            poll(&mut polled, None)?;
            if polled[0].revents() == PollFlags::OUT {
                return Ok(port);
            }
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    Err(io::Error::other("the virtio-serial port did not appear"))
}
