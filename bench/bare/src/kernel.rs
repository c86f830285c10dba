//! The guest as an ELF file: one page of code, the page tables, and the traces.

use quickthaw_prefetch::{PAGE_SIZE, PageRange, to_usize};

use crate::code::{CODE, CODE_BYTES};
use crate::trace::Trace;
use crate::{IMAGE_PAGE, MAX_IMAGE_PAGES};

/// The lowest address at which Firecracker loads a kernel.
pub const START: u64 = 1 << 20;
/// 32-bit addresses: the end of the guest's own pages, the end of the image, and each trace.
pub const DIRECTORY: u64 = START + CODE_BYTES as u64;
/// The two upper levels, and then a page for each GiB.
pub const PAGE_TABLES: u64 = START + PAGE_SIZE;

/// Present, writable, for ring 3, and accessed and dirty already, so that the CPU never writes here.
const ENTRY: u64 = 0x67;
const HUGE: u64 = 0x80;

/// Devices lie in the last of them.
const GIBIBYTES: u64 = 4;

/// # Panics
/// If the image or the traces are too large.
pub fn kernel(image_pages: u64, traces: &[Trace]) -> Vec<u8> {
    let memory = memory(image_pages, traces);
    let length = memory.len() as u64;
    let mut file = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0".to_vec();
    // An x86-64 executable, whose one program header follows this header.
    let header = [1 << 32 | 62 << 16 | 2, START, 64, 0, 56 << 48 | 64 << 32, 1];
    // Loaded, with every permission.
    let segment = [7 << 32 | 1, PAGE_SIZE, START, START, length, length, PAGE_SIZE];
    file.extend(header.into_iter().chain(segment).flat_map(u64::to_le_bytes));
    file.resize(to_usize(PAGE_SIZE), 0);
    file.extend(memory);
    file
}

/// The pages of guest memory that each request touches besides the image.
pub fn own_pages(image_pages: u64, traces: &[Trace]) -> PageRange {
    PageRange::covering(START, memory(image_pages, traces).len() as u64)
}

fn memory(image_pages: u64, traces: &[Trace]) -> Vec<u8> {
    assert!(image_pages <= MAX_IMAGE_PAGES, "the image is too large");
    let image_end = (IMAGE_PAGE + image_pages) * PAGE_SIZE;
    let mut memory = CODE.to_vec();
    memory.resize(to_usize(PAGE_SIZE), 0);
    let mut add_table = |entries: &mut dyn Iterator<Item = u64>| {
        memory.extend(entries.flat_map(|address| (address | ENTRY).to_le_bytes()));
        memory.resize(memory.len().next_multiple_of(to_usize(PAGE_SIZE)), 0);
    };
    add_table(&mut [PAGE_TABLES + PAGE_SIZE].into_iter());
    add_table(&mut (0..GIBIBYTES).map(|index| PAGE_TABLES + (2 + index) * PAGE_SIZE));
    add_table(&mut (0..GIBIBYTES * 512).map(|index| index << 21 | HUGE));

    let mut starts = Vec::new();
    for trace in traces {
        starts.push(START + memory.len() as u64);
        memory.extend(trace.encode());
    }
    let own_end = START + memory.len() as u64;
    assert!(own_end <= IMAGE_PAGE * PAGE_SIZE, "the traces are too long");
    let directory = [own_end, image_end].into_iter().chain(starts);
    for (slot, address) in memory[CODE_BYTES..].chunks_mut(4).zip(directory) {
        slot.copy_from_slice(&address.to_le_bytes()[..4]);
    }
    memory
}
