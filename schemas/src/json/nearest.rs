//! Valid JSON that serde_json cannot parse: half of a surrogate pair, as a text that JavaScript has cut holds, and numbers
//! beyond a float's range. It is carried as it is, and read as the nearest that can be parsed.

use std::borrow::Cow;

use serde::de::DeserializeOwned;

const LARGEST: &[u8] = b"1e308";

/// Parses `text`, with U+FFFD for each half of a pair and 1e308 for each number that is too large.
pub fn parse_nearest<T: DeserializeOwned>(text: &[u8]) -> serde_json::Result<T> {
    serde_json::from_slice(text).or_else(|_| serde_json::from_slice(&nearest(text)))
}

/// The result has the same length, so an error's position holds for both.
pub(super) fn nearest(text: &[u8]) -> Cow<'_, [u8]> {
    let unit_at = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    };
    let (mut result, mut at, mut is_in_string) = (Cow::Borrowed(text), 0, false);
    while let Some(byte) = text.get(at) {
        at += match byte {
            b'"' => {
                is_in_string = !is_in_string;
                1
            }
            b'\\' => match (unit_at(at), unit_at(at + 6)) {
                (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => 12,
                (Some(0xd800..=0xdfff), _) => {
                    result.to_mut()[at..at + 6].copy_from_slice(br"\ufffd");
                    6
                }
                _ => 2,
            },
            b'0'..=b'9' if !is_in_string => {
                let length =
                    text[at..].iter().take_while(|byte| byte.is_ascii_digit() || b".eE+-".contains(byte)).count();
                if is_too_large(&text[at..at + length]) {
                    let number = &mut result.to_mut()[at..at + length];
                    number.fill(b' ');
                    number[..LARGEST.len()].copy_from_slice(LARGEST);
                }
                length
            }
            _ => 1,
        };
    }
    result
}

fn is_too_large(number: &[u8]) -> bool {
    let may_be =
        number.len() > 308 || (number.len() >= LARGEST.len() && number.iter().any(|byte| b"eE".contains(byte)));
    may_be && String::from_utf8_lossy(number).parse().is_ok_and(f64::is_infinite)
}
