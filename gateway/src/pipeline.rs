//! The steps that every request goes through: find the route, agree on the version, identify the caller, check the
//! scope, read the body, and call the handler.

use std::{
    cell::RefCell,
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Instant, SystemTime},
};

use futures_util::FutureExt;
use hyper::{
    Method, Request, Uri,
    body::{Body, Incoming},
    header::{self, HeaderValue},
};
use pinion_actors::{Holder, KeyDigest, Shares};
use pinion_schemas::{Code, Error, key::Caller};

use crate::{
    app::App,
    auth::{identify, with_challenge},
    body,
    call::Call,
    console,
    headers::{self, bearer},
    proxy,
    refusals::{self, Refusals},
    response::{self, Response},
    route_spec::{Access, Family, RouteSpec},
    routing::{Route, Table},
    spelling::Major,
    telemetry::RequestSpan,
    unread::Room,
};

/// A rough size of one pin's JSON, to estimate from a body's length how many pins it holds. An overloaded node can then
/// refuse a batch without reading it.
const BYTES_PER_PIN: usize = 100;

pub(crate) struct Pipeline {
    pub app: Arc<App>,
    table: Table,
    refusals: Arc<Refusals>,
    /// The path of the public URL, if it has one.
    prefix: Option<String>,
}

impl Pipeline {
    pub fn new(app: App, table: Table) -> Self {
        let prefix =
            app.config.host.url.parse().ok().map(|url: Uri| url.path().to_owned()).filter(|path| path.len() > 1);
        Self { app: Arc::new(app), table, refusals: Arc::default(), prefix }
    }

    /// A reverse proxy may pass on the path of the public URL, or take it off. A path that is one of ours as it stands is left.
    fn without_prefix(&self, request: &Request<Incoming>) -> Option<Uri> {
        let (prefix, uri) = (self.prefix.as_ref()?, request.uri());
        let rest = uri.path_and_query()?.as_str().strip_prefix(prefix).filter(|rest| rest.starts_with('/'))?;
        let path = uri.path();
        let is_ours = path.starts_with(proxy::PREFIX)
            || path.starts_with("/console/")
            || self.table.find(request.method(), path.strip_prefix("/v1").unwrap_or(path)).is_ok();
        let mut parts = (!is_ours).then(|| uri.clone().into_parts())?;
        parts.path_and_query = Some(rest.parse().ok()?);
        Uri::from_parts(parts).ok()
    }
}

/// What has been learned about a request so far, so that an error at any step can be answered and recorded.
#[derive(Default)]
struct Progress {
    route: Option<&'static RouteSpec>,
    /// The OpenWOP version, or `None` on Pinion's own routes.
    major: Option<Major>,
    caller: Option<Arc<Caller>>,
    /// Whose key it was, if the key is revoked or expired, so that the audit log can name them.
    stale_key_holder: Option<Arc<Caller>>,
    span: Option<Arc<RequestSpan>>,
    room: Option<(Holder, Arc<Room>)>,
}

pub(crate) async fn handle(pipeline: Arc<Pipeline>, mut request: Request<Incoming>) -> Response {
    if let Some(uri) = pipeline.without_prefix(&request) {
        *request.uri_mut() = uri;
    }
    let mut response = match request.uri().path().starts_with(proxy::PREFIX) {
        // Boxed, so that every connection's future is not as large as the proxy's.
        true => Box::pin(proxy::answer(&pipeline.app, request)).await,
        false => answer(pipeline, request).await,
    };
    if let (header::Entry::Vacant(place), Some(date)) = (response.headers_mut().entry(header::DATE), date()) {
        place.insert(date);
    }
    response
}

/// hyper's own date never goes back, so a clock that was once ahead would show until it had caught up.
fn date() -> Option<HeaderValue> {
    thread_local!(static LAST: RefCell<(u64, Option<HeaderValue>)> = const { RefCell::new((0, None)) });
    let now = SystemTime::now();
    let second = now.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs();
    LAST.with_borrow_mut(|last| {
        if last.0 != second {
            *last = (second, HeaderValue::try_from(httpdate::fmt_http_date(now)).ok());
        }
        last.1.clone()
    })
}

/// Counts a large answer until its client has read it. A read is refused if there is no room; a change has been made.
fn count_unread(app: &App, progress: &mut Progress, response: Response) -> Result<Response, Error> {
    let Some((holder, room)) = progress.room.take() else { return Ok(response) };
    let reserved = room.answer.lock().take();
    let may_refuse = reserved.is_none()
        && progress.route.is_some_and(|route| route.method == Method::GET && !route.is_always_let_in());
    response::with_kept_body(response, room, |bytes| {
        let length = bytes.len();
        let take = |shares: &Shares| {
            if may_refuse { shares.try_take(holder, length) } else { Ok(shares.force(holder, length)) }
        };
        app.unread.keep(holder, bytes, take)
    })
}

