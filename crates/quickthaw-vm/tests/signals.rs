//! Any signal that wakes a thread interrupts its read of a socket with a timeout, even one without
//! a handler: a stop, or the `SIGCHLD` of one VMM while another is being spawned.
#![allow(clippy::unwrap_used)]

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;

use quickthaw_protocol::read_once;
use quickthaw_vm::uffd::receive_handshake;

/// Gives `read` a socket whose peer stops and continues this process, and then sends `[]`.
fn interrupted<T>(read: impl FnOnce(&UnixStream) -> T) -> T {
    let (ours, theirs) = UnixStream::pair().unwrap();
    ours.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let script = "sleep 0.2; kill -STOP $PPID; sleep 0.1; kill -CONT $PPID; printf []";
    let mut peer =
        Command::new("sh").args(["-c", script]).stdout(OwnedFd::from(theirs)).spawn().unwrap();
    let result = read(&ours);
    assert!(peer.wait().unwrap().success());
    result
}

#[test]
fn an_interrupted_answer_arrives() {
    let mut answer = Vec::new();
    interrupted(|socket| read_once(socket, &mut answer, 0)).unwrap();
    assert_eq!(answer, b"[]");
}

#[test]
fn an_interrupted_handshake_arrives() {
    let error = interrupted(|socket| receive_handshake(socket, 4096)).unwrap_err().to_string();
    assert!(error.ends_with("it lists no memory"), "{error}");
}
