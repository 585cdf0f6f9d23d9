//! Storing eval suites, starting evals, and reading their scores.

use hyper::StatusCode;
use pinion_actors::{Action, EvalOrder, Reply, state};
use pinion_schemas::{
    Error,
    eval::{StartEval, Suite, SuiteList, SuiteRef, Summary},
    key::Scope,
    overview::VersionEvals,
    run::{Created, RunOptions},
};

use super::run::started;
use crate::{
    call::Call,
    response::{Response, ok},
    route_spec::Access::{Read, Write},
    routing::Route,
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
        Route::new(
            "GET /host/pinion/agents/{agentId}/versions/{version}/evals",
            "listEvals",
            Read(Scope::Read),
            newest,
        )
        .about("A version's newest completed eval in each suite")
        .gives::<VersionEvals>(200),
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
    Ok(ok(&call.read(|view| state::eval_suite::get_suite(view, &call.name(0)?)).await?))
}

async fn list(call: Call) -> Result<Response, Error> {
    Ok(ok(&SuiteList { suites: call.scan(state::eval_suite::suites).await? }))
}

async fn start(call: Call) -> Result<Response, Error> {
    call.caller()?.require(Scope::CreateRuns).or(call.caller()?.require(Scope::Promote))?;
    let (agent, version, options) = (call.agent()?, Some(call.name(1)?), RunOptions::default());
    let order = EvalOrder { agent, version, eval: call.json()?, options, trace: Some(call.trace()) };
    started(call, Action::StartEval(Box::new(order))).await
}

async fn summary(call: Call) -> Result<Response, Error> {
    let (mut summary, speller) =
        (call.read(|view| state::eval::eval_summary(view, call.run_id()?)).await?, call.speller()?);
    summary
        .regression
        .iter_mut()
        .for_each(|regression| regression.baseline_run_id = speller.id(&regression.baseline_run_id));
    Ok(ok(&summary))
}

async fn newest(call: Call) -> Result<Response, Error> {
    Ok(ok(&VersionEvals {
        evals: call.read(|view| state::eval::newest_evals(view, &call.agent()?, &call.name(1)?)).await?,
    }))
}
