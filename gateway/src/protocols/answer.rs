//! Reads an answer as it passes: whether it ended well, its tokens, the ids in it, and what it says of a failure.

use std::io::Write;

use bytes::Bytes;
use flate2::write::{MultiGzDecoder, ZlibDecoder};
use hyper::{HeaderMap, header};
use pinion_actors::{Held, Trouble, Usage};
use pinion_schemas::{agent::Prices, limits};

use super::{
    complaint::Complaint,
    json_scanner::{JsonScanner, Sink, Token},
    request::ApiCall,
    sse_scanner::SseScanner,
    table::{CallKind, ErrorShape, Protocol, Sign},
};

/// So much compressed input cannot grow past about half a megabyte.
const DECODED_AT_ONCE: usize = 512;
/// A frame of only token counts is never longer.
const HELD_BYTES: usize = 8 << 10;
const MODEL_BYTES: usize = 128;

/// Three counts of input, then three of output.
type Tokens = [Option<u64>; 6];

/// What the frame that is being read has shown.
#[derive(Default)]
struct Frame {
    tokens: Tokens,
    is_end: bool,
    is_failure: bool,
    is_partial: bool,
    has_content: bool,
    complaint: Complaint,
}

struct Facts {
    protocol: &'static Protocol,
    opens: bool,
    frame: Frame,
    tokens: Tokens,
    has_frames: bool,
    has_own_frames: bool,
    has_ended: bool,
    trouble: Option<Trouble>,
    ids: Vec<String>,
    model: Option<String>,
    /// Its status is an error's, so all that it can hold is a complaint.
    is_refusal: bool,
    complaint: Option<Complaint>,
}

impl Sink for Facts {
    fn value(&mut self, path: &str, token: Token<'_>) {
        if self.is_refusal {
            return self.complaint.get_or_insert_with(Complaint::of_refusal).value(path, token);
        }
        self.frame.complaint.value(path, token);
        self.has_frames |= path == "@data";
        let inner = path.strip_prefix("result.").filter(|_| self.protocol.errors == ErrorShape::JsonRpc);
        let is_here = |name: &str| name == path || (inner == Some(name) && !["error", "result"].contains(&name));
        let is_one_of = |texts: &[&str]| token.text().is_some_and(|text| texts.contains(&&*text));
        let count = || token.text()?.parse::<f64>().ok().filter(|count| *count >= 0.0).map(|count| count as u64);
        for (_, sign) in self.protocol.signs.iter().filter(|(name, _)| is_here(name) && token.is_something()) {
            let frame = &mut self.frame;
            match *sign {
                Sign::OwnAt(starts) => {
                    self.has_own_frames |=
                        token.text().is_some_and(|text| starts.iter().any(|start| text.starts_with(start)));
                }
                Sign::End => frame.is_end = true,
                Sign::EndAt(texts) => frame.is_end |= is_one_of(texts),
                Sign::Failure => frame.is_failure = true,
                Sign::FailureAt(texts) => frame.is_failure |= is_one_of(texts),
                Sign::Input(place) => frame.tokens[place] = count(),
                Sign::Output(place) => frame.tokens[3 + place] = count(),
                Sign::Partial => frame.is_partial = true,
                Sign::Content => frame.has_content = true,
                Sign::Model if self.model.is_some() => {}
                Sign::Model => self.model = token.text().filter(|name| name.len() <= MODEL_BYTES).map(Into::into),
                Sign::OpenedId if !self.opens => {}
                Sign::Id | Sign::OpenedId => {
                    let has_room = self.ids.len() < limits::IDS_PER_ANSWER.0;
                    let is_new = |id: &str| has_room && !self.ids.iter().any(|known| known == id);
                    let id = token.text().filter(|id| is_new(id));
                    self.ids.extend(id.map(Into::into));
                }
            }
        }
    }

    fn item_ended(&mut self) {
        self.end_frame(false);
    }
}

impl Facts {
    fn lacks_end(&self) -> bool {
        let can_tell = self.protocol.signs.iter().any(|(_, sign)| matches!(sign, Sign::OwnAt(_)));
        let is_of_another_api = can_tell && self.has_frames && !self.has_own_frames;
        self.protocol.needs_end && !self.has_ended && !is_of_another_api
    }

