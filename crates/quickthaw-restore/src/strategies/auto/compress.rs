//! Makes the frames for what a restore loads, where this disk and these cores make that pay.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use quickthaw_pages::frame::{Codec, Encoder, Frame};
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::plan::Method;
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, to_usize, tuning};

use super::classify::MemoryMap;
use super::codecs::{Form, Host, Sizes};
use super::prepared::Prepared;
use crate::error::Result;
use crate::frames::{Frames, Original, PageCost};
use crate::packed::Packed;
use crate::snapshot::{MEMORY, Snapshot};

/// So many runs of the scattered pages show how well all of them shrink.
const SAMPLES: usize = 256;

pub fn path(snapshot: &Snapshot) -> PathBuf {
    snapshot.derived.join("auto.set.frames")
}

/// The threads that decode so many bytes. A small set leaves the other cores to the VMM's start.
pub fn decoders(bytes: u64) -> usize {
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get());
    to_usize(bytes.div_ceil(tuning::BYTES_PER_DECODER)).clamp(1, cores.min(tuning::MAX_DECODERS))
}

/// How frames are chosen.
#[derive(Clone, Copy, Debug)]
pub struct Compressor {
    host: Host,
}

impl Compressor {
    /// For a set of about so many `bytes`. `None` if no frame could pay.
    pub fn for_disk(disk: Disk, bytes: u64) -> Option<Self> {
        let host = Host { disk, decoders: decoders(bytes) };
        host.may_gain().then_some(Self { host })
    }

    /// What one of the `scattered` pages would cost in a frame. `None` if they are better left plain.
    pub fn page_cost(self, memory: &File, scattered: &PageSet) -> io::Result<Option<PageCost>> {
        let runs: Vec<_> = scattered.iter().flat_map(|range| range.chunks(2)).collect();
        let mut sample = Vec::new();
        for &run in runs.iter().step_by(runs.len().div_ceil(SAMPLES).max(1)) {
            sample.extend(read(memory, run)?);
        }
        if sample.is_empty() {
            return Ok(None);
        }
        let sizes = sizes(&mut Encoder::default(), &sample)?;
        let form = self.host.choose(&[sizes])[0];
        #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "it is a time")]
        let decode_ns = self.host.decoding_ns(PAGE_SIZE, form) as u64;
        let stored_bytes = sizes.stored(form) * PAGE_SIZE / sizes.plain;
        Ok((form != Form::Plain).then_some(PageCost { stored_bytes, decode_ns }))
    }

    /// Stores frames for those pages of `maps` that gain by it. Returns whether there were any.
    pub fn write(
        self,
        snapshot: &Snapshot,
        packed: Option<&Packed>,
        maps: &Prepared,
        page_cost: Option<PageCost>,
    ) -> Result<bool> {
        let read = |original| match (original, packed) {
            (Original::Packed(pages), Some(packed)) => read(&packed.file, pages),
            _ => read(&snapshot.files.memory, original.pages()),
        };
        let encoder = &mut Encoder::default();
        let originals = originals(snapshot, packed, maps, page_cost.is_some());
        let sizes = originals.iter().map(|&original| sizes(encoder, &read(original)?));
        let forms = self.host.choose(&sizes.collect::<io::Result<Vec<_>>>()?);
        if forms.iter().all(|&form| form == Form::Plain) {
            return Ok(false);
        }

        let spool = tempfile::tempfile_in(&snapshot.derived)?;
        let mut stored = BufWriter::new(&spool);
        let mut frames = Vec::new();
        let mut packed_bytes = 0;
        for (original, form) in originals.into_iter().zip(forms) {
            let codecs = match form {
                Form::Plain => continue,
                Form::Lz4 => [Codec::Lz4; 2],
                // Tables of numbers can shrink most at the lowest level.
                Form::Zstd => [1, zstd_level(packed_bytes)].map(|level| Codec::Zstd { level }),
            };
            encoder.is_thorough = zstd_level(packed_bytes) > 1;
            let (frame, bytes) = smaller(encoder, codecs, &read(original)?)?;
            stored.write_all(&bytes)?;
            frames.push((original, frame));
            packed_bytes += original.pages().bytes();
        }
        stored.into_inner().map_err(io::Error::from)?;
        if quickthaw_prefetch::identity::Stamp::read(&snapshot.files.memory)?
            != snapshot.memory_seal.stamp
        {
            return Err(io::Error::other("the memory file changed while it was being read").into());
        }
        Frames::write(&path(snapshot), snapshot, packed, page_cost, frames, spool)?;
        Ok(true)
    }
}

/// What the maps load, cut into frames. What a lone clone needs comes first, so it reads one run.
fn originals(
    snapshot: &Snapshot,
    packed: Option<&Packed>,
    maps: &Prepared,
    with_packed: bool,
) -> Vec<Original> {
    let stored = packed.filter(|_| with_packed).map(Packed::stored).unwrap_or_default();
    let all = snapshot.memory_seal.all_pages();
    let (mut taken_pages, mut taken_chunks) = (PageSet::default(), PageSet::default());
    let mut originals = Vec::new();
    for map in [&maps.alone].into_iter().chain(&maps.sharing) {
        let pages = map.plan.pages_of(snapshot.packed_id()).intersection(&stored);
        let new = pages.difference(&taken_pages);
        originals
            .extend(new.iter().flat_map(|it| it.chunks(tuning::FRAME_PAGES)).map(Original::Packed));
        taken_pages = taken_pages.union(&pages);
        for chunk in whole_chunks(map).filter(|chunk| chunk.end <= all.end) {
            if !taken_chunks.contains(chunk.start) {
                taken_chunks.insert(chunk);
                originals.push(Original::Chunk(chunk));
            }
        }
    }
    originals
}

fn whole_chunks(map: &MemoryMap) -> impl Iterator<Item = PageRange> {
    let requests = map.plan.requests.iter();
    let folios = requests.filter(|it| (it.file, it.method) == (MEMORY, Method::HugeFolio));
    map.private_huge.iter().copied().chain(folios.map(|request| request.pages))
}

/// A higher level decodes as fast, but packs far more slowly. So only the first bytes of a set get one.
fn zstd_level(packed_bytes: u64) -> i8 {
    let fits = |&&(up_to, _): &&(u64, i8)| packed_bytes < up_to;
    tuning::ZSTD_LEVELS.iter().find(fits).map_or(1, |&(_, level)| level)
}

fn sizes(encoder: &mut Encoder, pages: &[u8]) -> io::Result<Sizes> {
    let mut size = |codec| {
        let (frame, _) = encoder.pack(codec, pages).map_err(io::Error::other)?;
        io::Result::Ok(frame.stored_bytes.into())
    };
    let (lz4, zstd) = (size(Codec::Lz4)?, size(Codec::Zstd { level: 1 })?);
    Ok(Sizes { plain: pages.len() as u64, lz4, zstd })
}

fn smaller(
    encoder: &mut Encoder,
    codecs: [Codec; 2],
    pages: &[u8],
) -> io::Result<(Frame, Vec<u8>)> {
    let mut pack = |codec| {
        let (frame, bytes) = encoder.pack(codec, pages).map_err(io::Error::other)?;
        io::Result::Ok((frame, bytes.to_vec()))
    };
    let first = pack(codecs[0])?;
    if codecs[0] == codecs[1] {
        return Ok(first);
    }
    Ok(std::cmp::min_by_key(first, pack(codecs[1])?, |(frame, _)| frame.stored_bytes))
}

fn read(file: &File, pages: PageRange) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; to_usize(pages.bytes())];
    file.read_exact_at(&mut bytes, pages.offset()).map(|()| bytes)
}
