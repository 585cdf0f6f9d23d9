//! Making a change as its preview said, for every command that moves a version.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use pinion_client::{Change, Client, Error};
use pinion_schemas::preview::Preview;
use serde::de::DeserializeOwned;

use crate::{connection::Connection, output};

const URGENT_PREVIEW: Duration = Duration::from_millis(500);

#[derive(Args, Default)]
pub struct Guard {
    /// Say what it would do, and at which revision, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Do it only if it still does what --dry-run said at this revision
    #[arg(long, value_name = "REVISION", conflicts_with = "dry_run")]
    expect_revision: Option<String>,
    /// It must get through, whatever has changed in the moment since its own preview.
    #[arg(skip)]
    is_urgent: bool,
}

impl Guard {
    pub fn is_asked_for(&self) -> bool {
        self.dry_run || self.expect_revision.is_some()
    }

    pub fn urgent(self, is_urgent: bool) -> Self {
        Self { is_urgent, ..self }
    }

    /// `None` after a dry run.
    pub async fn make<T: DeserializeOwned>(
        &self,
        connection: &Connection,
        client: &Client,
        change: Change<T>,
    ) -> Result<Option<T>> {
        // A withdrawal that was not asked to be guarded does not wait for its preview, which is a read and may be refused.
        let patience = if self.is_urgent && !self.is_asked_for() { URGENT_PREVIEW } else { Duration::MAX };
        let preview = tokio::time::timeout(patience, client.preview(&change)).await.ok();
        let preview = match preview {
            // A node without previews would also ignore the revision.
            Some(preview) if self.is_asked_for() => Some(preview?),
            Some(Err(error @ Error::Unreachable { .. })) => return Err(error.into()),
            // The change itself then gives the refusal, which is audited.
            preview => preview.and_then(Result::ok),
        };
        if let Some(preview) = preview.as_ref().filter(|_| self.dry_run) {
            connection.show(preview, describe);
            return Ok(None);
        }
        let own = preview.as_ref().filter(|_| !self.is_urgent).map(|preview| preview.revision.as_str());
        let made = client.make(&change, self.expect_revision.as_deref().or(own)).await?;
        preview.iter().flat_map(|it| &it.warnings).for_each(|warning| output::note(&format!("Warning: {warning}")));
        Ok(Some(made))
    }
}

fn describe(Preview { revision, effects, warnings, .. }: &Preview) -> String {
    let warnings = warnings.iter().map(|warning| format!("Warning: {warning}"));
    let end = format!("Nothing was changed. To do just this, add: --expect-revision {revision}");
    effects.iter().cloned().chain(warnings).chain([end]).collect::<Vec<_>>().join("\n")
}
