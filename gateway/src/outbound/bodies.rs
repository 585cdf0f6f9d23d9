//! The JSON bodies of outbound calls and of their answers, within their shares of memory.

use std::borrow::Cow;

use bytes::Bytes;
use hyper::header::CONTENT_TYPE;
use pinion_actors::{AnswerRoom, CallFailure, Held, off_the_workers_if_large};
use pinion_schemas::{json::Json, limits};
use reqwest::{RequestBuilder, Response};
use serde_json::Value;

use super::failure::answer_too_large;
use crate::packing::{self, Packing, Unpacking};

pub(super) enum BodyError {
    Broken(reqwest::Error),
    TooLarge,
    /// Says what the body is not.
    Unreadable(String),
}

/// Reads a body of at most `most` bytes as UTF-8, as fast as there is room for it. The rest waits at the sender.
pub(super) async fn read_body(mut response: Response, most: usize, room: &AnswerRoom) -> Result<Bytes, BodyError> {
    let packing = Packing::of(response.headers()).map_err(BodyError::Unreadable)?;
    let (mut body, charset) = (Vec::new(), packing::charset(response.headers()));
    if packing.is_some() {
        room.grow(most, most).await;
    }
    if let Some(length) = response.content_length() {
        let length = usize::try_from(length).ok().filter(|length| *length <= most).ok_or(BodyError::TooLarge)?;
        room.grow(length, length).await;
        body.reserve_exact(length);
    }
    while let Some(chunk) = response.chunk().await.map_err(BodyError::Broken)? {
        if body.len() + chunk.len() > most {
            return Err(BodyError::TooLarge);
        }
        room.grow(body.len() + chunk.len(), most).await;
        body.extend_from_slice(&chunk);
    }
    let fits = |length| if length > most { Err(BodyError::TooLarge) } else { Ok(()) };
    let body = off_the_workers_if_large(body.len() * packing.map_or(1, |_| Packing::MOST_GAIN), || {
        let body = match packing.map(|packing| packing.unpack(&body, fits)) {
            None => body.into_boxed_slice().into(),
            Some(Ok(unpacked)) => unpacked,
            Some(Err(Unpacking::NoRoom(error))) => return Err(error),
            Some(Err(Unpacking::Unreadable(what))) => return Err(BodyError::Unreadable(what)),
        };
        Ok(packing::as_utf8(body, charset))
    })?;
    fits(body.len())?;
    room.shrink(body.len());
    Ok(body)
}

pub(super) fn with_json(request: RequestBuilder, body: Json) -> RequestBuilder {
    with_held_json(request, body.into_bytes(), None)
}

/// `held` is given back with the memory of the body, which is soon after it has been sent.
pub(super) fn with_held_json(request: RequestBuilder, text: Bytes, held: Option<Held>) -> RequestBuilder {
    let text = match held {
        Some(held) => Bytes::from_owner(Sending { text, _held: held }),
        None => text,
    };
    request.header(CONTENT_TYPE, "application/json").body(text)
}

struct Sending {
    text: Bytes,
    _held: Held,
}

impl AsRef<[u8]> for Sending {
    fn as_ref(&self) -> &[u8] {
        &self.text
    }
}

/// What a peer says of itself or of a run, parsed. It is null if it is larger than any such thing is.
pub(super) fn parse_small(said: &Json) -> Value {
    said.parse_within(limits::AGENT_ANSWER_BYTES).map(Cow::into_owned).unwrap_or_default()
}

pub(super) fn within_limit(answer: Json) -> Result<Json, CallFailure> {
    let most = limits::AGENT_ANSWER_BYTES;
    if answer.size() > most { Err(answer_too_large(most)) } else { Ok(answer) }
}