    /// Returns whether the frame held only token counts.
    fn end_frame(&mut self, is_broken: bool) -> bool {
        let Frame { tokens, is_end, is_failure, is_partial, has_content, complaint } = std::mem::take(&mut self.frame);
        if is_failure {
            self.complaint.get_or_insert(complaint);
        }
        let is_broken = is_broken && !self.is_refusal;
        for (total, count) in self.tokens.iter_mut().zip(tokens).filter(|(_, count)| count.is_some() && !is_partial) {
            let before = total.filter(|_| self.protocol.adds_tokens_up).unwrap_or(0);
            *total = count.map(|count| count.saturating_add(before));
        }
        self.has_ended |= is_end && !is_broken;
        self.trouble =
            self.trouble.or(is_failure.then_some(Trouble::Reported)).or(is_broken.then_some(Trouble::BrokenFrame));
        tokens != Tokens::default() && !(has_content || is_failure || is_broken)
    }
}

enum Form {
    Unread,
    Json(JsonScanner),
    Events(SseScanner),
}

enum Decoder {
    Gzip(MultiGzDecoder<Vec<u8>>),
    Zlib(ZlibDecoder<Vec<u8>>),
}

impl Decoder {
    fn decode(&mut self, input: &[u8]) -> std::io::Result<Bytes> {
        let output = match self {
            Self::Gzip(decoder) => decoder.write_all(input).and_then(|()| decoder.flush()).map(|()| decoder.get_mut()),
            Self::Zlib(decoder) => decoder.write_all(input).and_then(|()| decoder.flush()).map(|()| decoder.get_mut()),
        };
        output.map(|output| std::mem::take(output).into())
    }
}

pub(crate) struct Reading {
    facts: Facts,
    form: Form,
    decoder: Option<Box<Decoder>>,
    /// Present if frames of only token counts are taken out: the start of a frame that may yet be one.
    held: Option<Vec<u8>>,
    /// The frame that is being read has begun to go out.
    is_passing: bool,
    /// The answer so far, for a grader, with the room that it takes. It is given up if there is no more.
    kept: Option<(Vec<u8>, Held)>,
}

impl Reading {
    /// `drops_usage` says that Pinion asked for the token counts, and the caller did not.
    /// With `room`, the answer is kept.
    pub fn new(call: &ApiCall, is_success: bool, headers: &HeaderMap, drops_usage: bool, room: Option<Held>) -> Self {
        let text_of =
            |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default().to_ascii_lowercase();
        let (mut form, mut decoder) = (Form::Unread, None);
        let (is_refusal, mut room) = (!is_success && call.kind == CallKind::Run, room.filter(|_| is_success));
        if (is_success && call.reads_answer()) || is_refusal || room.is_some() {
            form = match text_of(header::CONTENT_TYPE) {
                _ if is_refusal => Form::Json(JsonScanner::default()),
                _ if !call.reads_answer() => Form::Unread,
                kind if kind.starts_with("text/event-stream") => Form::Events(SseScanner::default()),
                kind if kind.contains("ndjson") || kind.contains("jsonl") => Form::Unread,
                // SDKs read what they asked for as a stream, whatever it says that it is.
                kind if call.is_stream && call.protocol.provider.is_some() && !kind.contains("json") => {
                    Form::Events(SseScanner::default())
                }
                _ => Form::Json(JsonScanner::default()),
            };
            match text_of(header::CONTENT_ENCODING).trim() {
                "" | "identity" => {}
                "gzip" | "x-gzip" => decoder = Some(Box::new(Decoder::Gzip(MultiGzDecoder::new(Vec::new())))),
                "deflate" => decoder = Some(Box::new(Decoder::Zlib(ZlibDecoder::new(Vec::new())))),
                _ => (form, room) = (Form::Unread, None),
            }
        }
        let (protocol, opens) = (call.protocol, call.kind == CallKind::Opens);
        let (frame, tokens, has_frames, has_own_frames, has_ended, trouble, ids, model, complaint) = Default::default();
        let held = (drops_usage && matches!(form, Form::Events(_))).then(Vec::new);
        let facts = Facts {
            protocol,
            opens,
            frame,
            tokens,
            has_frames,
            has_own_frames,
            has_ended,
            trouble,
            ids,
            model,
            is_refusal,
            complaint,
        };
        Self { facts, form, decoder, held, is_passing: false, kept: room.map(|room| (Vec::new(), room)) }
    }

    pub fn is_stream(&self) -> bool {
        matches!(self.form, Form::Events(_))
    }

    /// Whether what goes out is no longer the bytes that came, and is not compressed.
    pub fn changes_bytes(&self) -> bool {
        self.held.is_some()
    }

