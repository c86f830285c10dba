//! The guest with no kernel, made to answer like the Linux one.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use quickthaw_bare::{IMAGE_PAGE, Oracle, Trace, peek, poke};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet};

use super::{CHANGE, DRIVE_FILES, DRIVE_SAMPLE, ELSEWHERE, EVERYTHING, MEMORY_MIB, SAMPLE};

/// Stands in for what the balloon's driver does in Linux.
pub const INFLATE: &str = "inflate the balloon";

/// Writes every other page of 8 MiB that the sample does not touch.
pub const SCATTER: &str = "scatter writes";

const IMAGE_PAGES: u64 = MEMORY_MIB * 256 - IMAGE_PAGE;
const DATA_PAGES: u64 = 80 * 256;

/// Whether the toolkit's tests use it, because no Linux guest would boot on this KVM.
pub fn is_chosen() -> bool {
    std::env::var_os("QUICKTHAW_TEST_GUEST").is_some_and(|guest| guest == "bare")
}

/// The sample reads 8 MiB, reads and partly writes 8 more, and then touches scattered pages.
static TRACES: LazyLock<[Trace; 4]> = LazyLock::new(|| {
    let scattered = (0..256).map(|n| PageRange::single(4096 + 29 * n));
    let written: PageSet = (0..32)
        .map(|n| 2048 + 64 * n)
        .chain((0..64).map(|n| 4096 + 4 * 29 * n))
        .map(PageRange::single)
        .collect();
    let sample = Trace::writing([PageRange::new(0, 4096)].into_iter().chain(scattered), &written);
    let changed = PageRange::new(0, 6000);
    let elsewhere = Trace::writing([PageRange::new(12 << 10, DATA_PAGES)], &PageSet::default());
    let alternate: PageSet = (0..1024).map(|n| PageRange::single((16 << 10) + 2 * n)).collect();
    let scatter = Trace::writing(alternate.iter(), &alternate);
    [sample, Trace::writing([changed], &changed.into()), elsewhere, scatter]
});

pub fn kernel() -> Vec<u8> {
    quickthaw_bare::kernel(IMAGE_PAGES, &*TRACES)
}

/// Fills the snapshot of a guest that has only booted. Returns the answer to [`EVERYTHING`].
pub fn implant(memory: &str) -> String {
    // With room in each word for the guest's additions, so that each changes the sum alike.
    // Each comes four times, so that the pages shrink about as a real guest's do.
    let word = |n: u64| ((n / 4).wrapping_mul(0x9e37_79b9_7f4a_7c15) << 16).to_le_bytes();
    let data: Vec<_> = (0..DATA_PAGES * 512).flat_map(word).collect();
    let file = File::options().read(true).write(true).open(memory).unwrap();
    file.write_all_at(&data, IMAGE_PAGE * PAGE_SIZE).unwrap();
    sum_of(memory)
}

pub fn sum_of(memory: &str) -> String {
    Oracle::new(&File::open(memory).unwrap()).unwrap().everything().unwrap().to_string()
}

/// What one sample's writes add to the sum of everything.
static SAMPLE_ADDS: LazyLock<u32> = LazyLock::new(|| {
    let zeros = tempfile::tempfile().unwrap();
    zeros.set_len(MEMORY_MIB << 20).unwrap();
    let mut oracle = Oracle::new(&zeros).unwrap();
    oracle.play(&TRACES[0]).unwrap();
    oracle.everything().unwrap()
});

