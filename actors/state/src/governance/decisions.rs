//! Lists what waits for a person: proposed versions, and the gates of workflow runs.

use pinion_schemas::{
    RunId,
    deployment::State,
    limits,
    overview::{Decisions, OpenGate, Proposal},
    run::Status,
    workflow::InterruptKind,
};
use pinion_store::number;

use crate::{
    context::{Fault, View},
    deployment,
    deployment::Agent,
    rows::{serials, tables},
    run,
    run::{Plan, Stored},
};

const PAGE_GATES: usize = 50;
const EXAMINED_RUNS: usize = 5_000;
const READ_BYTES: usize = 32 << 20;

pub fn decisions(view: &View, after: Option<RunId>) -> Result<Decisions, Fault> {
    let mut found = Decisions::default();
    if after.is_none() {
        found.proposals = proposals(view)?;
        found.has_more_proposals = found.proposals.len() > limits::PAGE_RUNS;
        found.proposals.truncate(limits::PAGE_RUNS);
    }
    // A run's status is that of its first interrupt, so a run of any waiting status may have a gate too.
    let from = after.map_or(0, |id| id.serial().saturating_add(1)).to_be_bytes();
    let waiting = [Status::WaitingApproval, Status::WaitingInput, Status::WaitingExternal].map(|status| {
        let rows = view.rows.range(&tables::by_status(view.tenant(), status), &from, None);
        Box::new(rows.map(|row| Ok(number(&row?.0)))) as serials::Serials
    });
    let (mut last, most_bytes) = (None, view.rows.read_bytes() + READ_BYTES);
    for (examined, serial) in serials::oldest_first(waiting).enumerate() {
        if found.gates.len() >= PAGE_GATES || examined == EXAMINED_RUNS || view.rows.read_bytes() > most_bytes {
            found.next_cursor = last;
            break;
        }
        let id = *last.insert(view.meta.run_id(serial?));
        let Some(Stored::Run(run)) = Stored::read(&view.rows, &view.meta, view.tenant(), id)? else { continue };
        if run.plan != Plan::Management
            && run.interrupts().any(|(_, open, _)| open.gate.kind == InterruptKind::Approval)
        {
            let gates = run::interrupts_of(view, id)?.into_iter().filter(|open| open.kind == InterruptKind::Approval);
            found.gates.extend(gates.map(|interrupt| OpenGate {
                interrupt,
                workflow_id: run.plan.workflow_id().to_owned(),
                started_by: run.principal.clone(),
            }));
        }
    }
    Ok(found)
}

/// It stops a little after a page's worth.
fn proposals(view: &View) -> Result<Vec<Proposal>, Fault> {
    #[expect(clippy::disallowed_methods, reason = "sorted below")]
    let mut all = view.replica.routes.all_for(view.caller);
    all.retain(|routes| routes.states.values().any(|state| matches!(state, State::Test | State::Staged)));
    all.sort_by_cached_key(|routes| routes.agent.id().to_string());
    let mut found = Vec::new();
    for routes in all {
        let Some(agent) = Agent::read(&view.rows, &routes.agent)? else { continue };
        let required = deployment::policy_of(&view.rows, &agent)?.approvals;
        for (version, each) in &agent.versions {
            let standing = &each.standing;
            let wanted = match each.state {
                State::Test => required.max(1),
                State::Staged => required,
                _ => 0,
            };
            let is_open = standing.pending.is_none() && standing.rejected_by.is_none() && !standing.shelved;
            found.extend((is_open && standing.consents.len() < wanted).then(|| Proposal {
                agent_id: agent.key.id(),
                version: version.clone(),
                published_by: each.published_by.clone(),
                published_at: view.replica.wall_time(each.published_at),
                required,
                approved_by: standing.consents.iter().map(|consent| consent.by.clone()).collect(),
            }));
        }
        if found.len() > limits::PAGE_RUNS {
            break;
        }
    }
    Ok(found)
}
