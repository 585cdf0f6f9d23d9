//! What an operator must be able to undo, find, hear of and erase.

mod erase;
mod find;
mod long_runs;
mod previews;
mod undo;

use crate::support::*;

const AGENT: &str = "/host/pinion/agents/support";

async fn pin(api: &Api, mut request: Value) -> Value {
    request.as_object_mut().unwrap().entry("agent").or_insert("support".into());
    api.post("/host/pinion/pins", json!({"pins": [request]})).await.expect(200)["pins"][0].take()
}

async fn fail(api: &Api, pin: &Value, message: &str) {
    let outcome = json!({"runId": pin["runId"], "status": "failed", "error": {"message": message}});
    assert_eq!(
        api.post("/host/pinion/outcomes", json!({"outcomes": [outcome]})).await.expect(200)["outcomes"][0]["status"],
        "failed"
    );
}

async fn summary(api: &Api, run: &Value) -> Value {
    api.get(&format!("/host/pinion/runs/{}", text(&run["runId"]))).await.expect(200)
}
