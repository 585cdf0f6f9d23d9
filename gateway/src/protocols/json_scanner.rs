//! Reads JSON that arrives in pieces, in memory that does not grow with it.
//!
//! serde_json needs a whole document or a blocking reader, and an answer may be of any size and must not be held.

use std::borrow::Cow;

use pinion_schemas::limits;

/// Values below this many levels are passed over.
const REPORTED_DEPTH: usize = 5;
const MOST_DEPTH: usize = 1_024;
const KEY_BYTES: usize = 40;

#[derive(Clone, Copy)]
pub(super) enum Token<'a> {
    /// With its quotes and escapes.
    Quoted(&'a [u8]),
    /// A number, `true`, `false` or `null`.
    Bare(&'a [u8]),
    /// The start of a string that is too long to keep.
    Cut(&'a [u8]),
    /// An object or an array.
    Large,
}

impl<'a> Token<'a> {
    pub fn text(self) -> Option<Cow<'a, str>> {
        match self {
            Self::Quoted(raw) if raw.contains(&b'\\') => serde_json::from_slice(raw).ok().map(Cow::Owned),
            Self::Quoted(raw) => str::from_utf8(raw.get(1..raw.len() - 1)?).ok().map(Cow::Borrowed),
            Self::Bare(raw) => str::from_utf8(raw).ok().map(Cow::Borrowed),
            Self::Cut(_) | Self::Large => None,
        }
    }

    /// A string, or as much of its start as was kept.
    pub fn start(self) -> Option<Cow<'a, str>> {
        // The cut may be inside a character or an escape, the longest of which takes 12 bytes.
        let closed =
            |raw: &[u8], less| serde_json::from_slice::<String>(&[&raw[..raw.len() - less], b"\""].concat()).ok();
        match self {
            Self::Quoted(_) => self.text().filter(|text| !text.is_empty()),
            Self::Cut(raw) => (0..12).find_map(|less| closed(raw, less)).map(Cow::Owned),
            _ => None,
        }
    }

    pub fn is_something(self) -> bool {
        !matches!(self, Self::Bare(b"null" | b"false" | b"") | Self::Quoted(b"\"\""))
    }
}

pub(super) trait Sink {
    /// `path` is as in `choices.[].finish_reason`.
    fn value(&mut self, path: &str, token: Token<'_>);

    /// A document that is a list is read as one document for each item.
    fn item_ended(&mut self) {}
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Value,
    FirstItem,
    FirstKey,
    Key,
    Colon,
    AfterValue,
    InString {
        is_key: bool,
        is_escaped: bool,
    },
    InBare,
    Invalid,
    TooDeep,
}

#[derive(Default)]
pub(super) struct JsonScanner {
    state: State,
    /// For each open container, its closing byte and the length of its own path.
    open: Vec<(u8, u16)>,
    path: String,
    token: Vec<u8>,
    began_as_object: bool,
}

impl JsonScanner {
    /// Whether it stops in the middle, or began as an object and is not valid. Other text is not taken for JSON.
    pub fn is_broken(&self) -> bool {
        match self.state {
            State::TooDeep => false,
            State::Invalid => self.began_as_object,
            _ => !self.open.is_empty(),
        }
    }

    pub fn reset(&mut self) {
        (self.state, self.began_as_object) = Default::default();
        self.open.clear();
        self.path.clear();
    }

    pub fn push(&mut self, mut bytes: &[u8], sink: &mut impl Sink) {
        while let Some(&byte) = bytes.first() {
            let used = match self.state {
                State::Invalid | State::TooDeep => return,
                State::InString { is_key, is_escaped: true } => {
                    self.state = State::InString { is_key, is_escaped: false };
                    self.keep(&bytes[..1])
                }
                State::InString { is_key, .. } => self.read_string(bytes, is_key, sink),
                State::InBare if is_bare(byte) => self.keep(&bytes[..1]),
                State::InBare => {
                    self.report(Token::Bare(&self.token), sink);
                    self.state = State::AfterValue;
                    0
                }
                _ => {
                    self.read_mark(byte, sink);
                    1
                }
            };
            bytes = &bytes[used..];
        }
    }

    fn keep(&mut self, bytes: &[u8]) -> usize {
        let room = (limits::IDS_PER_ANSWER.1 + 1).saturating_sub(self.token.len());
        self.token.extend_from_slice(&bytes[..bytes.len().min(room)]);
        bytes.len()
    }

    fn read_string(&mut self, bytes: &[u8], is_key: bool, sink: &mut impl Sink) -> usize {
        let Some(stop) = memchr::memchr2(b'"', b'\\', bytes) else { return self.keep(bytes) };
        self.keep(&bytes[..=stop]);
        let token = if self.token.len() > limits::IDS_PER_ANSWER.1 {
            Token::Cut(&self.token)
        } else {
            Token::Quoted(&self.token)
        };
        self.state = match (bytes[stop], self.open.last()) {
            (b'\\', _) => State::InString { is_key, is_escaped: true },
            (_, Some((_, own))) if is_key && self.open.len() <= REPORTED_DEPTH => {
                let key = token.text().filter(|key| key.len() <= KEY_BYTES && !key.contains(['.', '[', '@']));
                self.path.truncate(usize::from(*own));
                self.path.extend([".", key.as_deref().unwrap_or("?")]);
                State::Colon
            }
            _ if is_key => State::Colon,
            _ => {
                self.report(token, sink);
                State::AfterValue
            }
        };
        stop + 1
    }

    fn read_mark(&mut self, byte: u8, sink: &mut impl Sink) {
        use State::*;
        let closer = self.open.last().map(|(closer, _)| *closer);
        self.token.clear();
        self.state = match (self.state, byte) {
            (state, b' ' | b'\t' | b'\r' | b'\n') => state,
            // A byte order mark.
            (Value, 0xef | 0xbb | 0xbf) if closer.is_none() => Value,
            (FirstItem | FirstKey | AfterValue, _) if closer == Some(byte) => {
                self.path.truncate(self.open.pop().map_or(0, |(_, own)| own.into()));
                if let [(b']', _)] = self.open[..] {
                    sink.item_ended();
                }
                AfterValue
            }
            (Value | FirstItem, b'{' | b'[') if self.open.len() == MOST_DEPTH => TooDeep,
            (Value | FirstItem, b'{' | b'[') => {
                self.report(Token::Large, sink);
                self.began_as_object |= closer.is_none() && byte == b'{';
                self.open.push((if byte == b'{' { b'}' } else { b']' }, self.path.len() as u16));
                if byte == b'[' && closer.is_some() && self.open.len() <= REPORTED_DEPTH {
                    self.path.push_str(".[]");
                }
                if byte == b'{' { FirstKey } else { FirstItem }
            }
            (state @ (Value | FirstItem | FirstKey | Key), b'"') => {
                self.token.push(byte);
                InString { is_key: matches!(state, FirstKey | Key), is_escaped: false }
            }
            (Value | FirstItem, _) if is_bare(byte) => {
                self.token.push(byte);
                InBare
            }
            (Colon, b':') => Value,
            (AfterValue, b',') if closer == Some(b'}') => Key,
            (AfterValue, b',') if closer == Some(b']') => Value,
            _ => Invalid,
        };
    }

    fn report(&self, token: Token<'_>, sink: &mut impl Sink) {
        if let Some(path) = self.path.get(1..).filter(|_| self.open.len() <= REPORTED_DEPTH) {
            sink.value(path, token);
        }
    }
}

/// More than JSON allows, since Python writes `NaN` and `Infinity`.
fn is_bare(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'+' | b'.')
}
