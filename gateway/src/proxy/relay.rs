//! Passes an answer on, a chunk at a time and only as fast as the caller reads.

use std::{collections::VecDeque, io, sync::Arc, time::Duration};

use bytes::Bytes;
use http_body_util::{BodyExt, Either, StreamBody};
use hyper::{
    HeaderMap, StatusCode,
    body::{Body, Frame, Incoming},
    header,
};
use opentelemetry::KeyValue;
use pinion_actors::{Held, Trouble};
use pinion_schemas::{Tenant, agent::EndpointSpec};
use url::Url;

use super::{
    forwarding::answer_headers,
    inbound::Inbound,
    run::{KeptAnswer, Run},
    target::{Binder, Target},
};
use crate::{
    app::App,
    headers::amounts_in,
    protocols::{CallKind, Reading},
    response::{self, Response},
};

/// An answer of a known length up to this goes out together with its headers.
const SHORT_BYTES: u64 = 16 << 10;
/// How long a fallback waits for the canary to say what its error is.
const COMPLAINT_LIMIT: Duration = Duration::from_millis(100);

pub(super) struct Relay {
    status: StatusCode,
    headers: HeaderMap,
    /// Absent once the answer has ended, well or not. Dropping it closes the agent's connection.
    upstream: Option<Incoming>,
    /// Bytes that are yet to come, if the agent said how many there are.
    expected: Option<u64>,
    unread: Bytes,
    ready: VecDeque<Result<Frame<Bytes>, Trouble>>,
    reading: Reading,
    endpoint: Arc<(EndpointSpec, Url)>,
    run: Option<Run>,
    ids: Option<Box<Ids>>,
    _place: Arc<Held>,
}

/// Binds the ids in an answer to its version.
struct Ids {
    app: Arc<App>,
    tenant: Tenant,
    binder: Binder,
    prefix: String,
    /// The request's own, which has its session already.
    known: Option<String>,
    bound: usize,
}

impl Ids {
    /// Earlier ids are sent again, so that the new ones join their session.
    async fn bind(&self, ids: impl Iterator<Item = String>) -> Result<(), Trouble> {
        let link = self.app.node.proxy();
        let note = self.binder.note(ids.map(|id| link.digest(&id)).collect());
        Box::pin(link.bind(&self.tenant, note))
            .await
            .map_err(|_| Trouble::Refused(StatusCode::SERVICE_UNAVAILABLE.as_u16()))
    }

    async fn bind_new(&mut self, found: &[String]) -> Result<(), Trouble> {
        let earlier = std::mem::replace(&mut self.bound, found.len());
        let whole = |id: &String| format!("{}{id}", self.prefix);
        if found[earlier..].iter().all(|id| self.known == Some(whole(id))) {
            return Ok(());
        }
        self.bind(found.iter().map(whole)).await
    }
}

impl Relay {
    /// Fails if the answer broke off before anything of it had to go out.
    pub async fn begin(
        call: &Inbound,
        mut target: Target,
        answer: hyper::Response<Incoming>,
        endpoint: Arc<(EndpointSpec, Url)>,
        added_usage: bool,
    ) -> Result<Box<Self>, Trouble> {
        let ((head, body), api) = (answer.into_parts(), &call.api);
        let is_success = head.status.is_success();
        let room = target.run.as_mut().and_then(|run| {
            run.amounts = amounts_in(&head.headers);
            run.listener.as_mut()?.room.take()
        });
        let reading = Reading::new(api, is_success, &head.headers, added_usage, room);
        let mut headers = answer_headers(call, &endpoint.1, head.status, &head.headers);
        // With a length, a stream that lacks its end could not be broken off.
        if reading.is_stream() {
            headers.remove(header::CONTENT_LENGTH);
        }
        if reading.changes_bytes() {
            headers.remove(header::CONTENT_ENCODING);
        }
        let ids = target.binder.filter(|_| is_success && api.reads_answer()).map(|binder| {
            let (app, tenant) = (Arc::clone(&call.app), call.caller.tenant.clone());
            Box::new(Ids { app, tenant, binder, prefix: api.id_prefix.clone(), known: api.session.clone(), bound: 0 })
        });
        let expected = body.size_hint().exact();
        let is_short = expected.is_some_and(|length| length <= SHORT_BYTES) && !reading.is_stream();
        let mut relay = Box::new(Self {
            status: head.status,
            headers,
            upstream: Some(body),
            expected,
            unread: Bytes::new(),
            ready: VecDeque::new(),
            reading,
            endpoint,
            run: target.run,
            ids,
            _place: Arc::clone(&call.place),
        });
        relay.run.iter_mut().for_each(|run| {
            run.describe(|| Some(KeyValue::new("http.response.status_code", i64::from(head.status.as_u16()))))
        });
        relay.note_progress();

        if let Some(ids) = relay.ids.as_ref().filter(|_| api.kind == CallKind::Opens) {
            let made_up = api.protocol.session_header.and_then(|name| head.headers.get(name)?.to_str().ok());
            let first: Vec<_> = api.session.clone().into_iter().chain(made_up.map(str::to_owned)).collect();
            if !first.is_empty() || call.session.is_some() {
                ids.bind(first.into_iter()).await?;
            }
        }
        let falls_back_now = target.may_fall_back && relay.bad_status().is_some_and(Trouble::is_worth_falling_back);
        if falls_back_now {
            let _ = tokio::time::timeout(COMPLAINT_LIMIT, relay.fill()).await;
            return Ok(relay);
        } else if is_short || target.may_fall_back {
            relay.fill().await;
        }
        match relay.ready.front() {
            Some(Err(trouble)) => Err(*trouble),
            _ => Ok(relay),
        }
    }

