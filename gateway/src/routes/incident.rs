//! Opening, listing and resolving an agent's incidents.

use hyper::StatusCode;
use pinion_actors::{Action, Reply, state};
use pinion_schemas::{
    AgentId, Error,
    incident::{Incident, IncidentList, OpenIncident},
    key::Scope,
};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{
    call::Call,
    response::{Response, ok},
    route_spec::Access::{Read, Write},
    routing::Route,
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("POST /host/pinion/agents/{agentId}/incidents", "openIncident", Write(Scope::Pause), open)
            .about("Open an incident")
            .takes::<OpenIncident>()
            .gives::<Incident>(201),
        Route::new("GET /host/pinion/incidents", "listIncidents", Read(Scope::Read), list)
            .about("The newest incidents")
            .takes_query::<IncidentFilter>()
            .gives::<IncidentList>(200),
        Route::new("POST /host/pinion/incidents/{incidentId}/resolve", "resolveIncident", Write(Scope::Pause), resolve)
            .about("Say that an incident is over")
            .previewed_by(plan_resolution)
            .gives::<Incident>(200),
    ]
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct IncidentFilter {
    agent_id: Option<AgentId>,
    /// Only those that are not resolved.
    open: Option<bool>,
}

async fn change(mut call: Call, action: Action, status: StatusCode) -> Result<Response, Error> {
    match call.change(action).await? {
        Reply::Incident(incident) => Ok(call.answer(status, &incident)),
        other => Err(other.unexpected()),
    }
}

async fn open(call: Call) -> Result<Response, Error> {
    let incident: OpenIncident = call.json()?;
    incident.validate()?;
    let action = Action::OpenIncident { agent: call.agent()?, incident };
    change(call, action, StatusCode::CREATED).await
}

fn plan_resolution(call: &Call) -> Result<Action, Error> {
    call.parameter(0).parse().map(Action::ResolveIncident).map_err(|_| Error::not_found("there is no such incident"))
}

async fn resolve(call: Call) -> Result<Response, Error> {
    let action = plan_resolution(&call)?;
    change(call, action, StatusCode::OK).await
}

async fn list(call: Call) -> Result<Response, Error> {
    let IncidentFilter { agent_id, open } = call.query()?;
    Ok(ok(&IncidentList {
        incidents: call
            .scan(move |view| state::incident::incidents(view, agent_id.as_ref(), open == Some(true)))
            .await?,
    }))
}
