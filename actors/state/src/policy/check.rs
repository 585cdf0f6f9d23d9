//! The policy check that every transition passes. It never writes, so the leader can also run it before proposing one.

use std::{collections::BTreeSet, io};

use pinion_schemas::{
    Channel, Code, Error, Principal, RunId, Version,
    agent::VersionSpec,
    deployment::{Percent, State, TransitionRequest},
    governance::{Blocker, Compatibility, Consent, Gate, GateResult, Policy, Unmet},
    incident::Severity,
    key::Caller,
    rollout::Judged,
};
use pinion_store::Rows;
use serde_json::Value;

use super::evidence::{chain_of, is_continuous};
use crate::{
    context::Fault,
    deployment,
    deployment::{Agent, ChannelSlots},
    incident,
    replica::Replica,
    rows::{Meta, tables},
    run,
};

/// A version's error rate is taken from this many of its newest runs.
const SAMPLED_RUNS: usize = 1_000;

/// The circumstances of a transition request, beyond its caller and its own fields.
#[derive(Default)]
pub struct Grounds<'a> {
    /// Extra fields for the inputs of each move's management run, such as a rollout's counts.
    pub facts: Option<Value>,
    /// If the request is a step of a rollout, that rollout's serial.
    pub rollout: Option<u64>,
    /// For a deprecation, the version that the caller named as the replacement.
    pub successor: Option<&'a Version>,
    /// If the request waited for approval, the caller whose vote or override let it go ahead.
    pub released_by: Option<&'a Caller>,
    /// If the request is a step of a rollout, who started that.
    pub started_by: Option<&'a Principal>,
}

/// What is needed to check one version against its agent's effective policy.
pub struct Case<'a> {
    pub rows: &'a Rows,
    pub meta: &'a Meta,
    pub replica: &'a Replica,
    pub now: u64,
    pub agent: &'a Agent,
    pub version: &'a Version,
    pub policy: Policy,
    /// The eval run that is offered as evidence for the version.
    pub eval: Option<RunId>,
}

/// The result of a check: the rules that are not met, each gate's result, and whether votes are needed.
#[derive(Default)]
pub struct Findings {
    pub unmet: Vec<Unmet>,
    pub results: Vec<GateResult>,
    pub needs_approval: bool,
}

impl Findings {
    fn add(&mut self, rule: impl ToString, problem: impl Into<String>, remedy: impl Into<String>) {
        self.unmet.push(Unmet { rule: rule.to_string(), problem: problem.into(), remedy: remedy.into() });
    }
}

impl<'a> Case<'a> {
    pub fn new(
        rows: &'a Rows,
        meta: &'a Meta,
        replica: &'a Replica,
        now: u64,
        agent: &'a Agent,
        version: &'a Version,
    ) -> Result<Self, Fault> {
        let policy = deployment::effective_policy(rows, &agent.key.tenant, &agent.policy)?;
        Ok(Self { rows, meta, replica, now, agent, version, policy, eval: agent.standing(version)?.eval })
    }

    /// The gates that the version must pass. A policy's eval settings imply the behavioural gate, but only for a
    /// version that serves or is about to.
    pub fn gates(&self, is_serving: bool) -> BTreeSet<Gate> {
        let wants_eval = is_serving && (self.policy.eval_pass_score.is_some() || self.policy.eval_suite_ref.is_some());
        self.policy.gates.iter().copied().chain(wants_eval.then_some(Gate::Behavioural)).collect()
    }

    /// Whether a vote counts: the policy may take votes from one role only.
    pub fn counts(&self, consent: &Consent) -> bool {
        self.policy.approver_role.is_none_or(|role| consent.roles.contains(&role))
    }

    /// The gates and approvals that the version still lacks in order to serve.
    pub fn lacking(&self) -> Result<Vec<Unmet>, Fault> {
        let mut findings = Findings::default();
        if self.agent.versions.get(self.version).is_some_and(|deployment| deployment.is_seeded()) {
            return Ok(findings.unmet);
        }
        self.run_gates(true, &mut findings)?;
        let votes = self.agent.standing(self.version)?.consents.iter().filter(|consent| self.counts(consent)).count();
        if votes < self.policy.approvals {
            let problem = format!("it has {votes} of {} approvals", self.policy.approvals);
            findings.add("approvals", problem, format!("pinion approve {} {}", self.agent.key.id(), self.version));
        }
        Ok(findings.unmet)
    }

