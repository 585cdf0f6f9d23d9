//! One agent's replicated state, and the ways to read it.

use std::{collections::BTreeMap, io};

use pinion_router::{CanarySide, Errands, Routes, Salt, Side, Split};
use pinion_schemas::{
    AgentKey, Channel, Error, Principal, RunId, Tenant, Timestamp, Version,
    agent::{AgentStatus, Canary, ChannelStatus, VersionStatus},
    deployment::{Percent, Record, State},
    governance::{Consent, Deprecation, Lineage, Override, Policy, Stage},
    key::Caller,
};
use pinion_store::Rows;
use serde::{Deserialize, Serialize};

use crate::{
    context::{Fault, Reply},
    logged::{self, As},
    rows::{is_default, tables},
};

/// The principal that publishes the versions that a new cluster is seeded with.
pub(crate) const SEEDER: &str = "pinion.seed";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Agent {
    pub key: AgentKey,
    /// Raised by every transition, and by a change of policy or sharing. Apply refuses a pin that was drawn at an older
    /// revision.
    pub revision: u64,
    pub versions: BTreeMap<Version, Deployment>,
    pub channels: BTreeMap<Channel, ChannelSlots>,
    /// The rollouts that the leader still has work for, by serial. The value is the channel while the rollout is under
    /// way, and `None` once it has ended and is only being watched for regressions or cleaned up.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub rollouts: BTreeMap<u64, Option<Channel>>,
    /// For each channel whose latest rollout judges by score, the share of runs that need one.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub scored: BTreeMap<Channel, Percent>,
    /// What the channels' rollouts ask of their runs, for those that ask anything.
    #[serde(default, skip_serializing_if = "is_default")]
    pub errands: BTreeMap<Channel, Errands>,
    #[serde(default, with = "As::<logged::Policy>")]
    pub policy: Policy,
    /// Who may see the agent besides its owner and callers who oversee the tenant. `None` means everyone in the tenant.
    #[serde(default)]
    pub shared_with: Option<Vec<Principal>>,
    #[serde(default)]
    pub forked_from: Option<Lineage>,
    /// From format 2 on: the last serial when it was last deleted. A deleted agent keeps its row, with no versions, so
    /// that its revision goes on rising and its rollouts are cleaned up.
    #[serde(default, skip_serializing_if = "is_default")]
    pub deleted_at: u64,
}

/// The state of one version. What was published is in a row of its own.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Deployment {
    pub state: State,
    /// Whether the version has an endpoint that Pinion can call.
    pub callable: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_proxied: bool,
    pub published_by: Principal,
    pub published_at: u64,
    /// For a rolled-back version, the version that took its place.
    pub rollback_pointer: Option<Version>,
    /// The management run that records its latest transition.
    pub last_transition: Option<RunId>,
    /// Its approvals, evidence, override and other governance records.
    #[serde(default)]
    pub standing: Standing,
}

impl Deployment {
    /// Whether the version was seeded when the cluster was created. Such a version is never found to fall short of a
    /// policy.
    pub fn is_seeded(&self) -> bool {
        self.published_by.as_str() == SEEDER
    }
}

/// A version's governance record: its lifecycle stage, approvals, evidence, override and policy drift.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Standing {
    pub stage: Stage,
    /// When it entered `stage`.
    pub entered_at: u64,
    /// The version that was serving when this one became active.
    pub baseline: Option<Version>,
    /// The votes that approved its activation, or that were cast ahead of it.
    pub consents: Vec<Consent>,
    /// The run of a transition that waits for approval.
    pub pending: Option<RunId>,
    pub rejected_by: Option<Principal>,
    /// The policy's `maxVersions` archived it before it ever served. It can make no further transition.
    pub shelved: bool,
    /// A rollout could not roll it back, and set its share to 0% instead.
    pub is_withdrawn: bool,
    /// While it is a canary at 0%, another version may push it off the channel; normally a second canary is refused.
    /// Set when a rollout withdraws it or an applied file stops naming it, and cleared when it is given a share again.
    pub gives_way: bool,
    /// The passing eval run that is cited for it.
    pub eval: Option<RunId>,
    /// An administrator's override, which lets its transitions bypass the policy until it expires. Its expiry is on the
    /// logged clock, so that a wrong wall clock demotes nothing.
    pub waiver: Option<Override>,
    /// The length of its chain of evidence, and the last hash.
    pub evidence: u64,
    pub evidence_head: Option<String>,
    pub deprecation: Option<Deprecation>,
    /// It is deprecated, its support window is over and its last run has ended.
    pub retired: bool,
    /// The policy rules that it does not meet although it is serving, as of the last recheck.
    pub drift: Vec<String>,
    /// Demotion has been tried for this `drift`, and is not tried again until that changes.
    pub drift_was_acted_on: bool,
    /// The incident that was opened when its endpoint claimed to be another version. While that is open, no second one
    /// is opened.
    pub mismatch: Option<RunId>,
    /// From format 2 on: it has been on a channel, and has not been announced as drained since.
    #[serde(skip_serializing_if = "is_default")]
    pub awaits_drain: bool,
}

