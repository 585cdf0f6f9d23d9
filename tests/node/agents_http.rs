//! HTTP as real agents and callers speak it.

use std::{
    io::Write,
    time::{Duration, SystemTime},
};

use flate2::{
    Compression,
    write::{DeflateEncoder, GzEncoder, ZlibEncoder},
};

use crate::support::*;

const SAID: &str = r#"{"name":"Zoë"}"#;

macro_rules! packed {
    ($encoder:ident, $bytes:expr) => {{
        let mut encoder = $encoder::new(Vec::new(), Compression::fast());
        encoder.write_all($bytes.as_ref()).unwrap();
        encoder.finish().unwrap()
    }};
}

async fn invoke_new(api: &Api, agent: &str, wire: &Wire) -> Value {
    api.deploy(agent, "1.0.0", 100, Some(&wire.url)).await;
    api.invoke(agent, json!({})).await
}

async fn retries(api: &Api, invoked: &Value) -> usize {
    of_type(&api.events(&text(&invoked["runId"])).await, "node.retried").len()
}

#[tokio::test]
async fn no_attempt_comes_before_retry_after_and_too_long_a_wait_fails_at_once() {
    let node = Node::start(&[]).await;
    // The agent's clock is an hour behind.
    let [then, later] =
        [0, 2].map(|ahead| httpdate::fmt_http_date(SystemTime::now() - Duration::from_secs(3_600 - ahead)));
    let heads = ["429 Slow down\nretry-after: 2".to_owned(), format!("503 Busy\ndate: {then}\nretry-after: {later}")];
    for (number, head) in heads.into_iter().enumerate() {
        let agent = Wire::answering(move |asked| http(if asked.earlier == 0 { &head } else { "200 OK" }, "1")).await;
        assert_eq!(invoke_new(&node.api, &format!("agent-{number}"), &agent).await["status"], "completed");
        let [first, second] = &agent.asked()[..] else { panic!("{:?}", agent.asked()) };
        assert!(second.at - first.at >= Duration::from_secs(2), "{:?}", second.at - first.at);
    }

    let closed = Wire::answering(|_| http("429 Slow down\nretry-after: 3600", "")).await;
    let message = text(&invoke_new(&node.api, "closed", &closed).await["error"]["message"]);
    assert_contains(&message, &["429", "asks for 3600 s", "only 300 s"]);
    let busy = Wire::answering(|_| http("429 Slow down\nretry-after: 100", "")).await;
    node.api.deploy("busy", "1.0.0", 100, Some(&busy.url)).await;
    node.api
        .put_workflow("ask", json!({"nodes": [{"id": "n", "typeId": "core.identity", "agent": {"agentId": "busy"}}]}))
        .await;
    let start = json!({"workflowId": "ask", "configurable": {"runTimeoutMs": 90_000}});
    let run = text(&node.api.post("/v1/runs", start).await.expect(201)["runId"]);
    assert_contains(&text(&node.api.reaches(&run, "failed").await["error"]["message"]), &["asks for 100 s"]);
    assert_eq!((closed.asked().len(), busy.asked().len()), (1, 1));
}

#[tokio::test]
async fn a_409_to_a_repeated_key_is_waited_out_and_to_a_new_key_is_a_refusal() {
    let node = Node::start(&[]).await;
    let status = |earlier| match earlier {
        0 => "504 Gateway Timeout",
        1..5 => "409 Conflict",
        _ => "200 OK",
    };
    let working = Wire::answering(move |asked| http(status(asked.earlier), "1")).await;
    let invoked = invoke_new(&node.api, "working", &working).await;
    assert_eq!((&invoked["output"], working.asked().len(), retries(&node.api, &invoked).await), (&json!(1), 6, 1));

    let refusing = Wire::answering(|_| http("409 Conflict", "")).await;
    assert_eq!(invoke_new(&node.api, "refusing", &refusing).await["error"]["code"], "agent_refused");
    assert_eq!(refusing.asked().len(), 1);
}

