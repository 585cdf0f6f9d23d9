mod a2a;
mod chain;
mod mcp;
mod peers;
mod remote;
mod spans;

use crate::support::*;

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const CALLER: &str = "b7ad6b7169203331";

fn traced(api: &Api, flags: &str) -> Api {
    api.with("traceparent", &format!("00-{TRACE}-{CALLER}-{flags}"))
}

/// The trace id, the span id and the flags.
fn fields(traceparent: &str) -> [String; 3] {
    let parts: Vec<_> = traceparent.split('-').collect();
    [1, 2, 3].map(|index| parts[index].to_owned())
}

impl Api {
    async fn deploy_at(&self, agent: &str, endpoint: Value) {
        let agent = format!("/host/pinion/agents/{agent}");
        self.post(&format!("{agent}/versions"), json!({"version": "1.0.0", "endpoint": endpoint})).await.expect(201);
        let promotion = json!({"version": "1.0.0", "transition": "promote", "toState": "active", "channel": "stable"});
        self.post(&format!("{agent}/transitions"), promotion).await.expect(200);
    }

    /// Stores, as the credential `name`, a key of `other` that has this role.
    async fn trust(&self, name: &str, other: &Api, role: &str) {
        let credential = json!({"value": other.key_for("default", "peer", role).await.key, "urlPrefix": other.url});
        self.send("PUT", &format!("/host/pinion/credentials/{name}"), credential).await.expect(204);
    }

    async fn put_remote(&self, name: &str, remote: Value) {
        self.send("PUT", &format!("/host/pinion/remotes/{name}"), remote).await.expect(204);
    }

    async fn rpc(&self, path: &str, method: &str, params: Value) -> Value {
        self.post(path, json!({"jsonrpc": "2.0", "id": 7, "method": method, "params": params})).await.expect(200)
    }

    async fn runs_of(&self, workflow: &str) -> Vec<String> {
        let page = self.get(&format!("/v1/runs?workflowId={workflow}")).await.expect(200);
        items(&page["runs"]).iter().map(|run| text(&run["runId"])).collect()
    }

    async fn only_run_of(&self, workflow: &str) -> String {
        let runs =
            until("the run exists", async || Some(self.runs_of(workflow).await).filter(|runs| !runs.is_empty())).await;
        assert_eq!(runs.len(), 1, "{runs:?}");
        runs[0].clone()
    }

    async fn put_node(&self, workflow: &str, mut node: Value) {
        node["id"] = json!("only");
        self.put_workflow(workflow, graph(json!([node]), json!([]))).await;
    }
}

fn agent_node(agent: &str) -> Value {
    json!({"typeId": "core.identity", "agent": {"agentId": agent, "channel": "stable"}})
}
