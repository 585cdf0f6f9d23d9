//! A request's body. It is held only if it must be read or sent twice, and otherwise streams through.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use pinion_actors::Holder;
use pinion_schemas::{Error, limits};

use crate::{
    app::App,
    body::{self, BufferedBody},
    outbound::UpstreamBody,
};

pub(super) enum Payload {
    Arriving(Incoming),
    Whole(BufferedBody),
}

/// How a body that streams through is getting on.
#[derive(Default)]
pub(super) struct Upload {
    pub frames: AtomicUsize,
    pub is_too_large: AtomicBool,
    pub is_broken: AtomicBool,
}

impl Payload {
    pub async fn hold(&mut self, app: &App, holder: Holder) -> Result<&mut BufferedBody, Error> {
        if let Self::Arriving(body) = self {
            *self = Self::Whole(app.bodies.read_for_proxy(holder, body).await?);
        }
        let Self::Whole(body) = self else { unreachable!("it was just read") };
        Ok(body)
    }

    /// Gives the body up, so that its memory is free once it has been sent. `instead` takes the place of its bytes.
    pub fn take(&mut self, instead: Option<Bytes>) -> (UpstreamBody, Option<Arc<Upload>>) {
        match std::mem::replace(self, Self::Whole(BufferedBody::default())) {
            Self::Whole(mut body) => {
                instead.into_iter().for_each(|bytes| body.bytes = bytes);
                (whole(body.into_held_bytes()), None)
            }
            Self::Arriving(body) => {
                let upload = Arc::<Upload>::default();
                let (moving, failing) = (Arc::clone(&upload), Arc::clone(&upload));
                let counted = Limited::new(body, limits::PROXY_BODY_BYTES).map_frame(move |frame| {
                    moving.frames.fetch_add(1, Relaxed);
                    frame
                });
                let watched = counted.map_err(move |error| {
                    let is_limit = error.is::<http_body_util::LengthLimitError>();
                    if is_limit { &failing.is_too_large } else { &failing.is_broken }.store(true, Relaxed);
                    io::Error::other(error)
                });
                (watched.boxed_unsync(), Some(upload))
            }
        }
    }

    /// Reads what is left of a refused body, beside the answer.
    pub fn discard(self) {
        if let Self::Arriving(body) = self {
            tokio::spawn(body::discard(body));
        }
    }
}

pub(super) fn whole(bytes: Bytes) -> UpstreamBody {
    Full::new(bytes).map_err(|never| match never {}).boxed_unsync()
}
