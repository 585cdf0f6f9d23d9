//! Hands each command to its feature, and passes on what a lower feature returns for a higher one.

use std::io;

use pinion_schemas::{
    RunId,
    key::{Caller, Role},
    run::Status,
};

use super::{
    command::{Applied, Command},
    idempotency::{apply_request, expire_answer},
};
use crate::{
    access, action,
    action::Action,
    audit,
    audit::Note,
    cluster,
    context::{Context, Fault, Reply},
    deployment::SEEDER,
    eval, eval_suite, federation, governance, incident, pin,
    pin::{RunCounts, RunKeys},
    portability, preview, proxy, rollout, run,
    run::{RunCommand, Steered},
    schedule, session, transition,
    transition::Publisher,
    webhook, workflow,
};

pub(super) fn apply_command(
    cx: &mut Context,
    counts: &mut RunCounts,
    command: Command,
    run_keys: &mut RunKeys,
) -> io::Result<Applied> {
    let mut result = Ok(Reply::Done);
    match command {
        Command::Request { caller, idempotency, action, expected } => {
            return apply_request(cx, counts, &caller, idempotency, *action, expected.as_deref());
        }
        Command::Pins(batch) => result = Ok(Reply::Pins(pin::apply_batch(cx, counts, batch, run_keys)?)),
        Command::Outcomes { caller, outcomes } => {
            result = counts.atomically(cx, |cx, counts| run::record_outcomes(cx, counts, &caller, outcomes))?
        }
        Command::Heartbeats(caller, beats) => {
            result = counts.atomically(cx, |cx, counts| pin::take_heartbeats(cx, counts, &caller, beats))?
        }
        Command::Discard { tenant, payloads, definitions } => {
            payloads.into_iter().try_for_each(|(at, serial)| run::drop_payloads(cx, &tenant, at, serial))?;
            definitions.into_iter().try_for_each(|digest| workflow::discard_definition(cx, &tenant, digest))?;
        }
        Command::Found { .. } if cx.meta.founded => {}
        Command::Found { constants, admin, agents } => {
            (cx.meta.founded, cx.meta.constants) = (true, constants);
            let seeder = Caller { roles: vec![Role::Admin], ..Caller::system(&admin.tenant, SEEDER) };
            if let Some(Err(error)) = agents
                .map(|agents| {
                    counts
                        .atomically(cx, |cx, counts| portability::apply_desired(cx, counts, &seeder, *agents, perform))
                })
                .transpose()?
            {
                tracing::error!("nothing was seeded: {error}");
            }
            let note = Note::new("cluster.found", format!("key:{}", admin.id)).with("principal", &admin.principal);
            audit::record(cx, &Caller::system(&admin.tenant, "pinion.cluster"), note)?;
            access::add_key(cx, admin, None)?;
        }
        Command::Tick(lifetimes) => cluster::tick(cx, lifetimes),
        Command::RaiseFormat(format) => cluster::raise_format(cx, format)?,
        Command::WallOffset(offset_ms) => cluster::set_wall_offset(cx, offset_ms)?,
        Command::Answered { tenant, run, token, result, provenance } => {
            if let Some((agent, version, breach)) =
                run::record_answer(cx, counts, &tenant, run, token, result, provenance)?
            {
                // A demotion that is refused must not undo the answer.
                let _ = Fault::caught(governance::note_breach(cx, &agent, &version, &breach))?;
            }
        }
        Command::Progressed { tenant, run, token, target, task, negotiation } => {
            run::record_progress(cx, counts, &tenant, run, token, (target, *task), negotiation)?
        }
        Command::Evaluated { tenant, run, token, evaluation } => {
            run::record_evaluation(cx, counts, &tenant, run, token, evaluation)?
        }
        Command::Wake { tenant, serials } => run::wake(cx, counts, &tenant, serials)?,
        Command::ImportPart(tenant) => portability::import_next_part(cx, &tenant)?,
        Command::Expire { tenant, pins, runs, answers, sessions } => {
            sessions.into_iter().try_for_each(|(at, hash)| session::expire_session(cx, &tenant, at, hash))?;
            pin::expire_pins(cx, counts, &tenant, pins)?;
            runs.into_iter().try_for_each(|serial| run::expire_run(cx, &tenant, serial))?;
            answers.into_iter().try_for_each(|(at, key)| expire_answer(cx, &tenant, at, key))?;
        }
        Command::DropPins(found) => pin::drop_pins(cx, counts, found)?,
        Command::Proxied(tenant, notes) => proxy::take_notes(cx, counts, &tenant, notes)?,
        Command::Delivered(round) => webhook::close_round(cx, round)?,
        Command::Judged(finding) => result = cx.atomically(|cx| rollout::take_finding(cx, finding))?,
        Command::Recheck(agent) => result = cx.atomically(|cx| governance::recheck(cx, &agent))?,
        Command::Fire(tick) => schedule::fire(cx, counts, tick)?,
        Command::Audit(caller, note) => audit::record(cx, &caller, note)?,
        Command::Checkpoint(signed) => audit::add_checkpoint(cx, signed)?,
        Command::Restored => result = cx.atomically(|cx| governance::pause_every_canary(cx))?,
    }
    Ok(Applied { result, replayed: false })
}

