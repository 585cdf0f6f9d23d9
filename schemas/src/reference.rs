//! The ways to name an agent and one of its versions.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize, Serializer};

use crate::{AgentName, Channel, Principal, Tenant, Version, error::quoted, ids::parsed_from_text};

/// An agent as a caller writes it: `name` or `owner:name`.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct AgentId {
    pub owner: Option<Principal>,
    pub name: AgentName,
}

/// An agent's whole identity.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct AgentKey {
    pub tenant: Tenant,
    pub owner: Principal,
    pub name: AgentName,
}

/// Which version of an agent a reference asks for.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Selector {
    /// Neither a channel nor a version was written, which means `stable`.
    Default,
    Channel(Channel),
    Exact(Version),
}

/// `id`, `id@channel`, `id@latest` or `id@version`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Reference {
    pub agent: AgentId,
    pub selector: Selector,
}

impl AgentId {
    /// The spelling used in answers: qualified unless `system` owns the agent.
    pub fn of(owner: &Principal, name: &AgentName) -> Self {
        Self { owner: (*owner != Principal::SYSTEM).then(|| owner.clone()), name: name.clone() }
    }
}

impl AgentKey {
    pub fn id(&self) -> AgentId {
        AgentId::of(&self.owner, &self.name)
    }
}

impl Selector {
    pub fn channel(&self) -> Option<Channel> {
        match self {
            Self::Default => Some(Channel::STABLE),
            Self::Channel(channel) => Some(channel.clone()),
            Self::Exact(_) => None,
        }
    }
}

impl FromStr for AgentId {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        Ok(match text.split_once(':') {
            Some((owner, name)) => Self { owner: Some(owner.parse()?), name: name.parse()? },
            None => Self { owner: None, name: text.parse()? },
        })
    }
}

impl FromStr for Reference {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let Some((agent, selector)) = text.split_once('@') else {
            return Ok(Self { agent: text.parse()?, selector: Selector::Default });
        };
        let parsed = if selector.starts_with(|c: char| c.is_ascii_digit()) {
            Selector::Exact(selector.parse()?)
        } else {
            Selector::Channel(selector.parse().map_err(|_| {
                format!(
                    "{} after the '@' is neither a channel, such as \"stable\", nor a version, such as \"1.10.0\"",
                    quoted(selector)
                )
            })?)
        };
        Ok(Self { agent: agent.parse()?, selector: parsed })
    }
}

impl fmt::Display for AgentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.owner {
            Some(owner) => write!(f, "{owner}:{}", self.name),
            None => self.name.fmt(f),
        }
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.selector {
            Selector::Default => self.agent.fmt(f),
            Selector::Channel(channel) => write!(f, "{}@{channel}", self.agent),
            Selector::Exact(version) => write!(f, "{}@{version}", self.agent),
        }
    }
}

impl Serialize for AgentId {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.owner {
            None => self.name.serialize(out),
            Some(_) => out.collect_str(self),
        }
    }
}

impl Serialize for Reference {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

parsed_from_text!(AgentId, "an agent id, such as \"support\" or \"alice:support\"");
parsed_from_text!(Reference, "an agent reference, such as \"support@stable\" or \"support@1.10.0\"");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_read_back_as_written() {
        for text in ["support", "support@beta-2", "support@latest", "al:support@1.0.0-rc.1+b7"] {
            assert_eq!(text.parse::<Reference>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn a_bad_reference_shows_a_good_one() {
        for text in ["support@", "support@v1.2.0", "support@1.10", "support@Stable", "support@a@b"] {
            let message = text.parse::<Reference>().unwrap_err();
            assert!(message.contains("\"1.10.0\""), "{text}: {message}");
        }
    }
}
