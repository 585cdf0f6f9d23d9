//! What the proxy refuses, and what it keeps to itself.

use axum::body::Bytes;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::*;

/// The status of a request that is sent exactly as it is written.
async fn status_of(node: &Node, line: &str, headers: &str) -> u16 {
    let mut socket = TcpStream::connect(("127.0.0.1", node.port)).await.unwrap();
    let request = format!("{line} HTTP/1.1\r\nHost: pinion\r\nAuthorization: Bearer {KEY}\r\n{headers}\r\n");
    socket.write_all(request.as_bytes()).await.unwrap();
    let mut start = [0; 12];
    tokio::time::timeout(PATIENCE, socket.read_exact(&mut start)).await.unwrap().unwrap();
    str::from_utf8(&start[9..]).unwrap().parse().unwrap()
}

#[tokio::test]
async fn a_path_cannot_climb_and_a_body_has_a_limit() {
    let upstream = Upstream::named("old").await;
    let node = host_of(&upstream, json!({})).await;
    for path in ["/../admin", "/a/%2e%2e/%2E%2E/admin", "/..%2fadmin", "/%252e%252e/admin", "/..%5cadmin", "/..;/admin"]
    {
        assert_eq!(status_of(&node, &format!("GET {PROXY}{path}"), "").await, 400, "{path}");
    }
    assert_eq!(status_of(&node, &format!("POST {CHAT}"), "Content-Length: 33554433\r\n").await, 413);
    assert_eq!(
        status_of(&node, &format!("GET {PROXY}/live"), "Connection: upgrade\r\nUpgrade: websocket\r\n").await,
        501
    );
    assert_eq!(upstream.seen().len(), 0);

    let image = json!({"image": "a".repeat((32 << 20) - 12)});
    node.api.post(CHAT, image).await.expect(200);
    assert_eq!(upstream.last().bytes.len(), 32 << 20);
    // With no length and no known type, a body streams through.
    for (megabytes, status) in [(2, 200), (33, 413)] {
        let chunks =
            futures_util::stream::iter((0..megabytes).map(|_| std::io::Result::Ok(Bytes::from(vec![7; 1 << 20]))));
        let answer =
            node.api.request("POST", &format!("{PROXY}/audio")).body(reqwest::Body::wrap_stream(chunks)).send().await;
        // The refusal may close the connection before the client has read it.
        assert_eq!(answer.map_or(413, |answer| answer.status().as_u16()), status);
        assert_eq!(upstream.last().bytes.len(), 2 << 20);
    }
}

#[tokio::test]
async fn no_key_of_pinions_goes_on_and_errors_have_the_callers_shape() {
    let upstream = Upstream::named("old").await;
    let node = host_of(&upstream, json!({})).await;
    let (api, keyless) = (&node.api, node.api.with_key(""));
    let viewer = api.key_for("default", "vera", "viewer").await;
    let sent = async |api: Api| {
        api.post(CHAT, hello()).await.expect(200);
        ["authorization", "x-api-key", "api-key", "pinion-key"]
            .map(|name| upstream.last().header(name).unwrap_or("-").to_owned())
    };
    assert_eq!(sent(keyless.with("x-api-key", KEY).with("api-key", KEY)).await, ["-"; 4]);
    assert_eq!(sent(api.with("x-api-key", "other")).await, ["-"; 4]);
    let own = api.with_key("theirs").with("pinion-key", KEY);
    assert_eq!(sent(own.with("x-api-key", "also")).await, ["Bearer theirs", "also", "-", "-"]);
    assert_eq!(sent(viewer.with("pinion-key", KEY).with("x-api-key", KEY)).await, ["-"; 4]);
    api.post(&format!("{CHAT}?key={}", KEY.replace('-', "%2D")), hello()).await.expect(400);
    api.get(&format!("{PROXY}/{KEY}")).await.expect(400);

    assert_eq!(keyless.post(CHAT, hello()).await.expect(401)["error"]["type"], "unauthenticated");
    viewer.get(&format!("{PROXY}/models")).await.refused(403, "forbidden", &[]);
    let call = json!({"jsonrpc": "2.0", "id": 7, "method": "tools/call"});
    let unknown = api.post("/host/pinion/proxy/nobody/mcp", call).await.expect(404);
    assert_eq!((&unknown["id"], &unknown["error"]["code"]), (&json!(7), &json!(-32000)));
    api.deploy("plain", OLD, 100, Some(&upstream.url)).await;
    api.post("/host/pinion/proxy/plain/work", json!({})).await.refused(400, "validation_error", &["--proxy"]);
    assert_eq!(items(&api.get("/v1/runs?agentId=plain&workflowId=pinion-pin").await.body["runs"]).len(), 0);
    assert_eq!(upstream.seen().len(), 4);
}

#[tokio::test]
async fn a_stored_credential_is_lent_only_to_the_calls_that_the_version_allows() {
    let upstream = Upstream::named("old").await;
    let node = host_of(&upstream, json!({"credentialRef": "model", "path": "/ask", "set": {"model": "small"}})).await;
    let api = &node.api.with_key("theirs").with("pinion-key", KEY).with("x-http-method-override", "DELETE");
    let store = async |prefix: &str| {
        let credential = json!({"value": "sk-stored", "urlPrefix": prefix});
        node.api.send("PUT", "/host/pinion/credentials/model", credential).await.expect(204)
    };
    assert_contains(&api.post(CHAT, hello()).await.text, &["there is no credential"]);
    store("https://example.org").await;
    let outside = api.post(CHAT, hello()).await;
    assert_eq!((outside.status, outside.text.contains("sk-stored"), upstream.seen().len()), (502, false, 0));

    store(&upstream.url).await;
    let status = async |line: &str, body: &Value| {
        let (method, path) = line.split_once(' ').unwrap();
        api.send(method, &format!("{PROXY}{path}"), body).await.status
    };
    for line in ["POST /v1/chat/completions", "POST /ask", "GET /responses/r1", "POST /threads"] {
        assert_eq!(status(line, &hello()).await, 200, "{line}");
        let seen = upstream.last();
        assert_eq!(seen.headers.get_all("authorization").iter().collect::<Vec<_>>(), ["Bearer sk-stored"]);
        assert_eq!(seen.header("x-http-method-override"), None);
    }
    let disguise = json!({"jsonrpc": "2.0", "method": "tools/call", "threadId": "t", "runId": "r"});
    let others = [
        "GET /files",
        "POST /fine_tuning/jobs",
        "POST /admin/chat/completions",
        "GET /chat/completions",
        "DELETE /ask",
    ];
    for line in others.into_iter().chain(["POST /threads/search", "GET /responses/a%2Fb", "POST /ask?_method=DELETE"]) {
        assert_eq!(status(line, &disguise).await, 403, "{line}");
    }
    for (method, path) in [("GET", "/ask"), ("POST", "/ask"), ("DELETE", ""), ("TRACE", "/responses/r1")] {
        let answer = api.with("mcp-session-id", "s").send(method, &format!("{PROXY}{path}"), hello()).await;
        assert_eq!(answer.status, 403, "{method} {path}");
    }

    node.api
        .proxy_to(NEW, Some(100), &upstream.url, json!({"credentialRef": "model", "allow": ["get /files/*"]}))
        .await;
    for (line, expected) in [("GET /files/7", 200), ("GET /files/7/content", 403), ("POST /chat/completions", 403)] {
        assert_eq!(status(line, &hello()).await, expected, "{line}");
    }
    assert_eq!(upstream.seen().len(), 5);
}
