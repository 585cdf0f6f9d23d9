//! Creating, reading and steering runs.

use hyper::StatusCode;
use pinion_actors::{Action, Options, Reply, RunCommand, Start, Subject, state};
use pinion_schemas::{
    Code, Error,
    federation::{HostRun, Transport},
    json,
    json::Json,
    key::Scope,
    limits,
    run::{
        Ancestor, Ancestry, BulkCancel, BulkResults, Cause, Control, Controlled, CreateRun, Created, Effects, Fork,
        Forked, RunFilter, RunOptions, RunPage, Snapshot, Status,
    },
};
use serde_json::{Value, json};

use super::{
    eval_mode,
    start::{changed_run, read_options, started},
};
use crate::{
    call::Call,
    response::{Response, carried, ok},
    route_spec::Access::{Read, Write},
    routing::Route,
    spelling::{self, Major, Speller},
};

pub(super) fn routes() -> Vec<Route> {
    let steering = |line, operation, about, status, handler| {
        Route::new(line, operation, Write(Scope::CancelRuns), handler)
            .about(about)
            .takes::<Control>()
            .gives::<Controlled>(status)
    };
    vec![
        Route::new("POST /runs", "createRun", Write(Scope::CreateRuns), create)
            .about("Start a run of a workflow; the header Pinion-Routing-Key keys its draws")
            .takes::<CreateRun>()
            .gives::<Created>(201),
        Route::new("GET /runs", "listRuns", Read(Scope::Read), list)
            .about("Runs, newest first")
            .takes_query::<RunFilter>()
            .gives::<RunPage>(200),
        Route::new("GET /runs/{runId}", "getRun", Read(Scope::Read), get).about("A run's state").gives::<Snapshot>(200),
        steering("POST /runs/{runId}/cancel", "cancelRun", "Cancel a run and its children", 200, steer),
        steering("POST /runs/{runId}:pause", "pauseRun", "Pause a run", 202, steer),
        steering("POST /runs/{runId}:resume", "resumeRun", "Resume a paused run", 202, steer),
        Route::new("POST /runs:bulk-cancel", "bulkCancelRuns", Write(Scope::CancelRuns), cancel_all)
            .about("Cancel several runs")
            .takes::<BulkCancel>()
            .gives::<BulkResults>(200),
        Route::new("POST /runs/{runId}:fork", "forkRun", Write(Scope::CreateRuns), fork)
            .about("Replay a run or branch from it, on its pins")
            .takes::<Fork>()
            .gives::<Forked>(201),
        Route::new("POST /host/pinion/runs/{runId}/retry", "retryRun", Write(Scope::CreateRuns), retry)
            .about("Start a failed run again as a new run, once however often it is asked")
            .gives::<Created>(201),
        Route::new("GET /runs/{runId}/ancestry", "getAncestry", Read(Scope::Read), ancestry)
            .about("A run's parent")
            .gives::<Ancestry>(200),
        Route::new("GET /runs/{runId}/effects", "getEffects", Read(Scope::Read), effects)
            .about("The calls that a run made")
            .gives::<Effects>(200),
    ]
}

async fn create(call: Call) -> Result<Response, Error> {
    let (body, [inputs, metadata]) = call.json_carrying(["inputs", "metadata"])?;
    let body = Value::Object(body);
    if body["mode"] == "eval" {
        let whole = Value::Object(call.json()?);
        return eval_mode::create(call, &whole).await;
    }
    let [inputs, metadata] = [inputs, metadata].map(|data| data.and_then(|data| data.as_object()).unwrap_or_default());
    let request: CreateRun = json::from_value("", &body)?;
    if request.tenant_id.is_some_and(|named| call.tenant().is_ok_and(|own| own.as_str() != named)) {
        return Err(Error::new(Code::Forbidden, "tenantId: a key starts runs only in its own tenant; leave it out"));
    }
    let mut options = RunOptions {
        configurable: request.configurable.unwrap_or_default(),
        tags: request.tags.unwrap_or_default(),
        ..RunOptions::default()
    };
    read_options(&mut options, call.major)?;
    let start = Start {
        options: Options { metadata, ..options.into() },
        routing_key: call.routing_key()?,
        origin: call.origin()?,
        scope: request.scope_id,
        trace: Some(call.trace()),
        exclusive: ["x-dedup", "openwop-dedup"].iter().any(|name| call.header(name) == Some("enforce")),
        ..Start::new(Subject::Workflow(request.workflow_id), inputs)
    };
    started(call, Action::Start(Box::new(start))).await
}

async fn retry(call: Call) -> Result<Response, Error> {
    let action = Action::Retry(call.run_id()?);
    started(call, action).await
}

async fn get(call: Call) -> Result<Response, Error> {
    let speller = call.speller()?;
    call.read(|view| Ok(carried(speller.snapshot(state::run::snapshot(view, call.run_id()?)?)))).await
}

async fn list(call: Call) -> Result<Response, Error> {
    let (filter, speller): (RunFilter, _) = (call.query()?, call.speller()?);
    call.scan(|view| {
        let state::run::Page { runs, next_cursor } = state::run::list(view, &filter)?;
        let runs = Json::array(runs.into_iter().map(|run| speller.snapshot(run)).collect());
        let cursor = next_cursor.map(|cursor| ("nextCursor", cursor.as_str().into()));
        Ok(carried(Json::of(cursor.into_iter().chain([("runs", runs)]))))
    })
    .await
}

/// In v1, cancelling a run that has already ended is no error: the answer is the status with which it ended.
fn accept_ended_in_v1(result: Result<Status, Error>, major: Major) -> Result<Status, Error> {
    result.or_else(|error| {
        let ended = error.details.get("runStatus").and_then(|status| status.as_str()?.parse().ok());
        ended.filter(|_| major == Major::V1 && error.code == Code::RunTerminal).ok_or(error)
    })
}

