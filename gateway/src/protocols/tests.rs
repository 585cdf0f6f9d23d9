use std::io::Write;

use bytes::Bytes;
use flate2::{Compression, write::GzEncoder};
use hyper::HeaderMap;
use pinion_actors::Trouble;
use serde_json::{Value, json};

use super::{ApiCall, CallKind::*, Path, Reading, rewrite};

fn call(line: &str, body: &str) -> ApiCall {
    let (method, path) = line.split_once(' ').unwrap();
    ApiCall::recognise(&method.parse().unwrap(), &Path::of(path), &HeaderMap::new(), body.as_bytes())
}

#[test]
fn calls_are_known_by_path_or_by_body() {
    let rpc = |method: &str, params: Value| json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
    let cases = [
        ("POST /v1/chat/completions", json!({}), "openai-chat", Run, None),
        ("POST /deployments/x//chat/%63ompletions/", json!({}), "openai-chat", Run, None),
        ("POST /responses", json!({"previous_response_id": "r1"}), "openai-responses", Run, Some("r1")),
        ("POST /responses", json!({"conversation": {"id": "c"}}), "openai-responses", Run, Some("c")),
        ("POST /v1/responses/r1/cancel", json!({}), "openai-responses", InSession, Some("r1")),
        ("POST /v1/messages", json!({}), "anthropic-messages", Run, None),
        ("POST /v1/messages/count_tokens", json!({}), "anthropic-messages", Other, None),
        ("POST /threads", json!({"thread_id": "t"}), "langgraph", Opens, Some("t")),
        ("POST /threads/search", json!({}), "langgraph", Other, None),
        ("POST /threads/t/runs/stream", json!({}), "langgraph", Run, Some("t")),
        ("POST /threads/t/history", json!({}), "langgraph", InSession, Some("t")),
        ("POST /run_sse", json!({"app_name": "a", "userId": "u", "session_id": "s"}), "google-adk", Run, Some("a/u/s")),
        ("GET /apps/a/users/u/sessions/s", json!({}), "google-adk", InSession, Some("a/u/s")),
        ("POST /agent", json!({"threadId": "t", "runId": "r"}), "ag-ui", Run, Some("t")),
        ("POST /", rpc("SendMessage", json!({"message": {"contextId": "c"}})), "a2a", Run, Some("c")),
        ("POST /", rpc("tasks/cancel", json!({"id": "t"})), "a2a", InSession, Some("t")),
        ("POST /v1/tasks/t:cancel", json!({}), "a2a", InSession, Some("t")),
        ("POST /mcp", rpc("initialize", json!({})), "mcp", Opens, None),
        ("POST /mcp", json!([rpc("ping", json!({})), rpc("tools/call", json!({}))]), "mcp", Run, None),
        ("POST /run", json!({"session_id": "s"}), "unknown", Run, None),
        ("POST /conversations/7/messages", json!({}), "unknown", Run, None),
        ("GET /models", json!({}), "unknown", Other, None),
    ];
    for (line, body, protocol, kind, session) in cases {
        let call = call(line, &body.to_string());
        assert_eq!(
            (call.protocol.name, call.kind, call.session.as_deref()),
            (protocol, kind, session),
            "{line} {body}"
        );
    }
    let hidden = r#"{"messages": [{"user": "no"}], "metadata.user_id": "no", "metadata": {"user_\u0069d": "al\"ice"}}"#;
    assert_eq!(call("POST /v1/messages", hidden).user.as_deref(), Some("al\"ice"));
}

#[derive(Debug, PartialEq)]
struct Read {
    trouble: Option<Trouble>,
    tokens: Option<(u64, u64)>,
    ids: Vec<String>,
}

fn seen(trouble: Option<Trouble>, tokens: Option<(u64, u64)>, ids: &[&str]) -> Read {
    Read { trouble, tokens, ids: ids.iter().map(ToString::to_string).collect() }
}

