//! Where one agent's new runs go.

use std::collections::{HashMap, HashSet};

use pinion_schemas::{
    AgentKey, Channel, Code, Error, Principal, RunId, Selector, Version, closest,
    deployment::{Percent, State},
    governance::Policy,
    key::Caller,
};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{Draw, Errands, Salt, Trial, judge::is_scored};

/// All that is needed to resolve a reference to one agent. `repr(C)` keeps the fields that every pin reads together at
/// the start, so that they take few CPU cache lines.
#[derive(Debug)]
#[repr(C)]
pub struct Routes {
    pub agent: AgentKey,
    pub revision: u64,
    /// Whether any channel has a rollout under way.
    pub has_rollout: bool,
    /// Whether the policy limits canaries to cohorts of routing keys.
    pub has_cohorts: bool,
    /// Who may use the agent besides its owner. Absent when it is shared with the whole tenant.
    pub shared_with: Option<Vec<Principal>>,
    /// Sorted by channel, for binary search. Most agents have one channel, which is then stored inline.
    pub channels: SmallVec<[(Channel, Split); 1]>,
    /// The agent's own policy, without the tenant's rules.
    pub policy: Policy,
    pub states: HashMap<Version, State>,
    pub latest: Option<Version>,
    /// The versions that have an endpoint.
    pub callable: HashSet<Version>,
    /// Those of them that are behind the proxy.
    pub proxied: HashSet<Version>,
    /// The revision at which a rollout last withdrew a version from a channel, though it stayed active.
    pub withdrawn: HashMap<(Channel, Version), u64>,
    /// The successor of each deprecated version that has one.
    pub successors: HashMap<Version, Version>,
}

/// How one channel divides its runs between versions.
#[derive(Debug)]
pub struct Split {
    pub primary: Option<Side>,
    /// A paused canary is left out, so that its share goes to the primary.
    pub canary: Option<CanarySide>,
    /// The serial number of the rollout that is judging the canary.
    pub rollout: Option<u64>,
    /// The share of its runs that are judged by score.
    pub scored: Option<Percent>,
    pub errands: Option<Box<Errands>>,
}

#[derive(Debug)]
pub struct Side {
    pub version: Version,
    pub paused: bool,
}

#[derive(Debug)]
pub struct CanarySide {
    pub version: Version,
    pub share: u16,
    pub salt: Salt,
}

/// The version that a reference resolved to, and how.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Choice {
    pub version: Version,
    pub channel: Option<Channel>,
    pub draw: Option<Draw>,
}

impl Routes {
    /// Never falls back to a version that the reference did not ask for.
    pub fn resolve(&self, selector: &Selector, key: &str) -> Result<Choice, Error> {
        self.choose(selector, Some(key))
    }

    /// As [`Self::resolve`], but a canary never wins.
    pub fn primary(&self, selector: &Selector) -> Result<Choice, Error> {
        self.choose(selector, None)
    }

    /// Whether a session that made this choice at `revision` may keep it.
    pub fn keeps(&self, Choice { version, channel, .. }: &Choice, revision: u64) -> bool {
        let withdrawn_at = channel.clone().and_then(|channel| self.withdrawn.get(&(channel, version.clone())));
        let has_channel = channel.as_ref().is_none_or(|channel| self.split(channel).is_some());
        has_channel && self.states.get(version) == Some(&State::Active) && withdrawn_at.is_none_or(|at| *at <= revision)
    }

    /// Whether a run that made this choice at `revision` had better stop.
    pub fn has_withdrawn(&self, Choice { version, channel, .. }: &Choice, revision: u64) -> bool {
        let withdrawn_at = channel.clone().and_then(|channel| self.withdrawn.get(&(channel, version.clone())));
        matches!(self.states.get(version), Some(State::Paused | State::RolledBack))
            || withdrawn_at.is_some_and(|at| *at > revision)
    }

    /// Whether the choice is the canary of a rollout with `fallback`.
    pub fn may_fall_back(&self, Choice { version, channel, .. }: &Choice) -> bool {
        let falls_back = |split: &&Split| split.errands.as_ref().is_some_and(|errands| errands.falls_back);
        let split = channel.as_ref().and_then(|channel| self.split(channel)).filter(falls_back);
        split.and_then(|split| split.canary.as_ref()).is_some_and(|canary| canary.version == *version)
    }

