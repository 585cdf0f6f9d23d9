//! Each version's chain of gate results.

use std::io;

use pinion_schemas::{
    Error, Timestamp, Version,
    audit::Outcome,
    governance::{Evidence, Gate, GateResult},
    key::Caller,
    limits,
};
use serde_json::json;

use super::{Case, Measure};
use crate::{
    Fault,
    audit::{canonical, sha256},
    deployment::Agent,
    machine::Apply,
    store::{Key, Rows},
};

fn row(agent: &Agent, version: &Version, index: u64) -> Key {
    Key::evidence(&agent.key).name(version.as_str()).number(index)
}

/// Row by row, since a range would miss what this entry has written.
pub(super) fn chain_of(rows: &impl Rows, agent: &Agent, version: &Version) -> io::Result<Vec<Evidence>> {
    let length = agent.standing(version).map_or(0, |standing| standing.evidence);
    (0..length).filter_map(|index| rows.read(&row(agent, version, index)).transpose()).collect()
}

fn hash_of(Evidence { result, waived, actor, at, prev_hash, .. }: &Evidence) -> String {
    sha256(canonical(&json!({"result": result, "waived": waived, "actor": actor, "at": at, "prevHash": prev_hash})))
}

pub(super) fn is_continuous(chain: &[Evidence], head: Option<&String>) -> bool {
    let link = |before: Option<_>, each: &'_ Evidence| {
        (each.prev_hash == before && each.hash == hash_of(each)).then(|| Some(each.hash.clone()))
    };
    chain.iter().try_fold(None, link).is_some_and(|last| last.as_ref() == head)
}

impl Apply<'_> {
    /// Records each result that says something new of its gate.
    pub fn add_evidence(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        version: &Version,
        results: Vec<GateResult>,
    ) -> Result<(), Fault> {
        let chain = if results.is_empty() { Vec::new() } else { chain_of(&self.rows, agent, version)? };
        for result in results {
            let (standing, gate) = (agent.standing(version)?, result.gate);
            let waived = !result.passed && standing.is_waived(self.meta.clock);
            if chain
                .iter()
                .rfind(|each| each.result.gate == gate)
                .is_some_and(|last| last.result == result && last.waived == waived)
            {
                continue;
            }
            let verdict = if result.passed {
                "passed"
            } else if waived {
                "waived"
            } else {
                "failed"
            };
            let (actor, at, prev_hash) =
                (caller.principal.clone(), Timestamp(self.meta.clock), standing.evidence_head.clone());
            let mut evidence = Evidence { result, waived, actor, at, prev_hash, hash: String::new() };
            evidence.hash = hash_of(&evidence);
            self.rows.write(row(agent, version, standing.evidence), &evidence)?;
            let mut note = self
                .lifecycle_note("gate.result", agent, version)?
                .with("gate", gate)
                .with("result", verdict)
                .with("evidence", &evidence.hash);
            note.outcome = if verdict == "failed" { Outcome::Refused } else { Outcome::Allowed };
            self.audit(caller, note)?;
            if gate == Gate::Semantic && !evidence.result.passed {
                let note = self.lifecycle_note("compatibility.violation", agent, version)?;
                self.audit(caller, note.maybe("problem", evidence.result.detail.as_ref()))?;
            }
            self.measure(Measure::gate(gate, verdict));
            let standing = agent.standing_mut(version)?;
            (standing.evidence, standing.evidence_head) = (standing.evidence + 1, Some(evidence.hash));
        }
        Ok(())
    }

    pub(super) fn post_evidence(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        version: &Version,
        result: GateResult,
    ) -> Result<(), Fault> {
        if agent.standing(version)?.evidence >= limits::EVIDENCE {
            return Err(Error::invalid(
                "gate",
                format!("a version has at most {} pieces of evidence", limits::EVIDENCE),
            )
            .into());
        }
        self.add_evidence(caller, agent, version, vec![result])
    }

    /// Runs those of Pinion's own gates that the policy names, or all five where it names none.
    pub(super) fn verify(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        version: &Version,
        probe: GateResult,
    ) -> Result<(), Fault> {
        let case = Case::new(&self.rows, &self.meta, self.live, self.meta.clock, agent, version)?.citing_newest()?;
        let named = case.gates(true);
        let is_wanted = |gate: &Gate| !gate.is_posted() && (case.policy.gates.is_empty() || named.contains(gate));
        let run = |gate| {
            if gate == Gate::Runtime { Ok(probe.clone()) } else { case.run_gate(gate, &[]).map(|(result, _)| result) }
        };
        let results = Gate::ALL.iter().copied().filter(is_wanted).map(run).collect::<Result<Vec<_>, _>>()?;
        results.into_iter().try_for_each(|result| self.post_evidence(caller, agent, version, result))
    }
}

#[cfg(test)]
mod tests {
    use pinion_schemas::Principal;

    use super::*;

    #[test]
    fn a_changed_or_missing_link_breaks_the_chain() {
        let mut chain: Vec<Evidence> = Vec::new();
        for gate in [Gate::Schema, Gate::Runtime, Gate::Resilience] {
            let result = GateResult { gate, passed: false, detail: None, test_run_ids: Vec::new() };
            let prev_hash = chain.last().map(|last| last.hash.clone());
            let link = Evidence {
                result,
                waived: false,
                actor: Principal::ADMIN,
                at: Timestamp(1),
                prev_hash,
                hash: String::new(),
            };
            chain.push(Evidence { hash: hash_of(&link), ..link });
        }
        let head = Some(chain[2].hash.clone());
        assert!(is_continuous(&chain, head.as_ref()));
        assert!(!is_continuous(&chain[1..], head.as_ref()) && !is_continuous(&chain[..2], head.as_ref()));
        chain[1].result.passed = true;
        assert!(!is_continuous(&chain, head.as_ref()));
    }
}
