//! What a replay touches, and the checksum that proves it saw the snapshot's bytes.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, to_usize};
use quickthaw_restore::{MEMORY, Snapshot};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Touch {
    Read {
        page: u64,
    },
    Write {
        page: u64,
    },
    /// The VMM reads its state, or a drive for the guest.
    ReadFile {
        file: FileId,
        pages: PageRange,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Trace(Vec<Touch>);

/// Where the word that stands for a page lies in memory. It is elsewhere in each page.
pub fn sampled_offset(page: u64) -> u64 {
    page * PAGE_SIZE + page * 37 % (PAGE_SIZE / 8) * 8
}

impl Trace {
    /// A page that the guest wrote at any time is written at its first touch.
    pub fn of(recording: &Profile) -> Self {
        let written = &recording.files[MEMORY].written;
        let touch = |page| match written.contains(page) {
            true => Touch::Write { page },
            false => Touch::Read { page },
        };
        let mut touches = Vec::new();
        for extent in &recording.extents {
            match extent.file {
                MEMORY => touches.extend((extent.pages.start..extent.pages.end).map(touch)),
                file => touches.push(Touch::ReadFile { file, pages: extent.pages }),
            }
        }
        Self(touches)
    }

    /// Plays the trace. `access` gives the word at an offset in memory, and may be asked to write.
    pub fn play(
        &self,
        files: &[&File],
        mut access: impl FnMut(u64, bool) -> io::Result<u64>,
    ) -> io::Result<u64> {
        let mut buffer = [0; to_usize(32 * PAGE_SIZE)];
        self.0.iter().try_fold(0u64, |sum, touch| {
            let word = match *touch {
                Touch::Read { page } => access(sampled_offset(page), false)?,
                Touch::Write { page } => access(sampled_offset(page), true)?,
                Touch::ReadFile { file, pages } => {
                    for chunk in pages.chunks(32) {
                        files[file]
                            .read_at(&mut buffer[..to_usize(chunk.bytes())], chunk.offset())?;
                    }
                    u64::from_ne_bytes(buffer.as_chunks().0[0])
                }
            };
            Ok(sum.rotate_left(1) ^ word)
        })
    }

    pub fn checksum_from_files(&self, snapshot: &Snapshot) -> io::Result<u64> {
        let files: Vec<&File> = snapshot.all_files().map(|file| &**file).collect();
        self.play(&files, |offset, _| {
            let mut word = [0; 8];
            files[MEMORY].read_exact_at(&mut word, offset)?;
            Ok(u64::from_ne_bytes(word))
        })
    }
}
