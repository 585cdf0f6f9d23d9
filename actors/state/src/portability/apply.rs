//! `pinion apply`: makes the state match a file by issuing ordinary actions. They all belong to one Raft entry, so a
//! mistake in the file undoes them all.

use pinion_schemas::{
    AgentId, Error, WorkflowId,
    agent::VersionSpec,
    key::{Caller, Scope},
    portability::{Change, Changes, DesiredAgentSpec, DesiredSpec, Verb},
};
use serde::Serialize;
use serde_json::{Value, json};

use super::diff::differences;
use crate::{
    action,
    action::Action,
    context::{Context, Fault, Reply},
    deployment, eval_suite,
    governance::GovernanceRequest,
    logged::{self, LogType},
    pin::RunCounts,
    rollout,
    rows::tables,
    schedule,
    transition::Publisher,
    workflow,
};

/// Carries out one action. `machine` passes it in, because calling `machine` from here would make a module cycle.
pub(crate) type Perform = fn(&mut Context, &mut RunCounts, &Caller, Action) -> Result<Reply, Fault>;

/// Issues the actions for one file, and collects the changes to report.
pub(super) struct Applier<'a, 'b> {
    pub cx: &'a mut Context<'b>,
    pub counts: &'a mut RunCounts,
    pub perform: Perform,
    pub caller: &'a Caller,
    pub changes: Vec<Change>,
}

/// Policies come first, so that a file cannot slip a change in ahead of its own rules.
pub(crate) fn apply_desired(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    desired: DesiredSpec,
    perform: Perform,
) -> Result<Reply, Fault> {
    let (tenant, mut applier) = (&caller.tenant, Applier { cx, counts, perform, caller, changes: Vec::new() });
    if let Some(policy) = desired.policy {
        let held = deployment::tenant_policy(&applier.cx.rows, tenant)?;
        let [held, wanted] = [&held, &policy].map(logged::Policy::from_wire);
        applier.set("the tenant's policy".to_owned(), Some(&held), &wanted, || {
            Action::SetPolicy(Box::new(policy.clone()))
        })?;
    }
    for suite in desired.eval_suites {
        let held = eval_suite::read_suite(&applier.cx.rows, tenant, &suite.reference())?;
        applier.set(format!("suite {}", suite.reference()), held.as_ref(), &suite, || {
            Action::PutSuite(Box::new(suite.clone()))
        })?;
    }
    // A rollout's grader must exist when it starts.
    let needs_grader = |agent: &&DesiredAgentSpec| {
        agent.channels.values().any(|channel| channel.rollout.as_ref().is_some_and(|plan| plan.grader.is_some()))
    };
    let (graded, others): (Vec<_>, Vec<_>) = desired.agents.iter().partition(needs_grader);
    others.into_iter().chain(graded).try_for_each(|agent| applier.agent(agent))?;
    for definition in desired.workflows.into_iter().map(Value::Object) {
        let id: WorkflowId =
            definition["id"].as_str().unwrap_or_default().parse().map_err(|why| Error::invalid("id", why))?;
        let held = workflow::definition_of(&applier.cx.rows, tenant, &id)?;
        applier.set(format!("workflow {id}"), held.as_ref(), &definition, || Action::PutWorkflow {
            id,
            definition: definition.clone(),
        })?;
    }
    for schedule in desired.schedules {
        let held = schedule::read_schedule(&applier.cx.rows, tenant, &schedule.id)?;
        applier.set(format!("schedule {}", schedule.id), held.as_ref(), &schedule, || {
            Action::PutSchedule(Box::new(schedule.clone()))
        })?;
    }
    Ok(Reply::Changes(Changes { dry_run: false, changes: applier.changes }))
}

impl Applier<'_, '_> {
    pub fn request(&mut self, action: Action) -> Result<Reply, Fault> {
        self.caller.require(action.scope())?;
        (self.perform)(self.cx, self.counts, self.caller, action)
    }

