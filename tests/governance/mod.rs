mod approvals;
mod audit;
mod evals;
mod gate_node;
mod identity;
mod lifecycle;
mod loopholes;
mod ownership;

use crate::support::*;

const SUPPORT: &str = "/host/pinion/agents/support";
const SUITE: &str = "acme.evals.support";

/// With 1.0.0 on `stable`, deployed before any policy.
async fn host(url: Option<&str>) -> Node {
    let node = Node::start(&[]).await;
    node.api.deploy("support", "1.0.0", 100, url).await;
    node
}

fn in_ms(ms: u64) -> String {
    pinion_schemas::Timestamp(std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64 + ms).to_string()
}

fn rules(unmet: &Value) -> Vec<String> {
    items(&unmet["unmet"]).iter().map(|each| text(&each["rule"])).collect()
}

impl Api {
    pub async fn set_policy(&self, policy: Value) {
        self.send("PUT", &format!("{SUPPORT}/policy"), policy).await.expect(200);
    }

    async fn add(&self, version: Value) {
        self.post(&format!("{SUPPORT}/versions"), version).await.expect(201);
    }

    async fn place(&self, version: &str, percent: u8) -> Answer {
        let transition = if self.version(version).await["state"] == "active" { "adjust-canary" } else { "promote" };
        let body = json!({"version": version, "transition": transition, "toState": "active", "channel": "stable", "canaryPercent": percent});
        self.post(&format!("{SUPPORT}/transitions"), body).await
    }

    /// Asks for a share, and returns the run on which that waits.
    async fn request_share(&self, version: &str, percent: u8) -> String {
        let answer = self.place(version, percent).await;
        let run = answer.header("pinion-transition-run").map(str::to_owned);
        answer.expect(202);
        run.unwrap()
    }

    async fn blocked(&self, version: &str, percent: u8) -> Vec<String> {
        rules(&self.place(version, percent).await.refused(409, "deployment_state_conflict", &["nothing has changed"]))
    }

    async fn verb(&self, version: &str, verb: &str) -> Answer {
        self.post(&format!("{SUPPORT}/versions/{version}/{verb}"), json!({})).await
    }

    async fn vote(&self, run: &str, action: &str) -> Answer {
        self.resolve(run, "approval", json!({"action": action})).await
    }

    async fn version(&self, version: &str) -> Value {
        items(&self.get(SUPPORT).await.expect(200)["versions"])
            .into_iter()
            .find(|each| each["version"] == version)
            .unwrap()
    }

    async fn version_has(&self, version: &str, field: &str, expected: Value) {
        until(&format!("{version} has {field} {expected}"), async || {
            (self.version(version).await[field] == expected).then_some(())
        })
        .await;
    }

    async fn lifecycle(&self, version: &str) -> Value {
        self.get(&format!("{SUPPORT}/versions/{version}/lifecycle")).await.expect(200)
    }

    async fn audited(&self, query: &str) -> Vec<Value> {
        items(&self.get(&format!("/host/pinion/audit?limit=200&{query}")).await.expect(200)["entries"])
    }

    async fn incident(&self, severity: &str) -> String {
        text(
            &self
                .post(&format!("{SUPPORT}/incidents"), json!({"title": "trouble", "severity": severity}))
                .await
                .expect(201)["incidentId"],
        )
    }

    async fn incident_titles(&self) -> Vec<String> {
        items(&self.get("/host/pinion/incidents").await.expect(200)["incidents"])
            .iter()
            .map(|each| text(&each["title"]))
            .collect()
    }

    async fn member(&self, principal: &str, role: &str) -> Self {
        self.key_for("default", principal, role).await
    }
}