/// Carries a shell command out. As in Linux, samples do not change the answer to [`EVERYTHING`].
pub fn obey(command: &str, samples: &mut u32, mut send: impl FnMut(&[u8]) -> u32) -> String {
    match command {
        DRIVE_SAMPLE => return read_drive(send).to_string(),
        INFLATE => return inflate_balloon(send).to_string(),
        ELSEWHERE => return send(&[quickthaw_bare::play(2)]).to_string(),
        SCATTER => return send(&[quickthaw_bare::play(3)]).to_string(),
        SAMPLE => {
            *samples += 1;
            return send(&[quickthaw_bare::play(0)]).to_string();
        }
        CHANGE => _ = send(&[quickthaw_bare::play(1)]),
        EVERYTHING => {}
        _ => panic!("only Linux can run {command}"),
    }
    let sum = send(&[quickthaw_bare::EVERYTHING]);
    let added = if *samples == 0 { 0 } else { SAMPLE_ADDS.wrapping_mul(*samples) };
    sum.wrapping_sub(added).to_string()
}

/// The registers of the first virtio device, and the pages of its first queue and of the requests.
const DEVICE: u32 = 0xc000_1000;
const TABLE: u32 = 3 << 20;
const AVAILABLE: u32 = TABLE + 4096;
const USED: u32 = TABLE + 2 * 4096;
const HEADER: u32 = TABLE + 3 * 4096;
const DATA: u32 = TABLE + 4 * 4096;

/// Acts as that device's driver. Each request on its first queue will be `chain`, whose entries are an
/// address, a length, and the next descriptor with the flags.
fn set_up_device(queues: u32, chain: &[(u32, u32, u32)], send: &mut impl FnMut(&[u8]) -> u32) {
    // Acknowledged, with a driver that takes virtio 1.
    let mut registers = vec![(0x70, 1), (0x70, 3), (0x24, 1), (0x20, 1), (0x70, 11)];
    for queue in 0..queues {
        // Four entries. Each request starts at descriptor 0, as zeros say.
        let [table, available, used] = [TABLE, AVAILABLE, USED].map(|at| at + queue * 1024);
        registers.extend([(0x30, queue), (0x38, 4), (0x80, table), (0x90, available)]);
        registers.extend([(0xa0, used), (0x44, 1)]);
    }
    registers.push((0x70, 15));
    for (register, value) in registers {
        send(&poke(DEVICE + register, value));
    }
    for (at, &(address, length, link)) in (TABLE..).step_by(16).zip(chain) {
        for (offset, value) in [(0, address), (8, length), (12, link)] {
            send(&poke(at + offset, value));
        }
    }
}

/// Makes the request with this number, and waits until the device has carried it out.
fn make_request(number: u32, send: &mut impl FnMut(&[u8]) -> u32) {
    send(&poke(AVAILABLE, number << 16));
    send(&poke(DEVICE + 0x50, 0));
    while send(&peek(USED)) >> 16 != number {}
}

/// Reads 16 KiB at many places of the first drive.
fn read_drive(mut send: impl FnMut(&[u8]) -> u32) -> u32 {
    let chain = [(HEADER, 16, 1 << 16 | 1), (DATA, 16 << 10, 2 << 16 | 3), (HEADER + 16, 1, 2)];
    set_up_device(1, &chain, &mut send);
    (1..=DRIVE_FILES / 2).fold(0u32, |sum, count| {
        send(&poke(HEADER + 8, count * 37 % DRIVE_FILES * 512 + 8192));
        make_request(count, &mut send);
        sum.wrapping_mul(31).wrapping_add(send(&peek(DATA)))
    })
}

/// Gives the balloon pages that the sample has read, has written, and has not touched. Returns a
/// word of one of them afterwards.
fn inflate_balloon(mut send: impl FnMut(&[u8]) -> u32) -> u32 {
    let first = u32::try_from(IMAGE_PAGE).unwrap();
    let pages = [700, 2040, 4096, 19_000].into_iter().flat_map(|page| page..page + 16);
    set_up_device(2, &[(DATA, 4 * 64, 0)], &mut send);
    for (at, page) in (DATA..).step_by(4).zip(pages) {
        send(&poke(at, first + page));
    }
    make_request(1, &mut send);
    send(&peek((first + 700) * 4096 + 4))
}
