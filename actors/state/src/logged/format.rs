//! The oldest format that can log each wire value, with the fields that it uses.

use pinion_schemas::{
    agent::VersionSpec,
    governance::Policy,
    portability::{DesiredAgentSpec, DesiredSpec, Entry, Part},
    rollout::{Mode, Plan},
};

pub trait NeedsFormat {
    fn format(&self) -> u32;
}

fn newest<'a, T: NeedsFormat + 'a>(all: impl IntoIterator<Item = &'a T>) -> u32 {
    all.into_iter().map(T::format).max().unwrap_or(1)
}

impl NeedsFormat for VersionSpec {
    /// The proxy's other fields are valid only with its protocol.
    fn format(&self) -> u32 {
        if self.is_proxied() || self.config.is_some() { 2 } else { 1 }
    }
}

impl NeedsFormat for Plan {
    fn format(&self) -> u32 {
        let has_later_step = self.step_specs().iter().any(|step| step.is_trial() || step.advance_after_ms.is_some());
        let has_amounts = self.metrics.is_some() || self.grader.is_some();
        if self.fallback || has_later_step || has_amounts || self.mode != Mode::Act { 2 } else { 1 }
    }
}

impl NeedsFormat for Policy {
    fn format(&self) -> u32 {
        if self.session_idle_ms.or(self.keep_payloads_ms).is_some() || self.keep_error_text || self.forbid_self_approval
        {
            2
        } else {
            newest(self.tiers.values())
        }
    }
}

impl NeedsFormat for DesiredAgentSpec {
    fn format(&self) -> u32 {
        let plans = self.channels.values().flat_map(|channel| &channel.rollout);
        newest(&self.versions).max(newest(&self.policy)).max(newest(plans))
    }
}

impl NeedsFormat for DesiredSpec {
    fn format(&self) -> u32 {
        newest(&self.agents).max(newest(&self.policy))
    }
}

impl NeedsFormat for Entry {
    fn format(&self) -> u32 {
        let of_part = |part: &Part| match part {
            Part::Versions(_, versions) => newest(versions.iter().map(|(version, _)| version)),
            Part::Template(..) => 2,
            _ => 1,
        };
        self.parts.iter().map(of_part).max().unwrap_or(1)
    }
}
