//! Finds out from a request which protocol it speaks, whether it is a run, and which session it names.

use std::{borrow::Cow, sync::LazyLock};

use hyper::{HeaderMap, Method};
use serde_json::Value;

use super::{
    json_scanner::{JsonScanner, Sink, Token},
    known::KNOWN,
    pattern::{Path, capture},
    table::{CallKind, Protocol},
};

const USER_FIELDS: [&str; 3] = ["user", "safety_identifier", "metadata.user_id"];
const MOST_FIELDS: usize = 64;

static UNKNOWN: Protocol = Protocol::UNKNOWN;

/// The fields of a request that mean something in any protocol, in order.
static WANTED: LazyLock<Vec<&str>> = LazyLock::new(|| {
    let groups = KNOWN
        .iter()
        .flat_map(|each| [each.marks, each.session_scope].concat().into_iter().chain([each.session_fields]));
    let common = ["jsonrpc", "method", "id", "model", "store", "stream"];
    let mut all: Vec<_> = groups.flatten().copied().chain(common).chain(USER_FIELDS).collect();
    all.sort_unstable();
    all
});

/// Each wanted field, with its value unless that is large.
#[derive(Default)]
struct Fields(Vec<(&'static str, Option<Value>)>);

impl Sink for Fields {
    fn value(&mut self, path: &str, token: Token<'_>) {
        if let Ok(index) = WANTED.binary_search(&path)
            && self.0.len() < MOST_FIELDS
        {
            let value = match token {
                Token::Quoted(raw) | Token::Bare(raw) => serde_json::from_slice(raw).ok(),
                Token::Cut(_) | Token::Large => None,
            };
            self.0.push((WANTED[index], value));
        }
    }
}

impl Fields {
    fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(each, _)| *each == name)
    }

    fn all<'a>(&'a self, name: &str) -> impl DoubleEndedIterator<Item = &'a Value> {
        self.0.iter().filter(move |(each, _)| *each == name).filter_map(|(_, value)| value.as_ref())
    }

    /// Of a repeated key, servers take the last.
    fn get(&self, name: &str) -> Option<&Value> {
        self.all(name).next_back()
    }

    fn first_text(&self, names: &[&str]) -> Option<String> {
        names.iter().find_map(|name| match self.get(name)? {
            Value::String(text) if !text.is_empty() => Some(text.clone()),
            Value::Number(number) => Some(number.to_string()),
            _ => None,
        })
    }
}

/// A request, as its protocol understands it.
#[derive(Clone)]
pub(crate) struct ApiCall {
    pub protocol: &'static Protocol,
    pub kind: CallKind,
    /// It is known by its whole path. A body or a prefix could make any call of a provider look like one of these.
    pub is_known_by_path: bool,
    /// The id of the state that it names in the agent.
    pub session: Option<String>,
    /// What stands before an id that the agent makes up, as before `session`.
    pub id_prefix: String,
    /// The ids in the answer can be named later.
    pub is_remembered: bool,
    pub user: Option<String>,
    pub model: Option<String>,
    pub is_stream: bool,
    pub rpc_id: Value,
}

struct RouteMatch<'a> {
    kind: CallKind,
    is_whole: bool,
    captured: Vec<&'a str>,
}

fn match_route<'a>(protocol: &Protocol, method: &Method, parts: &'a [Cow<'_, str>]) -> Option<RouteMatch<'a>> {
    let may_begin = |at: &usize| *at == 0 || protocol.has_any_prefix || parts[at - 1] == "v1";
    (0..parts.len()).filter(may_begin).find_map(|at| {
        protocol.routes.iter().find_map(|(pattern, kind)| {
            let captured = capture(pattern, method, &parts[at..])?;
            let is_whole =
                (at == 0 || (at == 1 && parts[0] == "v1")) && !captured.iter().any(|id| id.contains(['/', '\\']));
            Some(RouteMatch { kind: *kind, is_whole, captured })
        })
    })
}

/// A batch is a run if any of its calls is.
fn match_method(protocol: &Protocol, fields: &Fields) -> Option<CallKind> {
    let kind_of = |method: &str| {
        let is_it = |name: &str| name.strip_suffix('*').map_or(name == method, |start| method.starts_with(start));
        protocol.methods.iter().find(|(name, _)| is_it(name)).map(|(_, kind)| *kind)
    };
    let kinds = fields.all("method").filter(|_| fields.has("jsonrpc")).filter_map(|method| kind_of(method.as_str()?));
    kinds.min_by_key(|kind| *kind != CallKind::Run)
}

/// The protocol that the path alone points to.
pub(crate) fn has_known_path(method: &Method, path: &Path) -> Option<&'static Protocol> {
    KNOWN.into_iter().find(|protocol| match_route(protocol, method, &path.0).is_some())
}

