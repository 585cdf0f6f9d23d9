//! What goes through the proxy, what it adds, and what it remembers.

use axum::http::Response;

use super::*;

#[tokio::test]
async fn a_call_passes_as_it_came_and_its_run_keeps_only_numbers() {
    let (upstream, collector) = (Upstream::named("old").await, Collector::start().await);
    let mut node = collector.host("east", &[]).await;
    let (api, base) = (node.api.clone(), format!("{}/v1/?tier=a", upstream.url));
    api.proxy_to(OLD, Some(100), &base, json!({"prices": {"input": 2, "output": 10}})).await;

    let body =
        r#"{ "seed": 123456789012345678901, "model": "small-1", "user": "a-private-name", "x": "a private question" }"#;
    let traced = api.with("traceparent", &format!("00-{}-{}-01", "ab".repeat(16), "cd".repeat(8)));
    let traced = traced.with("x-custom", "kept").with("connection", "x-hop").with("x-hop", "1").with("pinion-own", "1");
    let answer = traced.send("POST", &format!("{CHAT}?q=a%2Fb"), body).await;
    assert_eq!((answer.status, answer.version(), &answer.body["by"]), (200, OLD, &json!("old")));
    let seen = upstream.last();
    assert_eq!((&*seen.line, &seen.bytes[..]), ("POST /v1/chat/completions?tier=a&q=a%2Fb", body.as_bytes()));
    let headers = ["x-custom", "x-hop", "pinion-own", "authorization"].map(|name| seen.header(name));
    assert_eq!(headers, [Some("kept"), None, None, None]);
    assert_contains(seen.header("pinion-parent").unwrap(), &[answer.run_id()]);

    let run = api.get(&format!("/host/pinion/runs/{}", answer.run_id())).await.expect(200);
    assert_eq!([&run["status"], &run["agentId"], &run["version"]], ["completed", "chat", OLD]);
    let metrics = ["inputTokens", "outputTokens", "tokens", "cost"].map(|name| run["metrics"][name].clone());
    assert_eq!(json!(metrics), json!([1000, 500, 1500, 0.007]));
    assert!(run["metrics"]["firstByteMs"].as_u64().unwrap() <= run["metrics"]["durationMs"].as_u64().unwrap());
    assert_contains(&node.cli(&format!("run show {}", answer.run_id())).await.ok(), &["cost 0.007", "tokens 1500"]);

    let feedback = json!({"outcomes": [{"runId": answer.run_id(), "status": "failed", "score": 0.5}]});
    let recorded = api.post("/host/pinion/outcomes", feedback).await.expect(200)["outcomes"][0].clone();
    assert_eq!((&recorded["status"], &recorded["score"]), (&json!("completed"), &json!(0.5)));

    let span = collector.path(&"cd".repeat(8), &seen.header("traceparent").unwrap()[36..52]).await.remove(0);
    let attributes = ["gen_ai.agent.version", "gen_ai.usage.output_tokens"].map(|name| span.attributes[name].as_str());
    assert_eq!((&*span.name, attributes), ("chat small-1", [OLD, "500"]));
    assert!(!format!("{:?}", collector.spans()).contains("private"));
    node.stop().await;
    for file in node.log_files() {
        assert!(!String::from_utf8_lossy(&std::fs::read(file).unwrap()).contains("private"));
    }
}

#[tokio::test]
async fn a_new_model_or_prompt_is_a_version_by_flags_by_file_and_for_invoke() {
    let (upstream, node) = (Upstream::named("one").await, Node::start(&[]).await);
    let (api, url) = (&node.api, &upstream.url);
    std::fs::write(node.folder.path().join("prompt.txt"), "\u{feff}Be brief.\r\nBe kind.\r\n").unwrap();
    let flags =
        "--set model=small-2 --set temperature=0 --system-prompt @prompt.txt --prices 1,2 --path /chat/completions";
    node.cli(&format!("publish chat 1.0.0 --proxy {url} {flags}")).await.ok();
    node.cli("promote chat 1.0.0 --channel stable").await.ok();
    let mut expected = json!({"model": "small-2", "temperature": 0});
    expected["messages"] = json!([{"role": "system", "content": "Be brief.\nBe kind."}, hello()["messages"][0]]);

    api.post(CHAT, hello()).await.expect(200);
    assert_eq!(upstream.last().json(), expected);
    let invoked = api.invoke("chat", hello()).await;
    assert_eq!((&*upstream.last().line, upstream.last().json()), ("POST /chat/completions", expected));
    assert_eq!(invoked["output"]["by"], "one");
    assert_eq!(api.ended(&text(&invoked["runId"])).await["metrics"]["cost"], 0.002);
    let refused = api.send("POST", CHAT, "[1]").await.expect(400);
    assert_contains(&text(&refused["error"]["message"]), &["one JSON object"]);
    assert_eq!(upstream.seen().len(), 2);

    node.cli("get chat -o chat.yaml").await.ok();
    let other = Node::start(&[]).await;
    other.cli(&format!("apply {}", node.folder.path().join("chat.yaml").display())).await.ok();
    let version = format!("{AGENT}/versions/1.0.0");
    assert_eq!(other.api.get(&version).await.expect(200), api.get(&version).await.expect(200));
    assert_contains(&node.cli(&format!("publish chat 2.0.0 --endpoint {url} --set a=1")).await.refusal(), &["proxy"]);
}