    fn choose(&self, selector: &Selector, key: Option<&str>) -> Result<Choice, Error> {
        match selector {
            Selector::Exact(version) => self.exact(version),
            Selector::Channel(channel) if *channel == Channel::LATEST => match &self.latest {
                Some(version) => Ok(Choice { version: version.clone(), channel: Some(Channel::LATEST), draw: None }),
                None => Err(self.inactive("has no active version; promote one")),
            },
            Selector::Channel(channel) => self.draw(channel, key),
            Selector::Default => self.draw(&Channel::STABLE, key),
        }
    }

    pub fn split(&self, channel: &Channel) -> Option<&Split> {
        let index = self.channels.binary_search_by(|(each, _)| each.cmp(channel)).ok()?;
        Some(&self.channels[index].1)
    }

    pub fn splits(&self) -> impl Iterator<Item = &Split> {
        self.channels.iter().map(|(_, split)| split)
    }

    /// Whether `principal` may use this agent, as in a workflow that they own. Unlike [`Self::admits`], it ignores
    /// roles.
    pub fn is_open_to(&self, principal: &Principal) -> bool {
        [&self.agent.owner, &Principal::SYSTEM].contains(&principal)
            || self.shared_with.as_ref().is_none_or(|all| all.contains(principal))
    }

    pub fn admits(&self, caller: &Caller) -> bool {
        self.is_open_to(&caller.principal) || caller.oversees()
    }

    fn is_in_cohort<'a>(&self, names: impl IntoIterator<Item = &'a String>, key: &str) -> bool {
        let cohorts = names.into_iter().filter_map(|name| self.policy.cohorts.get(name));
        let mut members = cohorts.flatten().map(|member| member.as_str());
        members.any(|member| member.strip_suffix('*').map_or(member == key, |prefix| key.starts_with(prefix)))
    }

    pub fn wants_score(&self, run: RunId, channel: Option<&Channel>) -> bool {
        channel.and_then(|channel| self.split(channel)?.scored).is_some_and(|sample| is_scored(run, sample))
    }

    fn exact(&self, version: &Version) -> Result<Choice, Error> {
        match self.states.get(version) {
            Some(State::Active) => Ok(Choice { version: version.clone(), channel: None, draw: None }),
            Some(_) if self.successors.contains_key(version) => {
                let successor = &self.successors[version];
                Err(self
                    .inactive(&format!("{version} is deprecated; its successor is {successor}"))
                    .with("successor", successor.as_str()))
            }
            Some(state) => Err(self.inactive(&format!("{version} is {state}, and only an active version starts runs"))),
            None => Err(self.inactive(&format!("has no version {version}; publish and promote it"))),
        }
    }

    fn draw(&self, channel: &Channel, key: Option<&str>) -> Result<Choice, Error> {
        let vacant = || self.inactive(&format!("has no active version on the channel {channel}; promote one to it"));
        let channels = self.channels.iter().map(|(each, _)| each);
        let split = self.split(channel).ok_or_else(|| match closest(channel.as_str(), channels) {
            Some(meant) => self.inactive(&format!("has no channel {channel}; did you mean {meant}?")),
            None => vacant(),
        })?;
        let draw = split.canary.as_ref().zip(key).map(|(canary, key)| Draw {
            roll: canary.salt.roll(key),
            share: match split.errands.as_ref().and_then(|errands| errands.trial.as_ref()) {
                Some(Trial::Cohort(name, share)) if self.is_in_cohort([name], key) => share.basis_points(),
                _ if self.has_cohorts && !self.is_in_cohort(&self.policy.canary_cohorts, key) => 0,
                _ => canary.share,
            },
        });
        let version = match (&split.canary, &split.primary) {
            (Some(canary), _) if draw.is_some_and(Draw::canary_wins) => &canary.version,
            (_, Some(Side { version, paused: false })) => version,
            (_, Some(Side { version, paused: true })) => {
                return Err(self.inactive(&format!(
                    "{version} on the channel {channel} is paused; resume it, roll it back, or promote another version"
                )));
            }
            (_, None) => return Err(vacant()),
        };
        Ok(Choice { version: version.clone(), channel: Some(channel.clone()), draw })
    }

    fn inactive(&self, problem: &str) -> Error {
        Error::new(Code::ValidationError, format!("{} {problem}", self.agent.id()))
            .with("reason", "no_active_deployment")
    }
}
