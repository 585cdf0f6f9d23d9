//! The arguments that a tool wants repeated as `Mcp-Param-*` headers, which it marks with `x-mcp-header`. rmcp would make
//! those, but never sees the arguments.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use data_encoding::BASE64;
use hyper::{
    HeaderMap,
    header::{HeaderName, HeaderValue},
};
use pinion_actors::Cache;
use pinion_schemas::{
    Tenant,
    json::{Json, Kind},
    limits,
};

const FRESH: Duration = Duration::from_secs(60);
const CACHE_BYTES: usize = 4 << 20;
const MOST_HEADERS: usize = 64;
const ENCODED: (&str, &str) = ("=?base64?", "?=");

/// Each header, and the path to its argument.
#[derive(Default)]
pub(super) struct Mirrored(Vec<(HeaderName, Vec<String>)>);

impl Mirrored {
    pub fn of(input_schema: &Json) -> Self {
        let mut found = Self::default();
        found.add(input_schema, &mut Vec::new());
        found
    }

    fn add(&mut self, schema: &Json, path: &mut Vec<String>) {
        schema.field("properties").for_each_child(|name, property| {
            path.push(name.to_owned());
            let header =
                property.field("x-mcp-header").as_str().and_then(|name| format!("mcp-param-{name}").parse().ok());
            self.0.extend(header.filter(|_| self.0.len() < MOST_HEADERS).map(|header| (header, path.clone())));
            if path.len() < limits::JSON_DEPTH {
                self.add(&property, path);
            }
            path.pop();
        });
    }

    pub fn headers(&self, arguments: &Json) -> HeaderMap {
        let value_at = |path: &[String]| {
            let argument = path.iter().try_fold(arguments.clone(), |parent, name| parent.get(name))?;
            match argument.kind() {
                Kind::String => header_value(&argument.as_str()?),
                Kind::Number | Kind::Boolean => header_value(&argument.to_string()),
                _ => None,
            }
        };
        self.0.iter().filter_map(|(header, path)| Some((header.clone(), value_at(path)?))).collect()
    }

    fn bytes(&self) -> usize {
        self.0.iter().flat_map(|(header, path)| path.iter().map(String::len).chain([header.as_str().len()])).sum()
    }
}

fn header_value(text: &str) -> Option<HeaderValue> {
    let is_plain = text.bytes().all(|byte| (b' '..=b'~').contains(&byte))
        && text.trim() == text
        && !(text.starts_with(ENCODED.0) && text.ends_with(ENCODED.1));
    let (start, end) = ENCODED;
    if is_plain { text.parse() } else { format!("{start}{}{end}", BASE64.encode(text.as_bytes())).parse() }.ok()
}

/// The tenant, the server's URL and the tool's name.
pub(super) type ToolKey = (Tenant, String, String);

/// Spares most calls a listing of their server's tools.
pub(super) struct KnownTools {
    /// The number in a key changes with time, and when a server finds headers wrong, so that older entries go unused.
    cache: Cache<(ToolKey, u64), Arc<Mirrored>>,
    since: Instant,
    mismatches: AtomicU64,
}

impl Default for KnownTools {
    fn default() -> Self {
        Self { cache: Cache::new(CACHE_BYTES), since: Instant::now(), mismatches: AtomicU64::new(0) }
    }
}

impl KnownTools {
    pub async fn get_or<E>(
        &self,
        tool: ToolKey,
        list: impl Future<Output = Result<Mirrored, E>>,
    ) -> Result<Arc<Mirrored>, E> {
        let key_bytes = tool.1.len() + tool.2.len() + 256;
        let key = (tool, self.since.elapsed().as_secs() / FRESH.as_secs() + self.mismatches.load(Relaxed));
        if let Some(known) = self.cache.get(&key) {
            return Ok(known);
        }
        let listed = Arc::new(list.await?);
        let Ok(known) =
            self.cache.get_or(key, || Ok::<_, Infallible>((Arc::clone(&listed), key_bytes + listed.bytes())));
        Ok(known)
    }

    pub fn forget(&self) {
        self.mismatches.fetch_add(1, Relaxed);
    }
}