    /// Issues `action` and reports the change, unless what is stored (`held`) is already what the file wants.
    fn set<T: PartialEq + Serialize>(
        &mut self,
        subject: String,
        held: Option<&T>,
        wanted: &T,
        action: impl FnOnce() -> Action,
    ) -> Result<(), Fault> {
        self.set_by(subject, held, wanted, |applier| applier.request(action()).map(drop))
    }

    fn set_by<T: PartialEq + Serialize>(
        &mut self,
        subject: String,
        held: Option<&T>,
        wanted: &T,
        change: impl FnOnce(&mut Self) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        if held == Some(wanted) {
            return Ok(());
        }
        let details = held.map(|held| differences(&json!(held), &json!(wanted))).unwrap_or_default();
        let with_details =
            if details.is_empty() { subject.clone() } else { format!("{subject} ({})", details.join("; ")) };
        change(self).map_err(|fault| about(&with_details, fault))?;
        self.changes.push(Change {
            action: if held.is_some() { Verb::Update } else { Verb::Create },
            subject,
            details,
        });
        Ok(())
    }

    /// Does what a `Publish` of each new version would, but reads and stores the agent only once.
    fn versions(&mut self, id: &AgentId, versions: &[VersionSpec]) -> Result<(), Fault> {
        let known = deployment::find_agent(&self.cx.rows, self.caller, id)?;
        let (mut publisher, mut added) = (None, 0);
        for published in versions {
            let row = known.as_ref().filter(|agent| agent.versions.contains_key(&published.version));
            let row = row.map(|agent| tables::published(&agent.key, &published.version));
            let held: Option<VersionSpec> = row.map(|row| self.cx.rows.read(&row)).transpose()?.flatten();
            if let Some((agent, held)) = known.as_ref().zip(held.as_ref())
                && deployment::is_same_version(&self.cx.rows, &agent.key, held, published)?
            {
                continue;
            }
            self.set_by(
                format!("agent {id} {}", published.version),
                held.as_ref(),
                published,
                |Self { cx, caller, .. }| {
                    caller.require(Scope::Publish)?;
                    action::audit_request(
                        cx,
                        caller,
                        &Action::Publish { agent: id.clone(), published: Box::new(published.clone()) },
                    )?;
                    let begun = publisher.take().map_or_else(|| Publisher::begin(&cx.rows, caller, id), Ok)?;
                    let publisher = publisher.insert(begun);
                    publisher.add(cx, caller, published, false).map(|is_new| added += u64::from(is_new))
                },
            )?;
        }
        let Some(mut publisher) = publisher.filter(|_| added > 0) else { return Ok(()) };
        // Format 1 stores the agent for each version, and its replicas count that.
        self.cx.meta.route_changes += added - 1;
        rollout::settle_agent(self.cx, self.caller, &mut publisher.agent)
    }

    fn agent(&mut self, DesiredAgentSpec { id, versions, channels, policy }: &DesiredAgentSpec) -> Result<(), Fault> {
        self.versions(id, versions)?;
        let agent =
            deployment::find_agent(&self.cx.rows, self.caller, id)?.ok_or_else(|| pinion_router::unknown_agent(id))?;
        if let Some(policy) = policy {
            let set =
                || Action::Govern { agent: id.clone(), change: Box::new(GovernanceRequest::Policy(policy.clone())) };
            let [held, wanted] = [&agent.policy, policy].map(logged::Policy::from_wire);
            self.set(format!("the policy of {id}"), Some(&held), &wanted, set)?;
        }
        channels.iter().try_for_each(|(name, wanted)| {
            self.channel(id, name, wanted).map_err(|fault| about(&format!("channel {id}@{name}"), fault))
        })
    }
}

/// Prefixes a refusal's message with the part of the file that caused it.
fn about(subject: &str, fault: Fault) -> Fault {
    match fault {
        Fault::Refused(error) => Error { message: format!("{subject}: {}", error.message), ..error }.into(),
        storage => storage,
    }
}
