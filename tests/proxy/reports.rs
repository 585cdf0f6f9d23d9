//! The numbers and the errors that agents report, through the proxy and to `/invoke`.

use axum::http::Response;

use super::*;

/// The summaries of one proxied run and one invocation, with the same body.
async fn both_ways(api: &Api, body: Value) -> [Value; 2] {
    let proxied = api.post(CHAT, body.clone()).await;
    [api.ended(proxied.run_id()).await, api.ended(&text(&api.invoke("chat", body).await["runId"])).await]
}

#[tokio::test]
async fn an_agents_own_numbers_join_the_proxys_and_feedback_follows() {
    let upstream = Upstream::start(|seen| {
        let mut answer = reply(200, json!({"usage": {"prompt_tokens": 10, "completion_tokens": 5}}));
        answer.headers_mut().insert("pinion-metrics", text(&seen.json()["header"]).parse().unwrap());
        answer.headers_mut().insert("pinion-cost-usd", "0.25".parse().unwrap());
        answer
    });
    let upstream = upstream.await;
    let node = host_of(&upstream, json!({"path": "/chat/completions"})).await;
    let api = &node.api;
    for run in both_ways(api, json!({"header": "steps=3, lookups = 0.5"})).await {
        let feedback = json!({"outcomes": [{"runId": run["runId"], "metrics": {"stars": 4, "steps": 9}}]});
        assert_eq!(api.post("/host/pinion/outcomes", feedback).await.expect(200)["outcomes"][0]["status"], "completed");
        let metrics = api.ended(&text(&run["runId"])).await["metrics"].clone();
        let found = ["steps", "lookups", "tokens", "cost", "stars"].map(|name| metrics[name].clone());
        assert_eq!(json!(found), json!([3, 0.5, 15, 0.25, 4]));
    }

    // The released header is no reason to guard the cost unasked.
    api.proxy_to(NEW, None, &upstream.url, json!({"path": "/chat/completions"})).await;
    api.start_chat_rollout(json!({})).await;
    for run in both_ways(api, json!({"header": "steps=-1, lookups, depth=2"})).await {
        assert_eq!(
            [&run["status"], &run["metrics"]["depth"], &run["metrics"]["steps"]],
            [&json!("completed"), &json!(2), &Value::Null]
        );
    }
    let rollout =
        until("a default is chosen", async || Some(api.chat_rollout().await).filter(|it| it["amounts"] != json!([])))
            .await;
    assert_eq!(rollout["amounts"][0]["name"], "tokens");
    assert_contains(&text(&rollout["summary"]), &["2 runs had a header Pinion-Metrics"]);
}

#[tokio::test]
async fn a_failed_call_keeps_its_errors_type_and_code_and_its_text_only_by_policy() {
    let message = format!("you said é{}", "é".repeat(3_000));
    let error = json!({"error": {"type": "invalid_request_error", "code": "content_filter", "message": message}});
    let upstream = Upstream::start(move |seen| match seen.json()["fails"].as_str() {
        Some("at once") => reply(400, error.clone()),
        Some("in a stream") => {
            let body = [frame(word("Hm")), frame(error.clone())].map(Result::unwrap).concat();
            Response::builder().header("content-type", "text/event-stream").body(body.into()).unwrap()
        }
        _ => reply(200, error.clone()),
    });
    let upstream = upstream.await;
    let node = host_of(&upstream, json!({"path": "/chat/completions"})).await;
    let api = &node.api;
    for keeps_text in [false, true] {
        api.send("PUT", "/host/pinion/policy", json!({"keepErrorText": keeps_text})).await.expect(200);
        let streamed = api.ended(api.post(CHAT, json!({"fails": "in a stream"})).await.run_id()).await;
        let runs = [both_ways(api, json!({"fails": "at once"})).await, both_ways(api, json!({})).await].concat();
        for run in runs.into_iter().chain([streamed]) {
            let (details, message) = (&run["error"]["details"], text(&run["error"]["message"]));
            assert_eq!([&details["type"], &details["code"]], ["invalid_request_error", "content_filter"], "{run}");
            let kept = message.find("you said").map(|at| message[at..].chars().count());
            assert_eq!(kept, keeps_text.then_some(200), "{message}");
        }
        let log: Vec<_> = node.log_files().into_iter().flat_map(|file| std::fs::read(file).unwrap()).collect();
        assert_eq!(String::from_utf8_lossy(&log).contains("you said"), keeps_text);
    }
}
