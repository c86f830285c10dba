//! What guests, VMMs and callers send.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use quickthaw_functions::Event;
use quickthaw_prefetch::PAGE_SIZE;
use quickthaw_protocol::{Decoder, Segment, ToHost, Tunnel, encode};
use quickthaw_restore::Strategy;
use quickthaw_vm::network::Destination;
use quickthaw_vm::uffd::parse_regions;
use rustix::event::PollFlags;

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

/// Each two bytes are a segment of the guest, or a read and a write at the tunnel's socket.
pub const TUNNEL: Target = Target {
    name: "tunnel",
    seed: || vec![1, 200, 1, 3, 0, 9, 1, 100, 3, 0],
    check: |bytes| {
        let (inner, mut outer) = UnixStream::pair().expect("there are descriptors");
        for socket in [&inner, &outer] {
            socket.set_nonblocking(true).expect("it is a socket");
        }
        let mut tunnel = Tunnel::new(inner.into());
        let mut sent = 0;
        let mut credited = 0;
        let mut has_ended = false;
        for step in bytes.chunks_exact(2).take(64) {
            let size = usize::from(step[1]) << 9;
            let mut send = |segment| {
                if let Segment::Credit(bytes) = segment {
                    credited += bytes;
                }
            };
            let segment = match step[0] % 6 {
                0 => {
                    _ = (outer.read(&mut vec![0; size]), outer.write(&vec![0; size]));
                    tunnel.transfer(PollFlags::IN, &mut send);
                    continue;
                }
                1 => Segment::Data(vec![0; size]),
                2 => Segment::Credit(size << (step[0] / 6)),
                3 => Segment::End,
                4 => Segment::Open,
                _ => Segment::Close,
            };
            sent += if let Segment::Data(data) = &segment { data.len() } else { 0 };
            has_ended |= segment == Segment::End;
            if tunnel.receive(segment, &mut send).is_err() {
                return false;
            }
            assert!(credited <= sent && sent - credited <= 256 << 10, "the window was overrun");
        }
        has_ended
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
