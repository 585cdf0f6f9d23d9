//! The commands that take a version through review: votes, gates, overrides and its lifecycle.

use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, ValueEnum};
use pinion_client::Change;
use pinion_schemas::{
    AgentId, RunId, Version,
    governance::{self, Approval, Evidence, Gate, GateResult, Lifecycle, Remarks, Review, StageEntry},
};

use super::{deployment::show_transition, exit_code, guard::Guard};
use crate::{
    connection::Connection,
    output::{or_dash, table},
    units::{Millis, from_now},
};

#[derive(Args)]
pub struct AgentVersion {
    agent: AgentId,
    version: Version,
}

#[derive(Args)]
pub struct Decide {
    #[command(flatten)]
    target: AgentVersion,
    /// Recorded in the audit log
    #[arg(long)]
    reason: Option<String>,
    #[command(flatten)]
    guard: Guard,
}

impl Decide {
    pub async fn run(self, connection: &Connection, review: Review) -> Result<()> {
        let (client, AgentVersion { agent, version }) = (connection.client()?, self.target);
        let waiting =
            client.approvals().await?.approvals.into_iter().map(|approval| approval.run_id).collect::<Vec<_>>();
        let change = Change::review(&agent, &version, review, &Remarks { reason: self.reason, successor: None });
        let Some(record) = self.guard.make(connection, &client, change).await? else { return Ok(()) };
        let id = &record.agent_id;
        match (review, record.transition_run_id.filter(|run| waiting.contains(run))) {
            (Review::Propose, _) => connection.show(&record, |_| {
                format!("{id} {version} is proposed. Next: pinion approve {id} {version}, by someone else.")
            }),
            (Review::Reject, _) => connection.show(&record, |_| format!("{id} {version} is rejected.")),
            (Review::Approve, None) => {
                connection.show(&record, |_| format!("You approved {id} {version}. Next: pinion deploy {id} {version}"))
            }
            (_, waited) => {
                if let Some(run) = waited
                    && let Some(failure) = client.run(run).await?.error
                {
                    anyhow::bail!("the transition failed {}", failure.message);
                }
                show_transition(connection, &client, &record).await;
            }
        }
        Ok(())
    }
}

pub async fn approvals(connection: &Connection) -> Result<()> {
    let row = |each: &Approval| {
        let votes = format!("{} of {}", each.approved_by.len(), each.required);
        [
            each.title.clone(),
            votes,
            each.requested_by.to_string(),
            each.requested_at.to_string(),
            each.run_id.to_string(),
        ]
    };
    connection.show(&connection.client()?.approvals().await?, |list| match list.approvals.is_empty() {
        true => "Nothing waits for approval.".to_owned(),
        false => {
            table(["REQUEST", "VOTES", "BY", "SINCE", "RUN"], list.approvals.iter().map(row))
                + "\n\nVote: pinion approve AGENT VERSION"
        }
    });
    Ok(())
}

impl AgentVersion {
    pub async fn lifecycle(self, connection: &Connection) -> Result<()> {
        connection.show(&connection.client()?.lifecycle(&self.agent, &self.version).await?, describe);
        Ok(())
    }

