mod apply;
mod files;
mod kinds;
mod moving;
mod packs;
mod truth;

use crate::support::*;

const IMPORT: &str = "/v1/host/sample/import";

fn item(kind: &str, name: &str, payload: Value) -> Value {
    json!({"kind": kind, "ref": name, "payload": payload})
}

fn bundle(items: impl IntoIterator<Item = Value>) -> Value {
    let source = json!({"origin": "https://elsewhere.example", "originPrincipal": "stranger"});
    json!({"bundleVersion": "1", "source": source, "items": items.into_iter().collect::<Vec<_>>()})
}

fn manifest(agent: &str) -> Value {
    json!({"agentId": agent, "persona": "Helper", "modelClass": "general", "systemPrompt": "Be brief."})
}

fn template(version: &str, text: &str) -> Value {
    let variables = json!([{"name": "who", "type": "string", "required": true}]);
    item(
        "prompt-template",
        &format!("greeting@{version}"),
        json!({"templateId": "greeting", "version": version, "kind": "system", "text": text, "variables": variables}),
    )
}

/// One of each kind, as another host would write them.
pub fn foreign() -> Value {
    let echo = json!({"id": "echo", "typeId": "core.identity", "inputs": {"text": "{{params.text}}"}});
    let chain = json!({"chainId": "acme.echo", "version": "1.0.0", "parameters": {"properties": {"text": {"type": "string"}}}, "dag": {"nodes": [echo]}});
    let pack = json!({"name": "acme.tools", "version": "1.1.0", "agents": [manifest("packed")], "chains": [chain], "runtime": {"entry": "index.js"}});
    bundle([
        item(
            "schedule",
            "nightly",
            json!({"jobId": "nightly", "cronExpr": "0 3 * * *", "workflowId": "acme-echo", "enabled": true}),
        ),
        item("org-chart", "chart", json!({"departments": [{"departmentId": "care", "name": "Care"}], "members": []})),
        item(
            "roster",
            "desk",
            json!({"rosterId": "host:desk", "persona": "Desk", "agentRef": {"agentId": "support", "channel": "stable"}}),
        ),
        item("agent", "helper", manifest("helper")),
        item("pack", "tools", pack),
        template("1.0.0", "Hello {{who}}."),
        item("connection-ref", "crm", json!({"provider": "crm", "credentialRef": "crm-token"})),
    ])
}

impl Api {
    pub async fn import(&self, bundle: &Value) -> Value {
        self.post(IMPORT, json!({"bundle": bundle})).await.expect(200)
    }

    async fn exported(&self) -> Vec<Value> {
        items(&self.get("/v1/host/sample/export").await.expect(200)["items"])
    }
}

impl Node {
    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }

    async fn apply(&self, yaml: &str) -> String {
        self.write("state.yaml", yaml);
        self.cli("apply state.yaml").await.ok()
    }
}