/// Audits a request and hands it to its feature. The caller must discard the entry's writes if it is refused.
pub(super) fn perform(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    asked: Action,
) -> Result<Reply, Fault> {
    if asked.changes_catalog() {
        portability::change_catalog(cx, &caller.tenant)?;
    }
    action::audit_request(cx, caller, &asked)?;
    match asked {
        Action::StageImport(import) => portability::stage_import(cx, caller, *import),
        Action::Import { origin, entries } => portability::import(cx, caller, &origin, entries),
        Action::Apply(desired) => portability::apply_desired(cx, counts, caller, *desired, perform),
        Action::PutSchedule(schedule) => schedule::put_schedule(cx, caller, *schedule),
        Action::SwitchSchedule(id, enabled) => schedule::switch_schedule(cx, caller, &id, enabled),
        Action::DeleteHolding(kind, id) => portability::delete_holding(cx, caller, kind, &id),
        Action::Govern { agent, change } => governance::govern(cx, caller, &agent, *change),
        Action::SetPolicy(policy) => governance::set_tenant_policy(cx, caller, &policy),
        Action::PutSuite(suite) => eval_suite::put_suite(&mut cx.rows, caller, &suite),
        Action::StartEval(order) => eval::start_eval(cx, counts, caller, *order),
        Action::Publish { agent, published } => {
            let mut publisher = Publisher::begin(&cx.rows, caller, &agent)?;
            let created = publisher.add(cx, caller, &published, false)?;
            if created {
                rollout::settle_agent(cx, caller, &mut publisher.agent)?;
            }
            publisher.agent.reply(&published.version, created)
        }
        Action::Transition { agent, request, stride } => {
            let mut agent = transition::apply_transition(cx, caller, &agent, &request, stride)?;
            rollout::settle_agent(cx, caller, &mut agent)?;
            agent.reply(&request.version, false)
        }
        Action::CreateKey(key) => access::create_key(cx, caller, key),
        Action::RevokeKey(id) => access::revoke_key(cx, caller, &id),
        Action::PutWorkflow { id, definition } => workflow::put_workflow(cx, caller, id, definition),
        Action::DeleteWorkflow(id) => workflow::delete_workflow(cx, caller, &id),
        Action::Start(start) => run::start_run(cx, counts, caller, *start),
        Action::Fork { source, fork } => run::start_fork(cx, counts, caller, source, fork),
        Action::Steer { run, command } => {
            let status = steer(cx, counts, caller, run, command)?;
            Ok(Reply::Run { id: run, status, at: cx.meta.wall() })
        }
        Action::CancelAll { runs, reason } => cancel_all(cx, counts, caller, runs, reason),
        Action::AddWebhook(webhook) => webhook::add_webhook(cx, caller, webhook),
        Action::RemoveWebhook(id) => webhook::remove_webhook(cx, caller, id),
        Action::StartRollout { agent, plan } => rollout::start_rollout(cx, caller, &agent, *plan),
        Action::SteerRollout { agent, rollout, verb, steer } => {
            rollout::steer_rollout(cx, caller, &agent, rollout.map(RunId::serial), verb, steer)
        }
        Action::OpenIncident { agent, incident } => incident::open_incident(cx, caller, &agent, incident),
        Action::ResolveIncident(id) => incident::resolve_incident(cx, caller, id),
        Action::Retry(run) => run::retry(cx, counts, caller, run),
        Action::Erase(runs) => run::erase(cx, &caller.tenant, &runs),
        Action::FallBack(run) => run::fall_back(cx, counts, caller, run),
        Action::PutCredential(credential) => federation::put_credential(cx, caller, credential),
        Action::DeleteCredential(name) => federation::delete_credential(&mut cx.rows, caller, &name),
        Action::SetRemote(name, remote) => federation::set_remote(&mut cx.rows, caller, name, remote),
    }
}

/// Like [`perform`], but with an `expected` revision only if the change is what that stands for.
pub(super) fn perform_if(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    asked: Action,
    expected: Option<&str>,
) -> Result<Reply, Fault> {
    let Some(expected) = expected else { return perform(cx, counts, caller, asked) };
    preview::perform_as_expected(cx, caller, asked, expected, |cx, asked| perform(cx, counts, caller, asked))
}

/// Steers a run. If the run is a transition that awaits approval, governance handles the vote or cancellation.
fn steer(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    id: RunId,
    command: RunCommand,
) -> Result<Status, Fault> {
    match run::steer_run(cx, counts, caller, id, command)? {
        Steered::Done(status) => Ok(status),
        Steered::ForApproval { vote } => {
            governance::steer_approval(cx, caller, id, vote.as_ref())?;
            governance::approval_status(cx, caller, id)
        }
    }
}

/// Each refusal comes before any write, so refusing one run does not undo the cancellation of another.
fn cancel_all(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    runs: Vec<RunId>,
    reason: Option<String>,
) -> Result<Reply, Fault> {
    let cancel = |id| match run::check_batch(cx, counts) {
        Ok(()) => Fault::caught(steer(cx, counts, caller, id, RunCommand::Cancel { reason: reason.clone() })),
        Err(refusal) => Ok(Err(refusal)),
    };
    Ok(Reply::Statuses(runs.into_iter().map(cancel).collect::<Result<_, _>>()?))
}
