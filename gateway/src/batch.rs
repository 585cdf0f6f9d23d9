//! The bodies of the routes that take batches, in JSON or MessagePack, with a result for each item.

use hyper::{StatusCode, header};
use pinion_actors::off_the_workers_if_large;
use pinion_schemas::{
    Error,
    encoding::{Encoding, message_pack_in},
    pin::Item,
};
use serde::Serialize;

use crate::{
    call::Call,
    response::{self, Response},
};

/// A little more than the answer for a usual pin.
const ITEM_BYTES: usize = 192;

/// The errors of the items that did not parse, each with its index in the batch.
type Bad = Vec<(usize, Error)>;
type Parser<T> = fn(&[u8], Encoding) -> Result<Vec<Result<T, Error>>, Error>;

fn text_of(call: &Call, name: header::HeaderName) -> &str {
    call.head.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

pub(crate) fn read_batch<T>(call: &Call, parse: Parser<T>) -> Result<(Vec<T>, Bad), Error> {
    let (bytes, encoding) = (&call.body.bytes, Encoding::of(text_of(call, header::CONTENT_TYPE)));
    let items = off_the_workers_if_large(bytes.len(), || parse(bytes, encoding))?;
    let mut bad = Vec::new();
    let good =
        items.into_iter().enumerate().filter_map(|(index, item)| item.map_err(|why| bad.push((index, why))).ok());
    Ok((good.collect(), bad))
}

/// Puts the parse errors back among the results, so that the response is in the order of the request.
pub(crate) fn merge<T>(results: impl ExactSizeIterator<Item = Result<T, Error>>, bad: Bad) -> Vec<Item<T>> {
    let mut items = Vec::with_capacity(results.len() + bad.len());
    let mut results = results.map(Item::from);
    for (index, error) in bad {
        items.extend(results.by_ref().take(index - items.len()));
        items.push(Item::Refused(error));
    }
    items.extend(results);
    items
}

/// In the encoding that `Accept` asks for, and otherwise in the request's.
pub(crate) fn answer_batch(call: &Call, items: usize, body: &impl Serialize) -> Response {
    let wishes = match text_of(call, header::ACCEPT) {
        "" | "*/*" => text_of(call, header::CONTENT_TYPE),
        accepted => accepted,
    };
    let media_type = message_pack_in(wishes).unwrap_or(Encoding::Json.media_type());
    match Encoding::of(media_type).encode(body, items * ITEM_BYTES) {
        Ok(bytes) => response::bytes(StatusCode::OK, media_type, bytes),
        Err(_) => response::empty(StatusCode::INTERNAL_SERVER_ERROR),
    }
}
