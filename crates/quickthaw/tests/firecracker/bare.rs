//! The guest with no kernel, made to answer like the Linux one.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use quickthaw_bare::{IMAGE_PAGE, Oracle, Trace, peek, poke};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet};

use super::{CHANGE, DRIVE_FILES, DRIVE_SAMPLE, ELSEWHERE, EVERYTHING, MEMORY_MIB, SAMPLE};

const IMAGE_PAGES: u64 = MEMORY_MIB * 256 - IMAGE_PAGE;
const DATA_PAGES: u64 = 80 * 256;

/// Whether the toolkit's tests use it, because no Linux guest would boot on this KVM.
pub fn is_chosen() -> bool {
    std::env::var_os("QUICKTHAW_TEST_GUEST").is_some_and(|guest| guest == "bare")
}

/// The sample reads 8 MiB, reads and partly writes 8 more, and then touches scattered pages.
static TRACES: LazyLock<[Trace; 3]> = LazyLock::new(|| {
    let scattered = (0..256).map(|n| PageRange::single(4096 + 29 * n));
    let written: PageSet = (0..32)
        .map(|n| 2048 + 64 * n)
        .chain((0..64).map(|n| 4096 + 4 * 29 * n))
        .map(PageRange::single)
        .collect();
    let sample = Trace::writing([PageRange::new(0, 4096)].into_iter().chain(scattered), &written);
    let changed = PageRange::new(0, 6000);
    let elsewhere = Trace::writing([PageRange::new(12 << 10, DATA_PAGES)], &PageSet::default());
    [sample, Trace::writing([changed], &changed.into()), elsewhere]
});

pub fn kernel() -> Vec<u8> {
    quickthaw_bare::kernel(IMAGE_PAGES, &*TRACES)
}

/// Fills the snapshot of a guest that has only booted. Returns the answer to [`EVERYTHING`].
pub fn implant(memory: &str) -> String {
    // With room in each word for the guest's additions, so that each changes the sum alike.
    let word = |n: u64| (n.wrapping_mul(0x9e37_79b9_7f4a_7c15) << 16).to_le_bytes();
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
    let mut ask = |request| send(&[request]);
    match command {
        DRIVE_SAMPLE => return read_drive(send).to_string(),
        ELSEWHERE => return ask(quickthaw_bare::play(2)).to_string(),
        SAMPLE => {
            *samples += 1;
            return ask(quickthaw_bare::play(0)).to_string();
        }
        CHANGE => _ = ask(quickthaw_bare::play(1)),
        EVERYTHING => {}
        _ => panic!("only Linux can run {command}"),
    }
    let sum = ask(quickthaw_bare::EVERYTHING);
    let added = if *samples == 0 { 0 } else { SAMPLE_ADDS.wrapping_mul(*samples) };
    sum.wrapping_sub(added).to_string()
}

/// Acts as the driver of the first virtio device, and reads 16 KiB at many places of that drive.
fn read_drive(mut send: impl FnMut(&[u8]) -> u32) -> u32 {
    const DEVICE: u32 = 0xc000_1000;
    const TABLE: u32 = 3 << 20;
    let [available, used, header, data] = [1, 2, 3, 4].map(|page| TABLE + page * 4096);
    let set_up = [
        // Acknowledged, with a driver that takes virtio 1.
        (DEVICE + 0x70, 1),
        (DEVICE + 0x70, 3),
        (DEVICE + 0x24, 1),
        (DEVICE + 0x20, 1),
        (DEVICE + 0x70, 11),
        // One queue of four entries. Each request starts at descriptor 0, as zeros say.
        (DEVICE + 0x38, 4),
        (DEVICE + 0x80, TABLE),
        (DEVICE + 0x90, available),
        (DEVICE + 0xa0, used),
        (DEVICE + 0x44, 1),
        (DEVICE + 0x70, 15),
    ];
    // An address, a length, and the next descriptor with the flags.
    let chain = [(header, 16, 1 << 16 | 1), (data, 16 << 10, 2 << 16 | 3), (header + 16, 1, 2)];
    let chain = (TABLE..).step_by(16).zip(chain).flat_map(|(at, (address, length, link))| {
        [(at, address), (at + 8, length), (at + 12, link)]
    });
    set_up.into_iter().chain(chain).for_each(|(address, value)| _ = send(&poke(address, value)));
    (1..=DRIVE_FILES / 2).fold(0u32, |sum, count| {
        send(&poke(header + 8, count * 37 % DRIVE_FILES * 512 + 8192));
        send(&poke(available, count << 16));
        send(&poke(DEVICE + 0x50, 0));
        while send(&peek(used)) >> 16 != count {}
        sum.wrapping_mul(31).wrapping_add(send(&peek(data)))
    })
}
