//! The pager against the real kernel, and its handshake against bad input.
#![allow(clippy::unwrap_used)]

use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::{Command, Stdio};
use std::sync::Arc;

use quickthaw_prefetch::PageRange;
use quickthaw_vm::layout::Piece;
use quickthaw_vm::socket::send_with_descriptor;
use quickthaw_vm::uffd::{Feed, Installer, Pager, Paging, parse_regions, receive_handshake};

#[test]
#[ignore = "needs root"]
fn root_pages_discarded_during_prefetch_read_as_zero_and_no_fault_is_lost() {
    [false, true].into_iter().for_each(discard_during_prefetch);
}

fn discard_during_prefetch(uses_installer: bool) {
    const PAGES: u16 = 16384;
    let marker = |page: u16| u8::try_from(page % 255 + 1).unwrap();
    let mut memory = tempfile::tempfile().unwrap();
    (0..PAGES).for_each(|page| memory.write_all(&[marker(page); 4096]).unwrap());
    let (memory, all) = (Arc::new(memory), PageRange::new(0, PAGES.into()));

    // The handler knows a process by who connected, so a socket pair would name this one.
    let folder = tempfile::tempdir().unwrap();
    let listener = UnixListener::bind(folder.path().join("socket")).unwrap();
    let mut python = Command::new("/usr/bin/python3");
    python.args(["-c", include_str!("discarder.py"), &PAGES.to_string()]);
    let child = python.arg(folder.path().join("socket")).stdout(Stdio::piped()).spawn().unwrap();
    let source = receive_handshake(&listener.accept().unwrap().0, all.bytes()).unwrap();
    let feed = || Feed::start(memory.clone(), vec![Piece::in_place(all)]).unwrap();
    let working_set = (!uses_installer).then(feed);
    let installer =
        uses_installer.then(|| Installer::new(&memory, all.into(), vec![all], true).unwrap());
    let paging = Paging { memory, working_set, record: false };
    let pager = Pager::start_with(source, paging, installer).unwrap();

    let expected: Vec<u8> = (0..PAGES)
        .map(|page| if [5, 6].contains(&(page % 8)) { 0 } else { marker(page) })
        .collect();
    assert!(child.wait_with_output().unwrap().stdout == expected);
    let report = pager.wait().unwrap();
    assert!(report.prefetched_pages > 0 && report.discarded_pages == all.len() / 4, "{report:?}");
}

#[test]
fn malformed_handshakes_are_named() {
    let region = |size: u64, offset: u64, page_size: u64| {
        format!(
            r#"{{"base_host_virt_addr": 4194304, "size": {size}, "offset": {offset}, "page_size_kib": {page_size}}}"#
        )
    };
    let cases = [
        ("nonsense".to_owned(), "expected ident"),
        ("[]".to_owned(), "it lists no memory"),
        (format!("[{}]", region(8192, 0, 4)), "the page size is 4 bytes"),
        (format!("[{}]", region(8192, 4096, 4096)), "region 0 is misplaced"),
        (format!("[{}]", region(!4095, 0, 4096)), "region 0 is misplaced"),
        (
            format!("[{}]", region(4096, 0, 4096)),
            "the VM has 4096 bytes of memory, but the memory file has 8192",
        ),
    ];
    for (text, cause) in cases {
        let error = parse_regions(text.as_bytes(), 8192).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    let (ours, theirs) = UnixStream::pair().unwrap();
    send_with_descriptor(
        &theirs,
        format!("[{}]", region(8192, 0, 4096)).as_bytes(),
        theirs.as_fd(),
    )
    .unwrap();
    assert!(
        receive_handshake(&ours, 8192).unwrap_err().to_string().ends_with("is not a userfaultfd")
    );
}