async fn answer(pipeline: Arc<Pipeline>, request: Request<Incoming>) -> Response {
    let app = &pipeline.app;
    if let Some(file) = console::serve(request.method(), request.uri().path()) {
        return file;
    }
    let (started, mut progress) = (Instant::now(), Progress::default());
    let (head, mut body) = request.into_parts();
    let (expects_continue, uri) = (head.headers.contains_key(header::EXPECT), head.uri.clone());
    let result = AssertUnwindSafe(serve(&pipeline, head, &mut body, &mut progress)).catch_unwind().await;
    let mut response = match result
        .unwrap_or_else(|_| Err(Error::new(Code::InternalError, "the request failed; the node's log has the cause")))
        .and_then(|response| count_unread(app, &mut progress, response))
    {
        Ok(response) => response,
        Err(error) => {
            if error.is_transient() {
                app.metrics.count_refusal(&error, progress.caller.as_ref().map(|caller| &caller.tenant));
            }
            if let Some(route) = progress.route {
                let caller = progress.caller.clone().or(progress.stale_key_holder.take());
                refusals::record(&pipeline.refusals, &app.node, route, &uri, caller, &error).await;
            }
            if !expects_continue {
                body::discard(body).await;
            }
            response::error(
                error,
                progress.major.unwrap_or(Major::V1),
                progress.caller.as_ref().map(|caller| &caller.tenant),
            )
        }
    };
    if let Some(major) = progress.major {
        response.headers_mut().insert(headers::OPENWOP_VERSION, HeaderValue::from_static(major.version()));
    }
    progress.span.iter().for_each(|span| span.answered(response.status()));
    app.metrics.count(progress.route.map_or("unknown", |route| route.operation), response.status(), started.elapsed());
    response
}

async fn serve(
    Pipeline { app, table, .. }: &Pipeline,
    head: hyper::http::request::Parts,
    body: &mut Incoming,
    progress: &mut Progress,
) -> Result<Response, Error> {
    let (path, is_v1) = match head.uri.path().strip_prefix("/v1").filter(|rest| rest.starts_with('/')) {
        Some(rest) => (rest, true),
        None => (head.uri.path(), false),
    };
    let found = table.find(&head.method, path);
    let family = match &found {
        Ok((route, _)) => route.spec.family,
        Err(_) if path.starts_with("/host/pinion") => Family::Pinion,
        Err(_) => Family::OpenWop,
    };
    if family != Family::Pinion {
        progress.major = Some(if is_v1 || family == Family::Discovery { Major::V1 } else { Major::V2 });
        progress.major = Some(Major::negotiate(&head.headers, is_v1, family == Family::Discovery)?);
    }
    let (Route { spec: route, handler, .. }, parameters) = found?;
    progress.route = Some(route);

    progress.span = RequestSpan::begin(&app.config.spans, route, &head.headers);
    let caller = identify(app, route.access, &head.headers).await.map_err(|error| {
        progress.stale_key_holder = bearer(&head.headers).and_then(|secret| app.node.holder(&KeyDigest::of(secret)));
        with_challenge(app, route, &head, error)
    })?;
    progress.caller = caller.clone();
    route.access.admit(caller.as_ref())?;
    route.check_filters(head.uri.query())?;
    route.check_expected_revision(head.headers.get(headers::EXPECTED_REVISION))?;
    // A caller that has had its answer from this node's proxy then finds that run ended.
    if let (Access::Read(_), Some(caller)) = (route.access, &caller)
        && app.node.proxy().flush(&caller.tenant).await
    {
        app.node.sync().await?;
    }
    let holder = caller
        .as_ref()
        .map_or(Holder::ANONYMOUS, |caller| Holder::member(&caller.tenant, (&caller.principal, route.operation)));
    let place = (!route.is_always_let_in()).then(|| app.requests.try_take(holder, 1)).transpose()?;
    // The answer to a change cannot be refused once the change is made.
    if route.method != Method::GET && place.is_some() {
        app.unread.shares.check(holder, 1)?;
    }
    let room = Arc::new(Room { _place: place, answer: Default::default() });
    progress.room = Some((holder, Arc::clone(&room)));
    if route.operation == "pin" {
        app.node.check_room(holder, body.size_hint().lower() as usize / BYTES_PER_PIN + 1)?;
    }
    let body = if route.request.is_some() {
        let _arriving = route.is_always_let_in().then(|| app.arriving.try_take(holder, 1)).transpose()?;
        app.bodies.read(holder, &head.headers, body, route.body_bytes).await?
    } else {
        body::BufferedBody::default()
    };
    let call = Call {
        app: Arc::clone(app),
        route,
        major: progress.major.unwrap_or(Major::V1),
        caller,
        parameters,
        head,
        body,
        holder,
        room,
        replayed: false,
        span: progress.span.clone(),
        message_trace: None,
    };
    handler(call).await
}
