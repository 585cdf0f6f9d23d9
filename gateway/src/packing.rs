//! Whole bodies that come compressed, or in another encoding than UTF-8.

use std::io::Read;

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use hyper::{HeaderMap, header};

const STEP_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy)]
pub(crate) enum Packing {
    Gzip,
    Deflate,
}

pub(crate) enum Unpacking<E> {
    /// Says what the body is not, and why.
    Unreadable(String),
    NoRoom(E),
}

impl Packing {
    /// How many times larger a body can become.
    pub const MOST_GAIN: usize = 1_000;

    /// The error says what the body is not.
    pub fn of(headers: &HeaderMap) -> Result<Option<Self>, String> {
        let Some(name) = headers.get(header::CONTENT_ENCODING) else { return Ok(None) };
        match String::from_utf8_lossy(name.as_bytes()).trim().to_ascii_lowercase().as_str() {
            "gzip" | "x-gzip" => Ok(Some(Self::Gzip)),
            "deflate" => Ok(Some(Self::Deflate)),
            name @ ("br" | "zstd" | "compress") => {
                Err(format!("plain, gzip or deflate: its Content-Encoding is {name}"))
            }
            name if name.contains(',') => Err("plain, gzip or deflate: it has several Content-Encodings".to_owned()),
            // Such as `identity`, or a character set in the wrong header, which HTTP clients ignore.
            _ => Ok(None),
        }
    }

    /// `make_room` is given the length so far after each step, and ends the work by failing.
    pub fn unpack<E>(
        self,
        packed: &[u8],
        mut make_room: impl FnMut(usize) -> Result<(), E>,
    ) -> Result<Bytes, Unpacking<E>> {
        let mut reader: Box<dyn Read> = match (self, packed) {
            (_, []) => return Ok(Bytes::new()),
            (Self::Gzip, _) => Box::new(MultiGzDecoder::new(packed)),
            (Self::Deflate, [first, second, ..])
                if first & 0x0f == 8 && u16::from_be_bytes([*first, *second]) % 31 == 0 =>
            {
                Box::new(ZlibDecoder::new(packed))
            }
            // Some servers leave zlib's header out.
            (Self::Deflate, _) => Box::new(DeflateDecoder::new(packed)),
        };
        let mut whole = Vec::new();
        let unreadable = |error| Unpacking::Unreadable(format!("what its Content-Encoding says: {error}"));
        while reader.by_ref().take(STEP_BYTES).read_to_end(&mut whole).map_err(unreadable)? > 0 {
            make_room(whole.len()).map_err(Unpacking::NoRoom)?;
        }
        Ok(whole.into_boxed_slice().into())
    }
}

/// The content type without its parameters, in lower case.
pub(crate) fn media_type(headers: &HeaderMap) -> String {
    content_type(headers).split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

fn content_type(headers: &HeaderMap) -> &str {
    headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

pub(crate) fn charset(headers: &HeaderMap) -> Option<&'static Encoding> {
    let mut parameters = content_type(headers).split(';').filter_map(|parameter| parameter.split_once('='));
    let (_, label) = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("charset"))?;
    Encoding::for_label(label.trim().trim_matches('"').as_bytes())
}

/// JSON as UTF-8. What is that already stays so whatever its label says, since many servers label all text alike.
pub(crate) fn as_utf8(json: Bytes, labelled: Option<&'static Encoding>) -> Bytes {
    let encoding = match *json {
        [0, _, ..] | [0xfe, 0xff, ..] => Some(UTF_16BE),
        [_, 0, ..] | [0xff, 0xfe, ..] => Some(UTF_16LE),
        _ => labelled.filter(|_| str::from_utf8(&json).is_err()),
    };
    match encoding.map(|encoding| encoding.decode(&json)) {
        Some((text, _, false)) => text.into_owned().into(),
        _ => json,
    }
}
