//! A frame is some whole pages, compressed on their own.
//!
//! Its stored bytes have no header. What it takes to unpack and check them is in its [`Frame`], which
//! the owner keeps in an index. So a reader knows each size before it reads, and stored bytes cannot
//! make it allocate.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::{fmt, io};

use lz4::block::CompressionMode;
use quickthaw_prefetch::sys::AlignedBuffer;
use quickthaw_prefetch::{PAGE_SIZE, to_usize};
use serde::{Deserialize, Serialize};

/// 2 MiB, which is one huge page.
pub const MAX_PAGES: u32 = 512;

const LZ4_LEVEL: i32 = 6;

/// The first half of a BLAKE3 hash.
pub type Digest = [u8; 16];

pub fn digest(pages: &[u8]) -> Digest {
    let hash = blake3::hash(pages);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

/// Stored formats hold the position of the variant, so a new one goes at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Codec {
    /// The pages themselves.
    Raw,
    /// LZ4's block format.
    Lz4,
    /// Only packing needs the level. Those below 1 are the fastest.
    Zstd { level: i8 },
}

/// Describes the stored bytes of one frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frame {
    pub codec: Codec,
    pub stored_bytes: u32,
    pub page_count: u32,
    /// Of the pages, and not of the stored bytes.
    pub digest: Digest,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("a frame holds 1 to {MAX_PAGES} whole pages, and {0} bytes are not that")]
    Size(u64),
    #[error("a frame of {pages} pages cannot take {stored_bytes} bytes")]
    StoredSize { pages: u32, stored_bytes: u32 },
    #[error("a frame has {found} of its {expected} stored bytes")]
    Truncated { expected: u32, found: usize },
    #[error("a frame of {expected} bytes does not fit a buffer of {found}")]
    Buffer { expected: usize, found: usize },
    #[error("a frame's codec has failed: {0}")]
    Codec(String),
    #[error("a frame's pages do not match their checksum")]
    Digest,
}

fn codec_error(error: impl fmt::Display) -> FrameError {
    FrameError::Codec(error.to_string())
}

impl Frame {
    /// The size of its pages.
    pub fn page_bytes(&self) -> usize {
        to_usize(u64::from(self.page_count) * PAGE_SIZE)
    }

    /// Refuses sizes that no packing gives. Call it before a stored description sizes a buffer.
    pub fn validate(&self) -> Result<(), FrameError> {
        let page_bytes = u64::from(self.page_count) * PAGE_SIZE;
        if !(1..=MAX_PAGES).contains(&self.page_count) {
            return Err(FrameError::Size(page_bytes));
        }
        let possible = match self.codec {
            Codec::Raw => page_bytes..=page_bytes,
            Codec::Lz4 | Codec::Zstd { .. } => 1..=2 * page_bytes,
        };
        if !possible.contains(&self.stored_bytes.into()) {
            let Self { page_count: pages, stored_bytes, .. } = *self;
            return Err(FrameError::StoredSize { pages, stored_bytes });
        }
        Ok(())
    }

    /// Checks pages that did not come through a [`Decoder`], such as a raw frame read in place.
    pub fn verify(&self, pages: &[u8]) -> Result<(), FrameError> {
        if digest(pages) == self.digest { Ok(()) } else { Err(FrameError::Digest) }
    }
}

/// Packs frames, and keeps its tables and its buffer from one to the next. One for each thread.
#[derive(Default)]
pub struct Encoder {
    /// Makes LZ4 frames a fifth smaller and no slower to unpack, in about ten times the time.
    pub is_thorough: bool,
    zstd: Option<zstd::bulk::Compressor<'static>>,
    stored: Vec<u8>,
}

