//! The row that holds a step. An agent's answer is in its step several times, as what moved the run on and in the events
//! that came of that, but a large one is stored once.

use std::{borrow::Cow, io};

use bytes::Bytes;
use pinion_schemas::limits;
use pinion_store::{decode, encode, encode_compact};
use serde::{Deserialize, Serialize};

use super::step::{Step, Stimulus};

/// No MessagePack value starts with this byte.
const FOLDED: u8 = 0xc1;

/// A step's encoding, cut wherever it has `answer`. From format 2 on, as are answers that are carried as text.
#[derive(Serialize, Deserialize)]
struct Folded {
    answer: Bytes,
    between: Vec<Bytes>,
}

impl Step {
    /// The row, and the size that it has once it is read.
    pub(crate) fn to_row(&self) -> io::Result<(Vec<u8>, usize)> {
        let whole = encode(self)?;
        let size = whole.len();
        let answer = match &self.stimulus {
            Stimulus::Answered { result: Ok(answer), .. } if answer.text_bytes() > limits::SMALL_BYTES => answer,
            _ => return Ok((whole, size)),
        };
        let (answer, mut between, mut from) = (answer.clone().into_bytes(), Vec::new(), 0);
        for at in memchr::memmem::find_iter(&whole, &answer).chain([size]) {
            between.push(Bytes::copy_from_slice(&whole[from..at]));
            from = at + answer.len();
        }
        drop(whole);
        let capacity = answer.len() + between.iter().map(|piece| piece.len() + 16).sum::<usize>();
        Ok((encode_compact(&[FOLDED], &Folded { answer, between }, capacity)?, size))
    }

    pub(crate) fn from_row(row: &[u8]) -> io::Result<(Self, usize)> {
        let whole = match row {
            [FOLDED, folded @ ..] => {
                let Folded { answer, between } = decode(folded)?;
                Cow::Owned(between.join(&answer[..]))
            }
            whole => Cow::Borrowed(whole),
        };
        Ok((decode(&whole)?, whole.len()))
    }
}

#[cfg(test)]
mod tests {
    use pinion_schemas::json::Json;

    use super::*;
    use crate::event::Logged;

    fn answered(answer: &Json) -> Step {
        let stimulus = Stimulus::Answered { token: 1, result: Ok(answer.clone()), provenance: None };
        let event = || Logged::new("run.completed", serde_json::json!({})).with("outputs", answer.clone());
        Step { at: 7, first: 2, stimulus, events: vec![event(), event()] }
    }

    #[test]
    fn a_large_answer_is_stored_once_and_read_back_whole() {
        let text = format!("[{}0]", (0..9_000).map(|number| format!("{number}, ")).collect::<String>());
        let step = answered(&Json::read(text.clone().into()).unwrap());
        let (row, size) = step.to_row().unwrap();
        assert!(size > 3 * text.len() && row.len() < text.len() + 500, "{size} bytes took {}", row.len());
        let (read, read_size) = Step::from_row(&row).unwrap();
        assert_eq!((encode(&read).unwrap(), read_size), (encode(&step).unwrap(), size));
    }

    #[test]
    fn an_answer_of_format_1_is_stored_as_it_always_was() {
        let step = answered(&serde_json::Value::from("a".repeat(50_000)).into());
        assert_eq!(step.to_row().unwrap().0, encode(&step).unwrap());
    }
}
