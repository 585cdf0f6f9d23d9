//! Where an agent's status says that a reference's runs go.

use std::collections::{BTreeMap, BTreeSet};

use pinion_schemas::{Channel, Selector, Version, agent::AgentStatus, deployment::State};

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Routing {
    pub primary: Option<Version>,
    /// With its percent. One that is paused is left out.
    pub canary: Option<(Version, u8)>,
    pub active: BTreeSet<Version>,
    /// The active versions that serve only other channels.
    pub elsewhere: BTreeSet<Version>,
    /// The paused and the rolled back.
    pub withdrawn: BTreeMap<Version, State>,
}

impl Routing {
    pub fn of(agent: &AgentStatus, selector: &Selector) -> Self {
        let (mut routing, channel) = (Self::default(), selector.channel());
        for record in agent.versions.iter().map(|version| &version.record) {
            let is_here = channel.as_ref().is_none_or(|channel| record.channels.contains(channel));
            match record.state {
                State::Active => {
                    routing.active.insert(record.version.clone());
                    routing.elsewhere.extend((!is_here && !record.channels.is_empty()).then(|| record.version.clone()));
                }
                State::Paused | State::RolledBack => {
                    routing.withdrawn.insert(record.version.clone(), record.state);
                }
                _ => {}
            }
        }
        match (selector, channel) {
            (Selector::Exact(version), _) => routing.primary = Some(version.clone()),
            (_, Some(channel)) if channel == Channel::LATEST => routing.primary.clone_from(&agent.latest),
            (_, channel) => {
                let Some(status) = channel.and_then(|channel| agent.channels.get(&channel)) else { return routing };
                let canary = status.canary.as_ref().filter(|canary| routing.active.contains(&canary.version));
                routing.canary = canary.map(|canary| (canary.version.clone(), canary.percent.get()));
                routing.primary.clone_from(&status.primary);
            }
        }
        routing
    }

    pub fn canary_percent(&self) -> u8 {
        self.canary.as_ref().map_or(0, |(_, percent)| *percent)
    }

    pub fn is_canary(&self, version: &Version) -> bool {
        self.canary.as_ref().is_some_and(|(canary, _)| canary == version)
    }

    /// Whether a new draw can give it, at any share.
    pub fn offers(&self, version: &Version) -> bool {
        self.active.contains(version) && (self.primary.as_ref() == Some(version) || self.is_canary(version))
    }

    /// The share of answered draws that each version should get.
    pub fn shares(&self) -> BTreeMap<Version, f64> {
        let primary = self.primary.iter().filter(|primary| self.active.contains(primary));
        let weights = primary.map(|primary| (primary.clone(), 100 - self.canary_percent())).chain(self.canary.clone());
        let total = weights.clone().map(|(_, weight)| f64::from(weight)).sum::<f64>().max(1.0);
        weights.map(|(version, weight)| (version, f64::from(weight) / total)).collect()
    }

    /// What a reader would call the change from `earlier` to this. Empty if its runs go where they went.
    pub fn change_from(&self, earlier: &Self) -> String {
        let withdrawn = self.withdrawn.iter().filter(|(version, _)| earlier.offers(version));
        let mut parts: Vec<_> = withdrawn.map(|(version, state)| format!("{version} {state}")).collect();
        if (&self.primary, &self.canary) != (&earlier.primary, &earlier.canary) {
            parts.extend(match (&self.canary, &self.primary) {
                (Some((canary, percent)), _) => Some(format!("{canary} at {percent}%")),
                (None, primary) => primary.as_ref().map(|primary| format!("{primary} serves all")),
            });
        }
        parts.join(", ")
    }
}
