//! `pinion webhook`: subscriptions to events, and the deliveries that were given up.

use anyhow::{Result, bail};
use clap::Subcommand;
use pinion_client::Client;
use pinion_schemas::{
    RunId,
    webhook::{DeadLetter, Format, Webhook, WebhookSpec},
};
use serde::Serialize;
use serde_json::json;

use crate::{
    connection::Connection,
    output::{or_dash, table},
};

#[derive(Subcommand)]
pub enum Command {
    /// Have events posted to a URL
    Add {
        #[arg(value_name = "URL")]
        receiver: String,
        /// Such as run.failed; may be repeated
        #[arg(long = "event", alias = "events", value_name = "TYPE", value_delimiter = ',')]
        #[arg(
            default_value = "deployment.rolled-back,pinion.rollout.changed,pinion.incident.opened,pinion.version.drained"
        )]
        events: Vec<String>,
        /// "openwop", or "slack" for one line with a link to the console [default: slack for hooks.slack.com]
        #[arg(long)]
        format: Option<Format>,
        /// Only for runs that have this tag; may be repeated
        #[arg(long = "tag")]
        tags: Vec<String>,
    },
    /// List webhooks, and the deliveries that were given up
    List,
    /// Send one event now; exits with 1 unless it is taken
    Test { webhook: RunId },
    /// Delete a webhook, with the deliveries that wait for it
    Delete { webhook: RunId },
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Listed {
    #[serde(flatten)]
    webhook: Webhook,
    /// The newest.
    given_up: Vec<DeadLetter>,
    has_more_given_up: bool,
}

impl Command {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let client = connection.client()?;
        match self {
            Self::Add { receiver, events, format, tags } => {
                let implied =
                    if receiver.starts_with("https://hooks.slack.com/") { Format::Slack } else { Format::OpenWop };
                let mut spec = WebhookSpec::new(receiver, events);
                (spec.format, spec.tags) = (format.unwrap_or(implied), tags);
                connection.show(&client.add_webhook(&spec).await?, |Webhook { webhook_id: id, secret, .. }| {
                    let secret = secret.as_ref().filter(|_| spec.format != Format::Slack);
                    let signed = secret
                        .map(|secret| format!(" Its deliveries are signed with this secret, shown only now: {secret}"));
                    format!("Added the webhook {id}.{}\nTry it: pinion webhook test {id}", signed.unwrap_or_default())
                });
            }
            Self::List => {
                let all = listed(&client).await?;
                connection.show(&json!({"webhooks": all}), |_| describe(&all));
            }
            Self::Test { webhook } => match client.test_webhook(webhook).await? {
                trial if trial.delivered => connection.show(&trial, |_| "The receiver took the test event.".to_owned()),
                trial => match trial.status {
                    Some(status) => bail!("the receiver answered {status}"),
                    None => bail!("the receiver could not be reached, or did not answer in time"),
                },
            },
            Self::Delete { webhook } => {
                client.delete_webhook(webhook).await?;
                connection.show(&json!({"deleted": webhook}), |_| format!("Deleted the webhook {webhook}."));
            }
        }
        Ok(())
    }
}

async fn listed(client: &Client) -> Result<Vec<Listed>> {
    let mut all = Vec::new();
    for webhook in client.webhooks().await?.webhooks {
        let letters = client.dead_letters(webhook.webhook_id.parse().map_err(anyhow::Error::msg)?).await?;
        all.push(Listed { webhook, given_up: letters.deliveries, has_more_given_up: letters.next_cursor.is_some() });
    }
    Ok(all)
}

fn describe(all: &[Listed]) -> String {
    if all.is_empty() {
        return "There are no webhooks. Add one: pinion webhook add URL".to_owned();
    }
    let row = |Listed { webhook, given_up, has_more_given_up }: &Listed| {
        let count = format!("{}{}", given_up.len(), if *has_more_given_up { "+" } else { "" });
        [webhook.webhook_id.clone(), webhook.url.clone(), webhook.event_types.join(", "), count]
    };
    let letter =
        |DeadLetter { webhook_id, dead_lettered_at, event_type, run_id, attempts, last_status, .. }: &DeadLetter| {
            [
                webhook_id.clone(),
                dead_lettered_at.to_string(),
                event_type.clone(),
                run_id.to_string(),
                attempts.to_string(),
                or_dash(last_status.as_ref()),
            ]
        };
    let (mut text, letters) = (
        table(["WEBHOOK", "URL", "EVENTS", "GIVEN UP"], all.iter().map(row)),
        all.iter().flat_map(|each| &each.given_up),
    );
    if letters.clone().next().is_some() {
        text += "\n\n";
        text += &table(["WEBHOOK", "GIVEN UP AT", "EVENT", "RUN", "ATTEMPTS", "LAST STATUS"], letters.map(letter));
    }
    text
}