impl Standing {
    pub fn is_waived(&self, clock: u64) -> bool {
        self.waiver.as_ref().is_some_and(|waiver| clock < waiver.expires_at.0)
    }
}

/// The versions on a channel. The primary and the canary are each active or paused.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ChannelSlots {
    pub primary: Option<Version>,
    pub canary: Option<Canary>,
    /// Earlier primaries, oldest first.
    pub earlier: Vec<Version>,
    /// The time since which the canary has been getting runs without a break. A policy's `soakMs` counts from here.
    #[serde(default)]
    pub canary_since: u64,
    /// From format 2 on: the revision at which a rollout withdrew each version that it could not roll back. Earlier
    /// sessions must leave it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub withdrawn: BTreeMap<Version, u64>,
}

impl ChannelSlots {
    /// A primary's share is 100: it takes all that a canary does not.
    pub fn share_of(&self, version: &Version) -> Option<Percent> {
        match &self.canary {
            Some(canary) if canary.version == *version => Some(canary.percent),
            _ => (self.primary.as_ref() == Some(version)).then_some(Percent::ALL),
        }
    }
}

impl Agent {
    pub fn read(rows: &Rows, key: &AgentKey) -> io::Result<Option<Self>> {
        rows.read(&tables::agent(key))
    }

    pub fn read_all(rows: &Rows, tenant: &Tenant) -> io::Result<Vec<Self>> {
        rows.read_all(&tables::agents(tenant))
    }

    pub fn new(key: AgentKey) -> Self {
        Self {
            key,
            revision: 0,
            versions: BTreeMap::new(),
            channels: BTreeMap::new(),
            rollouts: BTreeMap::new(),
            scored: BTreeMap::new(),
            errands: BTreeMap::new(),
            policy: Policy::default(),
            shared_with: None,
            forked_from: None,
            deleted_at: 0,
        }
    }

    pub fn is_deleted(&self) -> bool {
        self.deleted_at > 0 && self.versions.is_empty()
    }

    /// Call it before a version may leave its channels.
    pub fn expect_drains(&mut self) {
        for slots in self.channels.values() {
            for version in slots.primary.iter().chain(slots.canary.iter().map(|canary| &canary.version)) {
                self.versions.get_mut(version).into_iter().for_each(|each| each.standing.awaits_drain = true);
            }
        }
    }

    /// Whether the caller may see this agent.
    pub fn admits(&self, caller: &Caller) -> bool {
        let is_named = |all: &Vec<Principal>| all.contains(&caller.principal);
        self.key.owner == caller.principal || caller.oversees() || self.shared_with.as_ref().is_none_or(is_named)
    }

    pub fn unknown(&self, version: &Version) -> Error {
        Error::not_found(format!("{} has no version {version}; publish it first", self.key.id()))
            .with("field", "version")
    }

    pub fn record_of(&self, version: &Version) -> Result<Record, Error> {
        self.versions
            .get(version)
            .map(|deployment| self.record(version, deployment))
            .ok_or_else(|| self.unknown(version))
    }

    pub fn reply(&self, version: &Version, created: bool) -> Result<Reply, Fault> {
        Ok(Reply::Record { record: self.record_of(version)?, created })
    }

    pub fn rollout_on(&self, channel: &Channel) -> Option<u64> {
        self.rollouts.iter().find(|(_, on)| on.as_ref() == Some(channel)).map(|(serial, _)| *serial)
    }

    pub fn is_active(&self, version: &Version) -> bool {
        self.versions.get(version).is_some_and(|deployment| deployment.state == State::Active)
    }

    pub fn latest(&self) -> Option<&Version> {
        self.versions.iter().rev().find(|(_, deployment)| deployment.state == State::Active).map(|(version, _)| version)
    }

