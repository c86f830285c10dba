//! Decodes a chunked body as it arrives.

use base64::prelude::{BASE64_STANDARD, Engine};
use httparse::Status;

/// What comes next.
#[derive(Clone, Copy, Default)]
pub enum Chunks {
    #[default]
    Size,
    Data(u64),
    LineEnd,
    Trailers,
}

pub enum Progress {
    Incomplete,
    /// With the error document that a streamed response may end in.
    Complete(Option<Vec<u8>>),
}

impl Chunks {
    /// Moves what it can decode from `input` to `body`. `None` if the framing is malformed.
    pub fn decode(&mut self, input: &mut Vec<u8>, body: &mut Vec<u8>) -> Option<Progress> {
        let mut rest = &input[..];
        let progress = loop {
            let (length, next) = match *self {
                Self::Size => match httparse::parse_chunk_size(rest).ok()? {
                    Status::Complete((length, 0)) => (length, Self::Trailers),
                    Status::Complete((length, size)) => (length, Self::Data(size)),
                    Status::Partial => break Progress::Incomplete,
                },
                Self::Data(0) => (0, Self::LineEnd),
                Self::Data(_) if rest.is_empty() => break Progress::Incomplete,
                Self::Data(left) => {
                    let length = rest.len().min(left.try_into().ok()?);
                    body.extend(&rest[..length]);
                    (length, Self::Data(left - length as u64))
                }
                Self::LineEnd => match rest.first_chunk() {
                    Some(end) => (end == b"\r\n").then_some((2, Self::Size))?,
                    None => break Progress::Incomplete,
                },
                Self::Trailers => {
                    let mut trailers = [httparse::EMPTY_HEADER; 8];
                    let parsed = httparse::parse_headers(rest, &mut trailers).ok()?;
                    let Status::Complete((length, trailers)) = parsed else {
                        break Progress::Incomplete;
                    };
                    rest = &rest[length..];
                    let error = trailers.iter().find(|trailer| {
                        trailer.name.eq_ignore_ascii_case("Lambda-Runtime-Function-Error-Body")
                    });
                    let decode = |text| BASE64_STANDARD.decode(text).unwrap_or_default();
                    break Progress::Complete(error.map(|trailer| decode(trailer.value)));
                }
            };
            rest = &rest[length..];
            *self = next;
        };
        input.drain(..input.len() - rest.len());
        Some(progress)
    }

    /// How much of the present chunk has not arrived.
    pub fn missing(self) -> usize {
        match self {
            Self::Data(left) => left.try_into().unwrap_or(usize::MAX),
            _ => 0,
        }
    }
}