    fn run_gates(&self, is_serving: bool, findings: &mut Findings) -> Result<(), Fault> {
        let gates = self.gates(is_serving);
        if gates.is_empty() {
            return Ok(());
        }
        let chain = chain_of(self.rows, self.agent, self.version)?;
        if !is_continuous(&chain, self.agent.standing(self.version)?.evidence_head.as_ref()) {
            findings.add("evidence", "its chain of evidence is broken", "publish a new version");
        }
        for gate in gates {
            let (result, remedy) = self.run_gate(gate, &chain)?;
            if !result.passed {
                findings.add(gate, result.detail.as_deref().unwrap_or("it failed"), remedy);
            }
            findings.results.push(result);
        }
        Ok(())
    }

    /// Checks the transition that turns the agent into `after`. No gate or blocker stops pausing, lowering a share,
    /// withdrawing a canary or going back to a channel's earlier primary.
    pub fn judge(&self, after: &Agent, request: &TransitionRequest, grounds: &Grounds) -> Result<Findings, Fault> {
        let (before, version, policy) = (self.agent, self.version, &self.policy);
        let (from, to, mut findings) = (before.state_of(version)?, after.state_of(version)?, Findings::default());
        let mut gains = after.places(version);
        gains.retain(|(channel, share)| {
            let Some(slots) = before.channels.get(channel) else { return true };
            let resumes = from == State::Paused && *share < Percent::ALL;
            to == State::Active
                && !slots.earlier.contains(version)
                && (resumes || slots.share_of(version) < Some(*share))
        });
        let activates = from < State::Active && to == State::Active;
        if activates || !gains.is_empty() || (from < State::Staged && to == State::Staged) {
            self.run_gates(to == State::Active, &mut findings)?;
            self.run_blockers(&mut findings)?;
        }
        let is_first = !before.versions.iter().any(|(other, each)| other != version && each.state >= State::Active);
        let (mut replaces_primary, mut is_judged) = (false, false);
        for (channel, share) in &gains {
            let primary = before.channels.get(channel).and_then(|slots| slots.primary.as_ref());
            if policy.blockers.contains(&Blocker::RollbackTarget)
                && !is_first
                && !primary.is_some_and(|primary| before.is_active(primary))
            {
                findings.add(
                    Blocker::RollbackTarget,
                    format!("{channel} has no active version to go back to"),
                    "first put a proven version on it",
                );
            }
            // A channel that has lost its primary is checked too, or removing the primary first would bypass the
            // policy.
            if primary.is_some() || (!is_first && before.channels.contains_key(channel)) {
                is_judged = true;
                replaces_primary |= *share == Percent::ALL;
                self.judge_gain(channel, *share, grounds, &mut findings)?;
            }
        }
        if activates && !is_judged && policy.require_rollout && !is_first {
            findings.add("requireRollout", "it would serve \"latest\" with no rollout", self.rollout_remedy());
        }
        if to == State::Deprecated && policy.require_successor {
            self.judge_deprecation(after, request, grounds, &mut findings)?;
        }
        let has_lost_primary = |(name, slots): (&Channel, &ChannelSlots)| {
            slots.primary.is_some()
                && after.channels.get(name).and_then(|slots| slots.primary.as_ref()) != slots.primary.as_ref()
        };
        let goes_back = grounds.rollout.is_none() && !replaces_primary && before.channels.iter().any(has_lost_primary);
        findings.needs_approval = policy.approvals > 0
            && (activates || (policy.approve_stable && replaces_primary) || (policy.approve_rollback && goes_back));
        Ok(findings)
    }

    fn rollout_remedy(&self) -> String {
        format!("pinion rollout start {} {}", self.agent.key.id(), self.version)
    }

    fn run_blockers(&self, findings: &mut Findings) -> io::Result<()> {
        if self.policy.blockers.contains(&Blocker::Incident) {
            for incident in incident::open_incidents(self.rows, &self.agent.key)?
                .iter()
                .filter(|each| each.severity <= Severity::P1)
                .take(10)
            {
                let (id, severity) = (incident.incident_id, incident.severity);
                findings.add(
                    Blocker::Incident,
                    format!("the {severity} incident {id} is open"),
                    format!("pinion incident resolve {id}"),
                );
            }
        }
        if self.policy.blockers.contains(&Blocker::Compatibility)
            && deployment::compatibility(self.rows, self.agent, self.version)? == Some(Compatibility::Unresolved)
        {
            findings.add(
                Blocker::Compatibility,
                "its schemas cannot be compared with those of the version that serves",
                "declare both in both versions, changing no $ref or combinator",
            );
        }
        Ok(())
    }

