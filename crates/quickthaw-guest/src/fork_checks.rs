//! Makes a restore look like a fork to the native cryptographic libraries in a stopped process.
//!
//! A child of `fork` shares its parent's generators as a clone does, so each such library checks for
//! a fork before it draws, and then reseeds from the kernel. The checks are tripped here, before the
//! snapshot, which costs a restore nothing. They also reach the private copies that wheels and addons
//! bundle, whose functions have no names by which they could be called.
//!
//! - BoringSSL, AWS-LC, LibreSSL and s2n keep a page that the kernel zeroes in a child.
//! - OpenSSL and libgcrypt compare `getpid()` with its last result.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use object::read::elf::{ElfFile64, ProgramHeader};
use object::{
    Endianness, Object, ObjectSection, ObjectSymbol, ObjectSymbolTable, ReadCache,
    RelocationTarget, elf,
};
use rustix::process::Pid;

use crate::process::{Mapping, Process};

const PAGE: u64 = 4096;

/// More than this is a program's own data, and no library's mark.
const MAX_WIPED_BYTES: u64 = 16 * PAGE;

/// Each copy of these libraries has its name among its constants.
const LIBRARIES: [&[u8]; 3] = [b"OpenSSL", b"LibreSSL", b"libgcrypt"];

/// A library that defines one of these is Python or Node.js itself. Like a main program, it needs its
/// real id even if OpenSSL is linked into it. Our module in that process reseeds that copy.
const INTERPRETERS: [&str; 2] = ["Py_Initialize", "napi_module_register"];

/// No real process id has more bits.
const PID_BITS: u32 = 22;

/// Where a library calls `getpid`, and where it has room for a replacement. Both count from the
/// address at which the library's first byte is mapped.
struct PidCheck {
    /// Its entries in the global offset table.
    slots: Vec<u64>,
    /// The unused end of the last page of its code, if that is long enough.
    room: Option<u64>,
}

/// Returns the processes in which a library was missed, with that library's name.
pub fn trip(processes: &[Process], generation: u32) -> HashMap<Pid, String> {
    let mut checks = HashMap::new();
    let mut missed = HashMap::new();
    for process in processes {
        let mappings = process.mappings();
        // A library may also be mapped as plain data, such as for a stack trace.
        let is_loaded = |start: &Mapping| {
            let later = mappings.iter().skip_while(|it| it.addresses.start < start.addresses.end);
            let files = later.filter(|it| !it.path.is_empty());
            let mut parts = files.take_while(|it| it.path == start.path && it.offset > 0);
            start.offset == 0 && (start.is_executable || parts.any(|it| it.is_executable))
        };
        for mapping in &mappings {
            let result = if mapping.is_wiped_on_fork {
                wipe(process, mapping)
            } else if mapping.path.starts_with('/')
                && process.program != mapping.path
                && is_loaded(mapping)
                && let Some(check) = checks
                    .entry(mapping.path.clone())
                    .or_insert_with(|| find_pid_check(process, mapping))
            {
                replace_getpid(process, mapping.addresses.start, check, generation)
            } else {
                continue;
            };
            if result.is_err() {
                let name = mapping.path.rsplit('/').next().unwrap_or_default();
                missed.insert(process.pid, name.to_owned());
            }
        }
    }
    missed
}

/// Like a debugger's, this write also reaches pages that the process itself cannot write.
fn write_memory(process: &Process, address: u64, bytes: &[u8]) -> io::Result<()> {
    File::options().write(true).open(process.path("mem"))?.write_all_at(bytes, address)
}

fn wipe(process: &Process, Mapping { addresses, .. }: &Mapping) -> io::Result<()> {
    if addresses.end - addresses.start > MAX_WIPED_BYTES {
        return Ok(());
    }
    let zeros = [0; 4096];
    addresses.clone().step_by(zeros.len()).try_for_each(|at| write_memory(process, at, &zeros))
}

/// Machine code that returns the real process id plus `offset`, so that real forks still show.
fn shifted_getpid(offset: u32) -> [u8; 13] {
    let [a, b, c, d] = offset.to_le_bytes();
    [
        0xb8, 39, 0, 0, 0, // mov eax, SYS_getpid
        0x0f, 0x05, // syscall
        0x05, a, b, c, d,    // add eax, offset
        0xc3, // ret
    ]
}

/// Only this library sees another id. The rest of the process needs the real one, for signals and
/// for its children.
fn replace_getpid(
    process: &Process,
    base: u64,
    check: &PidCheck,
    generation: u32,
) -> io::Result<()> {
    let code = base + check.room.ok_or(io::ErrorKind::StorageFull)?;
    let offset = (generation % 511 + 1) << PID_BITS;
    write_memory(process, code, &shifted_getpid(offset))?;
    check.slots.iter().try_for_each(|slot| write_memory(process, base + slot, &code.to_le_bytes()))
}

/// `None` unless `mapping` is the start of one of the [`LIBRARIES`].
fn find_pid_check(process: &Process, mapping: &Mapping) -> Option<PidCheck> {
    let Mapping { addresses, .. } = mapping;
    let path = process.path(&format!("map_files/{:x}-{:x}", addresses.start, addresses.end));
    let contents = ReadCache::new(File::open(path).ok()?);
    let library = ElfFile64::<Endianness, _>::parse(&contents).ok()?;

    let symbols = library.dynamic_symbol_table()?;
    let import = |name| symbols.symbols().find(|it| it.is_undefined() && it.name() == Ok(name));
    let getpid = RelocationTarget::Symbol(import("getpid")?.index());
    import("getentropy")?;
    let defines = |name| symbols.symbols().any(|it| it.is_definition() && it.name() == Ok(name));
    if INTERPRETERS.into_iter().any(defines) {
        return None;
    }
    let constants = library.section_by_name(".rodata")?.data().ok()?;
    let mentions = |name: &&[u8]| constants.windows(name.len()).any(|window| window == *name);
    LIBRARIES.iter().find(|name| mentions(name))?;

    let endian = library.endian();
    let loaded = || {
        library.elf_program_headers().iter().filter(|header| header.p_type(endian) == elf::PT_LOAD)
    };
    let first = loaded().next()?.p_vaddr(endian) / PAGE * PAGE;
    let mut code_ends = loaded()
        .filter(|header| header.p_flags(endian) & elf::PF_X != 0)
        .map(|header| header.p_vaddr(endian) + header.p_memsz(endian) - first);
    let length = shifted_getpid(0).len() as u64;
    let relocations = library.dynamic_relocations()?.filter(|(_, it)| it.target() == getpid);
    Some(PidCheck {
        slots: relocations.map(|(address, _)| address - first).collect(),
        room: code_ends.find(|end| end.next_multiple_of(PAGE) - end >= length),
    })
}
