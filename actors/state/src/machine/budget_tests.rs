//! The work that one entry does, as it is counted.

use pinion_schemas::{
    Code, RunId, Tenant,
    json::Json,
    limits,
    pin::OutcomeStatus,
    run::{Fork, NodeStatus, Status},
};
use serde_json::{Value, from_value, json};

use super::{Command, harness::Harness};
use crate::{
    action::Action,
    context::{Reply, View},
    logged::Outcome,
    run::{self, Run, RunCommand, Start, Stored, Subject},
};

fn in_format_2() -> Harness {
    let mut harness = Harness::founded();
    harness.apply(&Command::RaiseFormat(2)).unwrap();
    harness
}

impl Harness {
    fn put(&mut self, id: &str, definition: Value) {
        self.request(Action::PutWorkflow { id: id.parse().unwrap(), definition }).unwrap();
    }

    fn start(&mut self, id: &str, inputs: Value) -> RunId {
        let inputs = Json::read(inputs.to_string().into()).unwrap().as_object().unwrap();
        self.run(Action::Start(Box::new(Start::new(Subject::Workflow(id.parse().unwrap()), inputs))))
    }

    fn stored(&self, id: RunId) -> Run {
        let Ok(Some(Stored::Run(run))) = Stored::find(&self.replica.store.snapshot(), &Tenant::DEFAULT, id.serial())
        else {
            panic!("a run")
        };
        *run
    }

    fn kinds(&self, id: RunId) -> Vec<String> {
        let view = View::new(&self.replica, &self.caller, self.now).unwrap();
        run::each_event(&view, id).map(|event| event.unwrap().envelope.kind).collect()
    }

    /// Does what the leader would until the run has ended. Returns the work of each entry, the last one's before it first.
    fn finish(&mut self, id: RunId) -> Vec<usize> {
        let mut work = vec![self.machine.last_work];
        while !self.stored(id).status().is_terminal() {
            let waiting = self.serials().into_iter().find_map(|serial| {
                let id = self.machine.meta.run_id(serial);
                let run = self.stored(id);
                let token = run.conditions().next()?;
                let graph = run.plan.graph(&self.replica, &self.replica.store.snapshot(), &Tenant::DEFAULT).unwrap();
                let evaluation = run::evaluate_condition(&run, &graph, token)?;
                Some(Command::Evaluated { tenant: Tenant::DEFAULT, run: id, token, evaluation })
            });
            let is_due = |serial: &u64| self.stored(self.machine.meta.run_id(*serial)).progress.alarm.is_some();
            let wake = || Command::Wake {
                tenant: Tenant::DEFAULT,
                serials: self.serials().into_iter().filter(is_due).collect(),
            };
            self.apply(&waiting.unwrap_or_else(wake)).unwrap();
            work.push(self.machine.last_work);
            assert!(work.len() < 500, "the run does not advance");
        }
        work
    }
}

fn matching() -> Value {
    let condition = json!({"type": "regex", "left": "variables.text", "right": "[a-z]{300}!"});
    json!({
        "nodes": [{"id": "first", "typeId": "core.noop"}, {"id": "then", "typeId": "core.noop"}],
        "edges": [{"sourceNodeId": "first", "targetNodeId": "then", "condition": condition}],
    })
}

#[test]
fn a_costly_condition_is_left_to_the_leader_and_a_cheap_one_is_not() {
    let mut harness = in_format_2();
    harness.put("match", matching());
    for (length, entries) in [(300, 1), (3_000, 2)] {
        let run = harness.start("match", json!({"text": "a".repeat(length) + "!"}));
        let work = harness.finish(run);
        assert!(work.len() == entries && work.iter().all(|work| *work < limits::WORK_PER_ENTRY), "{work:?}");
        let progress = harness.stored(run).progress;
        assert_eq!(
            (progress.nodes["then"].status, progress.compared_bytes),
            (Some(NodeStatus::Completed), 32 * (length + 3))
        );
    }
    let waiting = harness.start("match", json!({"text": "a".repeat(4_000_000)}));
    assert_eq!(harness.stored(waiting).conditions().count(), 1);
    harness.run(Action::Steer { run: waiting, command: RunCommand::Cancel { reason: None } });
    assert_eq!(harness.stored(waiting).outgoing_tokens().count(), 0);
}

#[test]
fn children_share_the_budget_of_their_entry() {
    let mut harness = in_format_2();
    harness.put("match", matching());
    let config = json!({"workflowId": "match", "inputMapping": {"text": "text"}});
    let children: Value =
        (0..40).map(|n| json!({"id": format!("c{n}"), "typeId": "core.subWorkflow", "config": config})).collect();
    harness.put("family", json!({"nodes": children}));
    // Each child's condition is just cheap enough for a step.
    let run = harness.start("family", json!({"text": "a".repeat(800)}));
    let work = harness.finish(run);
    assert!(
        work.iter().sum::<usize>() > 40 * 900_000 && work.iter().all(|work| *work < 2 * limits::WORK_PER_ENTRY),
        "{work:?}"
    );
    assert_eq!(harness.stored(run).status(), Status::Completed);
}

