//! Publishing an agent's versions, moving them between states, and reading where they stand.

use hyper::StatusCode;
use pinion_actors::state::governance::GovernanceRequest;
use pinion_actors::{Action, Reply, Stride, state};
use pinion_schemas::agent::Address;
use pinion_schemas::{
    AgentId, Error,
    agent::{AgentDetail, AgentList, Inventory, InventoryEntry, VersionSpec},
    deployment::{Record, TransitionRequest},
    key::Scope,
    overview::{AgentHealth, Overview, OverviewFilter},
};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{
    call::Call,
    headers,
    response::{Response, ok, with_header},
    route_spec::Access::{Read, Write},
    routing::Route,
    validation::{in_turn, validate_version},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /agents", "listAgents", Read(Scope::Read), inventory)
            .about("The tenant's agents")
            .gives::<Inventory>(200),
        Route::new("GET /agents/{agentId}", "getAgent", Read(Scope::Read), entry)
            .about("One agent")
            .gives::<InventoryEntry>(200),
        Route::new("GET /agents/{agentId}/deployments", "listDeployments", Read(Scope::Read), deployments)
            .about("An agent's records, by version")
            .gives::<Vec<Record>>(200),
        Route::new("POST /agents/{agentId}/deployments", "transitionDeployment", Write(Scope::Read), |call| {
            transition(call, Stride::OneStep)
        })
        .about("Make one transition")
        .previewed_by(|call| plan_transition(call, Stride::OneStep))
        .takes::<TransitionRequest>()
        .gives::<Record>(200),
        Route::new("POST /host/pinion/agents/{agentId}/transitions", "transitionThrough", Write(Scope::Read), |call| {
            transition(call, Stride::Through)
        })
        .about("Make a transition and those that lead up to it, all or none")
        .previewed_by(|call| plan_transition(call, Stride::Through))
        .takes::<TransitionRequest>()
        .gives::<Record>(200),
        Route::new("POST /host/pinion/agents/{agentId}/versions", "publish", Write(Scope::Publish), publish)
            .about("Publish a version as a draft; the same again answers 200")
            .takes::<VersionSpec>()
            .gives::<Record>(201),
        Route::new("GET /host/pinion/agents/{agentId}/versions/{version}", "getVersion", Read(Scope::Read), published)
            .about("A version as it was published; with `current`, at the address that it has moved to")
            .takes_query::<VersionQuery>()
            .gives::<VersionSpec>(200),
        Route::new(
            "PUT /host/pinion/agents/{agentId}/versions/{version}/address",
            "moveVersion",
            Write(Scope::Administer),
            move_version,
        )
        .about("Call a version at a new address from now on")
        .takes::<Address>()
        .gives::<Address>(200),
        Route::new("DELETE /host/pinion/agents/{agentId}", "deleteAgent", Write(Scope::Deprecate), delete_agent)
            .about("Delete an agent; its open runs finish")
            .previewed_by(plan_agents_deletion)
            .gives_nothing(),
        Route::new(
            "DELETE /host/pinion/agents/{agentId}/channels/{channel}",
            "deleteChannel",
            Write(Scope::Deprecate),
            delete_channel,
        )
        .about("Delete a channel; its versions stay")
        .previewed_by(plan_channels_deletion)
        .gives_nothing(),
        Route::new("GET /host/pinion/agents", "listAgentStatuses", Read(Scope::Read), statuses)
            .about("Every agent's channels and versions")
            .gives::<AgentList>(200),
        Route::new("GET /host/pinion/overview", "getOverview", Read(Scope::Read), overview)
            .about("A page of agents, each with its health")
            .takes_query::<OverviewFilter>()
            .gives::<Overview>(200),
        Route::new("GET /host/pinion/agents/{agentId}/health", "getAgentHealth", Read(Scope::Read), health)
            .about("An agent with its recent failures, its latest rollout and its incidents")
            .gives::<AgentHealth>(200),
        Route::new("GET /host/pinion/agents/{agentId}", "getAgentStatus", Read(Scope::Read), status)
            .about("One agent's channels and versions")
            .gives::<AgentDetail>(200),
    ]
}

async fn inventory(call: Call) -> Result<Response, Error> {
    let agents = call.scan(state::deployment::inventory).await?;
    Ok(ok(&Inventory { total: agents.len(), agents }))
}

async fn entry(call: Call) -> Result<Response, Error> {
    Ok(ok(&call.read(|view| state::deployment::inventory_entry(view, &call.agent()?)).await?))
}

async fn deployments(call: Call) -> Result<Response, Error> {
    let (status, speller) =
        (call.read(|view| state::overview::agent_status(view, &call.agent()?)).await?, call.speller()?);
    Ok(ok(&status.status.versions.into_iter().map(|version| speller.record(version.record)).collect::<Vec<_>>()))
}