/// Whether a body names state that an agent holds, in any protocol.
pub(crate) fn names_state(body: &[u8]) -> bool {
    let mut fields = Fields::default();
    JsonScanner::default().push(body, &mut fields);
    KNOWN.iter().any(|protocol| fields.first_text(protocol.session_fields).is_some())
}

impl ApiCall {
    /// `body` is empty if it is being streamed.
    pub fn recognise(method: &Method, path: &Path, headers: &HeaderMap, body: &[u8]) -> Self {
        let mut fields = Fields::default();
        JsonScanner::default().push(body, &mut fields);
        let (is_post, in_header) =
            (method == Method::POST, |protocol: &Protocol| headers.get(protocol.session_header?));
        let is_marked =
            |protocol: &Protocol| protocol.marks.iter().all(|group| group.iter().any(|name| fields.has(name)));
        let by_path = KNOWN.into_iter().find_map(|protocol| {
            let found = match_route(protocol, method, &path.0)?;
            (found.kind != CallKind::Run || is_marked(protocol)).then_some((protocol, found))
        });
        let by_content = || {
            let kind_in = |protocol: &Protocol| match match_method(protocol, &fields).filter(|_| is_post) {
                None if in_header(protocol).is_some() => Some(CallKind::InSession),
                None if is_post && protocol.routes.is_empty() && !protocol.marks.is_empty() && is_marked(protocol) => {
                    Some(CallKind::Run)
                }
                kind => kind,
            };
            let unknown = (&UNKNOWN, if is_post { CallKind::Run } else { CallKind::Other });
            let (protocol, kind) = KNOWN.into_iter().find_map(|each| Some((each, kind_in(each)?))).unwrap_or(unknown);
            (protocol, RouteMatch { kind, is_whole: false, captured: Vec::new() })
        };
        let (protocol, RouteMatch { kind, is_whole, captured }) = by_path.unwrap_or_else(by_content);

        let in_path = |index: usize| captured.get(index).map(|part| (*part).to_owned());
        let scope = protocol.session_scope.iter().enumerate();
        let id_prefix: String = scope
            .map(|(index, names)| in_path(index).or_else(|| fields.first_text(names)).unwrap_or_default() + "/")
            .collect();
        let session = in_path(protocol.session_scope.len())
            .or_else(|| in_header(protocol).map(|id| String::from_utf8_lossy(id.as_bytes()).into_owned()))
            .or_else(|| fields.first_text(protocol.session_fields));
        Self {
            protocol,
            kind,
            is_known_by_path: is_whole,
            session: session.map(|id| format!("{id_prefix}{id}")),
            id_prefix,
            is_remembered: fields.get("store") != Some(&Value::Bool(false)),
            user: fields.first_text(&USER_FIELDS),
            model: fields.first_text(&["model"]),
            is_stream: fields.get("stream") == Some(&Value::Bool(true)),
            rpc_id: fields.get("id").cloned().unwrap_or_default(),
        }
    }

    pub fn is_unknown(&self) -> bool {
        self.protocol.signs.is_empty()
    }

    /// Whether anything is to be learned from its answer.
    pub fn reads_answer(&self) -> bool {
        !self.is_unknown() && matches!(self.kind, CallKind::Run | CallKind::Opens)
    }
}
