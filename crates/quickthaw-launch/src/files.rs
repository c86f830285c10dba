//! Opening recorded paths, which may since have become anything.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use object::elf::FileHeader64;
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian, ReadCache};
use quickthaw_prefetch::PAGE_SIZE;
use quickthaw_replay::files::Opener;

/// Whether looking `path` up can need a disk, and means the same in every process.
pub fn is_worth_recording(path: &Path) -> bool {
    path.is_absolute() && !["/proc", "/sys", "/dev"].iter().any(|tree| path.starts_with(tree))
}

/// Opens a regular file that is on a disk, and gives its size. Nothing else is opened for I/O.
pub fn open_stored(path: &Path) -> Option<(File, u64)> {
    let opened = Opener::new()?.stored(path.as_os_str().as_bytes())?;
    Some((opened.file.into(), opened.size))
}

/// What the kernel runs for `executable`: at most a script, its interpreter, and that one's loader.
pub fn with_interpreters(executable: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    std::iter::successors(Some(executable.to_owned()), |path| interpreter_of(path)).take(3)
}

/// The loader or `#!` interpreter that the kernel opens, with no system call, to run `executable`.
fn interpreter_of(executable: &Path) -> Option<PathBuf> {
    let (file, _) = open_stored(executable)?;
    // The kernel reads no more of a script than this.
    let mut head = [0; 256];
    file.read_at(&mut head, 0).ok()?;
    let elf = ReadCache::new(file);
    let name = match head.strip_prefix(b"#!") {
        Some(line) => line.split(|byte| b" \t\n\0".contains(byte)).find(|word| !word.is_empty())?,
        None => elf_interpreter(&elf)?,
    };
    Some(OsStr::from_bytes(name).into())
}

fn elf_interpreter(elf: &ReadCache<File>) -> Option<&[u8]> {
    let header = FileHeader64::<LittleEndian>::parse(elf).ok()?;
    let endian = header.endian().ok()?;
    let segments = header.program_headers(endian, elf).ok()?.iter();
    // A longer one is no path, and must not be read into memory.
    let mut short = segments.filter(|segment| segment.p_filesz(endian) <= PAGE_SIZE);
    short.find_map(|segment| segment.interpreter(endian, elf).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scripts_and_whole_programs_name_their_interpreter() {
        let beside_the_tests = std::env::current_exe().unwrap().with_file_name("");
        let file = tempfile::NamedTempFile::new_in(beside_the_tests).unwrap();
        let interpreter = |bytes: &[u8]| {
            std::fs::write(&file, bytes).unwrap();
            interpreter_of(file.path())
        };
        let shell = std::fs::read("/bin/sh").unwrap();
        assert_eq!(interpreter(&shell), Some("/lib64/ld-linux-x86-64.so.2".into()));
        assert_eq!(interpreter(b"#! /bin/sh -e\n"), Some("/bin/sh".into()));
        assert_eq!([&shell[..100], b"text", b""].map(interpreter), [None, None, None]);
    }
}
