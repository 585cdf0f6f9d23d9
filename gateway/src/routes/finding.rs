//! Finding runs by their keys, and erasing them.

use hyper::StatusCode;
use pinion_actors::{Action, state, state::run::Doomed};
use pinion_schemas::{
    Code, Error, RunId,
    key::Scope,
    limits,
    run::{EraseRuns, Erased, FoundRuns, RunSearch},
};

use crate::{
    call::Call,
    response::{Response, ok},
    route_spec::Access::Read,
    routing::Route,
};

/// Each round also finds the forks that were started during the one before.
const ROUNDS: usize = 8;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /host/pinion/runs", "findRuns", Read(Scope::Read), find)
            .about("Runs in brief, by run key, routing key, session or user")
            .takes_query::<RunSearch>()
            .gives::<FoundRuns>(200),
        Route::new("POST /host/pinion/runs/{runId}/erase", "eraseRun", Read(Scope::Administer), erase_one)
            .about("Erase the payloads and keys of a run that has ended, and of its children, forks and retries")
            .gives_nothing(),
        Route::new("POST /host/pinion/runs/erase", "eraseRuns", Read(Scope::Administer), erase_by_key)
            .about("The same for every ended run of a routing key, session or user")
            .takes::<EraseRuns>()
            .gives::<Erased>(200),
    ]
}

async fn find(call: Call) -> Result<Response, Error> {
    let search = call.query()?;
    Ok(ok(&call.scan(|view| state::run::find(view, &search)).await?))
}

async fn erase_one(call: Call) -> Result<Response, Error> {
    let Erased { open, .. } = erase(&call, Some(call.run_id()?), &EraseRuns::default()).await?;
    match open.first() {
        None => Ok(call.answer(StatusCode::NO_CONTENT, &())),
        Some(run) => {
            Err(Error::new(Code::RunStateConflict, format!("the run {run} is open; cancel it, or let it end")))
        }
    }
}

async fn erase_by_key(call: Call) -> Result<Response, Error> {
    let keys: EraseRuns = call.json()?;
    if keys.routing_key.is_none() && keys.session_key.is_none() && keys.user.is_none() {
        return Err(Error::invalid("routingKey", "give a routingKey, a sessionKey or a user"));
    }
    Ok(ok(&erase(&call, None, &keys).await?))
}

/// With a `run`, it erases nothing while any of its family is open.
async fn erase(call: &Call, run: Option<RunId>, keys: &EraseRuns) -> Result<Erased, Error> {
    let (mut result, mut done) = (Erased::default(), std::collections::BTreeSet::new());
    for _ in 0..ROUNDS {
        let Doomed { mut ended, open } = call.scan(|view| state::run::to_erase(view, run, keys)).await?;
        result.open = open.into_iter().take(limits::PAGE_RUNS).collect();
        ended.retain(|(id, _)| done.insert(*id));
        if ended.is_empty() || (run.is_some() && !result.open.is_empty()) {
            return Ok(result);
        }
        // Newest first: if this is cut short, the runs by which the rest were found still have their keys.
        while !ended.is_empty() {
            let (mut part, mut bytes) = (Vec::new(), 0);
            while let Some((id, size)) = ended.pop_if(|_| part.len() < limits::PAGE_RUNS && bytes < limits::BODY_BYTES)
            {
                part.push(id);
                bytes += size;
            }
            result.erased += part.len();
            call.submit(Action::Erase(part), None).await.result?;
        }
        call.app.node.sync().await?;
    }
    Err(Error::unavailable("new runs to erase keep ending; stop them, and try again"))
}
