//! Reads request bodies within a limit on each, on all together, and on time.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use pinion_schemas::{Code, Error, limits};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Kibibytes of large bodies held at once. Parsed, they take several times as much.
const HELD_KIB: usize = 32 << 10;
/// Smaller bodies are bounded by the number of connections, so a rollback is never refused for room.
const SMALL_BYTES: usize = 4 << 10;
const READ_LIMIT: Duration = Duration::from_secs(20);
const DISCARD_LIMIT: Duration = Duration::from_secs(2);

pub(crate) struct Budget {
    ordinary: Arc<Semaphore>,
    /// Room for one whole bundle, apart, so that an import takes none from pins.
    bulk: Arc<Semaphore>,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            ordinary: Arc::new(Semaphore::new(HELD_KIB)),
            bulk: Arc::new(Semaphore::new(limits::BUNDLE_BYTES >> 10)),
        }
    }
}

/// A body, which holds its share of the budget until it is dropped.
#[derive(Default)]
pub(crate) struct Held {
    pub bytes: Bytes,
    share: Option<OwnedSemaphorePermit>,
}

fn too_large(most: usize) -> Error {
    let message = format!("a request body may have at most {most} bytes; send less at once");
    Error::new(Code::PayloadTooLarge, message).with("limit", most)
}

impl Budget {
    pub async fn read(&self, body: &mut Incoming, most: usize) -> Result<Held, Error> {
        if body.size_hint().lower() > most as u64 {
            return Err(too_large(most));
        }
        let late = |_| {
            Error::new(Code::RequestTimeout, format!("the body did not arrive within {} seconds", READ_LIMIT.as_secs()))
        };
        tokio::time::timeout(READ_LIMIT, self.collect(body, most)).await.map_err(late)?
    }

    /// Takes the budget as bytes arrive, so that announcing a large body and sending none costs nothing.
    async fn collect(&self, body: &mut Incoming, most: usize) -> Result<Held, Error> {
        let (mut held, mut joined) = (Held::default(), Vec::new());
        while let Some(frame) = body.frame().await {
            let cut = |_| Error::new(Code::ValidationError, "the request body was cut short or is badly framed");
            let Ok(chunk) = frame.map_err(cut)?.into_data() else { continue };
            let length = joined.len() + chunk.len();
            if length > most {
                return Err(too_large(most));
            }
            if length > SMALL_BYTES {
                Self::grow(if most > limits::BODY_BYTES { &self.bulk } else { &self.ordinary }, &mut held, length)?;
            }
            if joined.is_empty() && body.is_end_stream() {
                return Ok(Held { bytes: chunk, ..held });
            }
            joined.extend_from_slice(&chunk);
        }
        Ok(Held { bytes: joined.into(), ..held })
    }

    fn grow(room: &Arc<Semaphore>, held: &mut Held, length: usize) -> Result<(), Error> {
        let wanted = length.div_ceil(1024) - held.share.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        let full = |_| {
            Error::new(Code::RateLimited, "this node is reading too many large requests; try again shortly")
                .with("scope", "global")
        };
        let more = Arc::clone(room).try_acquire_many_owned(wanted as u32).map_err(full)?;
        match &mut held.share {
            Some(share) => share.merge(more),
            None => held.share = Some(more),
        }
        Ok(())
    }
}

impl Held {
    /// For a handler that has parsed the body and is about to wait for long.
    pub fn release(&mut self) {
        *self = Self::default();
    }
}

/// Many clients read no answer until they have sent the whole request, and would miss the refusal.
pub(crate) async fn discard(mut body: Incoming) {
    if !body.is_end_stream() {
        let _ = tokio::time::timeout(DISCARD_LIMIT, async { while let Some(Ok(_)) = body.frame().await {} }).await;
    }
}
