//! What is exported, and when nothing is.

use super::*;

#[tokio::test]
async fn each_attempt_has_a_span_below_its_node_run_and_request() {
    let collector = Collector::start().await;
    let agent = Agent::answering(|earlier, _| (if earlier == 0 { 500 } else { 200 }, "{}".to_owned())).await;
    let node = collector.host("east", &[]).await;
    let api = &node.api;
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    api.put_node("inner", agent_node("support")).await;
    api.put_node("outer", json!({"typeId": "core.subWorkflow", "config": {"workflowId": "inner"}})).await;
    api.start("outer", json!({"text": "private words"})).await;

    for (call, error) in agent.has_had(2).await.iter().zip([Some("upstream_unavailable"), None]) {
        let path = collector.path("", &fields(call.header("traceparent"))[1]).await;
        let names: Vec<_> = path.iter().map(|span| span.name.as_str()).collect();
        assert_eq!(
            names,
            [
                "POST /runs",
                "invoke_workflow outer",
                "node only",
                "invoke_workflow inner",
                "node only",
                "invoke_agent support"
            ]
        );
        assert_eq!(path[5].attributes.get("error.type").map(String::as_str), error);
        assert_eq!(path[0].attributes["http.response.status_code"], "201");
    }
    assert!(collector.0.calls().iter().all(|call| !call.text.contains("private words") && !call.text.contains(KEY)));
}

#[tokio::test]
async fn a_pin_has_one_traceparent_for_good_and_the_sampler_is_obeyed() {
    let collector = Collector::start().await;
    let mut node = collector
        .host("east", &[("OTEL_TRACES_SAMPLER", "parentbased_traceidratio"), ("OTEL_TRACES_SAMPLER_ARG", "0.25")])
        .await;
    let api = node.api.clone();
    api.deploy("support", "1.0.0", 100, None).await;
    let (own, sampled, unsampled) = (
        api.pins("support", "own", 400).await,
        traced(&api, "01").pin("support", "a").await,
        traced(&api, "00").pin("support", "b").await,
    );
    let of = |pin: &Value| fields(&text(&pin["traceparent"]));
    assert_eq!([&of(&sampled)[0], &of(&sampled)[2], &of(&unsampled)[2]], [TRACE, "01", "00"]);
    assert_eq!(collector.path(CALLER, &of(&sampled)[1]).await[0].attributes["gen_ai.agent.version"], "1.0.0");
    assert_eq!(
        (traced(&api, "01").pins("support", "own", 400).await, api.pin("support", "a").await),
        (own.clone(), sampled.clone())
    );

    node.stop().await;
    let mut expected: Vec<_> = own
        .iter()
        .chain([&sampled])
        .map(of)
        .filter(|[.., flags]| flags.ends_with(['1', '3']))
        .map(|[_, id, _]| id)
        .collect();
    let mut exported: Vec<_> =
        collector.spans().into_iter().filter(|span| span.name == "pin support").map(|span| span.id).collect();
    expected.sort();
    exported.sort();
    assert!(exported == expected && (50..=150).contains(&exported.len()), "{} of {}", exported.len(), expected.len());
}

#[tokio::test]
async fn a_collector_that_hangs_holds_nothing_up_and_one_that_is_not_wanted_gets_nothing() {
    let (hung, unwanted) = (Collector::start().await, Collector::start().await);
    hung.0.hold();
    let mut nodes = [
        hung.host("hung", &[("OTEL_EXPORTER_OTLP_TIMEOUT", "600000"), ("OTEL_BSP_MAX_QUEUE_SIZE", "16")]).await,
        unwanted.host("off", &[("OTEL_SDK_DISABLED", "true")]).await,
        unwanted.host("none", &[("OTEL_TRACES_EXPORTER", "none")]).await,
        unwanted.host("grpc", &[("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc")]).await,
    ];
    for node in &mut nodes {
        node.api.deploy("support", "1.0.0", 100, None).await;
        hung.0.has_had(1).await;
        assert_eq!(node.api.pins("support", "run", 1_000).await.len(), 1_000);
        assert_eq!(traced(&node.api, "01").invoke("support", json!({})).await["status"], "completed");
        node.stop().await;
    }
    assert!(unwanted.0.calls().is_empty());
    assert_contains(&nodes[3].output(), &["no spans are exported", "http/protobuf"]);
}

#[tokio::test]
async fn only_the_attribute_service_name_takes_the_place_of_the_default() {
    for (attributes, name) in [("service.namespace=shop", "pinion"), ("a=b, service.name=till", "till")] {
        let collector = Collector::start().await;
        let node = collector.host("east", &[("OTEL_SERVICE_NAME", ""), ("OTEL_RESOURCE_ATTRIBUTES", attributes)]).await;
        traced(&node.api, "01").get("/v1/agents").await.expect(200);
        assert_eq!(until("a span has come", async || collector.spans().pop()).await.service, name);
    }
}
