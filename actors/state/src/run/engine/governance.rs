//! Votes at a governance gate, which count only from the roles that it names.

use pinion_schemas::{
    Code, Error, Principal,
    json::Json,
    key::Role,
    run::Failure,
    workflow::{Governance, Kind, Node, read_vote, reason_of_vote},
};
use serde_json::{Value, json};

use super::{Engine, gate, node};
use crate::{
    event::Logged,
    run::record::progress::{Awaited, Interrupt},
};

/// After a rejection, only edges with a condition are followed.
pub(super) fn was_rejected(node: &Node, output: &Json) -> bool {
    matches!(&node.kind, Kind::Gate(gate) if gate.governance.is_some())
        && output.pick(&["approved"])["approved"] == false
}

pub(super) fn govern<'a>(
    engine: &mut Engine<'a>,
    node: &'a Node,
    rules: &Governance,
    interrupt: &mut Interrupt,
    value: &Json,
    (by, roles): (&Principal, &[Role]),
) -> Result<(), Error> {
    let malformed = |error: Error| Error { code: Code::InvalidResumeValue, ..error };
    let (grants, reason, overrides) =
        (read_vote(value).map_err(malformed)?, reason_of_vote(value), value.field("override").shallow() == true);
    let may_override = rules.r#override.as_ref().is_some_and(|rule| roles.contains(&rule.required_role));
    if !if overrides { may_override } else { rules.admits(roles) } {
        return Err(Error::new(Code::Forbidden, format!("{by} lacks the role or scope that this gate asks for")));
    } else if overrides && (reason.is_none() || !grants) {
        return Err(malformed(Error::invalid("resumeValue", "an override grants, and gives a reason")));
    }
    let bypasses = overrides && rules.override_bypasses_quorum;
    if !bypasses && interrupt.votes.iter().any(|(earlier, _)| earlier == by.as_str()) {
        return Err(Error::new(Code::InterruptAlreadyResolved, format!("{by} has already voted")));
    }
    interrupt.votes.push((by.to_string(), grants));
    let decision = if overrides {
        "overridden"
    } else if grants {
        "granted"
    } else {
        "rejected"
    };
    let progress = grants.then(|| json!({"granted": interrupt.votes.len(), "required": rules.quorum()}));
    let vote = json!({"interruptId": interrupt.id, "kind": "approval", "decision": decision, "resolvedBy": by, "reason": reason, "x-quorumProgress": progress});
    engine.emit(Logged::of_node(&format!("approval.{decision}"), &node.id, vote));
    if !grants || bypasses || interrupt.votes.len() >= rules.quorum() {
        let resolved = (json!({"resolvedBy": by, "decision": decision}), value);
        settle_gate(
            engine,
            node,
            interrupt,
            resolved,
            json!({"approved": grants, "decision": decision, "decidedBy": by, "reason": reason}),
        );
    } else if let Some(wait) = &mut engine.state(node).wait {
        wait.on = Awaited::Interrupt(interrupt.clone());
    }
    Ok(())
}

/// A rejection with no edge to follow fails the node.
pub(super) fn settle_gate<'a>(
    engine: &mut Engine<'a>,
    node: &'a Node,
    interrupt: &Interrupt,
    resolved: gate::Resolved,
    output: Value,
) {
    gate::close_interrupt(engine, node, interrupt, resolved);
    let mut edges = engine.graph.nodes.iter().flat_map(|target| &target.incoming);
    if output["approved"] == true
        || edges.any(|edge| engine.graph.nodes[edge.source].id == node.id && edge.condition.is_some())
    {
        node::complete(engine, node, output);
    } else {
        node::fail(engine, node, Failure::new("approval_rejected", "the approval was rejected"));
    }
}
