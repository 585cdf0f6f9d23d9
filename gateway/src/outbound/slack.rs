//! An event as a message for Slack: one line that says what happened, and a link to the console.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use pinion_actors::WebhookCall;
use pinion_schemas::json::Json;

const MOST_CHARS: usize = 500;

pub(super) fn message(call: &WebhookCall, host_url: &str) -> Json {
    let (payload, envelope) = (&call.event.payload, &call.event.envelope);
    let text = |value: Json| value.as_str().map(String::from);
    let field = |name: &str| text(payload.field(name)).unwrap_or_default();
    let agent = call.agent.clone().or(text(payload.field("agentId"))).unwrap_or_default();
    let (version, run) = (field("version"), envelope.run_id);
    let of_agent = if agent.is_empty() { String::new() } else { format!(" of {agent}") };
    let happened = match envelope.kind.as_str() {
        "deployment.rolled-back" => {
            format!("{agent} {} was rolled back to {}", field("fromVersion"), field("toVersion"))
        }
        "deployment.promoted" => format!("{agent} {} was promoted", field("toVersion")),
        "pinion.rollout.changed" => {
            format!("The rollout of {agent} {version} is {} at {}%", field("status"), payload.field("percent"))
        }
        "pinion.incident.opened" => format!("A {} incident was opened on {agent}", field("severity")),
        "pinion.incident.resolved" => format!("An incident on {agent} was resolved"),
        "pinion.version.drained" => format!("{agent} {version} is drained, so its workers can be switched off"),
        "pinion.webhook.test" => "This is a test of Pinion's webhook".to_owned(),
        "run.failed" => format!("The run {run}{of_agent} failed"),
        "run.completed" => format!("The run {run}{of_agent} completed"),
        other => format!("{other} in the run {run}{of_agent}"),
    };
    let why = [payload.field("reason"), payload.field("title"), payload.field("error").field("message")];
    let line = why.into_iter().find_map(text).iter().fold(happened, |line, why| format!("{line}: {why}"));
    let line: String = line.chars().take(MOST_CHARS).map(|each| if each.is_control() { ' ' } else { each }).collect();
    let of_agent = || format!("/agents/{}", utf8_percent_encode(&agent, NON_ALPHANUMERIC));
    let page = match envelope.kind.as_str() {
        "pinion.webhook.test" | "pinion.agent.deleted" => String::new(),
        "pinion.rollout.changed" => format!("{}/rollouts/{}", of_agent(), field("rolloutId")),
        kind if !agent.is_empty() && (kind.starts_with("pinion.") || kind.starts_with("deployment.")) => of_agent(),
        _ => format!("/runs/{run}"),
    };
    // Unescaped, users' text could mention everyone, or hold a link of its own.
    let line = line.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    Json::of([("text", format!("{line} <{host_url}/console{page}|Open the console>").as_str().into())])
}
