//! What the proxy saw of a run. It is logged and stored by position, and holds nothing of a body.

use pinion_schemas::run::{Failure, Status};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Exchange {
    pub duration_ms: u64,
    /// Of the answer's body.
    pub first_byte_ms: Option<u64>,
    pub trouble: Option<Trouble>,
}

/// Why a proxied run did not complete.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Trouble {
    /// The agent answered with this status, from 400 up.
    Status(u16),
    /// Pinion refused the call with this status, for what the version asks of it.
    Refused(u16),
    Unreachable,
    Silent,
    Cut,
    BrokenFrame,
    /// The agent said so inside an answer whose status was good.
    Reported,
    HungUp,
    NodeStopped,
}

impl Trouble {
    pub fn status(self) -> Status {
        if self == Self::HungUp { Status::Cancelled } else { Status::Failed }
    }

    /// Whether the caller, rather than the version, is likely to be the cause.
    pub fn is_the_callers(self) -> bool {
        matches!(self, Self::HungUp | Self::Status(400 | 413 | 422) | Self::Refused(..500))
    }

    /// Whether the primary may do better, if nothing of the answer has gone out.
    pub fn is_worth_falling_back(self) -> bool {
        use Trouble::*;
        matches!(self, Status(401 | 403 | 404 | 429 | 500..) | Refused(403 | 500..) | Unreachable | Silent | Cut)
    }

    pub fn failure(self) -> Failure {
        let (code, message) = match self {
            Self::Status(status) => {
                return Failure::new("upstream_status", format!("the agent answered {status}")).with("status", status);
            }
            Self::Refused(status) => {
                let message = format!("the proxy answered {status}, since it could not send the call to this version");
                return Failure::new("proxy_refused", message).with("status", status);
            }
            Self::Unreachable => {
                ("upstream_unavailable", "the agent could not be reached, or hung up without an answer")
            }
            Self::Silent => ("upstream_timeout", "the agent was silent for longer than its timeout"),
            Self::Cut => ("upstream_cut_short", "the agent's answer stopped before its end"),
            Self::BrokenFrame => ("invalid_agent_answer", "a part of the agent's answer could not be read"),
            Self::Reported => ("agent_failed", "the agent reported a failure inside its answer"),
            Self::HungUp => ("caller_hung_up", "the caller hung up"),
            Self::NodeStopped => ("node_stopped", "the node stopped before the answer had ended"),
        };
        Failure::new(code, message)
    }
}
