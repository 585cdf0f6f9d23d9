//! Joins a route's description to its handler, and finds the route for a request.

use std::collections::BTreeMap;

use futures_util::{FutureExt, future::BoxFuture};
use hyper::Method;
use percent_encoding::percent_decode_str;
use pinion_actors::Action;
use pinion_schemas::{Code, Error, limits};
use schemars::{JsonSchema, SchemaGenerator};

use crate::{
    call::Call,
    response::{ALLOW, Response},
    route_spec::{Access, RouteSpec},
};

type Handler = Box<dyn Fn(Call) -> BoxFuture<'static, Result<Response, Error>> + Send + Sync>;

/// Reads a request as the change that it asks for.
pub(crate) type Planner = fn(&Call) -> Result<Action, Error>;

pub(crate) struct Route {
    pub spec: RouteSpec,
    pub handler: Handler,
    pub plan: Option<Planner>,
}

impl Route {
    /// `line` is the method and the path, without `/v1`, as in `"GET /runs/{runId}"`.
    pub fn new<F>(line: &'static str, operation: &'static str, access: Access, handler: fn(Call) -> F) -> Self
    where
        F: Future<Output = Result<Response, Error>> + Send + 'static,
    {
        Self {
            spec: RouteSpec::new(line, operation, access),
            handler: Box::new(move |call| handler(call).boxed()),
            plan: None,
        }
    }

    /// Sets the summary in the OpenAPI document.
    pub fn about(mut self, summary: &'static str) -> Self {
        self.spec.summary = summary;
        self
    }

    /// Gives it a preview. Its handler must make the change that `plan` gives, with [`Call::change`].
    pub fn previewed_by(mut self, plan: Planner) -> Self {
        (self.plan, self.spec.has_preview) = (Some(plan), true);
        self
    }

    /// Declares a JSON body. Without this the handler sees an empty one.
    pub fn takes<T: JsonSchema>(mut self) -> Self {
        self.spec.request = Some(SchemaGenerator::subschema_for::<T>);
        self
    }

    /// Declares a body, and an answer, that may also be in MessagePack.
    pub fn takes_batch<T: JsonSchema>(mut self) -> Self {
        self.spec.speaks_message_pack = true;
        self.takes::<T>()
    }

    /// Declares a JSON body that may be as large as an import bundle.
    pub fn takes_bulk<T: JsonSchema>(mut self) -> Self {
        self.spec.body_bytes = limits::BUNDLE_BYTES;
        self.takes::<T>()
    }

    /// Declares the fields of `T` as query parameters.
    pub fn takes_query<T: JsonSchema>(mut self) -> Self {
        self.spec.query = Some(T::json_schema);
        self
    }

    /// Declares the status and the JSON body of a success. This only documents them; the handler must agree.
    pub fn gives<T: JsonSchema>(mut self, status: u16) -> Self {
        self.spec.status = status;
        self.spec.response = Some(SchemaGenerator::subschema_for::<T>);
        self
    }

    pub fn gives_nothing(mut self) -> Self {
        self.spec.status = 204;
        self
    }

    pub fn gives_raw(mut self, content_type: &'static str) -> Self {
        self.spec.content_type = content_type;
        self.gives::<String>(200)
    }
}

pub(crate) struct Table(matchit::Router<Vec<&'static Route>>);

impl Table {
    pub fn new(routes: &'static [Route]) -> Result<Self, matchit::InsertError> {
        let mut by_path = BTreeMap::<_, Vec<_>>::new();
        routes.iter().for_each(|route| by_path.entry(route.spec.path).or_default().push(route));
        let mut router = matchit::Router::new();
        by_path.into_iter().try_for_each(|(path, routes)| router.insert(path, routes))?;
        Ok(Self(router))
    }

    /// The route and its path parameters. The path is matched before it is decoded, so `%2F` does not split a segment.
    pub fn find(&self, method: &Method, path: &str) -> Result<(&'static Route, Vec<String>), Error> {
        // Clients of these protocols take the address as a base URL, and some end that with a slash.
        let path = path.strip_suffix('/').filter(|path| matches!(*path, "/a2a" | "/mcp")).unwrap_or(path);
        let found =
            self.0.at(path).map_err(|_| Error::not_found("there is no such route; /v1/openapi.json lists them"))?;
        let method = if method == Method::HEAD { &Method::GET } else { method };
        let route = found.value.iter().find(|route| route.spec.method == *method).ok_or_else(|| {
            let allowed: Vec<_> = found.value.iter().map(|route| route.spec.method.as_str()).collect();
            Error::new(Code::MethodNotAllowed, format!("this route takes {}", allowed.join(" or ")))
                .with(ALLOW, allowed.join(", "))
        })?;
        Ok((
            route,
            found.params.iter().map(|(_, value)| percent_decode_str(value).decode_utf8_lossy().into_owned()).collect(),
        ))
    }
}
