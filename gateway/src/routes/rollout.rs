//! Starting, steering and reading rollouts: canaries that Pinion judges from their runs.

use hyper::StatusCode;
use pinion_actors::{Action, Reply, state};
use pinion_schemas::{
    Channel, Error, RunId,
    key::Scope,
    overview::Trend,
    rollout::{Plan, RolloutDetail, RolloutList, Steer, Traffic, Verb, forecast::Forecast},
};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{
    call::Call,
    headers,
    response::{Response, ok, with_header},
    route_spec::Access::{Read, Write},
    routing::Route,
    validation::in_turn,
};

const FORECAST_STEPS: usize = 10;
const FORECAST_METRICS: usize = 4;

pub(super) fn routes() -> Vec<Route> {
    let steering = |line, operation, verb: Verb, about| {
        Route::new(line, operation, Write(verb.scope()), steer)
            .about(about)
            .previewed_by(plan_steering)
            .takes::<Steer>()
            .gives::<RolloutDetail>(200)
    };
    vec![
        Route::new("POST /host/pinion/agents/{agentId}/rollouts", "startRollout", Write(Scope::Promote), start)
            .about("Start a canary that Pinion judges from its runs")
            .previewed_by(plan_start)
            .takes::<Plan>()
            .gives::<RolloutDetail>(201),
        Route::new("GET /host/pinion/agents/{agentId}/rollouts", "listRollouts", Read(Scope::Read), list)
            .about("An agent's rollouts, newest first")
            .gives::<RolloutList>(200),
        Route::new("POST /host/pinion/agents/{agentId}/forecast", "forecastRollout", Read(Scope::Read), forecast)
            .about("How long each step of a plan would take, and what harm it would catch")
            .takes::<Plan>()
            .gives::<Forecast>(200),
        Route::new("GET /host/pinion/agents/{agentId}/traffic", "getTraffic", Read(Scope::Read), traffic)
            .about("The newest runs of a channel's primary, from which to tell how a rollout would go")
            .takes_query::<ChannelQuery>()
            .gives::<Traffic>(200),
        Route::new("GET /host/pinion/agents/{agentId}/rollouts/{rolloutId}", "getRollout", Read(Scope::Read), get)
            .about("A rollout and its evidence; the id \"current\" means the latest")
            .takes_query::<ChannelQuery>()
            .gives::<RolloutDetail>(200),
        Route::new(
            "GET /host/pinion/agents/{agentId}/rollouts/{rolloutId}/trend",
            "getRolloutTrend",
            Read(Scope::Read),
            trend,
        )
        .about("Its counts, evidence and run times, at about 60 moments")
        .gives::<Trend>(200),
        steering(
            "POST /host/pinion/agents/{agentId}/rollouts/{rolloutId}/pause",
            "pauseRollout",
            Verb::Pause,
            "Hold it at its share",
        ),
        steering(
            "POST /host/pinion/agents/{agentId}/rollouts/{rolloutId}/resume",
            "resumeRollout",
            Verb::Resume,
            "Let it go on",
        ),
        steering(
            "POST /host/pinion/agents/{agentId}/rollouts/{rolloutId}/abort",
            "abortRollout",
            Verb::Abort,
            "Roll its version back",
        ),
        steering(
            "POST /host/pinion/agents/{agentId}/rollouts/{rolloutId}/promote",
            "promoteRollout",
            Verb::Promote,
            "Advance it by hand",
        ),
        steering(
            "POST /host/pinion/agents/{agentId}/rollouts/{rolloutId}/restart",
            "restartRollout",
            Verb::Restart,
            "Count its step afresh",
        ),
    ]
}

#[derive(Deserialize, JsonSchema)]
struct ChannelQuery {
    channel: Option<Channel>,
}

/// The rollout in the path, or `None` for `current`.
fn rollout_id(call: &Call) -> Result<Option<RunId>, Error> {
    let id = Some(call.parameter(1)).filter(|id| *id != "current").map(str::parse).transpose();
    id.map_err(|_| Error::not_found("there is no such rollout; \"current\" names the latest"))
}

async fn change(mut call: Call, action: Action, status: StatusCode) -> Result<Response, Error> {
    match call.change(action).await? {
        Reply::Rollout(id) => {
            call.app.node.sync().await?;
            let rollout = call.read(|view| state::rollout::read_rollout(view, &call.agent()?, Some(id), None)).await?;
            Ok(rollout.rollout.approval_run_id.iter().fold(call.answer(status, &rollout), |response, run| {
                with_header(response, headers::TRANSITION_RUN, run.to_string())
            }))
        }
        other => Err(other.unexpected()),
    }
}

fn plan_start(call: &Call) -> Result<Action, Error> {
    let plan: Box<Plan> = call.json()?;
    plan.validate()?;
    Ok(Action::StartRollout { agent: call.agent()?, plan })
}

async fn start(call: Call) -> Result<Response, Error> {
    let action = plan_start(&call)?;
    change(call, action, StatusCode::CREATED).await
}

fn plan_steering(call: &Call) -> Result<Action, Error> {
    let (verb, steer): (_, Steer) = (call.verb()?, call.json_or_default()?);
    steer.validate(verb)?;
    Ok(Action::SteerRollout { agent: call.agent()?, rollout: rollout_id(call)?, verb, steer })
}

async fn steer(call: Call) -> Result<Response, Error> {
    let action = plan_steering(&call)?;
    change(call, action, StatusCode::OK).await
}

async fn forecast(call: Call) -> Result<Response, Error> {
    let (agent, plan): (_, Plan) = (call.agent()?, call.json()?);
    plan.validate()?;
    if plan.steps.len() > FORECAST_STEPS || plan.metrics.as_ref().is_some_and(|all| all.len() > FORECAST_METRICS) {
        let most = format!("a node forecasts at most {FORECAST_STEPS} steps and {FORECAST_METRICS} metrics");
        return Err(Error::invalid("steps", format!("{most}; `pinion rollout plan` takes any number")));
    }
    let traffic = call.scan(|view| state::rollout::traffic(view, &agent, &plan.channel)).await?;
    Ok(ok(&in_turn(call.holder, || pinion_actors::forecast(&agent, &plan, &traffic)).await?))
}

async fn get(call: Call) -> Result<Response, Error> {
    let (ChannelQuery { channel }, id) = (call.query()?, rollout_id(&call)?);
    Ok(ok(&call.read(|view| state::rollout::read_rollout(view, &call.agent()?, id, channel.as_ref())).await?))
}

async fn trend(call: Call) -> Result<Response, Error> {
    let (agent, id) = (call.agent()?, rollout_id(&call)?);
    Ok(ok(&call.scan(move |view| state::rollout::trend(view, &agent, id)).await?))
}

async fn traffic(call: Call) -> Result<Response, Error> {
    let (agent, ChannelQuery { channel }) = (call.agent()?, call.query()?);
    Ok(ok(&call.scan(move |view| state::rollout::traffic(view, &agent, &channel.unwrap_or(Channel::STABLE))).await?))
}

async fn list(call: Call) -> Result<Response, Error> {
    let agent = call.agent()?;
    Ok(ok(&RolloutList { rollouts: call.scan(move |view| state::rollout::rollouts(view, &agent)).await? }))
}
