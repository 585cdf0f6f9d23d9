//! Interrupts: nodes that wait for an approval, an answer or an outside event.

use pinion_schemas::{
    Code, Error, Principal, json,
    json::{Fields, Json},
    key::Role,
    limits,
    run::{Failure, NodeStatus, Status},
    workflow::{Action, ApprovalData, Gate, InterruptKind, Kind, Node, RejectionPolicy},
};
use serde_json::{Value, json};

use super::{Engine, governance, node, remote, supervisor};
use crate::{
    event::Logged,
    run::record::progress::{Awaited, Interrupt, Wait},
};

pub(super) fn ask(engine: &mut Engine, node: &Node, gate: Gate) {
    let state = engine.state(node);
    (state.status, state.asked) = (Some(NodeStatus::Suspended), true);
    let visit = state.visits;
    let (label, kind, limit) = (engine.label(), gate.kind, gate.timeout_ms.or(node.timeout_ms));
    let (id, key) = (format!("{label}-ask-{}", engine.run.progress.events), format!("{label}:{}:{visit}", node.id));
    engine.emit(
        Logged::new("interrupt.requested", json!({"kind": kind, "key": key, "data": gate.data, "timeoutMs": limit}))
            .on(&node.id),
    );
    engine.emit(Logged::of_node("node.suspended", &node.id, json!({"interruptId": id, "kind": kind, "key": key})));
    engine.wait(
        node,
        Awaited::Interrupt(Interrupt { id, key, gate, requested_at: engine.now, votes: Vec::new() }),
        limit,
    );
}

/// Answers a node's open interrupt. If the caller used an interrupt token, `wanted` is the id that it was issued for.
pub(super) fn resolve(
    engine: &mut Engine,
    node_id: &str,
    wanted: Option<&str>,
    value: &Json,
    (by, roles): (&Principal, &[Role]),
) -> Result<Option<()>, Error> {
    let (node, mut interrupt) = open_interrupt(engine, node_id, wanted)?;
    if let Some(rules) = interrupt.gate.governance.clone() {
        return governance::govern(engine, node, &rules, &mut interrupt, value, (by, roles)).map(Some);
    }
    let output = match interrupt.gate.kind {
        InterruptKind::Approval => return vote(engine, node, &mut interrupt, value, by),
        InterruptKind::Clarification => Json::of([("answers", answers(&interrupt.gate, value)?.into())]),
        InterruptKind::ExternalEvent | InterruptKind::Custom => value.clone(),
    };
    resume_node(engine, node, &interrupt, (json!({"resolvedBy": by}), value), Ok(output));
    Ok(Some(()))
}

fn open_interrupt<'a>(
    engine: &Engine<'a>,
    node_id: &str,
    wanted: Option<&str>,
) -> Result<(&'a Node, Interrupt), Error> {
    let unknown = || {
        Error::new(
            Code::InterruptNotFound,
            "nothing is waiting on that node; the run's currentNodeId names the one that is",
        )
    };
    let node = engine.graph.nodes.iter().find(|node| node.id == node_id).ok_or_else(unknown)?;
    let state = engine.run.progress.nodes.get(node_id).filter(|state| state.asked).ok_or_else(unknown)?;
    match &state.wait {
        Some(Wait { on: Awaited::Interrupt(open), .. }) if wanted.is_none_or(|id| id == open.id) => {
            Ok((node, open.clone()))
        }
        _ if state.status == Some(NodeStatus::Cancelled) && engine.run.status() == Status::Cancelled => {
            Err(Error::new(Code::InterruptCancelled, "the run was cancelled while it waited"))
        }
        _ => Err(Error::new(Code::InterruptAlreadyResolved, "this interrupt is no longer open")),
    }
}

