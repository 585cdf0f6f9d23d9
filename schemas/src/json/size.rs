//! How large JSON is, found without parsing it.

use memchr::memchr2;
use serde_json::Value;

use super::{Json, carried::Form};
use crate::{Code, Error};

/// Gives `visit` each byte that is outside a string, and each string's opening quote.
fn for_each_mark(text: &[u8], mut visit: impl FnMut(u8)) {
    let mut at = 0;
    while let Some(byte) = text.get(at).copied() {
        visit(byte);
        at += 1;
        while byte == b'"'
            && let Some(skipped) = text.get(at..).map(|rest| memchr2(b'"', b'\\', rest).unwrap_or(rest.len()))
        {
            at += skipped + 1;
            if text.get(at - 1) != Some(&b'\\') {
                break;
            }
            at += 1;
        }
    }
}

/// Refuses a document of more than `most` values. An object counts as five, since it takes far more memory than a
/// number does.
pub fn count_values(text: &[u8], most: usize) -> Result<(), Error> {
    let mut count = 0;
    for_each_mark(text, |mark| match mark {
        b'{' => count += 5,
        b',' | b'[' => count += 1,
        _ => {}
    });
    if count > most {
        let message = format!("the document holds over {most} values; split it");
        return Err(Error::new(Code::PayloadTooLarge, message).with("limit", most));
    }
    Ok(())
}

/// Roughly how many bytes of memory `text` takes as a [`Value`], in which even an object of one field is a whole node of
/// a B-tree.
pub fn parsed_size(text: &[u8]) -> usize {
    let mut bytes = text.len();
    for_each_mark(text, |mark| match mark {
        b'{' => bytes += 640,
        b',' | b'[' => bytes += 32,
        b'"' => bytes += 16,
        _ => {}
    });
    bytes
}

/// The [`parsed_size`], unless it is over `most`.
pub fn check_parsed_size(text: &[u8], most: usize) -> Result<usize, Error> {
    let bytes = parsed_size(text);
    if bytes > most {
        let (needed, allowed) = (bytes >> 20, most >> 20);
        let message =
            format!("this JSON holds too many values: parsed, it would take {needed} MiB, of at most {allowed}");
        return Err(Error::new(Code::PayloadTooLarge, message).with("limit", most));
    }
    Ok(bytes)
}

/// The limit that a value is over.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Excess {
    Depth,
    Bytes,
}

impl Json {
    /// Takes its size out of `room`, if it fits there and nothing in it lies more than `levels` deep. Runs store the
    /// result, so the measure of a parsed value is part of format 1.
    pub fn measure(&self, room: &mut usize, levels: usize) -> Result<(), Excess> {
        let text = match &self.0 {
            Form::Parsed(value) => return measure_value(value, room, Some(levels)),
            Form::Text(text) => text,
        };
        *room = room.checked_sub(text.len()).ok_or(Excess::Bytes)?;
        let (mut depth, mut deepest) = (0_usize, 0);
        for_each_mark(text, |mark| match mark {
            b'{' | b'[' => (depth, deepest) = (depth + 1, deepest.max(depth + 1)),
            b'}' | b']' => depth = depth.saturating_sub(1),
            _ => {}
        });
        if deepest > levels { Err(Excess::Depth) } else { Ok(()) }
    }

    /// Whether parsing it would take at most `most` more bytes of memory.
    pub fn fits_parsed(&self, most: usize) -> bool {
        !matches!(&self.0, Form::Text(text) if parsed_size(text) > most)
    }

    /// Roughly the length of its text.
    pub fn size(&self) -> usize {
        let Form::Parsed(value) = &self.0 else { return self.text_bytes() };
        let mut room = usize::MAX;
        let _ = measure_value(value, &mut room, Some(usize::MAX));
        usize::MAX - room
    }
}

fn measure_value(value: &Value, room: &mut usize, levels: Option<usize>) -> Result<(), Excess> {
    let below = levels.ok_or(Excess::Depth)?.checked_sub(1);
    let own = match value {
        Value::String(text) => text.len() + 2,
        Value::Object(fields) => fields.keys().map(|key| key.len() + 4).sum::<usize>() + 2,
        _ => 8,
    };
    *room = room.checked_sub(own).ok_or(Excess::Bytes)?;
    match value {
        Value::Array(items) => items.iter().try_for_each(|item| measure_value(item, room, below)),
        Value::Object(fields) => fields.values().try_for_each(|field| measure_value(field, room, below)),
        _ => Ok(()),
    }
}

/// As [`parsed_size`], of what is parsed already.
pub fn size_in_memory(value: &Value) -> usize {
    32 + match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(size_in_memory).sum(),
        Value::Object(fields) => {
            640 + fields.iter().map(|(key, field)| key.len() + size_in_memory(field)).sum::<usize>()
        }
        _ => 0,
    }
}