    pub fn bad_status(&self) -> Option<Trouble> {
        (self.status.as_u16() >= 400).then_some(Trouble::Status(self.status.as_u16()))
    }

    pub fn into_response(mut self: Box<Self>) -> Response {
        let (status, headers) = (self.status, std::mem::take(&mut self.headers));
        let is_whole = self.upstream.is_none() && self.ready.len() <= 1;
        let mut response = match self.ready.front().map(|only| only.as_ref().ok().and_then(Frame::data_ref)) {
            None if is_whole => response::whole(Bytes::new()),
            Some(Some(bytes)) if is_whole => response::whole(bytes.clone()),
            _ => {
                let frames = futures_util::stream::unfold(self, |mut relay| async {
                    relay.fill().await;
                    let next = relay.ready.pop_front()?;
                    if next.is_err() {
                        // hyper drops what it has not sent when a body fails, so let it send first.
                        tokio::task::yield_now().await;
                    }
                    Some((next.map_err(|trouble| io::Error::other(trouble.failure().message)), relay))
                });
                Response::new(Either::Right(StreamBody::new(frames).boxed_unsync()))
            }
        };
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
    }

    /// Reads the answer to its end, for nobody.
    pub async fn drain(&mut self) {
        while self.upstream.is_some() {
            self.ready.clear();
            self.fill().await;
        }
    }

    /// Reads on until something is ready to go out, or the answer has ended.
    async fn fill(&mut self) {
        while self.ready.is_empty()
            && let Some(upstream) = &mut self.upstream
        {
            if self.unread.is_empty() {
                let silence = Duration::from_millis(self.endpoint.0.time_limit_ms());
                match tokio::time::timeout(silence, upstream.frame()).await {
                    Err(_) => return self.end(Some(Trouble::Silent)),
                    Ok(Some(Err(_))) => return self.end(Some(Trouble::Cut)),
                    Ok(None) => return self.end(None),
                    Ok(Some(Ok(frame))) => match frame.into_data() {
                        Ok(bytes) => self.unread = bytes,
                        Err(trailers) => {
                            self.end(None);
                            return self.ready.push_back(Ok(trailers));
                        }
                    },
                }
                self.expected = self.expected.map(|bytes| bytes.saturating_sub(self.unread.len() as u64));
            } else {
                // A few compressed bytes can be much work.
                tokio::task::coop::consume_budget().await;
            }
            let out = self.reading.take(&mut self.unread);
            if let Some(ids) = &mut self.ids
                && let Err(trouble) = ids.bind_new(self.reading.ids()).await
            {
                return self.end(Some(trouble));
            }
            self.send(out);
            // The run must have ended before its last byte goes out, since hyper then asks for no more.
            if self.unread.is_empty() && self.expected == Some(0) {
                return self.end(None);
            }
            self.note_progress();
        }
    }

    fn send(&mut self, bytes: Bytes) {
        if !bytes.is_empty() {
            self.ready.push_back(Ok(Frame::data(bytes)));
            if let Some(run) = self.run.as_mut().filter(|run| run.seen.first_byte_ms.is_none()) {
                run.seen.first_byte_ms = Some(run.elapsed_ms());
            }
        }
    }

    /// Keeps the run's record such that it is right if the caller leaves now.
    fn note_progress(&mut self) {
        let hung_up = (!self.reading.has_ended()).then_some(Trouble::HungUp);
        self.record(hung_up);
    }

    fn record(&mut self, otherwise: Option<Trouble>) {
        let trouble = self.bad_status().or(self.reading.trouble()).or(otherwise);
        if let Some(run) = &mut self.run {
            (run.seen.trouble, run.usage) = (trouble, self.reading.usage(self.endpoint.0.prices));
        }
    }

    /// `broke` is why the body did not end cleanly.
    fn end(&mut self, broke: Option<Trouble>) {
        self.upstream = None;
        if broke.is_none() {
            let held = self.reading.finish();
            self.send(held);
        }
        self.record(broke);
        self.close_run();
        // A failure that the agent reports is part of its answer. Any other must not look like a whole one.
        let can_break = self.reading.is_stream() || self.expected.is_none();
        let unfinished = self.reading.trouble().filter(|trouble| can_break && *trouble != Trouble::Reported);
        self.ready.extend(broke.or(unfinished).map(Err));
    }

    fn close_run(&mut self) {
        if let Some(mut run) = self.run.take() {
            run.describe(|| Some(KeyValue::new("gen_ai.response.model", self.reading.model()?.to_owned())));
            let said =
                self.reading.complaint().map(|complaint| complaint.said(run.keeps_error_text, run.secret.as_deref()));
            run.said = said.filter(|said| *said != Default::default()).map(Box::new);
            if let Some((listener, (bytes, room))) = run.listener.as_mut().zip(self.reading.take_kept()) {
                listener.answer = Some(KeptAnswer { bytes, is_stream: self.reading.is_stream(), room });
            }
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.close_run();
    }
}