impl Encoder {
    /// Returns the description and the stored bytes. Those may be longer than `pages`.
    pub fn pack<'a>(
        &'a mut self,
        codec: Codec,
        pages: &'a [u8],
    ) -> Result<(Frame, &'a [u8]), FrameError> {
        let bytes = pages.len() as u64;
        let page_count = u32::try_from(bytes / PAGE_SIZE).unwrap_or(u32::MAX);
        if !bytes.is_multiple_of(PAGE_SIZE) || !(1..=MAX_PAGES).contains(&page_count) {
            return Err(FrameError::Size(bytes));
        }
        // LZ4 asks for more room than zstd does.
        let room = lz4::block::compress_bound(pages.len()).map_err(codec_error)?;
        if codec != Codec::Raw && self.stored.len() < room {
            self.stored.resize(room, 0);
        }
        let stored = match codec {
            Codec::Raw => pages,
            Codec::Lz4 => {
                let mode = self.is_thorough.then_some(CompressionMode::HIGHCOMPRESSION(LZ4_LEVEL));
                let length = lz4::block::compress_to_buffer(pages, mode, false, &mut self.stored);
                &self.stored[..length.map_err(codec_error)?]
            }
            Codec::Zstd { level } => {
                let zstd = self.zstd.get_or_insert_default();
                zstd.set_compression_level(level.into()).map_err(codec_error)?;
                let length = zstd.compress_to_buffer(pages, &mut self.stored[..]);
                &self.stored[..length.map_err(codec_error)?]
            }
        };
        let stored_bytes = stored.len().try_into().map_err(codec_error)?;
        Ok((Frame { codec, stored_bytes, page_count, digest: digest(pages) }, stored))
    }
}

/// Unpacks frames. It allocates once, for its first zstd frame. One for each thread.
#[derive(Default)]
pub struct Decoder {
    zstd: Option<zstd::bulk::Decompressor<'static>>,
}

impl Decoder {
    /// Fills `pages`, which must be [`Frame::page_bytes`] long, and checks their digest.
    ///
    /// After an error `pages` holds anything. The codecs and the check read it back, so nobody else
    /// may write to it meanwhile.
    pub fn unpack(
        &mut self,
        frame: &Frame,
        stored: &[u8],
        pages: &mut [u8],
    ) -> Result<(), FrameError> {
        frame.validate()?;
        if stored.len() as u64 != u64::from(frame.stored_bytes) {
            return Err(FrameError::Truncated {
                expected: frame.stored_bytes,
                found: stored.len(),
            });
        }
        if pages.len() != frame.page_bytes() {
            return Err(FrameError::Buffer { expected: frame.page_bytes(), found: pages.len() });
        }
        let length = match frame.codec {
            Codec::Raw => {
                pages.copy_from_slice(stored);
                pages.len()
            }
            Codec::Lz4 => {
                let size = pages.len().try_into().map_err(codec_error)?;
                lz4::block::decompress_to_buffer(stored, Some(size), pages).map_err(codec_error)?
            }
            Codec::Zstd { .. } => {
                let zstd = self.zstd.get_or_insert_default();
                zstd.decompress_to_buffer(stored, pages).map_err(codec_error)?
            }
        };
        if length != pages.len() {
            return Err(codec_error(format_args!("it gave {length} of {} bytes", pages.len())));
        }
        frame.verify(pages)
    }
}

/// Reads frames from a file and unpacks them. It uses its buffers again for each, so they stay in the
/// CPU's cache. One for each thread.
#[derive(Debug, Default)]
pub struct FileDecoder {
    decoder: Decoder,
    /// Mappings of their own, since a long-lived process's heap would keep megabytes for each thread.
    stored: Option<AlignedBuffer>,
    pages: Option<AlignedBuffer>,
}

impl FileDecoder {
    /// The pages of the frame whose stored bytes are at `offset`.
    pub fn unpack(&mut self, file: &File, offset: u64, frame: &Frame) -> io::Result<&[u8]> {
        frame.validate().map_err(io::Error::other)?;
        let stored = with_room(&mut self.stored, to_usize(frame.stored_bytes.into()));
        file.read_exact_at(stored, offset)?;
        let pages = with_room(&mut self.pages, frame.page_bytes());
        self.decoder.unpack(frame, stored, pages).map_err(io::Error::other)?;
        Ok(pages)
    }
}

