//! `pinion export` and `pinion import`, and `list` and `delete` for the items that a bundle brings.

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, Result, anyhow};
use clap::Args;
use pinion_client::Change;
use pinion_client::Error;
use pinion_schemas::portability::{
    Action, BundleVersion, Counts, ExportOptions, Holding, Imported, ImportedItem, Kind,
};
use serde_json::json;

use super::guard::Guard;
use crate::{
    connection::Connection,
    files::Document,
    output::{self, table},
};

#[derive(Args)]
#[command(
    after_help = "No secret is exported. What else is left out is said on standard error.\n\nExample: pinion export -o estate.json"
)]
pub struct Export {
    /// agent, pack, prompt-template, connection-ref, schedule, roster or org-chart [default: all]
    #[arg(long, value_delimiter = ',')]
    kinds: Vec<Kind>,
    /// For another kind of host: leave out all that only Pinion understands
    #[arg(long)]
    portable: bool,
    /// 1 or 2, the OpenWOP major of the host that will read it
    #[arg(long, value_name = "N", default_value = "1")]
    bundle_version: BundleVersion,
    /// [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Export {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let kinds = self.kinds.iter().map(|kind| kind.as_str()).collect::<Vec<_>>().join(",");
        let options = ExportOptions {
            kinds: Some(kinds),
            portable: Some(self.portable),
            bundle_version: Some(self.bundle_version),
        };
        let (bundle, omitted) = connection.client()?.export(&options).await?;
        output::data(&serde_json::to_string_pretty(&bundle)?, self.output.as_deref())?;
        output::note(&format!("Exported {} items.", bundle.items.len()));
        omitted.iter().for_each(|what| output::note(&format!("Omitted: {what}.")));
        Ok(())
    }
}

#[derive(Args)]
#[command(
    after_help = "It exits with 0 if all is applied, with 2 on conflicts, when nothing is, and with 1 on an error.\n\nExample: pinion import estate.json --dry-run"
)]
pub struct Import {
    /// A bundle or a pack, or - for standard input
    file: PathBuf,
    /// Only show the plan
    #[arg(long)]
    dry_run: bool,
}

impl Import {
    pub async fn run(self, connection: &Connection) -> Result<ExitCode> {
        let mut document = Document::only(&self.file)?;
        if let (None, Some(name)) = (document.value.get("bundleVersion"), document.value["name"].as_str()) {
            let item = json!({"kind": Kind::Pack, "ref": name, "payload": document.value});
            document.value = json!({"bundleVersion": "1", "source": {"origin": "a pack's file"}, "items": [item]});
            document.prefix = "items[0].payload";
        }
        document
            .value
            .get_mut("bundleVersion")
            .filter(|version| version.is_u64())
            .into_iter()
            .for_each(|version| *version = version.to_string().into());
        let result = connection.client()?.import(&document.value, self.dry_run).await.map_err(|error| match error {
            Error::Refused(error) if error.code == pinion_schemas::Code::ValidationError => {
                let items = document.value["items"].as_array().into_iter().flatten();
                match items.into_iter().position(|item| Some(&item["ref"]) == error.details.get("ref")) {
                    Some(index) => anyhow!("{}: {error}", document.place(&format!("items[{index}]"))),
                    None => document.locate_error(&error),
                }
            }
            other => other.into(),
        })?;
        connection.show(&result, describe);
        Ok(ExitCode::from(if result.conflicts.is_empty() { 0 } else { 2 }))
    }
}

fn describe(result: &Imported) -> String {
    let row = |item: &ImportedItem| {
        let action = match item.action {
            Action::Failed => "CONFLICT",
            action if result.migrated => action.as_str(),
            Action::Created => "create",
            Action::Updated => "update",
            Action::Skipped => "skip",
        };
        [action.to_owned(), item.kind.to_string(), item.target_id.clone(), item.reason.clone().unwrap_or_default()]
    };
    let Counts { created, updated, skipped, failed } = result.counts;
    let mut lines = vec![table(["ACTION", "KIND", "ID", "NOTE"], result.items.iter().map(row)) + "\n"];
    lines.push(match result.migrated {
        true => format!("Imported: {created} created, {updated} updated, {skipped} skipped."),
        false => format!("Nothing was written. The plan: {created} to create, {updated} to update, {skipped} to skip, {failed} in conflict."),
    });
    if result.migrated && created + updated > 0 {
        lines.push("No traffic has moved: versions arrive as drafts, and schedules switched off.".to_owned());
    }
    lines.extend(
        result.secrets_to_rebind.iter().map(|name| format!("Bind a secret: pinion credential set {name} URL_PREFIX")),
    );
    lines.join("\n")
}

#[derive(Args)]
pub struct List {
    /// pack, prompt-template, connection-ref, schedule, roster, org-chart or agent
    kind: Kind,
}

impl List {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        if self.kind == Kind::Agent {
            return super::status::Status::default().run(connection).await;
        }
        let row = |held: &Holding| [held.id.clone(), held.owner.to_string(), held.updated_at.to_string()];
        connection.show(&connection.client()?.holdings(self.kind).await?, |list| match list.items.is_empty() {
            true => format!("There is no {} yet. Bring one: pinion import FILE", self.kind),
            false => table(["ID", "OWNER", "UPDATED"], list.items.iter().map(row)),
        });
        Ok(())
    }
}

#[derive(Args)]
pub struct Delete {
    /// agent, channel, connection-ref, schedule, roster or org-chart
    #[arg(value_parser = deletable)]
    kind: Deletable,
    /// As `pinion list` shows it; a channel as AGENT@CHANNEL
    id: String,
    #[command(flatten)]
    guard: Guard,
}

#[derive(Clone, Copy)]
enum Deletable {
    Channel,
    Item(Kind),
}

fn deletable(text: &str) -> Result<Deletable, String> {
    match text {
        "channel" => Ok(Deletable::Channel),
        _ => text.parse().map(Deletable::Item).map_err(|why| format!("{why}, or \"channel\"")),
    }
}

impl Delete {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let (client, id) = (connection.client()?, &self.id);
        let (change, said) = match self.kind {
            Deletable::Channel => {
                let (agent, name) =
                    id.split_once('@').context("name a channel as AGENT@CHANNEL, such as support@beta")?;
                let name = name.parse().map_err(anyhow::Error::msg)?;
                let change = Change::delete_channel(&agent.parse().map_err(anyhow::Error::msg)?, &name);
                (Some(change), format!("Deleted the channel {id}. Its versions stay, and open runs keep theirs."))
            }
            Deletable::Item(Kind::Agent) => {
                let then = "Its open runs finish; workflows and schedules that name it can no longer start.";
                (
                    Some(Change::delete_agent(&id.parse().map_err(anyhow::Error::msg)?)),
                    format!("Deleted the agent {id}. {then}"),
                )
            }
            Deletable::Item(kind) => {
                anyhow::ensure!(
                    !self.guard.is_asked_for(),
                    "--dry-run and --expect-revision are only for an agent or a channel"
                );
                (None, client.delete_holding(kind, id).await.map(|()| format!("Deleted the {kind} {id}."))?)
            }
        };
        if let Some(change) = change
            && self.guard.make(connection, &client, change).await?.is_none()
        {
            return Ok(());
        }
        connection.show(&json!({"deleted": id}), |_| said);
        Ok(())
    }
}
