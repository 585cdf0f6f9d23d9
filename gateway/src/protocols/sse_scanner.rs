//! Reads server-sent events that arrive in pieces, in memory that does not grow with a frame.

use super::json_scanner::{JsonScanner, Sink, Token};

/// Longer names and texts mean nothing to any protocol.
const KEPT_BYTES: usize = 48;

#[derive(Clone, Copy, Default, PartialEq)]
enum Line {
    #[default]
    Start,
    Name,
    Event,
    Data,
    Ignored,
}

#[derive(Default)]
pub(super) struct SseScanner {
    line: Line,
    /// A line feed that comes next belongs to the same line break.
    is_after_return: bool,
    name: Vec<u8>,
    event: Vec<u8>,
    data: Vec<u8>,
    json: JsonScanner,
}

fn keep(kept: &mut Vec<u8>, bytes: &[u8]) {
    kept.extend_from_slice(&bytes[..bytes.len().min(KEPT_BYTES - kept.len())]);
}

impl SseScanner {
    /// Reads up to the end of a frame. Returns how many bytes that took, and whether a frame has ended there.
    pub fn push(&mut self, bytes: &[u8], sink: &mut impl Sink) -> (usize, bool) {
        let mut used = 0;
        while let Some(&first) = bytes.get(used) {
            if std::mem::take(&mut self.is_after_return) && first == b'\n' {
                used += 1;
                continue;
            }
            let rest = &bytes[used..];
            let Some(length) = memchr::memchr2(b'\r', b'\n', rest) else {
                self.read(rest, sink);
                break;
            };
            self.read(&rest[..length], sink);
            let is_pair = rest[length..].starts_with(b"\r\n");
            self.is_after_return = rest[length] == b'\r' && !is_pair;
            used += length + 1 + usize::from(is_pair);
            self.name.clear();
            match std::mem::take(&mut self.line) {
                Line::Start => return (used, true),
                Line::Data => self.json.push(b"\n", sink),
                _ => {}
            }
        }
        (bytes.len(), false)
    }

    fn read(&mut self, mut text: &[u8], sink: &mut impl Sink) {
        if matches!(self.line, Line::Start | Line::Name) && !text.is_empty() {
            let colon = memchr::memchr(b':', text);
            keep(&mut self.name, &text[..colon.unwrap_or(text.len())]);
            self.line = match (colon, self.name.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&self.name)) {
                (None, _) => Line::Name,
                (_, b"data") => Line::Data,
                (_, b"event") => Line::Event,
                _ => Line::Ignored,
            };
            text = colon.map_or(&[], |colon| &text[colon + 1..]);
        }
        match self.line {
            Line::Event => keep(&mut self.event, text),
            Line::Data => {
                keep(&mut self.data, text);
                self.json.push(text, sink);
            }
            _ => {}
        }
    }

    /// Reports the frame's name and text, and makes ready for the next. Returns whether its JSON was broken.
    pub fn end_frame(&mut self, sink: &mut impl Sink) -> bool {
        // With no data it is no event.
        if !self.data.is_empty() {
            sink.value("@event", Token::Bare(self.event.trim_ascii()));
            sink.value("@data", Token::Bare(self.data.trim_ascii()));
        }
        let is_broken = self.json.is_broken();
        self.event.clear();
        self.data.clear();
        self.json.reset();
        is_broken
    }
}
