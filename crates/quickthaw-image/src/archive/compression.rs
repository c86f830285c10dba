//! Streams that may be compressed with gzip or zstd.

use std::io::{self, BufRead, Read};

/// Starts a zstd frame that holds no data. Its lowest four bits may be anything.
const SKIPPABLE_MAGIC: u32 = 0x184d_2a50;

pub(crate) fn decompress<'a>(mut source: impl BufRead + 'a) -> io::Result<Box<dyn Read + 'a>> {
    Ok(match source.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(source)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(Zstd::start(source)?),
        _ => Box::new(source),
    })
}

/// Reads frame after frame: container tools write a layer as many, with skippable ones among them.
struct Zstd<R: BufRead> {
    source: R,
    frame: ruzstd::decoding::FrameDecoder,
}

impl<R: BufRead> Zstd<R> {
    fn start(mut source: R) -> io::Result<Self> {
        let mut frame = ruzstd::decoding::FrameDecoder::new();
        frame.reset(&mut source).map_err(io::Error::other)?;
        Ok(Self { source, frame })
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        use ruzstd::decoding::BlockDecodingStrategy::UptoBlocks;
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                self.frame
                    .decode_blocks(&mut self.source, UptoBlocks(1))
                    .map_err(io::Error::other)?;
            } else if self.source.fill_buf()?.is_empty() {
                return Ok(0);
            } else {
                let mut magic = [0; 4];
                self.source.read_exact(&mut magic)?;
                if u32::from_le_bytes(magic) & !0xf == SKIPPABLE_MAGIC {
                    let mut length = [0; 4];
                    self.source.read_exact(&mut length)?;
                    let mut skipped = self.source.by_ref().take(u32::from_le_bytes(length).into());
                    io::copy(&mut skipped, &mut io::sink())?;
                } else {
                    self.frame.reset(magic.chain(&mut self.source)).map_err(io::Error::other)?;
                }
            }
        }
        self.frame.read(buffer)
    }
}
