//! How things stand, as far as a person who makes a change would care. It holds no time and no new id, since those differ
//! between a rehearsal and the real change.

use std::{collections::BTreeMap, io};

use pinion_schemas::{
    AgentId, AgentKey, Channel, RunId, Version,
    deployment::{Percent, State},
    key::Caller,
    rollout,
    run::Status,
};
use serde::Serialize;

use crate::{
    action::Action,
    context::{Context, Fault},
    deployment,
    deployment::{Agent, ChannelSlots},
    policy,
    policy::Pending,
    rollout::Rollout,
    rows::tables,
    run::{RunCommand, Stored},
};

pub(super) enum Subject {
    /// With the rollouts that it had under way, which are followed even if the change ends them.
    Agent(AgentKey, BTreeMap<Channel, u64>),
    /// A node of a workflow run.
    Gate(RunId, String),
    Other,
}

fn open_rollouts(agent: &Agent) -> impl Iterator<Item = (Channel, u64)> {
    agent.rollouts.iter().filter_map(|(serial, channel)| Some((channel.clone()?, *serial)))
}

impl Subject {
    pub fn of(cx: &Context, caller: &Caller, action: &Action) -> io::Result<Self> {
        let agent = match (action, action.agent()) {
            (Action::Steer { run, command: RunCommand::Resolve { node, .. } }, _) => {
                match cx.rows.read::<Pending>(&tables::approvals(&caller.tenant).number(run.serial()))? {
                    Some(pending) => Agent::read(&cx.rows, &pending.agent)?,
                    None => return Ok(Self::Gate(*run, node.clone())),
                }
            }
            (_, Some(id)) => deployment::find_agent(&cx.rows, caller, id)?,
            _ => None,
        };
        Ok(agent.map_or(Self::Other, |agent| Self::Agent(agent.key.clone(), open_rollouts(&agent).collect())))
    }
}

#[derive(Default, Serialize)]
pub(super) struct Situation {
    pub agent: Option<AgentId>,
    pub revision: u64,
    pub channels: BTreeMap<Channel, Serving>,
    pub latest: Option<Version>,
    pub versions: BTreeMap<Version, VersionNow>,
    pub rollouts: BTreeMap<Channel, RolloutNow>,
    /// The interrupt that the gate's node waits on, and how its run has ended.
    pub gate: (Option<String>, Option<Status>),
}

/// Who gets a channel's new runs, in percent. What is left of 100 is refused.
#[derive(Default, PartialEq, Serialize)]
pub(super) struct Serving(pub Vec<(Version, u8)>);

#[derive(PartialEq, Serialize)]
pub(super) struct VersionNow {
    pub state: State,
    pub is_rejected: bool,
    /// Those cast ahead of any request.
    pub votes: usize,
    /// What waits for approval, its votes, and how many it needs.
    pub request: Option<(String, usize, usize)>,
}

#[derive(PartialEq, Serialize)]
pub(super) struct RolloutNow {
    pub version: Version,
    pub status: rollout::Status,
    pub percent: Percent,
    pub step: String,
}

impl Serving {
    fn of(agent: &Agent, slots: &ChannelSlots) -> Self {
        let canary = agent.serving_canary(slots).zip(slots.canary.as_ref().map(|canary| canary.percent.get()));
        let primary = slots.primary.as_ref().filter(|primary| agent.is_active(primary));
        let primary = primary.map(|primary| (primary, 100 - canary.map_or(0, |(_, share)| share)));
        Self(canary.into_iter().chain(primary).map(|(version, share)| (version.clone(), share)).collect())
    }

    pub fn share_of(&self, version: &Version) -> u8 {
        self.0.iter().find(|(each, _)| each == version).map_or(0, |(_, share)| *share)
    }

    pub fn refused(&self) -> u8 {
        100 - self.0.iter().map(|(_, share)| share).sum::<u8>()
    }
}

impl Situation {
    pub fn of(cx: &Context, caller: &Caller, subject: &Subject) -> Result<Self, Fault> {
        match subject {
            Subject::Agent(key, followed) => {
                Agent::read(&cx.rows, key)?.map_or(Ok(Self::default()), |agent| Self::of_agent(cx, &agent, followed))
            }
            Subject::Gate(run, node) => {
                let Some(Stored::Run(run)) = Stored::read(&cx.rows, &cx.meta, &caller.tenant, *run)? else {
                    return Ok(Self::default());
                };
                let open = run.interrupts().find(|(each, ..)| *each == node).map(|(_, open, _)| open.id.clone());
                Ok(Self { gate: (open, Some(run.status()).filter(|status| status.is_terminal())), ..Self::default() })
            }
            Subject::Other => Ok(Self::default()),
        }
    }

    fn of_agent(cx: &Context, agent: &Agent, followed: &BTreeMap<Channel, u64>) -> Result<Self, Fault> {
        let occupied = agent.channels.iter().filter(|(_, slots)| slots.primary.is_some() || slots.canary.is_some());
        let mut now = Self {
            agent: Some(agent.key.id()),
            revision: agent.revision,
            channels: occupied.map(|(name, slots)| (name.clone(), Serving::of(agent, slots))).collect(),
            latest: agent.latest().cloned(),
            ..Self::default()
        };
        for (version, each) in &agent.versions {
            let request = policy::read_pending(&cx.rows, agent, version)?
                .map(|pending| (policy::title(&agent.key, &pending.request), pending.consents.len(), pending.required));
            let (is_rejected, votes) = (each.standing.rejected_by.is_some(), each.standing.consents.len());
            now.versions.insert(version.clone(), VersionNow { state: each.state, is_rejected, votes, request });
        }
        for (channel, serial) in followed.clone().into_iter().chain(open_rollouts(agent)) {
            let rollout = Rollout::read(&cx.rows, &agent.key, serial)?;
            let (step, Rollout { plan, status, percent, .. }) = (rollout.step_name(), rollout);
            now.rollouts.insert(channel, RolloutNow { version: plan.version, status, percent, step });
        }
        Ok(now)
    }
}