async fn steer(mut call: Call) -> Result<Response, Error> {
    let (run, control): (_, Control) = (call.run_id()?, call.json_or_default()?);
    control.validate()?;
    let reason = control.reason.filter(|reason| !reason.is_empty());
    let mut answer =
        Controlled { run_id: run, status: Status::Running, node_id: None, paused_at: None, resumed_at: None };
    let mut status = StatusCode::ACCEPTED;
    match call.route.operation {
        "pauseRun" => {
            let command = RunCommand::Pause { reason, policy: control.drain_policy.unwrap_or_default() };
            let (.., at) = changed_run(call.change(Action::Steer { run, command }).await?)?;
            (answer.status, answer.paused_at) = (Status::Paused, Some(at));
        }
        "resumeRun" => {
            answer.resumed_at =
                Some(changed_run(call.change(Action::Steer { run, command: RunCommand::Resume }).await?)?.2)
        }
        _ => {
            let cancelled = call.change(Action::Steer { run, command: RunCommand::Cancel { reason } }).await;
            answer.status =
                accept_ended_in_v1(cancelled.and_then(changed_run).map(|(_, status, _)| status), call.major)?;
            status = StatusCode::OK;
        }
    }
    Ok(call.answer(status, &call.speller()?.spell_ids(&answer)))
}

async fn cancel_all(mut call: Call) -> Result<Response, Error> {
    let (BulkCancel { run_ids, reason }, speller) = (call.json()?, call.speller()?);
    if !(1..=limits::BULK_RUNS).contains(&run_ids.len()) {
        return Err(Error::invalid("runIds", format!("name 1 to {} runs", limits::BULK_RUNS))
            .with("maxRunIds", limits::BULK_RUNS));
    }
    Control { reason: reason.clone(), drain_policy: None }.validate()?;
    let ids: Vec<_> = run_ids.iter().map(|id| speller.read_id(id)).collect();
    let mut statuses =
        match call.change(Action::CancelAll { runs: ids.iter().flatten().copied().collect(), reason }).await? {
            Reply::Statuses(statuses) => statuses.into_iter(),
            other => return Err(other.unexpected()),
        };
    let results = run_ids.into_iter().zip(ids).map(|(written, id)| {
        let shown = id.as_ref().map_or(written, |id| speller.id(id));
        match accept_ended_in_v1(
            id.and_then(|_| statuses.next().unwrap_or_else(|| Err(Reply::Done.unexpected()))),
            call.major,
        ) {
            Ok(status) => json!({"runId": shown, "ok": true, "status": status}),
            Err(error) => json!({"runId": shown, "ok": false, "error": spelling::error(error, call.major, None)}),
        }
    });
    Ok(call.answer(StatusCode::OK, &json!({"results": results.collect::<Vec<_>>()})))
}

async fn fork(mut call: Call) -> Result<Response, Error> {
    let (source, mut fork): (_, Fork) = (call.run_id()?, call.json()?);
    fork.run_options_overlay.iter_mut().try_for_each(|overlay| read_options(overlay, call.major))?;
    fork.validate()?;
    let (mode, from_seq) = (fork.mode, fork.from_seq.unwrap_or(0));
    // v2 requires `fromSeq` to name an existing event. v1 also allows the position just after the last one.
    if call.major == Major::V2 && from_seq > 0 {
        call.app.node.sync().await?;
        let length = call.read(|view| state::run::read_events(view, source, u32::MAX, 0)).await?.length;
        if from_seq >= length.into() {
            return Err(Error::new(
                Code::InvalidFromSeq,
                format!("fromSeq: the run has {length} events, counted from 0"),
            ));
        }
    }
    let (run_id, status, _) = changed_run(call.change(Action::Fork { source, fork }).await?)?;
    let speller = call.speller()?;
    let forked = Forked {
        run_id,
        source_run_id: source,
        mode,
        status,
        events_url: speller.run_url(run_id, "/events"),
        from_seq,
    };
    Ok(call.answer(StatusCode::CREATED, &speller.spell_ids(&forked)))
}

async fn ancestry(call: Call) -> Result<Response, Error> {
    let (run_id, host_id, speller) = (call.run_id()?, call.app.host_id(), call.speller()?);
    let parent = call.read(|view| state::run::parent_of(view, run_id)).await?;
    let parent = parent.map(|(run, cause)| Ancestor {
        run_id: speller.id(run),
        host_id: host_id.clone(),
        cause,
        well_known_url: None,
    });
    let claimed = call.read(|view| state::run::origin_of(view, run_id)).await?.and_then(|origin| {
        let HostRun { run_id, host_id, well_known_url, tenant, .. } = origin.parent?;
        let cause = match origin.transport {
            Transport::Rest => Cause::SubWorkflow,
            Transport::Mcp => Cause::McpToolCall,
            Transport::A2a => Cause::A2aMessage,
        };
        let run_id = tenant.map(|tenant| Speller::new(call.major, tenant).id(&run_id)).unwrap_or(run_id);
        Some(Ancestor { run_id, host_id, cause, well_known_url })
    });
    let parent = parent.or(claimed);
    Ok(ok(&speller.spell_ids(&Ancestry { run_id, host_id, parent })))
}

async fn effects(call: Call) -> Result<Response, Error> {
    let (run, speller) = (call.run_id()?, call.speller()?);
    let effects = call.scan(move |view| state::run::effects_of(view, run)).await?;
    Ok(ok(
        &json!({"runId": speller.id(run), "effects": effects.iter().map(|effect| speller.spell_ids(effect)).collect::<Vec<_>>()}),
    ))
}