    /// Checks the rules for a version that takes runs from the channel's primary.
    fn judge_gain(
        &self,
        channel: &Channel,
        share: Percent,
        grounds: &Grounds,
        findings: &mut Findings,
    ) -> io::Result<()> {
        let (policy, slots) = (&self.policy, &self.agent.channels[channel]);
        let had = slots.share_of(self.version).filter(|had| *had > Percent::NONE);
        if policy.require_rollout && grounds.rollout.is_none() {
            findings.add(
                "requireRollout",
                format!("only a guarded rollout may take runs from the primary of {channel}"),
                self.rollout_remedy(),
            );
        }
        if let Some(most) = policy.max_first_percent.filter(|most| had.is_none() && share > *most) {
            findings.add(
                "maxFirstPercent",
                format!("it would start with {share} of {channel}"),
                format!("start with at most {most}"),
            );
        }
        if share < Percent::ALL {
            return Ok(());
        }
        let since = had.filter(|_| self.agent.is_active(self.version)).map(|_| slots.canary_since);
        match since.map(|since| since + policy.soak_ms) {
            Some(until) if until > self.now => findings.add(
                "soakMs",
                "it has not been a canary for long enough",
                format!("wait until {}", self.meta.wall_at(until)),
            ),
            None if policy.soak_ms > 0 => findings.add(
                "soakMs",
                format!("it is not a canary on {channel}"),
                format!("give it a share for {} ms first", policy.soak_ms),
            ),
            _ => {}
        }
        if let Some(most) = policy.max_error_rate {
            match run::recent_runs(self.replica, self.rows, self.meta, &self.agent.key, self.version, SAMPLED_RUNS)? {
                Judged { runs: 0, .. } => findings.add(
                    "maxErrorRate",
                    "none of its runs has ended",
                    "let it serve as a canary, and report outcomes",
                ),
                Judged { bad: failed, runs: all } if failed as f64 > most * all as f64 => {
                    findings.add(
                        "maxErrorRate",
                        format!("{failed} of its newest {all} runs failed, which is over {most}"),
                        "mend it, or roll it back",
                    );
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn judge_deprecation(
        &self,
        after: &Agent,
        request: &TransitionRequest,
        grounds: &Grounds,
        findings: &mut Findings,
    ) -> io::Result<()> {
        let Some(successor) = grounds.successor.or(after.serving(None)) else {
            findings.add("requireSuccessor", "no other version is active", "deploy its successor first");
            return Ok(());
        };
        let note = self
            .rows
            .read::<VersionSpec>(&tables::published(&after.key, successor))?
            .and_then(|next| next.migration_note);
        if note.is_none() && request.reason.is_none() {
            findings.add(
                "requireSuccessor",
                format!("nothing says how to move to {successor}"),
                "give that advice as the reason",
            );
        }
        Ok(())
    }

    pub fn is_author(&self, voter: &Principal) -> bool {
        *voter == self.agent.key.owner
            || self.agent.versions.get(self.version).is_some_and(|deployment| deployment.published_by == *voter)
    }
}

/// The error for a request that the policy blocks. It lists each unmet rule with its remedy.
pub(crate) fn refusal(case: &Case, request: &TransitionRequest, unmet: &[Unmet]) -> Error {
    let lacks_eval = unmet.iter().any(|each| each.rule == Gate::Behavioural.as_str());
    let list: Vec<_> = (1..).zip(unmet).map(|(number, each)| format!("{number}. {each}")).collect();
    let message = format!(
        "the policy blocks {} {}, and nothing has changed. {}",
        case.agent.key.id(),
        case.version,
        list.join(" ")
    );
    Error::new(if lacks_eval { Code::EvalGateUnmet } else { Code::DeploymentStateConflict }, message)
        .with("state", case.agent.state_of(case.version).map_or("", State::as_str))
        .with("transition", request.transition.as_str())
        .with("riskTier", case.policy.risk_tier.map_or("none", |tier| tier.as_str()))
        .with("unmet", serde_json::json!(unmet))
}
