//! Reads request bodies, with limits on the size of each, on the memory of all together, and on the time taken.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::{
    HeaderMap,
    body::{Body, Incoming},
};
use parking_lot::Mutex;
use pinion_actors::{Held, Holder, Shares, off_the_workers_if_large};
use pinion_schemas::{Code, Error, limits};

use crate::packing::{Packing, Unpacking};

const DISCARD_LIMIT: Duration = Duration::from_secs(2);

/// The memory that request bodies may take.
pub(crate) struct Budget {
    ordinary: Shares,
    bulk: Shares,
    proxied: Shares,
    parsed: Shares,
}

impl Default for Budget {
    fn default() -> Self {
        let [ordinary, bulk, proxied, parsed] =
            [limits::BODIES, limits::BUNDLES, limits::PROXY_BODIES, limits::PARSED].map(Shares::measured);
        Self { ordinary, bulk, proxied, parsed }
    }
}

/// A body, which holds its shares of the budget until it is dropped.
#[derive(Default)]
pub(crate) struct BufferedBody {
    pub bytes: Bytes,
    share: Option<Held>,
    parsed: Mutex<Option<Held>>,
}

pub(crate) fn too_large(most: usize) -> Error {
    let message = format!("a request body may have at most {most} bytes; send less at once");
    Error::new(Code::PayloadTooLarge, message).with("limit", most)
}

impl Budget {
    pub async fn read(
        &self,
        holder: Holder,
        headers: &HeaderMap,
        body: &mut Incoming,
        most: usize,
    ) -> Result<BufferedBody, Error> {
        let room =
            if most > limits::BODY_BYTES { (&self.bulk, holder.whole_tenant()) } else { (&self.ordinary, holder) };
        let unreadable = |what| Error::new(Code::ValidationError, format!("the request body is not {what}"));
        let packing = Packing::of(headers).map_err(unreadable)?;
        let mut read = Self::read_within(room, body, most, limits::BODY_TIME).await?;
        let Some(packing) = packing else { return Ok(read) };
        let packed = std::mem::take(&mut read.bytes);
        let unpack = || packing.unpack(&packed, |length| read.make_room(room, length.max(packed.len()), most));
        match off_the_workers_if_large(packed.len() * Packing::MOST_GAIN, unpack) {
            Ok(bytes) => Ok(BufferedBody { bytes, ..read }),
            Err(Unpacking::Unreadable(what)) => Err(unreadable(what)),
            Err(Unpacking::NoRoom(error)) => Err(error),
        }
    }

    pub async fn read_for_proxy(&self, holder: Holder, body: &mut Incoming) -> Result<BufferedBody, Error> {
        Self::read_within((&self.proxied, holder), body, limits::PROXY_BODY_BYTES, limits::PROXY_BODY_TIME).await
    }

    async fn read_within(
        room: (&Shares, Holder),
        body: &mut Incoming,
        most: usize,
        time: Duration,
    ) -> Result<BufferedBody, Error> {
        if body.size_hint().lower() > most as u64 {
            return Err(too_large(most));
        }
        let late =
            |_| Error::new(Code::RequestTimeout, format!("the body did not arrive within {} seconds", time.as_secs()));
        tokio::time::timeout(time, Self::collect(room, body, most)).await.map_err(late)?
    }

    /// Takes the budget as bytes arrive, so that announcing a large body and sending none costs nothing.
    async fn collect(room: (&Shares, Holder), body: &mut Incoming, most: usize) -> Result<BufferedBody, Error> {
        let (mut held, mut joined) = (BufferedBody::default(), Vec::new());
        while let Some(frame) = body.frame().await {
            let cut = |_| Error::new(Code::ValidationError, "the request body was cut short or is badly framed");
            let Ok(chunk) = frame.map_err(cut)?.into_data() else { continue };
            held.make_room(room, joined.len() + chunk.len(), most)?;
            if joined.is_empty() && body.is_end_stream() {
                return Ok(BufferedBody { bytes: chunk, ..held });
            }
            joined.extend_from_slice(&chunk);
        }
        Ok(BufferedBody { bytes: joined.into(), ..held })
    }

    /// Takes room for what `body`, or a part of it, is about to be parsed into.
    pub fn hold_parsed(&self, holder: Holder, body: &BufferedBody, bytes: usize) -> Result<(), Error> {
        if bytes <= 4 * limits::SMALL_BYTES {
            return Ok(());
        }
        let bytes = bytes.min(limits::PARSED.alone);
        body.parsed.lock().get_or_insert_with(|| self.parsed.force(holder.whole_tenant(), 0)).try_grow(bytes)
    }
}

impl AsRef<[u8]> for BufferedBody {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl BufferedBody {
    fn make_room(&mut self, (shares, holder): (&Shares, Holder), length: usize, most: usize) -> Result<(), Error> {
        match length {
            _ if length > most => Err(too_large(most)),
            ..=limits::SMALL_BYTES => Ok(()),
            _ => self.share.get_or_insert_with(|| shares.force(holder, 0)).try_grow(length),
        }
    }

    /// For bytes that are counted elsewhere.
    pub fn of(bytes: Bytes) -> Self {
        Self { bytes, ..Self::default() }
    }

    /// Its bytes, which hold its share until the last of them is dropped.
    pub fn into_held_bytes(self) -> Bytes {
        if self.share.is_some() { Bytes::from_owner(self) } else { self.bytes }
    }

    /// Frees the body and its share of the budget. A handler calls this once it has parsed the body, before a long
    /// wait.
    pub fn release(&mut self) {
        *self = Self::default();
    }
}

/// Reads and drops the rest of a refused request's body. Many clients read no response until they have sent the whole
/// request, and would otherwise miss the refusal.
pub(crate) async fn discard(mut body: Incoming) {
    if !body.is_end_stream() {
        let _ = tokio::time::timeout(DISCARD_LIMIT, async { while let Some(Ok(_)) = body.frame().await {} }).await;
    }
}
