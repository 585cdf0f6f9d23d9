use std::collections::HashMap;

use super::{Agent, Node, Value, items, text, until};

#[derive(Debug, Clone)]
pub struct Span {
    pub service: String,
    pub name: String,
    pub trace: String,
    pub id: String,
    pub parent: String,
    pub attributes: HashMap<String, String>,
}

/// A receiver of OTLP over HTTP, in JSON.
pub struct Collector(pub Agent);

fn attributes(holder: &Value) -> HashMap<String, String> {
    let plain = |value: &Value| value.as_str().map_or(value.to_string(), str::to_owned);
    let pair = |each: &Value| (text(&each["key"]), plain(each["value"].as_object().unwrap().values().next().unwrap()));
    items(&holder["attributes"]).iter().map(pair).collect()
}

impl Collector {
    pub async fn start() -> Self {
        Self(Agent::answering(|_, _| (200, "{}".to_owned())).await)
    }

    /// Starts a node that exports here, with `name` as its service and its host id.
    pub async fn host(&self, name: &str, variables: &[(&'static str, &str)]) -> Node {
        let mut node = Node::new(&["--host-id", name]);
        let ours = [
            ("OTEL_EXPORTER_OTLP_ENDPOINT", self.0.url.as_str()),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json"),
            ("OTEL_BSP_SCHEDULE_DELAY", "20"),
            ("OTEL_SERVICE_NAME", name),
        ];
        node.variables.extend(ours.iter().chain(variables).map(|(name, value)| (*name, (*value).to_owned())));
        node.up().await;
        node
    }

    pub fn spans(&self) -> Vec<Span> {
        let mut spans = Vec::new();
        for resource in self.0.calls().iter().flat_map(|call| items(&call.body["resourceSpans"])) {
            for span in items(&resource["scopeSpans"]).iter().flat_map(|scope| items(&scope["spans"])) {
                let [name, trace, id, parent] =
                    ["name", "traceId", "spanId", "parentSpanId"].map(|key| text(&span[key]));
                let service = attributes(&resource["resource"])["service.name"].clone();
                spans.push(Span { service, name, trace, id, parent, attributes: attributes(&span) });
            }
        }
        spans
    }

    /// Waits until the span `id` and all above it have come, up to the one whose parent is `top`. The highest is first.
    pub async fn path(&self, top: &str, id: &str) -> Vec<Span> {
        until("every span on the path has come", async || {
            let (spans, mut path, mut id) = (self.spans(), Vec::new(), id.to_owned());
            while id != top {
                let span = spans.iter().find(|span| span.id == id)?;
                id = span.parent.clone();
                path.insert(0, span.clone());
            }
            Some(path)
        })
        .await
    }
}
