//! What a caller can do to a run that is open.

use pinion_schemas::{
    Code, Error, RunId,
    federation::Transport,
    json::Json,
    key::{Caller, Scope},
    run::{DrainPolicy, Status},
    workflow::InterruptKind,
};
use serde::{Deserialize, Serialize};

use super::{
    budget,
    drive::{feed, reopen, settle_run},
    management::APPROVAL_NODE,
    record::{Plan, Run, step::Stimulus},
    stored::{Stored, unknown_run},
};
use crate::{
    context::{Context, Fault},
    pin,
    pin::RunCounts,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum RunCommand {
    Cancel {
        reason: Option<String>,
    },
    Pause {
        reason: Option<String>,
        policy: DrainPolicy,
    },
    Resume,
    /// Answers the node's open interrupt. If `interrupt` is given, the open one must have that id.
    Resolve {
        node: String,
        interrupt: Option<String>,
        value: Json,
    },
    /// A cancellation by MCP or A2A.
    Withdraw {
        reason: String,
    },
    /// A message to an A2A task. It answers a question, and never an approval.
    Reply {
        message: Json,
    },
}

/// What came of a [`RunCommand`].
pub(crate) enum Steered {
    Done(Status),
    /// The run is a transition that waits for approval, so governance must decide. No vote means that it is to be cancelled.
    ForApproval {
        vote: Option<Json>,
    },
}

pub(crate) fn steer_run(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    id: RunId,
    command: RunCommand,
) -> Result<Steered, Fault> {
    let (tenant, by) = (&caller.tenant, caller.principal.clone());
    let stored = Stored::read(&cx.rows, &cx.meta, tenant, id)?.ok_or_else(|| unknown_run(id))?;
    let status = stored.status(id, &cx.meta);
    if let Stored::Run(run) = &stored {
        budget::count_read(counts, run);
    }
    let refuse = |code, message: &str| Err(Error::new(code, message).with("runStatus", status.as_str()).into());
    let nothing_waits = || Err(Error::new(Code::InterruptNotFound, "this run has no interrupts").into());
    let command = match (command, &stored) {
        (RunCommand::Withdraw { reason }, _) => {
            require_for_task(caller, &stored, Scope::CancelRuns)?;
            RunCommand::Cancel { reason: Some(reason) }
        }
        (RunCommand::Reply { message }, Stored::Run(run)) if !status.is_terminal() => {
            require_for_task(caller, &stored, Scope::Respond)?;
            as_resolution(run, message)?
        }
        (other, _) => other,
    };
    let (run, stimulus) = match (stored, command) {
        (Stored::Run(run), command) if run.plan == Plan::Management && !run.progress.nodes.is_empty() => {
            return match command {
                RunCommand::Resolve { node, value, .. } if node == APPROVAL_NODE => {
                    Ok(Steered::ForApproval { vote: Some(value) })
                }
                RunCommand::Resolve { .. } => {
                    Err(Error::new(Code::InterruptNotFound, "this run's only interrupt is \"approval\"").into())
                }
                _ if status.is_terminal() => {
                    refuse(Code::RunTerminal, &format!("the run has already ended as {status}"))
                }
                RunCommand::Cancel { .. } => Ok(Steered::ForApproval { vote: None }),
                _ => refuse(Code::RunStateConflict, "a transition that waits can only be voted on or cancelled"),
            };
        }
        (Stored::Run(run), RunCommand::Resolve { .. }) if run.plan == Plan::Management => return nothing_waits(),
        (Stored::Pin(_), RunCommand::Resolve { .. }) => return nothing_waits(),
        (Stored::Run(run), RunCommand::Resolve { node, interrupt, value }) => {
            (run, Stimulus::Resolve { node, interrupt, value, by, roles: caller.roles.clone() })
        }
        _ if status.is_terminal() => {
            return refuse(Code::RunTerminal, &format!("the run has already ended as {status}"));
        }
        (Stored::Pin(pin), RunCommand::Cancel { .. }) => {
            let ending = pin::Ending { status: Some(Status::Cancelled), ..Default::default() };
            return Ok(Steered::Done(pin::end_pin(cx, counts, tenant, id, pin, ending)?.status));
        }
        (Stored::Pin(_), _) => {
            return refuse(Code::RunStateConflict, "a fleet executes this run, so Pinion cannot pause or resume it");
        }
        (Stored::Run(run), RunCommand::Cancel { reason }) => {
            (run, Stimulus::Cancel { reason, by: Some(by), parent: None })
        }
        (Stored::Run(run), RunCommand::Pause { reason, policy }) => (run, Stimulus::Pause { reason, policy }),
        (Stored::Run(run), RunCommand::Resume) => (run, Stimulus::Resume),
        (_, RunCommand::Withdraw { .. } | RunCommand::Reply { .. }) => return nothing_waits(),
    };
    let mut open = reopen(cx, counts, tenant, id, *run)?;
    // A child whose `Start` is still in its inbox has no events yet, and must start before anything else can happen to
    // it.
    if open.run.progress.events == 0 {
        open.run.progress.inbox.retain(|waiting| *waiting != Stimulus::Start);
        if matches!(stimulus, Stimulus::Cancel { .. }) {
            feed(cx, counts, &mut open, Stimulus::Start)??;
        } else {
            return refuse(Code::RunStateConflict, "the run is about to start; try again");
        }
    }
    feed(cx, counts, &mut open, stimulus)??;
    let status = open.run.status();
    settle_run(cx, counts, open)?;
    Ok(Steered::Done(status))
}

/// Whoever started a run by MCP or A2A may steer it with just the scope that starts runs. Others need `scope`.
fn require_for_task(caller: &Caller, stored: &Stored, scope: Scope) -> Result<(), Error> {
    let is_own = matches!(stored, Stored::Run(run) if run.principal == caller.principal
        && run.origin.as_ref().is_some_and(|origin| origin.transport != Transport::Rest));
    caller.require(if is_own { Scope::CreateRuns } else { scope })
}

fn as_resolution(run: &Run, message: Json) -> Result<RunCommand, Error> {
    let open = run.interrupts().find(|(_, interrupt, _)| interrupt.gate.kind != InterruptKind::Approval);
    let (node, interrupt, _) = open.ok_or_else(|| {
        Error::new(
            Code::RunStateConflict,
            "the run has no open question; an approval is given only through its interrupt",
        )
    })?;
    let questions = interrupt.gate.data["questions"].as_array().map_or(&[][..], Vec::as_slice);
    let id = questions.first().and_then(|question| question["id"].as_str()).unwrap_or_default();
    let value = match interrupt.gate.kind {
        InterruptKind::Clarification if message.get("answers").is_some() => message,
        InterruptKind::Clarification if questions.len() == 1 && message.get(id).is_none() => {
            Json::of([("answers", Json::of([(id, message.get("text").unwrap_or(message))]))])
        }
        InterruptKind::Clarification => Json::of([("answers", message)]),
        _ => message,
    };
    Ok(RunCommand::Resolve { node: node.clone(), interrupt: None, value })
}