fn vote<'a>(
    engine: &mut Engine<'a>,
    node: &'a Node,
    interrupt: &mut Interrupt,
    value: &Json,
    by: &Principal,
) -> Result<Option<()>, Error> {
    let rules: ApprovalData = json::from_value("", &interrupt.gate.data)?;
    let vote = value.pick(&["action", "voter", "feedback"]);
    let offered = rules.actions.iter().copied().find(|action| vote["action"] == action.as_str());
    let action = offered
        .ok_or_else(|| Error::invalid("resumeValue.action", format!("expected one of {}", json!(rules.actions))))?;
    if !rules.approvers_list.is_empty() && !rules.approvers_list.iter().any(|approver| approver == by.as_str()) {
        return Err(Error::new(Code::Forbidden, format!("{by} is not on this gate's approversList")));
    }
    if action == Action::Ask {
        return Ok(None);
    }
    // One key may stand for several people, unless the gate lists who counts.
    let voter = match vote["voter"].as_str().filter(|_| rules.approvers_list.is_empty()) {
        Some(name) if name.len() > limits::KEY_BYTES => {
            return Err(Error::invalid("resumeValue.voter", "it is too long"));
        }
        Some(name) => format!("{by}/{name}"),
        None => by.to_string(),
    };
    if interrupt.votes.iter().any(|(earlier, _)| *earlier == voter) {
        return Err(Error::new(Code::InterruptAlreadyResolved, "this voter has already voted"));
    }
    interrupt.votes.push((voter, action != Action::Reject));
    let accepts = interrupt.votes.iter().filter(|(_, accepted)| *accepted).count();
    let rejects = interrupt.votes.len() - accepts;
    let cannot_pass =
        !rules.approvers_list.is_empty() && rules.approvers_list.len() - rejects < rules.required_approvals;
    let tolerated = if rules.rejection_policy == RejectionPolicy::Majority { rules.required_approvals / 2 } else { 0 };
    let feedback = vote["feedback"].as_str();
    let received = json!({"interruptId": interrupt.id, "kind": "approval", "action": action, "resolvedBy": by, "reason": feedback});
    engine.emit(Logged::of_node("approval.received", &node.id, received));

    let resolved = |decision: Option<&str>| (json!({"resolvedBy": by, "action": action, "decision": decision}), value);
    if rejects > tolerated || cannot_pass {
        let failure = Failure::new("approval_rejected", format!("the approval was rejected by {by}"));
        resume_node(engine, node, interrupt, resolved(Some("rejected")), Err(failure));
    } else if accepts >= rules.required_approvals || action == Action::Refine {
        let approved = action != Action::Refine;
        let output = value.fields().with("approved", json!(approved)).with("decidedBy", json!(by)).into();
        resume_node(engine, node, interrupt, resolved(approved.then_some("granted")), Ok(output));
    } else if let Some(wait) = &mut engine.state(node).wait {
        wait.on = Awaited::Interrupt(interrupt.clone());
    }
    Ok(Some(()))
}

/// Times an interrupt out. That always counts as a rejection or a failure, never as approval.
pub(super) fn expire<'a>(engine: &mut Engine<'a>, node: &'a Node, interrupt: &Interrupt) {
    let (resolved, code) = match interrupt.gate.kind {
        InterruptKind::Approval => {
            (json!({"action": "timeout", "decision": "rejected", "reason": "timeout"}), "approval_rejected")
        }
        _ => (json!({"reason": "timeout"}), "interrupt_expired"),
    };
    let resolved = (resolved, &Json::NULL);
    if interrupt.gate.governance.is_some() {
        return governance::settle_gate(
            engine,
            node,
            interrupt,
            resolved,
            json!({"approved": false, "decision": "rejected", "reason": "timeout"}),
        );
    }
    resume_node(engine, node, interrupt, resolved, Err(Failure::new(code, "no answer came in time")));
}

/// The payload of `interrupt.resolved`, and its `resumeValue`, which is null if nobody answered.
pub(super) type Resolved<'a> = (Value, &'a Json);

pub(super) fn close_interrupt(
    engine: &mut Engine,
    node: &Node,
    interrupt: &Interrupt,
    (mut resolved, value): Resolved,
) {
    let state = engine.state(node);
    (state.status, state.wait) = (Some(NodeStatus::Running), None);
    (resolved["interruptId"], resolved["kind"]) = (json!(interrupt.id), json!(interrupt.gate.kind));
    let event = Logged::of_node("interrupt.resolved", &node.id, resolved);
    engine.emit(if value.is_null() { event } else { event.with("resumeValue", value.clone()) });
    engine.emit(Logged::of_node("node.resumed", &node.id, json!({"interruptId": interrupt.id})));
}

fn resume_node<'a>(
    engine: &mut Engine<'a>,
    node: &'a Node,
    interrupt: &Interrupt,
    resolved: Resolved,
    result: Result<Json, Failure>,
) {
    close_interrupt(engine, node, interrupt, resolved);
    match (result, &node.kind) {
        (Err(failure), _) => node::fail(engine, node, failure),
        (Ok(answers), _) if engine.state(node).invocation.is_some() => {
            remote::pass_reply(engine, node, &interrupt.id, &answers)
        }
        (Ok(_), Kind::Supervisor { .. }) => supervisor::act_on_decision(engine, node),
        (Ok(answer), Kind::Dispatch(_)) => supervisor::end_turn(engine, node, answer),
        (Ok(output), _) => node::complete(engine, node, output),
    }
}

/// Reads both of OpenWOP's forms: a list of `{id, answer}`, or an object by id.
fn answers(gate: &Gate, value: &Json) -> Result<Fields, Error> {
    let expected = || {
        Error::invalid("resumeValue.answers", "expected an object of answers by question id, or a list of {id, answer}")
    };
    let given = value.field("answers");
    let mut answers = given.fields();
    let mut add = |item: Json| {
        answers.insert(&item.get("id")?.as_str()?, item.get("answer")?);
        Some(())
    };
    match given.kind() {
        json::Kind::Object => {}
        json::Kind::Array if given.find_child(|_, item| add(item).is_none().then_some(())).is_none() => {}
        _ => return Err(expected()),
    }
    let mut questions =
        gate.data["questions"].as_array().into_iter().flatten().filter_map(|question| question["id"].as_str());
    match questions.find(|id| answers.get(id).is_none()) {
        Some(id) => Err(Error::invalid("resumeValue.answers", format!("the question {id:?} has no answer"))),
        None => Ok(answers),
    }
}
