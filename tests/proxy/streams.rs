//! Answers that stream, and all the ways in which they stop.

use std::time::Duration;

use super::*;

const DONE: &str = "data: [DONE]\n\n";

#[tokio::test]
async fn each_chunk_goes_on_at_once_and_the_tokens_are_counted_unseen() {
    let (upstream, mut feeds) = Upstream::fed().await;
    let node = host_of(&upstream, json!({})).await;
    let ((mut answer, run), feed) = (node.api.open_stream().await, feeds.recv().await.unwrap());
    assert_eq!(upstream.last().json()["stream_options"], json!({"include_usage": true}));
    for text in ["one", "two"] {
        feed.send(frame(word(text))).await.unwrap();
        assert_eq!(answer.chunk().await.unwrap().unwrap(), frame(word(text)).unwrap());
    }
    feed.send(frame(json!({"choices": [], "usage": {"prompt_tokens": 3, "completion_tokens": 2}}))).await.unwrap();
    feed.send(Ok(DONE.into())).await.unwrap();
    assert_eq!(answer.chunk().await.unwrap().unwrap(), DONE);
    // SDKs leave at the last word, before the body has ended.
    drop(answer);
    let summary = node.api.ended(&run).await;
    assert_eq!((&summary["status"], &summary["metrics"]["tokens"]), (&json!("completed"), &json!(5)));
}

#[tokio::test]
async fn a_stream_that_stops_early_never_looks_complete() {
    let (upstream, mut feeds) = Upstream::fed().await;
    let node = host_of(&upstream, json!({"timeoutMs": 2_000})).await;
    let endings = [
        (vec![], "upstream_cut_short"),
        (vec![Err(std::io::Error::other("it dies"))], "upstream_cut_short"),
        (vec![Ok("data: {\"choices\": [\n\n".into()), Ok(DONE.into())], "invalid_agent_answer"),
        (vec![], "upstream_timeout"),
        (vec![frame(json!({"error": {"message": "no"}}))], "agent_failed"),
    ];
    for (rest, code) in endings {
        let ((mut answer, run), feed) = (node.api.open_stream().await, feeds.recv().await.unwrap());
        feed.send(frame(word("one"))).await.unwrap();
        answer.chunk().await.unwrap().unwrap();
        for chunk in rest {
            feed.send(chunk).await.unwrap();
        }
        let _hangs = (code == "upstream_timeout").then_some(feed);
        // A failure that the agent reports itself is a whole answer.
        assert_eq!(answer.bytes().await.is_ok(), code == "agent_failed", "{code}");
        assert_eq!(node.api.ended(&run).await["error"]["code"], code);
    }
}

#[tokio::test]
async fn an_agent_that_gives_no_answer_is_a_502_or_a_504() {
    let (node, silent) = (Node::start(&[]).await, std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let cases = [
        (OLD, free_port(), 502, "upstream_unavailable"),
        (NEW, silent.local_addr().unwrap().port(), 504, "upstream_timeout"),
    ];
    for (version, port, status, code) in cases {
        let endpoint = if status == 504 { json!({"timeoutMs": 100}) } else { json!({}) };
        node.api.proxy_to(version, Some(100), &format!("http://127.0.0.1:{port}"), endpoint).await;
        let answer = node.api.post(CHAT, hello()).await;
        assert_eq!((answer.status, &answer.body["error"]["code"]), (status, &json!(code)));
        assert_eq!(node.api.ended(answer.run_id()).await["error"]["code"], code);
    }
}

#[tokio::test]
async fn a_slow_reader_slows_its_agent_and_a_hang_up_closes_it() {
    let (upstream, mut feeds) = Upstream::fed().await;
    let node = host_of(&upstream, json!({})).await;
    let ((answer, run), feed) = (node.api.open_stream().await, feeds.recv().await.unwrap());
    // One frame that never ends, of which the sockets between can hold only some megabytes.
    feed.send(Ok("data: {\"text\": \"".into())).await.unwrap();
    let mut megabytes = 0;
    while feed.send_timeout(Ok(vec![b'a'; 1 << 20].into()), Duration::from_secs(1)).await.is_ok() {
        megabytes += 1;
        assert!(megabytes < 100, "the proxy reads what its caller does not");
    }
    drop(answer);
    tokio::time::timeout(PATIENCE, feed.closed()).await.unwrap();
    assert_eq!(node.api.ended(&run).await["status"], "cancelled");
}

#[tokio::test]
async fn a_node_that_is_told_to_stop_lets_its_streams_finish_for_a_time() {
    let (upstream, mut feeds) = Upstream::fed().await;
    let mut node = Node::start(&["--drain-time", "4s"]).await;
    node.api.proxy_to(OLD, Some(100), &upstream.url, json!({})).await;
    let ((quick, finished), feed) = (node.api.open_stream().await, feeds.recv().await.unwrap());
    let (endless, cut) = node.api.open_stream().await;
    node.signal("TERM");
    node.logged("stopping").await;
    feed.send(Ok(DONE.into())).await.unwrap();
    drop(feed);
    assert_eq!(quick.text().await.unwrap(), DONE);
    assert!(endless.text().await.is_err() && node.exit().await.success());
    node.up().await;
    assert_eq!(node.api.ended(&finished).await["status"], "completed");
    assert_eq!(node.api.ended(&cut).await["error"]["code"], "node_stopped");
}
