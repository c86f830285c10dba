//! What guests, VMMs and callers send.

use quickthaw_functions::Event;
use quickthaw_prefetch::PAGE_SIZE;
use quickthaw_protocol::{Decoder, ToHost, encode};
use quickthaw_restore::Strategy;
use quickthaw_vm::network::Destination;
use quickthaw_vm::uffd::parse_regions;

use crate::Target;

/// The messages in `bytes` when they arrive `step` at a time, and whether all were valid.
fn messages(bytes: &[u8], step: usize) -> (Vec<ToHost>, bool) {
    let (mut decoder, mut found) = (Decoder::default(), Vec::new());
    for piece in bytes.chunks(step) {
        decoder.fill(piece).expect("a slice can be read");
        loop {
            match decoder.take() {
                Ok(Some(message)) => found.push(message),
                Ok(None) => break,
                Err(_) => return (found, false),
            }
        }
    }
    (found, true)
}

pub const FRAMES: Target = Target {
    name: "frames",
    seed: || {
        let frames = [ToHost::Log(b"text".into()), ToHost::Response(b"\"a result\"".into())];
        frames.iter().flat_map(|frame| encode(frame).expect("it is small")).collect()
    },
    check: |bytes| {
        let (found, valid) = messages(bytes, 2048);
        assert_eq!(messages(bytes, 3), (found.clone(), valid), "the split changed the messages");
        valid && found.len() > 1
    },
};

pub const HANDSHAKE: Target = Target {
    name: "handshake",
    seed: || {
        br#"[{"base_host_virt_addr":2097152,"size":2097152,"offset":0,"page_size":4096},
            {"base_host_virt_addr":8388608,"size":2097152,"offset":2097152,"page_size_kib":4096}]"#
            .into()
    },
    check: |text| {
        const MEMORY_BYTES: u64 = 4 << 20;
        let Ok((regions, granule)) = parse_regions(text, MEMORY_BYTES) else { return false };
        // Each page of the file belongs to one region, and has an address.
        let mut next = 0;
        for region in regions {
            assert_eq!(region.pages.start, next);
            assert_eq!(region.address_of(region.pages.end) % (granule * PAGE_SIZE), 0);
            next = region.pages.end;
        }
        assert_eq!(next * PAGE_SIZE, MEMORY_BYTES);
        true
    },
};

pub const EVENT: Target = Target {
    name: "event",
    seed: || "\u{feff}{\"a\": [1, \"é\"]}\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect(),
    check: |bytes| {
        let Ok(event) = Event::read("fuzz", bytes) else { return false };
        let again = Event::read("fuzz", event.bytes()).expect("a stored event can be read");
        assert_eq!(again.bytes(), event.bytes());
        true
    },
};

pub const OPTION: Target = Target {
    name: "option",
    seed: || b"faasnap,packed=off,merge=8 192.0.2.0/24:80".into(),
    check: |bytes| {
        let text = String::from_utf8_lossy(bytes);
        let (strategy, destination) = text.split_once(' ').unwrap_or((&text, ""));
        let destination = destination.parse::<Destination>().inspect(|parsed| {
            assert_eq!(parsed.to_string().parse::<Destination>().ok().as_ref(), Some(parsed));
        });
        strategy.parse::<Strategy>().is_ok() && destination.is_ok()
    },
};