    /// The channels that `version` is on, by name, with its share of each.
    pub fn places(&self, version: &Version) -> Vec<(Channel, Percent)> {
        self.channels.iter().filter_map(|(channel, slots)| Some((channel.clone(), slots.share_of(version)?))).collect()
    }

    /// The version that stands for the agent in the inventory.
    pub fn representative(&self) -> Option<&Version> {
        let stable = self.channels.get(&Channel::STABLE).and_then(|slots| slots.primary.as_ref());
        stable.or_else(|| self.latest()).or_else(|| self.versions.keys().next_back())
    }

    pub fn record(&self, version: &Version, deployment: &Deployment) -> Record {
        let places = self.places(version);
        Record {
            agent_id: self.key.id(),
            version: version.clone(),
            state: deployment.state,
            canary_percent: leading(&places).copied(),
            channels: places.into_iter().map(|(channel, _)| channel).collect(),
            rollback_pointer: deployment.rollback_pointer.clone(),
            transition_run_id: deployment.last_transition,
            eval_run_id: deployment.standing.eval,
            awaits_approval: deployment.standing.pending.is_some(),
        }
    }

    pub fn status(&self) -> AgentStatus {
        let occupied = self.channels.iter().filter(|(_, slots)| slots.primary.is_some() || slots.canary.is_some());
        let versions = self.versions.iter().map(|(version, deployment)| VersionStatus {
            record: self.record(version, deployment),
            stage: self.stage_and_status(version).0,
            status: self.stage_and_status(version).1,
            deprecation: deployment.standing.deprecation.clone(),
            drift: deployment.standing.drift.clone(),
            published_by: deployment.published_by.clone(),
            published_at: Timestamp(deployment.published_at),
            open_runs: 0,
            open_until: None,
            drained: false,
            standby: false,
        });
        AgentStatus {
            agent_id: self.key.id(),
            revision: self.revision,
            channels: occupied
                .map(|(name, slots)| {
                    (name.clone(), ChannelStatus { primary: slots.primary.clone(), canary: slots.canary.clone() })
                })
                .collect(),
            latest: self.latest().cloned(),
            versions: versions.collect(),
            forked_from: self.forked_from.clone(),
            shared_with: self.shared_with.clone(),
        }
    }

    /// What the router needs in order to pick this agent's versions.
    pub fn routes(&self, seed: u64) -> Routes {
        let split = |channel, slots: &ChannelSlots| Split {
            rollout: self.rollout_on(channel),
            scored: self.rollout_on(channel).and(self.scored.get(channel).copied()),
            errands: self.rollout_on(channel).and(self.errands.get(channel)).cloned().map(Box::new),
            primary: slots.primary.clone().map(|version| Side { paused: !self.is_active(&version), version }),
            canary: slots.canary.as_ref().filter(|canary| self.is_active(&canary.version)).map(|canary| CanarySide {
                version: canary.version.clone(),
                share: canary.percent.basis_points(),
                salt: Salt::new(seed, &self.key, channel, &canary.version),
            }),
        };
        let versions = self.versions.iter();
        Routes {
            agent: self.key.clone(),
            revision: self.revision,
            channels: self.channels.iter().map(|(channel, slots)| (channel.clone(), split(channel, slots))).collect(),
            has_rollout: self.channels.keys().any(|channel| self.rollout_on(channel).is_some()),
            has_cohorts: !self.policy.canary_cohorts.is_empty(),
            states: versions.clone().map(|(version, deployment)| (version.clone(), deployment.state)).collect(),
            latest: self.latest().cloned(),
            policy: self.policy.clone(),
            shared_with: self.shared_with.clone(),
            successors: versions
                .clone()
                .filter_map(|(version, each)| Some((version.clone(), each.standing.deprecation.clone()?.successor?)))
                .collect(),
            withdrawn: (self.channels.iter())
                .flat_map(|(name, slots)| {
                    slots.withdrawn.iter().map(|(version, at)| ((name.clone(), version.clone()), *at))
                })
                .collect(),
            proxied: versions.clone().filter(|(_, each)| each.is_proxied).map(|(version, _)| version.clone()).collect(),
            callable: versions
                .filter(|(_, deployment)| deployment.callable)
                .map(|(version, _)| version.clone())
                .collect(),
        }
    }
}

/// Picks the value of `stable`, else of the first channel by name, because a `Record` can show only one channel's.
pub(super) fn leading<T>(by_channel: &[(Channel, T)]) -> Option<&T> {
    by_channel.iter().find(|(channel, _)| *channel == Channel::STABLE).or(by_channel.first()).map(|(_, value)| value)
}