/// Checks that no size of chunk, line ending or compression matters. Returns what was read, and what went out.
fn read(call: &ApiCall, text: &str, drops_usage: bool) -> (Read, String) {
    let once = |text: &str, size: usize, is_zipped: bool| {
        let kind = if text.starts_with(['{', '[']) { "application/json" } else { "text/event-stream; charset=utf-8" };
        let mut headers = HeaderMap::from_iter([(hyper::header::CONTENT_TYPE, kind.parse().unwrap())]);
        let mut sent = text.as_bytes().to_vec();
        if is_zipped {
            let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
            encoder.write_all(&sent).unwrap();
            sent = encoder.finish().unwrap();
            headers.insert("content-encoding", "gzip".parse().unwrap());
        }
        let (mut reading, mut out) = (Reading::new(call, true, &headers, drops_usage, None), Vec::new());
        for mut chunk in sent.chunks(size).map(Bytes::copy_from_slice) {
            while !chunk.is_empty() {
                out.extend(reading.take(&mut chunk));
            }
        }
        out.extend(reading.finish());
        if !drops_usage {
            assert_eq!(out, sent);
            out = text.into();
        }
        let tokens = reading.usage(None).map(|usage| (usage.input_tokens, usage.output_tokens));
        (Read { trouble: reading.trouble(), tokens, ids: reading.ids().to_vec() }, String::from_utf8(out).unwrap())
    };
    let whole = once(text, usize::MAX, false);
    for (size, is_zipped) in [1, 2, 3, 7, 64].into_iter().flat_map(|size| [(size, false), (size, true)]) {
        assert_eq!(once(text, size, is_zipped), whole, "in chunks of {size}");
        for ending in ["\r\n", "\r"] {
            assert_eq!(once(&text.replace('\n', ending), size, is_zipped).0, whole.0, "{ending:?} in chunks of {size}");
        }
    }
    whole
}

fn events(frames: &[Value]) -> String {
    frames.iter().map(|frame| format!("data: {frame}\n\n")).collect()
}