#[test]
fn a_step_with_many_nodes_goes_on_in_later_entries_and_replays_alike() {
    let mut harness = in_format_2();
    let inputs = json!({"n": {"type": "expression", "expression": "variables.order.n"}});
    let nodes: Value =
        (0..100).map(|n| json!({"id": format!("n{n}"), "typeId": "core.identity", "inputs": inputs})).collect();
    harness.put("wide", json!({"nodes": nodes}));
    let run = harness.start("wide", json!({"order": {"a": "x".repeat(500_000), "n": 1}}));
    let work = harness.finish(run);
    assert!(
        work.len() > 5 && work.iter().all(|work| *work < limits::WORK_PER_STEP + 2 * limits::WORK_PER_ENTRY),
        "{work:?}"
    );
    let replay = harness.run(Action::Fork { source: run, fork: Fork::REPLAY });
    assert_eq!(harness.kinds(replay), harness.kinds(run));
    assert_eq!(harness.kinds(run).len(), 202);
}

#[test]
fn a_batch_that_names_large_runs_is_cut_short() {
    let mut harness = in_format_2();
    harness.put("gate", json!({"nodes": [{"id": "gate", "typeId": "core.approvalGate"}]}));
    let run_id = harness.start("gate", json!({"text": "a".repeat(2 << 20)}));
    let outcomes =
        vec![Outcome { run_id, status: Some(OutcomeStatus::Completed), score: Some(1.0), more: None }; 1_000];
    let reply = harness.apply(&Command::Outcomes { caller: harness.caller.clone(), outcomes });
    let Ok(Reply::Outcomes(results)) = reply else { panic!("{reply:?}") };
    assert_eq!(results.iter().take_while(|result| result.is_ok()).count(), 8);
    assert!(results[8..].iter().all(|result| result.as_ref().is_err_and(|error| error.code == Code::RateLimited)));
}

#[test]
fn costly_commands_that_were_logged_together_are_refused_past_a_limit_but_a_rollback_is_not() {
    let mut harness = in_format_2();
    harness.put("gate", json!({"nodes": [{"id": "gate", "typeId": "core.approvalGate"}]}));
    let source = harness.start("gate", json!({"text": "a".repeat(4 << 20)}));
    let request = |action| Command::Request {
        caller: harness.caller.clone(),
        idempotency: None,
        action: Box::new(action),
        expected: None,
    };
    let rollback = from_value(json!({"version": "2.0.0", "transition": "rollback"})).unwrap();
    let rollback = Action::Transition {
        agent: "support".parse().unwrap(),
        request: rollback,
        stride: crate::transition::Stride::OneStep,
    };
    let [fork, rollback] =
        [Action::Fork { source, fork: Fork::REPLAY }, rollback].map(|action| request(action).encode(&[]).unwrap());
    let at = harness.now + 1;
    let taken = (0..256).filter(|_| harness.apply_bytes(at, &fork).is_ok()).count();
    assert_eq!(taken, 8);
    assert!(harness.apply_bytes(at, &rollback).is_ok() && harness.apply_bytes(at + 1, &fork).is_ok());
}

#[test]
fn applying_ten_times_the_versions_is_ten_times_the_work() {
    let work = [100, 1_000].map(|count| {
        let versions: Value = (0..count).map(|n| json!({"version": format!("1.{n}.0")})).collect();
        let mut harness = Harness::founded();
        harness
            .request(Action::Apply(from_value(json!({"agents": [{"id": "many", "versions": versions}]})).unwrap()))
            .unwrap();
        harness.machine.last_work
    });
    assert!((9 * work[0]..11 * work[0]).contains(&work[1]), "{work:?}");
}

#[test]
fn a_large_import_is_applied_in_parts_of_bounded_work_with_the_same_result() {
    let payload = |n| json!({"agentId": format!("agent-{n}"), "persona": "Helper", "modelClass": "general", "systemPrompt": "Help."});
    let items: Value =
        (0..4_000).map(|n| json!({"kind": "agent", "ref": n.to_string(), "payload": payload(n)})).collect();
    let bundle = json!({"bundleVersion": "1", "source": {"origin": "elsewhere"}, "items": items});
    let (origin, entries) = pinion_schemas::portability::Bundle::read(bundle.into()).unwrap();
    let mut harness = in_format_2();
    let plan = |harness: &Harness| {
        super::plan_import(
            &View::new(&harness.replica, &harness.caller, harness.now).unwrap(),
            origin.clone(),
            entries.clone(),
            || Ok(()),
        )
        .unwrap()
    };
    let overtaken = plan(&harness);
    harness.put("match", matching());
    assert_eq!(harness.request(overtaken).unwrap_err().code, Code::RateLimited);

    let whole = in_format_2().request(Action::Import { origin: origin.clone(), entries: entries.clone() });
    let Ok(Reply::Staged(answer)) = harness.request(plan(&harness)) else { panic!("it is staged") };
    assert_eq!(whole, Ok(Reply::Imported(pinion_store::decode(&answer).unwrap())));
    let mut work = Vec::new();
    while crate::portability::is_importing(&harness.replica.store.snapshot(), &Tenant::DEFAULT).unwrap() {
        harness.apply(&Command::ImportPart(Tenant::DEFAULT)).unwrap();
        work.push(harness.machine.last_work);
    }
    assert!(work.len() > 2 && work.iter().all(|work| *work < limits::WORK_PER_ENTRY), "{work:?}");
    assert_eq!(
        crate::deployment::Agent::read_all(&harness.replica.store.snapshot(), &Tenant::DEFAULT).unwrap().len(),
        4_001
    );
}

#[test]
fn a_workflow_is_compiled_once_when_it_is_stored() {
    let mut harness = in_format_2();
    harness.put("match", matching());
    let run = harness.start("match", json!({}));
    let crate::run::Plan::Workflow { digest, .. } = harness.stored(run).plan else { panic!("a workflow") };
    assert!(harness.replica.graphs.get_or(digest, || Err(())).is_ok());
}