fn with_room(buffer: &mut Option<AlignedBuffer>, length: usize) -> &mut [u8] {
    buffer.take_if(|buffer| buffer.len() < length);
    let pages = (length as u64).div_ceil(PAGE_SIZE).next_power_of_two();
    &mut buffer.get_or_insert_with(|| AlignedBuffer::new(pages))[..length]
}

impl fmt::Debug for Encoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Encoder").finish_non_exhaustive()
    }
}

impl fmt::Debug for Decoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decoder").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CODECS: [Codec; 4] =
        [Codec::Raw, Codec::Lz4, Codec::Zstd { level: -3 }, Codec::Zstd { level: 3 }];

    /// The first `noisy` bytes of each page do not compress.
    fn pages(count: usize, noisy: usize) -> Vec<u8> {
        let mut noise = blake3::Hasher::new().finalize_xof();
        let mut pages = vec![7; count * 4096];
        pages.chunks_mut(4096).for_each(|page| noise.fill(&mut page[..noisy]));
        pages
    }

    #[test]
    fn one_encoder_and_one_decoder_serve_all_codecs_and_sizes() {
        let (mut encoder, mut decoder) = (Encoder::default(), Decoder::default());
        for (count, noisy) in [(1, 4096), (512, 4096), (1, 0), (512, 1024), (33, 1024)] {
            let pages = pages(count, noisy);
            for codec in CODECS {
                let (frame, stored) = encoder.pack(codec, &pages).unwrap();
                assert_eq!(stored.len() < pages.len() / 2, codec != Codec::Raw && noisy < 4096);
                let mut unpacked = vec![0xff; frame.page_bytes()];
                decoder.unpack(&frame, stored, &mut unpacked).unwrap();
                assert!(unpacked == pages, "{codec:?}");
            }
        }
    }

    #[test]
    fn only_whole_pages_up_to_the_limit_are_packed() {
        for bytes in [0, 100, 4097, 513 * 4096] {
            let error = Encoder::default().pack(Codec::Lz4, &vec![1; bytes]).unwrap_err();
            assert_eq!(error, FrameError::Size(bytes as u64));
        }
    }

    #[test]
    fn damage_never_gives_other_pages() {
        let (pages, mut encoder, mut decoder) =
            (pages(2, 100), Encoder::default(), Decoder::default());
        for codec in CODECS {
            let (frame, stored) = encoder.pack(codec, &pages).unwrap();
            // The buffer starts with the right pages, so that a short output would pass the digest.
            let mut unpack = |frame: Frame, stored: &[u8]| {
                let mut buffer = pages.clone();
                decoder.unpack(&frame, stored, &mut buffer).map(|()| assert!(buffer == pages))
            };
            let mut refused = 0;
            for at in 0..stored.len() {
                let mut damaged = stored.to_vec();
                damaged[at] ^= 0x55;
                refused += usize::from(unpack(frame, &damaged).is_err());
                unpack(frame, &stored[..at]).unwrap_err();
                let stored_bytes = at.try_into().unwrap();
                unpack(Frame { stored_bytes, ..frame }, &stored[..at]).unwrap_err();
            }
            assert!(refused > stored.len() * 9 / 10);
            for page_count in [0, 1, 3, u32::MAX] {
                unpack(Frame { page_count, ..frame }, stored).unwrap_err();
            }
            Frame { stored_bytes: u32::MAX, ..frame }.validate().unwrap_err();
            unpack(frame, stored).unwrap();
        }
    }

    #[test]
    fn bytes_that_hold_more_than_the_description_says_are_refused() {
        for codec in &CODECS[1..] {
            let (pages, mut encoder) = (pages(512, 0), Encoder::default());
            let (frame, stored) = encoder.pack(*codec, &pages).unwrap();
            let frame = Frame { page_count: 4, digest: digest(&pages[..4 * 4096]), ..frame };
            let error = Decoder::default().unpack(&frame, stored, &mut [0; 4 * 4096]).unwrap_err();
            assert!(matches!(error, FrameError::Codec(_)), "{error}");
        }
    }
}
