//! Eval suites, and eval runs.

use hyper::StatusCode;
use pinion_actors::{Action, EvalOrder, Reply};
use pinion_schemas::{
    AgentId, Error, Reference, Version,
    eval::{Mode, StartEval, Suite, SuiteList, SuiteRef, Summary},
    json,
    key::Scope,
    run::{Created, RunOptions},
};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{
    Access::{Read, Write},
    Route,
    runs::{read_options, started},
};
use crate::{
    call::Call,
    response::{Response, ok},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("PUT /host/pinion/eval-suites/{suiteId}", "putEvalSuite", Write(Scope::Publish), put)
            .about("Store a version of a suite; the same again answers 200")
            .takes::<Suite>()
            .gives::<Suite>(201),
        Route::new("GET /host/pinion/eval-suites/{suiteId}", "getEvalSuite", Read(Scope::Read), get)
            .about("A suite, by its id or by suiteId@version")
            .gives::<Suite>(200),
        Route::new("GET /host/pinion/eval-suites", "listEvalSuites", Read(Scope::Read), list)
            .about("Every version of every suite")
            .gives::<SuiteList>(200),
        Route::new(
            "POST /host/pinion/agents/{agentId}/versions/{version}/evals",
            "startEval",
            Write(Scope::Read),
            start,
        )
        .about("Start an eval, with a key that may start runs or promote the agent")
        .takes::<StartEval>()
        .gives::<Created>(201),
        Route::new("GET /runs/{runId}/eval-summary", "getEvalSummary", Read(Scope::Read), summary)
            .about("The scores of a completed eval")
            .gives::<Summary>(200),
    ]
}

async fn put(mut call: Call) -> Result<Response, Error> {
    let (named, suite): (SuiteRef, Suite) = (call.new_name(0, "suiteId")?, call.json()?);
    suite.validate()?;
    if named.id != suite.suite_id || named.version.is_some_and(|version| version != suite.version) {
        return Err(Error::invalid("suiteId", "expected the same suite as in the path"));
    }
    let reply = call.change(Action::PutSuite(Box::new(suite.clone()))).await?;
    Ok(call
        .answer(if reply == (Reply::Stored { created: true }) { StatusCode::CREATED } else { StatusCode::OK }, &suite))
}

async fn get(call: Call) -> Result<Response, Error> {
    Ok(ok(&call.read(|view| view.suite(&call.name(0)?))?))
}

async fn list(call: Call) -> Result<Response, Error> {
    Ok(ok(&SuiteList { suites: call.scan(|view| view.suites()).await? }))
}

async fn start(call: Call) -> Result<Response, Error> {
    call.caller()?.require(Scope::CreateRuns).or(call.caller()?.require(Scope::Promote))?;
    let (agent, version, options) = (call.agent()?, Some(call.name(1)?), RunOptions::default());
    let order = EvalOrder { agent, version, eval: call.json()?, options, trace: Some(call.trace()) };
    started(call, Action::StartEval(Box::new(order))).await
}

/// OpenWOP's create route, with `mode: "eval"`.
pub(super) async fn create(call: Call, body: &Value) -> Result<Response, Error> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase", deny_unknown_fields)]
    struct Request {
        #[serde(rename = "mode")]
        _mode: String,
        eval_suite_ref: SuiteRef,
        agent_id: AgentId,
        eval_modes: Option<Vec<Mode>>,
        baseline_run_id: Option<String>,
        configurable: Option<Map<String, Value>>,
        tags: Option<Vec<String>>,
        metadata: Option<Map<String, Value>>,
    }
    #[derive(Default, Deserialize)]
    #[serde(default, rename_all = "camelCase")]
    struct Configurable {
        eval_modes: Option<Vec<Mode>>,
        baseline_run_id: Option<String>,
    }
    #[derive(Default, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Ours {
        version: Option<Version>,
        grader: Option<Reference>,
    }
    // The SDKs send every field of a workflow's run, with nothing in those that an eval has no use for.
    let mut given = body.as_object().cloned().unwrap_or_default();
    given.retain(|key, value| {
        !(value.is_null() || (key == "workflowId" && value == "") || (key == "inputs" && *value == json!({})))
    });
    let request: Request = json::from_value("", &given.into())?;
    let mut options = RunOptions {
        configurable: request.configurable.unwrap_or_default(),
        tags: request.tags.unwrap_or_default(),
        metadata: request.metadata.unwrap_or_default(),
    };
    read_options(&mut options, call.major)?;
    let configurable = json!(options.configurable);
    let flat: Configurable = json::from_value("configurable", &configurable)?;
    let ours =
        configurable.pointer("/extensions/pinion").map(|ours| json::from_value("configurable.extensions.pinion", ours));
    let Ours { version, grader } = ours.transpose()?.unwrap_or_default();
    let baseline = request.baseline_run_id.or(flat.baseline_run_id).map(|id| call.speller()?.read_id(&id));
    let eval = StartEval {
        eval_suite_ref: request.eval_suite_ref,
        eval_modes: request.eval_modes.or(flat.eval_modes).unwrap_or_default(),
        baseline_run_id: baseline.transpose().map_err(|error| Error::invalid("baselineRunId", error))?,
        grader,
    };
    let order = EvalOrder { agent: request.agent_id, version, eval, options, trace: Some(call.trace()) };
    started(call, Action::StartEval(Box::new(order))).await
}

async fn summary(call: Call) -> Result<Response, Error> {
    let (mut summary, speller) = (call.read(|view| view.eval_summary(call.run_id()?))?, call.speller()?);
    summary
        .regression
        .iter_mut()
        .for_each(|regression| regression.baseline_run_id = speller.id(&regression.baseline_run_id));
    Ok(ok(&summary))
}