#[tokio::test]
async fn only_work_is_a_run_and_a_repeated_key_is_the_same_run() {
    let (old, new) = (Upstream::named("old").await, Upstream::named("new").await);
    let node = host_of(&old, json!({})).await;
    let api = &node.api;
    api.proxy_to(NEW, Some(99), &new.url, json!({})).await;
    let read = api.get(&format!("{PROXY}/models")).await;
    assert_eq!((read.version(), read.header("pinion-run-id")), (OLD, None));

    let keyed = api.with("idempotency-key", "order-1");
    let first = keyed.post(&format!("{PROXY}/anything"), json!({})).await;
    api.adjust("chat", NEW, 0).await;
    let again = keyed.post(&format!("{PROXY}/anything"), json!({})).await;
    assert_eq!((first.version(), again.version(), first.run_id()), (NEW, NEW, again.run_id()));
    assert_eq!(new.last().header("idempotency-key"), Some("order-1"));
}

#[tokio::test]
async fn a_location_in_the_agent_leads_back_through_the_proxy() {
    let upstream = Upstream::start(|seen| {
        let inside = format!("http://{}/v1/files/7?x=1", seen.header("host").unwrap());
        let head = Response::builder()
            .status(307)
            .header("location", inside)
            .header("location", "/v2/outside")
            .header("content-location", "/v1/runs/1");
        head.header("location", "https://example.org/v1/x")
            .header("date", "Thu, 01 Jan 2015 00:00:00 GMT")
            .body("".into())
            .unwrap()
    })
    .await;
    let node = Node::start(&[]).await;
    node.api.proxy_to(OLD, Some(100), &format!("{}/v1", upstream.url), json!({})).await;
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).redirect(reqwest::redirect::Policy::none());
    let base = format!("{}{PROXY}@stable", node.api.url);
    let answer =
        http.http2_prior_knowledge().build().unwrap().get(format!("{base}/a")).bearer_auth(KEY).send().await.unwrap();
    let all = |name| answer.headers().get_all(name).iter().map(|value| value.to_str().unwrap()).collect::<Vec<_>>();
    assert_eq!(all("location"), [&format!("{base}/files/7?x=1"), "https://example.org/v1/x"]);
    assert_eq!((answer.status().as_u16(), all("content-location")), (307, vec![&*format!("{base}/runs/1")]));
    assert_eq!(all("date"), ["Thu, 01 Jan 2015 00:00:00 GMT"]);
}

#[tokio::test]
async fn all_that_is_new_waits_for_the_format() {
    let node = Node::start(&["--hold-format"]).await;
    let api = &node.api;
    api.deploy("chat", OLD, 100, None).await;
    let proxied = json!({"version": NEW, "endpoint": {"url": "http://127.0.0.1:9/", "protocol": "proxy"}});
    let requests = [
        ("POST", format!("{AGENT}/versions"), proxied.clone()),
        ("PUT", AGENT.to_owned(), proxied.clone()),
        ("POST", "/host/pinion/apply".to_owned(), json!({"agents": [{"id": "chat", "versions": [proxied]}]})),
        ("PUT", format!("{AGENT}/policy"), json!({"sessionIdleMs": 5})),
        ("POST", format!("{AGENT}/rollouts"), json!({"version": OLD, "fallback": true})),
        (
            "POST",
            "/host/pinion/pins".to_owned(),
            json!({"pins": [{"agent": "chat", "runKey": "a", "sessionKey": "s"}]}),
        ),
        ("POST", "/host/pinion/invoke".to_owned(), json!({"agent": "chat", "input": 1, "sessionKey": "s"})),
        ("POST", format!("{PROXY}/work"), json!({})),
    ];
    for (method, path, body) in requests {
        api.send(method, &path, body).await.refused(409, "cluster_upgrade_pending", &["--hold-format"]);
    }
}

/// Another node stands in for a provider, since it serves HTTP/2 over TLS.
#[tokio::test]
async fn an_agent_on_https_is_reached_only_if_its_certificate_is_trusted() {
    let (mut provider, mut trusting) = (Node::new(&[]), Node::new(&[]));
    let issued = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    for (variable, pem) in
        [("PINION_TLS_CERT", issued.cert.pem()), ("PINION_TLS_KEY", issued.signing_key.serialize_pem())]
    {
        let path = provider.folder.path().join(variable);
        std::fs::write(&path, pem).unwrap();
        provider.variables.push((variable, path.display().to_string()));
    }
    trusting.variables.push(("SSL_CERT_FILE", provider.folder.path().join("PINION_TLS_CERT").display().to_string()));
    provider.spawn();
    provider.logged("ready").await;
    trusting.up().await;
    for (node, status, said) in [(&trusting, 401, "send a key"), (&Node::start(&[]).await, 502, "certificate")] {
        node.api.proxy_to(OLD, Some(100), &format!("https://localhost:{}/host/pinion", provider.port), json!({})).await;
        let answer = node.api.post(&format!("{PROXY}/pins"), hello()).await;
        assert_eq!((answer.status, answer.version()), (status, OLD), "{}", answer.text);
        assert_contains(&answer.text, &[said]);
    }
}