async fn overview(call: Call) -> Result<Response, Error> {
    let filter = call.query()?;
    Ok(ok(&call.scan(move |view| state::overview::overview(view, &filter)).await?))
}

async fn health(call: Call) -> Result<Response, Error> {
    let agent = call.agent()?;
    Ok(ok(&call.scan(move |view| state::overview::agent_health(view, &agent)).await?))
}

async fn statuses(call: Call) -> Result<Response, Error> {
    Ok(ok(&AgentList { agents: call.scan(state::overview::agent_statuses).await? }))
}

async fn status(call: Call) -> Result<Response, Error> {
    Ok(ok(&call.read(|view| state::overview::agent_status(view, &call.agent()?)).await?))
}

#[derive(Deserialize, JsonSchema)]
struct VersionQuery {
    #[serde(default)]
    current: bool,
}

async fn published(call: Call) -> Result<Response, Error> {
    let VersionQuery { current } = call.query()?;
    Ok(ok(&call.read(|view| state::deployment::read_published(view, &call.agent()?, &call.name(1)?, current)).await?))
}

async fn move_version(mut call: Call) -> Result<Response, Error> {
    let (version, address): (_, Address) = (call.name(1)?, call.json()?);
    address.validate()?;
    call.change(governing(&call, GovernanceRequest::Move(version, address.url.clone()))?).await?;
    Ok(call.answer(StatusCode::OK, &address))
}

pub(super) fn governing(call: &Call, change: GovernanceRequest) -> Result<Action, Error> {
    Ok(Action::Govern { agent: call.agent()?, change: Box::new(change) })
}

fn plan_agents_deletion(call: &Call) -> Result<Action, Error> {
    governing(call, GovernanceRequest::Delete)
}

async fn delete_agent(mut call: Call) -> Result<Response, Error> {
    call.change(plan_agents_deletion(&call)?).await?;
    Ok(call.answer(StatusCode::NO_CONTENT, &()))
}

fn plan_channels_deletion(call: &Call) -> Result<Action, Error> {
    governing(call, GovernanceRequest::DeleteChannel(call.name(1)?))
}

async fn delete_channel(mut call: Call) -> Result<Response, Error> {
    call.change(plan_channels_deletion(&call)?).await?;
    Ok(call.answer(StatusCode::NO_CONTENT, &()))
}

async fn publish(mut call: Call) -> Result<Response, Error> {
    let (agent, published): (AgentId, VersionSpec) = (call.new_agent()?, call.json()?);
    in_turn(call.holder, || validate_version(&agent.name, &published)).await?;
    match call.change(Action::Publish { agent, published: Box::new(published) }).await? {
        Reply::Record { record, created } => {
            Ok(call.answer(if created { StatusCode::CREATED } else { StatusCode::OK }, &record))
        }
        other => Err(other.unexpected()),
    }
}

fn plan_transition(call: &Call, stride: Stride) -> Result<Action, Error> {
    // The scope needed depends on the transition. If the body does not parse, require the scope to pause, which every
    // role that may make any transition has. So a caller with no such right gets a 403 rather than a 400.
    let request: Result<TransitionRequest, _> = call.json();
    call.caller()?.require(request.as_ref().map_or(Scope::Pause, |request| request.transition.scope()))?;
    let mut request = request?;
    request.validate()?;
    if let Some(Ok(eval)) = request.eval_run_id.as_ref().map(|id| call.speller()?.read_id(id)) {
        request.eval_run_id = Some(eval.to_string());
    }
    Ok(Action::Transition { agent: call.agent()?, request, stride })
}

async fn transition(mut call: Call, stride: Stride) -> Result<Response, Error> {
    let record = match call.change(plan_transition(&call, stride)?).await? {
        Reply::Record { record, .. } => record,
        other => return Err(other.unexpected()),
    };
    match stride {
        Stride::OneStep => transitioned(&call, &record, &call.speller()?.record(record.clone())),
        Stride::Through => transitioned(&call, &record, &record),
    }
}

/// The response to a transition: 202 if it waits for approval, with a header that names the run that records it.
pub(super) fn transitioned(call: &Call, record: &Record, body: &impl serde::Serialize) -> Result<Response, Error> {
    let (speller, status) =
        (call.speller()?, if record.awaits_approval { StatusCode::ACCEPTED } else { StatusCode::OK });
    let run = record.transition_run_id.map(|run| speller.id(run)).unwrap_or_default();
    Ok(with_header(call.answer(status, body), headers::TRANSITION_RUN, run))
}