#[tokio::test]
async fn a_kept_connection_that_closes_costs_no_attempt_and_a_new_one_does() {
    let node = Node::start(&[]).await;
    let agent = Wire::answering(|asked| if asked.on_connection == 0 { http("200 OK", "1") } else { Vec::new() }).await;
    node.api.deploy("closing", "1.0.0", 100, Some(&agent.url)).await;
    for bytes in [10, 100_000] {
        until("a kept connection has been closed", async || {
            let invoked = node.api.invoke("closing", json!("x".repeat(bytes))).await;
            assert_eq!((&invoked["output"], retries(&node.api, &invoked).await), (&json!(1), 0));
            agent.asked().iter().any(|asked| asked.on_connection == 1 && asked.body.len() > bytes).then_some(())
        })
        .await;
    }

    let broken = Wire::answering(|_| Vec::new()).await;
    assert_eq!(invoke_new(&node.api, "broken", &broken).await["error"]["code"], "upstream_unavailable");
    assert_eq!(broken.asked().len(), 3);
}

#[tokio::test]
async fn an_answer_is_read_however_it_is_packed_or_spelled() {
    let node = Node::start(&[]).await;
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let answers = [
        http("200 OK\ncontent-encoding: GZIP", packed!(GzEncoder, SAID)),
        http("200 OK\ncontent-encoding: deflate", packed!(ZlibEncoder, SAID)),
        http("200 OK\ncontent-encoding: deflate", packed!(DeflateEncoder, SAID)),
        http("200 OK\ncontent-type: application/json; charset=\"ISO-8859-1\"", b"{\"name\":\"Zo\xeb\"}"),
        http("200 OK\ncontent-type: text/html; charset=iso-8859-1\ncontent-encoding: utf-8", SAID),
        http("200 OK", utf16(&format!("\u{feff}{SAID}"))),
        http("200 OK", utf16(SAID)),
        http("200 OK\nx-folded: a\n b\nx-spaced : c\nno header at all", format!("\u{feff}{SAID}\r\n")),
        [b"HTTP/1.1 103 Early Hints\r\n\r\n", &*http("201 Created", SAID)].concat(),
    ];
    for (number, answer) in answers.into_iter().enumerate() {
        let agent = Wire::answering(move |_| answer.clone()).await;
        let invoked = invoke_new(&node.api, &format!("agent-{number}"), &agent).await;
        assert_eq!(invoked["output"], json!({"name": "Zoë"}), "{number}: {invoked}");
    }
}

#[tokio::test]
async fn an_answer_that_cannot_be_used_says_what_to_do() {
    let node = Node::start(&[]).await;
    let cases = [
        (http("200 OK\ncontent-type: text/event-stream", "data: 1\n\n"), &["stream of events", "/proxy"][..]),
        (http("200 OK\ncontent-encoding: br", "?"), &["Content-Encoding is br"]),
        (http("200 OK\ncontent-encoding: gzip", "{}"), &["not what its Content-Encoding says"]),
        (http("200 OK\ncontent-encoding: gzip", packed!(GzEncoder, " ".repeat(5 << 20))), &["at most 4194304"]),
        (
            http("308 Moved\nlocation: /run/?token=secret", ""),
            &["308", "/run/; Pinion follows no redirect", "endpoint"],
        ),
    ];
    for (number, (answer, parts)) in cases.into_iter().enumerate() {
        let agent = Wire::answering(move |_| answer.clone()).await;
        assert_contains(
            &text(&invoke_new(&node.api, &format!("agent-{number}"), &agent).await["error"]["message"]),
            parts,
        );
    }
}

#[tokio::test]
async fn a_request_may_be_compressed_within_the_usual_limit() {
    let (node, agent) = (Node::start(&[]).await, Agent::echo().await);
    node.api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    let body = format!(r#"{{"agent": "support", "input": {SAID}}}"#);
    for (encoding, body, status, part) in [
        ("gzip", packed!(GzEncoder, body), 200, SAID),
        ("gzip", packed!(GzEncoder, " ".repeat(5 << 20)), 413, "4194304"),
        ("gzip", body.clone().into(), 400, "not what its Content-Encoding says"),
        ("zstd", body.into(), 400, "Content-Encoding is zstd"),
    ] {
        let request = node.api.request("POST", "/host/pinion/invoke").header("content-encoding", encoding);
        let answer = request.body(body).send().await.unwrap();
        assert_eq!(answer.status(), status);
        assert_contains(&answer.text().await.unwrap(), &[part]);
    }
}