#[test]
fn each_protocols_end_failure_tokens_and_ids_are_read() {
    use Trouble::*;
    let rpc = |method: &str| call("POST /", &json!({"jsonrpc": "2.0", "method": method}).to_string());
    let (chat, responses) = (call("POST /chat/completions", ""), call("POST /responses", ""));
    let (messages, graph) = (call("POST /messages", ""), call("POST /threads/t/runs/stream", ""));
    let (adk, ag_ui) = (call("POST /run_sse", r#"{"appName": "a"}"#), call("POST /", r#"{"threadId": 1, "runId": 1}"#));
    let (a2a, mcp, threads) = (rpc("message/stream"), rpc("tools/call"), call("POST /threads", ""));
    let word = json!({"choices": [{"delta": {"content": "\"error\": \\ data: [DONE] é"}, "finish_reason": null}], "error": null});
    let long = json!({"choices": [{"message": {"content": "x".repeat(9_000)}}], "usage": {"prompt_tokens": 3, "completion_tokens": 4}});
    let counted = |more: u64, partial| json!({"partial": partial, "usageMetadata": {"promptTokenCount": 5, "candidatesTokenCount": more}});
    let task = |state: &str| json!({"id": 1, "result": {"id": "t", "contextId": "c", "status": {"state": state}}});
    let started = json!({"type": "message_start", "message": {"usage": {"input_tokens": 2, "cache_read_input_tokens": 8, "output_tokens": 1}}});
    let delta = |count: u64| json!({"type": "message_delta", "usage": {"output_tokens": count}});
    let done = json!({"type": "response.completed", "response": {"id": "r", "usage": {"input_tokens": 1, "output_tokens": 2}}});
    let cases = [
        (&chat, format!("\u{feff}: hello\n\ndata: {word}\n\ndata:[DONE]"), seen(None, None, &[])),
        (&chat, "data: {\"choices\":\ndata: [{\"finish_reason\": \"stop\"}]}\n\n".to_owned(), seen(None, None, &[])),
        (&chat, format!("data: {word}\n\n"), seen(Some(Cut), None, &[])),
        (&chat, events(&[word, json!({"error": {"message": "no"}})]), seen(Some(Reported), None, &[])),
        (&chat, "data: {not json}\n\ndata: [DONE]\n\n".to_owned(), seen(Some(BrokenFrame), None, &[])),
        (&chat, long.to_string(), seen(None, Some((3, 4)), &[])),
        (&chat, r#"{"choices": [{"#.to_owned(), seen(Some(BrokenFrame), None, &[])),
        (&responses, events(&[done]), seen(None, Some((1, 2)), &["r"])),
        (&responses, events(&[json!({"type": "response.failed"})]), seen(Some(Reported), None, &[])),
        (&responses, json!({"id": "r", "error": null, "output": [{"id": "m"}]}).to_string(), seen(None, None, &["r"])),
        (
            &messages,
            events(&[started, delta(5), delta(9), json!({"type": "message_stop"})]),
            seen(None, Some((10, 9)), &[]),
        ),
        (&messages, "event: error\ndata: {}\n\n".to_owned(), seen(Some(Reported), None, &[])),
        (&graph, events(&[json!({"error": "a user's own field", "thread_id": "x"})]), seen(None, None, &[])),
        (&graph, "event: error\ndata: {}\n\n".to_owned(), seen(Some(Reported), None, &[])),
        (&threads, json!({"thread_id": "t"}).to_string(), seen(None, None, &["t"])),
        (&adk, events(&[counted(1, true), counted(2, false), counted(3, false)]), seen(None, Some((10, 5)), &[])),
        (&adk, json!([counted(2, false), counted(3, false)]).to_string(), seen(None, Some((10, 5)), &[])),
        (&adk, events(&[json!({"error": "no"})]), seen(Some(Reported), None, &[])),
        (&ag_ui, events(&[json!({"type": "RUN_FINISHED"})]), seen(None, None, &[])),
        (&ag_ui, events(&[json!({"type": "RUN_STARTED"})]), seen(Some(Cut), None, &[])),
        (&ag_ui, events(&[json!({"type": "another-api"})]), seen(None, None, &[])),
        (&messages, ": nothing\n\n".to_owned(), seen(Some(Cut), None, &[])),
        (&responses, "event: response.completed\n".to_owned(), seen(Some(Cut), None, &[])),
        (&graph, "event: messages\ndata: [{\"content\": \"hal".to_owned(), seen(Some(BrokenFrame), None, &[])),
        (&ag_ui, events(&[json!({"type": "RUN_ERROR"})]), seen(Some(Reported), None, &[])),
        (&a2a, events(&[task("working"), task("input-required")]), seen(None, None, &["t", "c"])),
        (&a2a, events(&[task("working")]), seen(Some(Cut), None, &["t", "c"])),
        (&a2a, task("TASK_STATE_REJECTED").to_string(), seen(Some(Reported), None, &["t", "c"])),
        (
            &mcp,
            events(&[json!({"method": "progress"}), json!({"result": {"error": 1, "isError": false}})]),
            seen(None, None, &[]),
        ),
        (&mcp, events(&[json!({"result": {"isError": true}})]), seen(Some(Reported), None, &[])),
        (&mcp, json!({"error": {"code": -1}}).to_string(), seen(Some(Reported), None, &[])),
    ];
    for (call, text, expected) in cases {
        let mut found = read(call, &text, false).0;
        found.ids.sort_by(|one, other| other.cmp(one));
        assert_eq!(found, expected, "{}: {text:.200}", call.protocol.name);
    }
}

#[test]
fn only_the_frame_of_token_counts_is_taken_out() {
    let usage = json!({"prompt_tokens": 3, "completion_tokens": 4});
    let before = events(&[
        json!({"choices": [], "prompt_filter_results": []}),
        json!({"a": "x".repeat(9_000), "choices": [{"finish_reason": "stop"}], "usage": usage}),
    ]);
    let counts = events(&[json!({"choices": [], "usage": usage})]);
    let (found, out) = read(&call("POST /chat/completions", ""), &format!("{before}{counts}data: [DONE]\n\n"), true);
    assert_eq!((found, out), (seen(None, Some((3, 4)), &[]), format!("{before}data: [DONE]\n\n")));
}

fn rewritten(path: &str, mut endpoint: Value, body: &str) -> Result<(String, bool), String> {
    endpoint["url"] = json!("http://agent");
    let (call, endpoint) = (call(&format!("POST {path}"), body), serde_json::from_value(endpoint).unwrap());
    let made = rewrite(&call, &endpoint, body.to_owned().into()).map_err(|error| error.message)?;
    Ok((String::from_utf8(made.body.into()).unwrap(), made.added_usage))
}

#[test]
fn a_body_is_changed_only_where_the_version_says() {
    let set = json!({"set": {"model": "b", "top_p": null, "deep": {"x": 1}}});
    let body = r#"{"seed":123456789012345678901,"model":"a","top_p":1,"deep":{"y":"\ud83d"},"model":"c"}"#;
    let expected = r#"{"seed":123456789012345678901,"model":"b","deep":{"y":"\ud83d","x":1}}"#;
    assert_eq!(rewritten("/chat/completions", set.clone(), body), Ok((expected.to_owned(), false)));
    for bad in ["[]", "{} {}", "", "model=a", r#"{"\ud83d":1,"model":"a"}"#] {
        assert!(rewritten("/chat/completions", set.clone(), bad).unwrap_err().contains("one JSON object"), "{bad}");
    }

    let prompted = |path, body: Value| {
        serde_json::from_str::<Value>(&rewritten(path, json!({"systemPrompt": "new"}), &body.to_string()).unwrap().0)
            .unwrap()
    };
    let said = |role: &str, content: &str| json!({"role": role, "content": content});
    let (old, user, later) = (said("system", "old"), said("user", "hi"), said("system", "a summary"));
    let new = said("system", "new");
    assert_eq!(
        prompted("/chat/completions", json!({"messages": [old, old, user, later]})),
        json!({"messages": [new, user, later]})
    );
    assert_eq!(prompted("/chat/completions", json!({"messages": [user]})), json!({"messages": [new, user]}));
    assert_eq!(prompted("/responses", json!({"input": [old, user]})), json!({"input": [user], "instructions": "new"}));
    assert_eq!(prompted("/messages", json!({"system": [{"text": "old"}]})), json!({"system": "new"}));

    let asked = r#"{ "stream": true, "stream_options": {"include_usage": true} }"#;
    assert_eq!(rewritten("/chat/completions", json!({}), asked), Ok((asked.to_owned(), false)));
    let plain = r#"{"stream":true}"#;
    assert_eq!(rewritten("/chat/completions", json!({"usage": false}), plain), Ok((plain.to_owned(), false)));
    let added = r#"{"stream":true,"stream_options":{"include_usage":true}}"#;
    assert_eq!(rewritten("/chat/completions", json!({}), plain), Ok((added.to_owned(), true)));
}

#[test]
fn an_answer_that_is_no_stream_or_cannot_be_decoded_fails() {
    let asked = call("POST /chat/completions", r#"{"stream": true}"#);
    for (name, value, trouble) in
        [("content-type", "text/html", Trouble::Cut), ("content-encoding", "gzip", Trouble::BrokenFrame)]
    {
        let mut reading = Reading::new(
            &asked,
            true,
            &HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]),
            false,
            None,
        );
        reading.take(&mut Bytes::from_static(b"<html>Sign in to go on</html>"));
        reading.finish();
        assert_eq!(reading.trouble(), Some(trouble));
    }
}

#[test]
fn a_grader_sees_the_messages_and_the_text_and_nothing_of_the_version() {
    let said = json!([{"role": "user", "content": "Hi"}]);
    let part = |text: &str| json!({"parts": [{"text": text}]});
    let delta = |text: &str| json!({"model": "m2", "choices": [{"delta": {"content": text}}]});
    let rpc = |method: &str, params: Value| json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
    let history = json!([{"role": "user", "content": "Hi", "id": "m2-1", "model": "m2"}]);
    let cases = [
        (
            "POST /chat/completions",
            json!({"messages": history}),
            events(&[delta("Hel"), delta("lo")]) + "data: [DONE]\n\n",
        ),
        (
            "POST /responses",
            json!({"model": "m2", "input": said}),
            json!({"model": "m2", "output": [{"id": "m2-1", "content": [{"text": "Hello"}]}]}).to_string(),
        ),
        (
            "POST /v1/messages",
            json!({"system": "m2", "messages": said}),
            json!({"content": [{"text": "Hello"}]}).to_string(),
        ),
        (
            "POST /threads/t/runs/wait",
            json!({"input": said}),
            json!({"messages": [{"content": "Hi"}, {"content": "Hello", "id": "m2-1"}]}).to_string(),
        ),
        (
            "POST /mcp",
            rpc("tools/call", json!({"arguments": said})),
            json!({"result": {"content": [{"text": "Hello"}]}}).to_string(),
        ),
        (
            "POST /",
            rpc("SendMessage", json!({"message": {"parts": said}})),
            json!({"result": {"task": {"id": "m2-1", "artifacts": [part("Hello")]}}}).to_string(),
        ),
        (
            "POST /agent",
            json!({"threadId": "t", "runId": "r", "messages": said}),
            events(&[json!({"delta": "Hel"}), json!({"delta": "lo"})]).replace('\n', "\r\n"),
        ),
    ];
    for (line, request, answer) in cases {
        let (request, is_stream) = (request.to_string(), answer.starts_with("data:"));
        let seen = super::transcript(call(line, &request).protocol, request.into(), answer.into(), is_stream);
        assert_eq!((seen.input.into_value(), seen.output.into_value()), (said.clone(), json!("Hello")), "{line}");
    }
}