    /// Reads some of `input`, and returns what is to be sent on for that.
    pub fn take(&mut self, input: &mut Bytes) -> Bytes {
        let Some(decoder) = &mut self.decoder else { return self.scan(std::mem::take(input)) };
        let piece = input.split_to(input.len().min(DECODED_AT_ONCE));
        let may_be_raw = matches!(&**decoder, Decoder::Zlib(decoder) if decoder.total_out() == 0);
        let decoded = match decoder.decode(&piece) {
            Ok(decoded) => self.scan(decoded),
            // Some servers send deflate without its header. The caller's client may read that, and this does not.
            Err(_) if (may_be_raw && !self.changes_bytes()) || matches!(self.form, Form::Unread) => {
                (self.form, self.decoder, self.kept) = (Form::Unread, None, None);
                Bytes::new()
            }
            Err(_) => {
                self.facts.end_frame(true);
                Bytes::new()
            }
        };
        if self.changes_bytes() { decoded } else { piece }
    }

    fn scan(&mut self, bytes: Bytes) -> Bytes {
        let has_room = |(kept, room): &mut (Vec<u8>, Held)| {
            kept.extend_from_slice(&bytes);
            kept.len() <= limits::AGENT_ANSWER_BYTES && room.try_grow(room.amount() + bytes.len()).is_ok()
        };
        if !self.kept.as_mut().is_none_or(has_room) {
            self.kept = None;
        }
        let scanner = match &mut self.form {
            Form::Events(scanner) => scanner,
            Form::Json(scanner) => {
                scanner.push(&bytes, &mut self.facts);
                return bytes;
            }
            Form::Unread => return bytes,
        };
        // What goes out is copied only from the first change on.
        let (mut at, mut changed) = (0, None::<Vec<u8>>);
        while at < bytes.len() {
            let (used, has_ended) = scanner.push(&bytes[at..], &mut self.facts);
            let has_content = self.facts.frame.has_content;
            let is_usage = has_ended && {
                let is_broken = scanner.end_frame(&mut self.facts);
                self.facts.end_frame(is_broken)
            };
            if let Some(held) = &mut self.held {
                let is_undecided = !has_ended && !has_content && held.len() + used <= HELD_BYTES;
                let passes = self.is_passing || !(is_usage || is_undecided);
                if !passes || !held.is_empty() || changed.is_some() {
                    let out = changed.get_or_insert_with(|| bytes[..at].to_vec());
                    held.extend_from_slice(&bytes[at..at + used]);
                    match (passes, has_ended) {
                        (true, _) => out.extend(std::mem::take(held)),
                        (false, true) => held.clear(),
                        (false, false) => {}
                    }
                }
                self.is_passing = passes && !has_ended;
            }
            at += used;
        }
        changed.map_or(bytes, Bytes::from)
    }

    /// Call it when the body has ended cleanly. Returns what was still held back.
    pub fn finish(&mut self) -> Bytes {
        let is_broken = match &mut self.form {
            Form::Unread => false,
            Form::Json(scanner) => scanner.is_broken(),
            Form::Events(scanner) => scanner.end_frame(&mut self.facts),
        };
        let is_usage = self.facts.end_frame(is_broken);
        let lacks_end = self.is_stream() && self.facts.lacks_end();
        self.facts.trouble = self.facts.trouble.or(lacks_end.then_some(Trouble::Cut));
        self.held.as_mut().filter(|_| !is_usage).map(std::mem::take).unwrap_or_default().into()
    }

    /// The protocol's last word has been read, so the caller may leave.
    pub fn has_ended(&self) -> bool {
        self.facts.has_ended
    }

    pub fn trouble(&self) -> Option<Trouble> {
        self.facts.trouble
    }

    pub fn complaint(&self) -> Option<&Complaint> {
        self.facts.complaint.as_ref()
    }

    pub fn take_kept(&mut self) -> Option<(Vec<u8>, Held)> {
        self.kept.take()
    }

    /// The list only grows.
    pub fn ids(&self) -> &[String] {
        &self.facts.ids
    }

    pub fn model(&self) -> Option<&str> {
        self.facts.model.as_deref()
    }

    pub fn usage(&self, prices: Option<Prices>) -> Option<Usage> {
        let sum =
            |counts: &[Option<u64>]| counts.iter().flatten().fold(0, |sum: u64, count| sum.saturating_add(*count));
        let (input_tokens, output_tokens) = (sum(&self.facts.tokens[..3]), sum(&self.facts.tokens[3..]));
        let cost = prices.map(|prices| prices.cost_of(input_tokens, output_tokens));
        (self.facts.tokens != Tokens::default()).then_some(Usage { input_tokens, output_tokens, cost })
    }
}
