use super::*;
use crate::support::*;

pub struct Stream {
    response: reqwest::Response,
    unread: String,
}

impl Stream {
    pub async fn open(api: &Api, path: &str) -> Self {
        let response = api.request("GET", path).send().await.unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Self { response, unread: String::new() }
    }

    /// The next event, or nothing if the server ended the stream cleanly.
    pub async fn next(&mut self) -> reqwest::Result<Option<Value>> {
        loop {
            while let Some((frame, rest)) = self.unread.clone().split_once("\n\n") {
                self.unread = rest.to_owned();
                let field = |name| frame.lines().find_map(|line| line.strip_prefix(name));
                let Some(data) = field("data: ") else { continue };
                let event: Value = serde_json::from_str(data).unwrap();
                assert_eq!(
                    (field("id: "), field("event: ")),
                    (Some(&*event["sequence"].to_string()), event["type"].as_str())
                );
                return Ok(Some(event));
            }
            let Some(chunk) = self.response.chunk().await? else { return Ok(None) };
            self.unread.push_str(str::from_utf8(&chunk).unwrap());
        }
    }

    pub async fn rest(mut self) -> Vec<Value> {
        let mut events = Vec::new();
        while let Some(event) = self.next().await.unwrap() {
            events.push(event);
        }
        events
    }
}

async fn waiting_run(api: &Api) -> (String, String) {
    api.put_workflow("waits", graph(json!([noop("a"), gate("gate"), noop("z")]), json!(["a>gate", "gate>z"]))).await;
    let run = api.start("waits", json!({})).await;
    (format!("/v1/runs/{run}/events"), run)
}

#[tokio::test]
async fn a_second_subscription_after_a_disconnect_ends_properly() {
    let server = Node::start(&[]).await;
    let api = &server.api;
    let (path, run) = waiting_run(api).await;
    assert_eq!(Stream::open(api, &path).await.next().await.unwrap().unwrap()["type"], "run.started");
    let during = Stream::open(api, &path).await;
    api.resolve(&run, "gate", accept()).await.expect(200);
    let (during, after) = (during.rest().await, Stream::open(api, &path).await.rest().await);
    let updates = "run.started node.completed interrupt.requested node.suspended approval.received interrupt.resolved node.completed node.completed run.completed";
    assert_eq!((types(&during).join(" ").as_str(), &during), (updates, &after));

    let mode = async |mode| Stream::open(api, &format!("{path}?streamMode={mode}")).await.rest().await;
    assert_eq!(mode("messages,debug").await, api.events(&run).await);
    assert!(mode("messages").await.is_empty());
    let values = mode("values").await;
    assert!(
        values.len() == during.len() + 3
            && values.iter().all(|frame| frame["type"] == "state.snapshot" && frame["payload"]["runId"] == run)
    );
    assert_eq!(Stream::open(&api.with("last-event-id", "999"), &path).await.rest().await, [] as [Value; 0]);
    api.get(&format!("{path}?streamMode=values,debug")).await.refused(400, "unsupported_stream_mode", &[]);
    api.with("last-event-id", "x").get(&path).await.refused(400, "validation_error", &["Last-Event-ID"]);
}

#[tokio::test]
async fn a_stream_resumes_on_another_node_with_nothing_missing_or_repeated() {
    let mut cluster = Cluster::start(3, &[]).await;
    let (path, run) = waiting_run(&cluster.api(0)).await;
    let path = format!("{path}?streamMode=debug");
    let (mut first, mut seen) = (Stream::open(&cluster.api(1), &path).await, Vec::new());
    while seen.len() < 4 {
        seen.extend(first.next().await.unwrap());
    }
    cluster.nodes[1].stop().await;
    let end =
        until("the stream ends", async || Some(first.next().await).filter(|next| !matches!(next, Ok(Some(_))))).await;
    assert!(end.is_err(), "a stopping node must abort its streams");

    let second = Stream::open(&cluster.api(2).with("last-event-id", "3"), &path).await;
    cluster.api(0).resolve(&run, "gate", accept()).await.expect(200);
    seen.extend(second.rest().await);
    assert_eq!(seen, cluster.api(0).events(&run).await);
}

#[tokio::test]
async fn a_poll_waits_for_news_and_a_reader_that_reads_nothing_holds_up_no_run() {
    let server = Node::start(&[]).await;
    let api = &server.api;
    let big =
        |id| with(node(id, "identity", json!({})), "inputs", json!({"x": {"type": "variable", "variableName": "x"}}));
    api.put_workflow(
        "big",
        graph(json!([big("a"), big("b"), big("c"), gate("gate"), big("z")]), json!(["a>b", "b>c", "c>gate", "gate>z"])),
    )
    .await;
    let run = api.start("big", json!({"x": "x".repeat(3 << 20)})).await;
    let stalled = Stream::open(api, &format!("/v1/runs/{run}/events")).await;

    let poll = async |query: &str| api.get(&format!("/v1/runs/{run}/events/poll?{query}")).await.expect(200);
    assert_eq!(poll("lastSequence=9&timeout=1").await, json!({"events": [], "isComplete": false}));
    let (news, resolved) = tokio::join!(poll("lastSequence=9"), api.resolve(&run, "gate", accept()));
    assert_eq!(
        (&news["events"][0]["sequence"], &news["isComplete"], &resolved.body["status"]),
        (&json!(10), &json!(true), &json!("completed"))
    );
    drop(stalled);
}