    pub async fn verify(self, connection: &Connection) -> Result<ExitCode> {
        let lifecycle = connection.client()?.verify(&self.agent, &self.version).await?;
        connection.show(&lifecycle, describe);
        Ok(exit_code(lifecycle.unmet.iter().all(|unmet| unmet.rule == "approvals")))
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum GateOutcome {
    Passed,
    Failed,
}

#[derive(Args)]
#[command(after_help = "Example: pinion evidence support 2.0.0 resilience passed --test-run ci-4711")]
pub struct PostEvidence {
    #[command(flatten)]
    target: AgentVersion,
    /// resilience or observability
    gate: Gate,
    #[arg(id = "verdict", value_name = "VERDICT")]
    outcome: GateOutcome,
    #[arg(long)]
    detail: Option<String>,
    /// Names the run in your pipeline; may be repeated
    #[arg(long = "test-run", value_name = "ID")]
    test_runs: Vec<String>,
}

impl PostEvidence {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let result = GateResult {
            gate: self.gate,
            passed: self.outcome == GateOutcome::Passed,
            detail: self.detail,
            test_run_ids: self.test_runs,
        };
        connection.show(
            &connection.client()?.post_evidence(&self.target.agent, &self.target.version, &result).await?,
            describe,
        );
        Ok(())
    }
}

#[derive(Args)]
#[command(after_help = "Example: pinion override support 2.0.1 --reason 'hotfix' --incident ID --for 2h")]
pub struct Override {
    #[command(flatten)]
    target: AgentVersion,
    #[arg(long, required_unless_present = "revoke")]
    reason: Option<String>,
    /// An open incident of the agent
    #[arg(long, required_unless_present = "revoke")]
    incident: Option<RunId>,
    /// How long it lasts, up to 30d
    #[arg(long = "for", value_name = "TIME", required_unless_present = "revoke")]
    lasts: Option<Millis>,
    /// End it now
    #[arg(long, conflicts_with_all = ["reason", "incident", "lasts"])]
    revoke: bool,
}

impl Override {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let waiver = || {
            Some(governance::Override {
                reason: self.reason?,
                incident_id: self.incident?,
                expires_at: from_now(self.lasts?),
            })
        };
        connection.show(
            &connection.client()?.set_override(&self.target.agent, &self.target.version, waiver().as_ref()).await?,
            describe,
        );
        Ok(())
    }
}

fn describe(lifecycle: &Lifecycle) -> String {
    let Lifecycle { agent_id, version, stage, status, .. } = lifecycle;
    let mut lines = vec![format!("{agent_id} {version} is in the stage {stage}, with the status {status}.")];
    lines.extend(
        lifecycle
            .baseline
            .as_ref()
            .zip(lifecycle.compatibility)
            .map(|(baseline, class)| format!("Its change from {baseline} is {class}.")),
    );
    lines.extend(lifecycle.approved_by.iter().map(|by| format!("{by} approved it.")));
    lines.extend(
        lifecycle
            .waiver
            .iter()
            .map(|waiver| format!("The policy is set aside for it until {}: {:?}", waiver.expires_at, waiver.reason)),
    );
    let entered = |entry: &StageEntry| {
        let stage = format!("{}{}", entry.stage, if entry.demoted { " (demoted)" } else { "" });
        [
            stage,
            entry.entered_at.to_string(),
            entry.entered_by.to_string(),
            or_dash(entry.rollback_target.as_ref()),
            or_dash(entry.decision_ref),
        ]
    };
    lines.push(format!(
        "\n{}",
        table(["STAGE", "ENTERED", "BY", "FALLS BACK TO", "DECISION"], lifecycle.stages.iter().map(entered))
    ));
    let found = |Evidence { result, waived, actor, at, .. }: &Evidence| {
        let outcome = if result.passed {
            "passed"
        } else if *waived {
            "waived"
        } else {
            "failed"
        };
        [
            result.gate.to_string(),
            outcome.to_owned(),
            at.to_string(),
            actor.to_string(),
            or_dash(result.detail.as_ref()),
        ]
    };
    if !lifecycle.evidence.is_empty() {
        lines.push(format!(
            "\n{}",
            table(["GATE", "RESULT", "AT", "BY", "DETAIL"], lifecycle.evidence.iter().map(found))
        ));
    }
    lines.push(
        if lifecycle.unmet.is_empty() {
            "\nThe policy asks nothing more of it."
        } else {
            "\nThe policy still asks for:"
        }
        .to_owned(),
    );
    lines.extend(lifecycle.unmet.iter().map(|unmet| format!("  {unmet}")));
    lines.join("\n")
}
