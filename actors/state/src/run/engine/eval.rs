//! An eval's tasks are agent nodes. This scores each as it ends, and sums them up.

use std::{borrow::Cow, mem::take};

use pinion_schemas::{
    eval::{Eval, Task, TaskScore},
    json::Json,
    limits,
    run::{Failure, Status},
    workflow::Node,
};
use serde_json::{Value, json};

use super::Engine;
use crate::{
    event,
    event::Logged,
    run::record::call::{Breach, Provenance},
};

/// The eval and task that a node belongs to, and whether the node is the task's grader.
fn task_of<'a>(engine: &Engine<'a>, node: &Node) -> Option<(&'a Eval, &'a Task, bool)> {
    let eval = engine.graph.eval.as_ref()?;
    eval.task_at(&node.id).map(|(task, grades)| (eval, task, grades))
}

fn score_of<'e>(engine: &'e mut Engine, task: &Task) -> &'e mut TaskScore {
    let blank = || TaskScore { task_id: task.task_id.clone(), ..TaskScore::default() };
    engine.run.progress.scores.entry(task.task_id.clone()).or_insert_with(blank)
}

pub(super) fn open_eval(engine: &mut Engine) {
    let Some(Eval { setup, suite }) = &engine.graph.eval else { return };
    let baseline = setup.baseline.map(|(run, _)| run);
    let payload = json!({"suiteId": suite.suite_id, "suiteVersion": suite.version, "taskCount": suite.tasks.len(), "modes": setup.modes, "baselineRunId": baseline});
    engine.emit(Logged::new("eval.started", payload));
}

pub(super) fn eval_input(engine: &mut Engine, node: &Node) -> Option<Json> {
    let (_, task, grades) = task_of(engine, node)?;
    if !grades {
        return Some(task.input.clone().into());
    }
    let output = engine.run.progress.nodes.get_mut(&task.task_id).map(|state| take(&mut state.output));
    let input = json!({"taskId": task.task_id, "input": task.input, "rubric": task.expected.rubric});
    Some(Json::from(input).with("output", output.unwrap_or_default()))
}

/// Records a task's latency, cost and schema check. Call it before the invocation is closed, since that holds the start
/// time.
pub(super) fn measure_task(engine: &mut Engine, node: &Node, told: Option<&Provenance>) {
    let Some((_, task, false)) = task_of(engine, node) else { return };
    let since = engine.state(node).invocation.as_ref().map(|call| call.since);
    let latency_ms = since.map_or(0, |since| engine.now.saturating_sub(since));
    let score = score_of(engine, task);
    (score.latency_ms, score.cost_usd) = (latency_ms, told.and_then(|told| told.cost_usd));
    score.schema_valid = told.is_some_and(|told| matches!(told.breach, Some(Breach::Schema(_)))).then_some(false);
}

/// Scores a task once its node has ended; a failed call scores 0. Returns false if a failure of this node is not
/// absorbed as a score: for any node outside an eval, and for a grader, whose failure says nothing about the agent.
pub(super) fn score_task<'a>(engine: &mut Engine<'a>, node: &'a Node, has_output: bool) -> bool {
    let Some((eval, task, grades)) = task_of(engine, node) else { return false };
    let score = match (&task.expected.r#match, grades) {
        _ if !has_output && grades => return false,
        _ if !has_output => 0.0,
        (_, true) => match take_output(engine, node).and_then(|answer| task.grade(&answer)) {
            Some(score) => score,
            None => {
                let message =
                    "the grader must answer {\"score\": 0 to 1}, or {\"scores\": [...]} with one for each criterion";
                engine.fail_run(Failure::new("invalid_agent_answer", message), Some(&node.id));
                return true;
            }
        },
        _ if task.expected.kind == pinion_schemas::eval::Mode::Rubric => return true,
        (wanted, _) => {
            let Some(output) = take_output(engine, node) else { return true };
            wanted.as_ref().is_some_and(|wanted| wanted.holds_for(&output)).into()
        }
    };
    let result = score_of(engine, task);
    (result.score, result.passed) = (score, has_output && eval.task_passes(task, score));
    let payload = json!(result);
    engine.emit(Logged::new("eval.scored", payload).on(&node.id));
    true
}

/// Parses the node's output, or fails the run if that would take too much memory. The log has the output; kept in the
/// run as well, it would be written again with every later step.
fn take_output(engine: &mut Engine, node: &Node) -> Option<Value> {
    let output = take(&mut engine.state(node).output);
    let parsed = output.parse_within(limits::PARSED_BYTES).map(Cow::into_owned);
    let too_large = |error| Failure::new("payload_too_large", format!("the answer cannot be scored: {error}"));
    parsed.map_err(|error| engine.fail_run(too_large(error), Some(&node.id))).ok()
}

pub(super) fn close_eval(engine: &mut Engine, eval: &Eval) {
    let summary = eval.summary(&engine.run.progress.scores, eval.setup.pass_score);
    let payload = json!({
        "aggregateScore": summary.aggregate_score, "passed": summary.passed, "taskCount": summary.task_count,
        "passedCount": summary.passed_count, "regressionVsBaseline": summary.regression.as_ref().map(|regression| regression.score_delta),
    });
    engine.emit(Logged::new("eval.completed", payload));
    engine.end(
        Status::Completed,
        None,
        event::run_completed(Json::from(json!(summary)).as_object().unwrap_or_default()),
    );
}
