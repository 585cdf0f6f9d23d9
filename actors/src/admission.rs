//! Bounds what the node takes on. Each class of request has its own shares, so that a rollback gets through any load.

use pinion_raft::{Lane, Unavailable};
use pinion_schemas::{Code, Error, Tenant, limits};
use pinion_state::action::Action;

use crate::shares::{Held, Holder, Shares, number_for};

/// Decides which limit and priority a request gets.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum RequestClass {
    /// Rollbacks, pauses and revocations of keys, which wait in no queue.
    Withdrawal,
    /// Other transitions, steering of rollouts, and new API keys. All are small.
    Control,
    /// Advances runs that already exist, so it is accepted even when the disk is low.
    Work,
    /// Starts a run, so it is refused when the disk is low or too many runs are waiting.
    Start,
    /// A batch of pins, which were admitted before the router.
    Pins,
    /// Every other request from people and pipelines. These can be large.
    Admin,
}

impl RequestClass {
    pub fn of(action: &Action) -> Self {
        match action {
            _ if action.starts_run() => Self::Start,
            _ if action.is_withdrawal() => Self::Withdrawal,
            Action::Transition { .. } | Action::SteerRollout { .. } | Action::CreateKey(_) => Self::Control,
            _ => Self::Admin,
        }
    }

    /// It is sent to the leader as the request's first byte. The leader knows a withdrawal by its action.
    pub fn byte(self) -> u8 {
        match self {
            Self::Withdrawal | Self::Control => 0,
            Self::Work => 1,
            Self::Start => 2,
            Self::Pins => 3,
            Self::Admin => 4,
        }
    }
}

/// Each class of each tenant's requests has a lane of its own before the log, as does each kind of the leader's
/// commands for it.
pub(crate) fn lane(tenant: Option<&Tenant>, kind: impl std::hash::Hash) -> Lane {
    Lane(number_for((tenant, kind)))
}

pub(crate) struct Admission {
    withdrawals: Shares,
    transitions: Shares,
    changes: Shares,
    starts: Shares,
    outcomes: Shares,
    pub pins: Shares,
    pub writes: Shares,
    pub reads: Shares,
    pub scans: Shares,
    pub conditions: Shares,
    pub sending: Shares,
    pub asides: Shares,
    /// See [`crate::outbound::AnswerRoom`].
    pub answers: [Shares; 2],
}

impl Default for Admission {
    fn default() -> Self {
        Self {
            withdrawals: Shares::measured(limits::WITHDRAWALS),
            transitions: Shares::measured(limits::TRANSITIONS),
            changes: Shares::measured(limits::CHANGES),
            starts: Shares::measured(limits::STARTS),
            outcomes: Shares::measured(limits::OUTCOMES),
            pins: Shares::measured(limits::PINS),
            writes: Shares::measured(limits::WRITES),
            reads: Shares::measured(limits::READS),
            scans: Shares::measured(limits::SCANS),
            conditions: Shares::measured(limits::CONDITIONS),
            sending: Shares::measured(limits::SENDING),
            asides: Shares::measured(limits::ASIDES),
            answers: [limits::ANSWERS, limits::LATE_ANSWERS].map(Shares::measured),
        }
    }
}

impl Admission {
    /// Takes room for a request of so many bytes, or refuses at once.
    pub fn admit(&self, class: RequestClass, tenant: Option<&Tenant>, bytes: usize) -> Result<Held, Error> {
        let (shares, limit) = match class {
            RequestClass::Withdrawal => (&self.withdrawals, limits::WITHDRAWALS),
            RequestClass::Control => (&self.transitions, limits::TRANSITIONS),
            RequestClass::Admin => (&self.changes, limits::CHANGES),
            RequestClass::Start => (&self.starts, limits::STARTS),
            RequestClass::Work | RequestClass::Pins => (&self.outcomes, limits::OUTCOMES),
        };
        // Add 4 KiB for the reply and the waiting tasks, which take more memory than a small command does.
        shares.try_take(tenant.map_or(Holder::ANONYMOUS, Holder::tenant), (bytes + (4 << 10)).min(limit.alone / 2))
    }
}

pub(crate) fn unavailable(why: Unavailable) -> Error {
    let reason = if why == Unavailable::Unconfirmed { "unconfirmed" } else { "no-leader" };
    Error::unavailable(format!("{why}; try again")).with("reason", reason)
}

pub(crate) fn internal(error: std::io::Error) -> Error {
    Error::new(Code::InternalError, error.to_string())
}
