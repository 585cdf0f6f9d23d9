//! What a caller can do to a run that is open.

use pinion_schemas::{
    Code, Error, RunId, Timestamp,
    federation::Transport,
    key::{Caller, Scope},
    run::{DrainPolicy, Status},
    workflow::InterruptKind,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    APPROVAL_NODE, Stored,
    record::{Plan, Run, Stimulus},
    unknown_run,
};
use crate::{
    Reply,
    machine::{Apply, Fault},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Command {
    Cancel {
        reason: Option<String>,
    },
    Pause {
        reason: Option<String>,
        policy: DrainPolicy,
    },
    Resume,
    /// With `interrupt`, only that very one is answered.
    Resolve {
        node: String,
        interrupt: Option<String>,
        value: Value,
    },
    /// A cancellation by MCP or A2A.
    Withdraw {
        reason: String,
    },
    /// A message to an A2A task. It answers a question, and never an approval.
    Reply {
        message: Value,
    },
}

/// Whoever started a run by MCP or A2A may steer it by the same. Others need the usual scope.
fn require_for_task(caller: &Caller, stored: &Stored, scope: Scope) -> Result<(), Error> {
    let is_own = matches!(stored, Stored::Run(run) if run.principal == caller.principal
        && run.origin.as_ref().is_some_and(|origin| origin.transport != Transport::Rest));
    caller.require(if is_own { Scope::CreateRuns } else { scope })
}

fn as_resolution(run: &Run, message: Value) -> Result<Command, Error> {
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
            json!({"answers": {id: message.get("text").unwrap_or(&message)}})
        }
        InterruptKind::Clarification => json!({"answers": message}),
        _ => message,
    };
    Ok(Command::Resolve { node: node.clone(), interrupt: None, value })
}

impl Apply<'_> {
    pub fn steer(&mut self, caller: &Caller, id: RunId, command: Command) -> Result<Reply, Fault> {
        let status = self.steer_run(caller, id, command)?;
        Ok(Reply::Run { id, status, at: Timestamp(self.meta.clock) })
    }

    /// A refusal comes before any write, so one run's does not undo another's cancellation.
    pub fn cancel_all(&mut self, caller: &Caller, runs: Vec<RunId>, reason: Option<String>) -> Result<Reply, Fault> {
        let results = runs
            .into_iter()
            .map(|id| Fault::caught(self.steer_run(caller, id, Command::Cancel { reason: reason.clone() })));
        Ok(Reply::Statuses(results.collect::<Result<_, _>>()?))
    }

    fn steer_run(&mut self, caller: &Caller, id: RunId, command: Command) -> Result<Status, Fault> {
        let (tenant, by) = (&caller.tenant, caller.principal.clone());
        let stored = Stored::read(&self.rows, &self.meta, tenant, id)?.ok_or_else(|| unknown_run(id))?;
        let status = stored.status(id, &self.meta);
        let refuse = |code, message: &str| Err(Error::new(code, message).with("runStatus", status.as_str()).into());
        let nothing_waits = || Err(Error::new(Code::InterruptNotFound, "this run has no interrupts").into());
        let command = match (command, &stored) {
            (Command::Withdraw { reason }, _) => {
                require_for_task(caller, &stored, Scope::CancelRuns)?;
                Command::Cancel { reason: Some(reason) }
            }
            (Command::Reply { message }, Stored::Run(run)) if !status.is_terminal() => {
                require_for_task(caller, &stored, Scope::Respond)?;
                as_resolution(run, message)?
            }
            (other, _) => other,
        };
        let (run, stimulus) = match (stored, command) {
            (Stored::Run(run), command) if run.plan == Plan::Management && !run.progress.nodes.is_empty() => {
                match command {
                    Command::Resolve { node, value, .. } if node == APPROVAL_NODE => {
                        self.steer_approval(caller, id, Some(&value))?
                    }
                    Command::Resolve { .. } => {
                        return Err(
                            Error::new(Code::InterruptNotFound, "this run's only interrupt is \"approval\"").into()
                        );
                    }
                    _ if status.is_terminal() => {
                        return refuse(Code::RunTerminal, &format!("the run has already ended as {status}"));
                    }
                    Command::Cancel { .. } => self.steer_approval(caller, id, None)?,
                    _ => {
                        return refuse(
                            Code::RunStateConflict,
                            "a transition that waits can only be voted on or cancelled",
                        );
                    }
                }
                return self.approval_status(caller, id);
            }
            (Stored::Run(run), Command::Resolve { .. }) if run.plan == Plan::Management => return nothing_waits(),
            (Stored::Pin(_), Command::Resolve { .. }) => return nothing_waits(),
            (Stored::Run(run), Command::Resolve { node, interrupt, value }) => {
                (run, Stimulus::Resolve { node, interrupt, value, by, roles: caller.roles.clone() })
            }
            _ if status.is_terminal() => {
                return refuse(Code::RunTerminal, &format!("the run has already ended as {status}"));
            }
            (Stored::Pin(pin), Command::Cancel { .. }) => {
                return Ok(self.end_pin(tenant, id, pin, Status::Cancelled, None)?.status);
            }
            (Stored::Pin(_), _) => {
                return refuse(
                    Code::RunStateConflict,
                    "a fleet executes this run, so Pinion cannot pause or resume it",
                );
            }
            (Stored::Run(run), Command::Cancel { reason }) => {
                (run, Stimulus::Cancel { reason, by: Some(by), parent: None })
            }
            (Stored::Run(run), Command::Pause { reason, policy }) => (run, Stimulus::Pause { reason, policy }),
            (Stored::Run(run), Command::Resume) => (run, Stimulus::Resume),
            (_, Command::Withdraw { .. } | Command::Reply { .. }) => return nothing_waits(),
        };
        let mut open = self.reopen(tenant, id, *run)?;
        // A child that has not had its turn yet must start before anything else can happen to it.
        if open.run.progress.events == 0 {
            open.run.progress.inbox.retain(|waiting| *waiting != Stimulus::Start);
            if matches!(stimulus, Stimulus::Cancel { .. }) {
                self.feed(&mut open, Stimulus::Start)??;
            } else {
                return refuse(Code::RunStateConflict, "the run is about to start; try again");
            }
        }
        self.feed(&mut open, stimulus)??;
        let status = open.run.status();
        self.settle(open)?;
        Ok(status)
    }
}
